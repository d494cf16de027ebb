"""Try the built wheel at the lowest allowed versions: the example, and then the core tests."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / "build" / "lowest"
BIN = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
EXTRAS = ("plot", "xlsx")
TEST_TOOLS = ("pandas", "pint", "pyomo-pounce", "pytest", "pytest-xdist")
CORE_TESTS = (
    *("core/test_reference", "core/test_plant", "files/test_stored_files"),
    *("formulations/test_block", "solvers_cfg/test_plugin", "solvers_cfg/test_interfaces"),
    *("cli/test_command", "logs/test_stops"),
)


def run(*command, cwd=ROOT):
    if status := subprocess.run(list(map(str, command)), cwd=cwd, check=False).returncode:
        sys.exit(status)


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    optional = [need for extra in EXTRAS for need in project["optional-dependencies"][extra]]
    return [need.replace(">=", "==") for need in project["dependencies"] + optional]


# A shell's background job ignores Ctrl-C, and so would the tests that send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
run(sys.executable, "-m", "venv", ENVIRONMENT)
pip = BIN / "python", "-m", "pip", "--quiet", "--disable-pip-version-check"
with tempfile.TemporaryDirectory() as folder:
    # A build in the clone would pick up the leavings of earlier ones.
    source = Path(folder, "source")
    leavings = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, ignore=leavings)
    run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, source)
    (wheel,) = Path(folder).glob("*.whl")
    run(*pip, "install", "--no-compile", *lowest_versions(), *TEST_TOOLS)
    run(*pip, "install", "--force-reinstall", "--no-deps", wheel)
    run(*pip, "check")
    run(BIN / "python", ROOT / "examples" / "weibull.py", cwd=folder)
# Unlike `python -m pytest`, this does not put the clone before the wheel.
tests = [f"tests/{name}.py" for name in CORE_TESTS]
run(
    BIN / "pytest",
    "-q",
    "--disable-warnings",
    "--durations=5",
    "-n",
    "auto",
    "--maxprocesses",
    4,
    "-k",
    "not cyipopt",
    *tests,
)
