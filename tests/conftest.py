import os
import signal

# BLAS's threads spin while they wait, which slows small matrices fortyfold on a busy machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from pytwpa.solver import backend

# A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would then hang.
signal.signal(signal.SIGINT, signal.default_int_handler)
matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(params=[*backend.LANES, "sparse"])
def every_solver(request, monkeypatch):
    """Run a test on each instruction set that this processor has, and on the general solver."""
    if request.param == "sparse":
        monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    else:
        monkeypatch.setenv("PYTWPA_ISA", request.param)
    return request.param


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder, and return (exit code, stdout, stderr)."""
    from pytwpa.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
