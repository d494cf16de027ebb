"""Every snippet in the manual runs, and the wheel runs the example."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from plants import ROOT

from stlemq_model.solvers_cfg import registry

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch):
    """A page's snippets run in order in one folder. A fence with a file name writes that file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    text, names = page.read_text(), {"__name__": "snippet"}
    for language, name, code in FENCE.findall(text):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh" and not code.startswith(("make", "pip")):
            result = subprocess.run(
                ["sh", "-ec", code], capture_output=True, text=True, check=False
            )
            assert result.returncode == 0, result.stderr
    for link in re.findall(r"\]\(([^)#]+)", FENCE.sub("", text)):
        assert (page.parent / link).exists(), link


def test_the_wheel_runs_the_example_beside_a_users_formulations(tmp_path):
    source, site, user = (tmp_path / name for name in ("source", "site", "user"))
    junk = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, symlinks=True, ignore=junk)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, source]
    subprocess.run(pip, check=True)
    assert {path.name for path in site.glob("*") if "." not in path.name} == {"bin", "stlemq_model"}

    user.mkdir()
    (user / "formulations.py").write_text("raise ImportError('this is the user’s own module')")
    example = (ROOT / "examples/weibull.py").read_text() + "print(emq.__file__)"
    (user / "weibull.py").write_text(example)
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output(
        [sys.executable, "weibull.py"], cwd=user, env=environment, text=True
    )
    assert str(site) in printed
    for optimum in ("1790.17  S = 7759.92  cost = 4277.60", "1959.83  S = 7820.54  cost = 4278.21"):
        assert printed.count(f"P = {optimum}") == 2  # Pyomo and CasADi
    assert "cannot keep up" in printed


def test_a_clone_without_symlinks_imports_from_its_root(tmp_path):
    """There Git writes a link as a text file that holds the link's target."""
    clone = tmp_path / "a clone"
    for name in ("stlemq_model", "formulations", "solvers_cfg"):
        shutil.copytree(ROOT / name, clone / name, symlinks=True)
    for name in ("formulations", "solvers_cfg"):
        (clone / "stlemq_model" / name).unlink()
        (clone / "stlemq_model" / name).write_text(f"../{name}")
    code = (
        "import stlemq_model as emq, stlemq_model.solvers_cfg.registry as module;"
        "print(module.__file__, emq.solve(emq.paper.plant()).status)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=clone, text=True)
    assert printed == f"{clone / 'solvers_cfg' / 'registry.py'} optimal\n"
