import os
from importlib.util import find_spec

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run side by side already


@pytest.fixture(autouse=True)
def _cyipopt(request):
    """A test that names cyipopt skips without it, except in CI."""
    if "cyipopt" in request.node.name and not os.environ.get("CI") and not find_spec("cyipopt"):
        pytest.skip("run 'stlemq install-cyipopt'")


@pytest.fixture
def stlemq(tmp_path, monkeypatch):
    """Runs the command in an empty folder that holds the starter plant."""
    from click.testing import CliRunner

    from stlemq_model.cli import main

    def run(*args, status=0):
        result = CliRunner().invoke(main, [str(arg) for arg in args], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    monkeypatch.chdir(tmp_path)
    run("init")
    return run
