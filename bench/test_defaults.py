"""Whole jobs on default settings, against an early release and against KLU."""

import os
import sys
import warnings

import numpy as np
import pytest
from cases import example, shrunk, sized
from klu import LIBRARY, Klu
from measure import each_turn, in_new_process
from releases import ROOT

import pytwpa as tw

# The early release has no checks of stability, and so no way to turn them off.
UNCHECKED = """
import inspect, sys, tempfile, numpy as np, pytwpa as tw, xarray
is_new = "stability" in inspect.signature(tw.sweep).parameters
unchecked = {"stability": False} if is_new else {}
scratch = tempfile.TemporaryDirectory()
"""
MAP = {
    "pump.frequency": {"start": 8.6e9, "stop": 9.5e9, "points": sized(8, 2)},
    "pump.current": {"start": 16e-6, "stop": 26e-6, "points": sized(8, 2)},
}
GAINS = "np.nan_to_num(found.dataset.gain_db.values, nan=-6).clip(-6).ravel().tolist()"


@pytest.fixture
def one_core():
    """Keep this process, and those that it starts, to one core."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    yield
    os.sched_setaffinity(0, allowed)


def design_setup(values):
    values = shrunk("ktwpa", values)
    return f"{UNCHECKED}design = tw.read_design('ktwpa').with_values({values!r}); design.circuit()"


def add_row(record, label, release, found, more=""):
    # The early release checks only a few frequencies, so the rest may be further off.
    assert np.quantile(abs(np.subtract(*found.answers)), 0.9) < 0.1
    times = f"{np.median(found.now):.3g} s against {np.median(found.before):.3g} s"
    record("defaults", label, f"{1 / found.ratio:.1f} × {release.name}", times + more)


@pytest.mark.long
def test_default_map(release, benchmark, record, one_core):
    setup = design_setup({"signal.points": 200})
    statement = f"found = tw.sweep(design, scratch.name + '/s', over={MAP}, workers=1, **unchecked)"
    found = release.compare(benchmark, setup, statement, answer=GAINS, rounds=1, repeats=1)
    rate = MAP["pump.current"]["points"] ** 2 / np.median(found.now)
    add_row(record, "a pump map of `ktwpa`", release, found, f"; {rate:.1f} designs a core-second")


@pytest.mark.long
def test_default_yield(release, benchmark, record, one_core):
    setup = design_setup(sized({}, {"yield.samples": 2, "signal.stop": "7 GHz"}))
    statement = "found = tw.monte_carlo(design, scratch.name + '/s', workers=1, **unchecked)"
    found = release.compare(benchmark, setup, statement, answer=GAINS, rounds=1, repeats=1)
    add_row(record, "the yield of `ktwpa`: 16 chips, 1000 frequencies", release, found)


def test_default_jtwpa(release, benchmark, record):
    setup = (
        f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r})\n"
        "import pytwpa as tw; from josephsoncircuits_examples import jtwpa\n"
        "rows, pumps, signal = jtwpa(); circuit = tw.Circuit.from_rows(rows)"
    )
    statement = f"result = tw.simulate(circuit, pumps, signal[::{sized(1, 20)}], threads=1)"
    found = release.compare(
        benchmark, setup, statement, answer="result.gain_db().clip(-6).tolist()"
    )
    add_row(record, "the JTWPA of JosephsonCircuits.jl's README, all of S", release, found)


def test_default_command(release, benchmark, record, tmp_path):
    words = [sys.executable, "-m", "pytwpa", "run", "ktwpa", "--out", str(tmp_path)]
    words += [word for item in shrunk("ktwpa").items() for word in ("--set", "{}={}".format(*item))]
    setup = f"{UNCHECKED}import subprocess\nwords = {words}"
    setup += " + ['--set', 'solver.stability=false'] * is_new"
    statement = "subprocess.run(words, check=True, capture_output=True)"
    answer = f"tw.load({str(tmp_path / 'result.nc')!r}).gain_db().clip(-6).tolist()"
    found = release.compare(benchmark, setup, statement, answer=answer, repeats=1)
    add_row(record, "`pytwpa run ktwpa`, with plots", release, found)


@pytest.mark.skipif(LIBRARY is None, reason="KLU is missing: apt-get install libsuitesparse-dev")
def test_default_against_klu(benchmark, record):
    """KLU gets the fewest sidebands that are as accurate, and solves for the same one row."""
    design = example("ktwpa", {"signal.points": 200})
    point, signal = tw.solve_pump(design.circuit(), design.drives()), design.signal()

    def ours(**truncation):
        return tw.scatter(point, signal, out_ports=[2], out_modes=[0], threads=1, **truncation)

    sidebands = ours().sidebands
    klu = Klu(point, sidebands)
    klu.ports = klu.ports[[len(klu.ports) // 2 + klu.system.centre]]
    single, double, general = each_turn(
        benchmark,
        ours,
        lambda: ours(sidebands=sidebands),
        lambda: float(np.median([klu.solve(f)[0] for f in signal[:3]])) * len(signal),
    )
    record(
        "defaults",
        "`scatter` of `ktwpa`'s gain, with its error estimate",
        f"{np.median(general / single):.0f} × KLU",
        f"{np.median(single):.2f} s for 200 frequencies; KLU has the {sidebands} sidebands "
        f"that were chosen, and giving those runs at {np.median(general / double):.0f} × KLU",
    )


TWO_PUMPS = {
    "an amplifier of 3141 junctions with two pumps, 111 frequencies": {
        "line": {"cells": 3141, "loss_tangent": 0.002},
        "element": {"kind": "junction", "critical_current": 3.14e-6, "capacitance": 50e-15},
        "filter": {
            "poles": [5.36e9, 8.2e9],
            "zeros": [5.368e9, 8.212e9],
            "branch": "shunt",
            "every": 8,
        },
        "pump": [{"frequency": f, "current": 0.9e-6} for f in (5.2984e9, 8.109e9)],
        "signal": {"start": 4e9, "stop": 9.5e9, "points": 111},
    },
    "an isolator of 2640 junctions with opposed pumps, 71 frequencies": {
        "line": {"cells": 2640, "loss_tangent": 4e-4},
        "element": {
            "kind": "junction",
            "critical_current": 5e-6,
            "dc_current": 1.5e-6,
            "plasma_frequency": 40e9,
        },
        "filter": {"poles": [10.2e9], "zeros": [10.3e9], "branch": "shunt", "every": 6},
        "stopband": [{"frequency": 5.2e9, "width": 0.3e9}],
        "pump": [
            {"frequency": 11e9, "power": "-73 dBm"},
            {"frequency": 4.7e9, "power": "-76 dBm", "port": 2},
        ],
        "signal": {"start": 5.5e9, "stop": 9e9, "points": 71},
    },
}


@pytest.mark.long
@pytest.mark.parametrize("label", TWO_PUMPS, ids=["amplifier", "isolator"])
def test_default_with_two_pumps(label, benchmark, record):
    tiny = sized({}, {"line.cells": 240, "signal.points": 4})
    setup = f"design = tw.Design({TWO_PUMPS[label]!r}).with_values({tiny}); design.circuit()"
    answer = "result.truncation_error_db, result.dataset.sizes['in_mode']"
    seconds, megabytes, error, modes = benchmark.pedantic(
        in_new_process, (setup, "result = design.simulate()", answer), rounds=1
    )
    detail = (
        f"both cores, {megabytes:.0f} MB; {modes} modes, and an error of {error:.2g} dB reported"
    )
    record("defaults", label, f"{seconds:.0f} s", detail)


def _chip(name, values, spread):
    spreads = {f"yield.{kind}.element": spread for kind in ("capacitance", "nonlinear")}
    return name, values | spreads | {"yield.samples": 2}


DESIGNS = {
    "`ktwpa`": ("ktwpa", {}),
    "`ktwpa` at 8.73 GHz and 23 µA": ("ktwpa", {"pump.frequency": 8.73e9, "pump.current": 23e-6}),
    "`ktwpa` at 9.24 GHz and 24.5 µA": (
        "ktwpa",
        {"pump.frequency": 9.24e9, "pump.current": 24.5e-6},
    ),
    "a chip of `ktwpa`, with disorder": _chip("ktwpa", {}, "0.05 %"),
    "`ktwpa-flat`": ("ktwpa-flat", {}),
    "`floquet`": ("floquet", {}),
    "a chip of `jtwpa`, with disorder": _chip("jtwpa", {}, "0.1 %"),
    "`cables`": ("cables", {}),
    "a chip of `snail`, with disorder": _chip("snail", {}, "2 %"),
    "a chip of `rf-squid`, with disorder": _chip("rf-squid", {}, "2 %"),
    "a chip of `ktwpa-3wm`, with disorder": _chip("ktwpa-3wm", {}, "2 %"),
    "`btwpa`": ("btwpa", {}),
}


@pytest.mark.long
@pytest.mark.parametrize("label", DESIGNS, ids=range(len(DESIGNS)))
def test_default_accuracy(label, benchmark, record):
    name, values = DESIGNS[label]
    design = example(name, values | {"signal.points": 150})
    circuit = design.chip(1) if "yield.samples" in values else design.circuit()
    job = circuit, design.drives(), design.signal()
    rows = {"out_ports": [2], "out_modes": [0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tw.TwpaWarning)
        found = benchmark.pedantic(tw.simulate, job, rows, rounds=1)
        step = 1 + found.dataset.odd_laws
        finer = {"harmonics": found.harmonics + 4 * step, "sidebands": found.sidebands + 3 * step}
        converged = tw.simulate(*job, noise=False, **rows, **finer)
    error = abs(found.gain_db().clip(-6) - converged.gain_db().clip(-6)).max()
    detail = f"{found.harmonics} harmonics, up to {found.sidebands} sidebands"
    record("accuracy", label, f"{error:.3f} dB", f"{found.truncation_error_db:.3f} dB", detail)
    assert error <= max(found.truncation_error_db, 0.005) <= 0.05
