"""`pytwpa optimize` from a [target] and a [process] alone, on the files in examples/."""

import json
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cases import sized

import pytwpa as tw
from pytwpa.base.units import parse

SPECIFICATIONS = Path(__file__).parent.parent / "examples" / "specifications"
SMOKE = ("target.gain=2dB", "process.most_cells=150")
WORKERS = 2


@pytest.mark.long
@pytest.mark.parametrize("name", sized(["junction", "kinetic", "rf-squid"], ["rf-squid"]))
def test_a_line_is_designed_from_its_specification(name, benchmark, record, tmp_path):
    out = tmp_path / "chip.toml"
    command = [sys.executable, "-m", "pytwpa", "optimize", SPECIFICATIONS / f"{name}.toml"]
    command += ["--out", out, "--workers", str(WORKERS), "--json"]
    command += [f"--set={setting}" for setting in sized((), SMOKE)]
    began = time.perf_counter()
    done = benchmark.pedantic(subprocess.run, (command,), {"capture_output": True}, rounds=1)
    seconds, said = time.perf_counter() - began, json.loads(done.stdout)
    assert "error" not in said, said

    # The written file is simulated afresh, on a grid that the search never used.
    checks = {check["name"]: check for check in said["checks"]}
    band = [parse(end, "Hz") for end in tomllib.loads(out.read_text("utf-8"))["target"]["band"]]
    gain = tw.read_design(out).simulate(signal=np.linspace(*band, 1000)).gain_db()
    assert gain.min() == pytest.approx(checks["gain"]["value"], abs=0.1)
    assert said["stable"] is True

    missed = [
        f"{check['name']} {check['value']:.3g}" for check in checks.values() if not check["met"]
    ]
    verdict = f"MISSED: {', '.join(missed)}" if missed else "met"
    winner = said["report"]["contenders"][0]
    detail = f"{gain.min():.1f} to {gain.max():.1f} dB from {winner['cells']} cells; {verdict}"
    record("studies", f"a line from `{name}.toml`, two workers", f"{seconds:.0f} s", detail)
