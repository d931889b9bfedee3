from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
from cases import case_named, sized
from circuits import JPA, JPA_PUMP
from klu import LIBRARY, Klu
from measure import command, each_turn, in_new_process, in_turns, seconds

import pytwpa as tw
from pytwpa import _core
from pytwpa.circuit.circuit import elements_of
from pytwpa.solver import backend
from pytwpa.solver.pump.equations import Equations

# A warning about the physics of a fixed truncation does not change what a run costs.
pytestmark = pytest.mark.filterwarnings("ignore::pytwpa.TwpaWarning")
needs_klu = pytest.mark.skipif(
    LIBRARY is None, reason="KLU is missing: apt-get install libsuitesparse-dev"
)
MAIN = ["ktwpa", "jtwpa", "btwpa"]


def long(name):
    return pytest.param(name, marks=pytest.mark.long)


@cache
def klu_frequency(case):
    """Check that KLU solves our problem, and return a function that times one frequency."""
    klu = Klu(case.point, case.sidebands)
    modes, centre = len(klu.system.labels), len(klu.system.labels) // 2
    s21 = 2j * 2 * np.pi * 6.01e9 / 50 * klu.solve(6.01e9)[1][modes + centre, centre]
    assert s21 == pytest.approx(case.scatter([6.01e9]).s(2, 1)[0], rel=1e-6)
    count = 1 if modes > 20 else 5  # so that a turn lasts from a tenth of a second to about one
    return lambda: float(np.median([klu.solve(5e9 + 1e8 * k)[0] for k in range(count)]))


@needs_klu
@pytest.mark.parametrize(
    ("names", "rounds"),
    # Circuits of one pattern share their turns, so that their KLU times can be compared.
    [(["ktwpa", "ktwpa, 2% spread"], 7), (["jtwpa"], 3), (["btwpa"], 3), (["floquet"], 7)],
    ids=["ktwpa", "jtwpa", "btwpa", "floquet"],
)
def test_scatter_against_klu(names, rounds, benchmark, record):
    cases, rivals = [case_named(name) for name in names], []
    for case in cases:
        only_gain = partial(case.scatter, out_ports=[2], out_modes=[0], noise=False)
        rivals += [case.scatter, klu_frequency(case), only_gain]
    times = each_turn(benchmark, *rivals, rounds=rounds).reshape(len(cases), 3, -1)
    for name, case, (whole, klu, only_gain) in zip(names, cases, times, strict=True):
        ours, gain = whole / len(case.signal), only_gain / len(case.signal)
        ratio = klu / ours
        record(
            "engine",
            f"`scatter`, `{name}`",
            f"{np.median(ratio):.0f} × KLU",
            f"{1e3 * np.median(ours):.2f} ms against {1e3 * np.median(klu):.0f} ms a frequency; "
            f"the rounds range from {ratio.min():.0f} to {ratio.max():.0f} ×",
        )
        record(
            "gain only",
            f"`{name}`",
            f"{np.median(ours / gain):.1f} ×",
            f"{np.median(klu / gain):.0f} ×",
        )


@needs_klu
@pytest.mark.parametrize("name", ["ktwpa", long("jtwpa")])
def test_each_build(name, benchmark, record, monkeypatch):
    case = case_named(name)

    def run(isa):
        monkeypatch.setenv("PYTWPA_ISA", isa)
        case.scatter()

    klu, *builds = in_turns(
        benchmark, klu_frequency(case), *(partial(run, isa) for isa in backend.LANES)
    )
    for isa, ours in zip(backend.LANES, builds, strict=True):
        record("builds", f"`{name}`", isa, f"{klu * len(case.signal) / ours:.0f} ×")


@needs_klu
@pytest.mark.parametrize("name", MAIN)
def test_pump_against_klu(name, benchmark, record):
    case = case_named(name)
    elements = elements_of(case.circuit)
    # A new Circuit has no plan yet, so planning is timed too.
    ours, klu = in_turns(
        benchmark, lambda: case.solve_pump(tw.Circuit(elements)), klu_frequency(case)
    )
    record(
        "engine",
        f"`solve_pump` from nothing, `{name}`",
        f"{ours / klu:.1f} KLU frequencies",
        f"{ours:.2f} s, {case.point.newton_steps} Newton steps",
    )


@pytest.mark.parametrize("key", ["current", "frequency"])
@pytest.mark.parametrize("name", ["ktwpa", "jtwpa", long("btwpa")])
def test_pump_from_a_neighbour(name, key, benchmark, record):
    case = case_named(name)
    pump = replace(case.pump, **{key: 1.01 * getattr(case.pump, key)})
    from_nothing = partial(case.solve_pump, pump=pump)
    from_neighbour = partial(from_nothing, start=case.point)
    with patch.object(Equations, "state", autospec=True, side_effect=Equations.state) as residuals:
        steps = from_neighbour().newton_steps
    warm, cold = in_turns(benchmark, from_neighbour, from_nothing)
    record(
        "engine",
        f"`solve_pump` from 1% away in {key}, `{name}`",
        f"{warm / cold:.2f} × the time from nothing",
        f"Newton steps: {steps}; residuals: {residuals.call_count}",
    )


@pytest.mark.parametrize("name", ["ktwpa", long("jtwpa")])
def test_two_threads(name, benchmark, record):
    case = case_named(name)
    case.scatter([6e9])  # solves the pump

    def run(threads):
        case.scatter(threads=threads)

    def side_by_side():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(run, (1, 1)))

    two, one, both = in_turns(benchmark, lambda: run(2), lambda: run(1), side_by_side, rounds=7)
    record(
        "engine",
        f"two threads against one, `{name}`",
        f"{one / two:.2f} ×",
        f"{two:.2f} s against {one:.2f} s; two separate runs at once gain {2 * one / both:.2f} ×",
    )


def test_few_frequencies(benchmark, record, monkeypatch):
    case = case_named("jtwpa")
    case.scatter([6e9])  # solves the pump

    def run(solver):
        monkeypatch.setenv("PYTWPA_SOLVER", solver)
        case.scatter([6e9])

    shared, idle = in_turns(benchmark, lambda: run("auto"), lambda: run("direct"), rounds=9)
    record(
        "engine",
        "one frequency with the lanes shared, `jtwpa`",
        f"{idle / shared:.1f} × idle lanes",
        f"{1e3 * shared:.0f} ms",
    )


def test_python_overhead(benchmark, record):
    circuit = tw.Circuit.from_rows(JPA)
    (time,) = in_turns(
        benchmark,
        lambda: tw.simulate(circuit, JPA_PUMP, [4.7e9], harmonics=3, sidebands=2, threads=1),
        rounds=101,
    )
    record(
        "engine",
        "`simulate` of a one-junction circuit",
        f"{1e3 * time:.1f} ms",
        "nearly all of it Python",
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("label", "small", "large"),
    [
        ("50,000 cells against 5,000", (5000, 1000), (50_000, 1000)),
        ("10,000 frequencies against 1,000", (5000, 1000), (5000, 10_000)),
    ],
)
def test_scaling(label, small, large, benchmark, record):
    def run(cells, points):
        values = {"line.cells": cells, "signal.points": points, "pump.current": 7e-6}
        setup = f"d = example('ktwpa-published', {values}); d.circuit()"
        return in_new_process(setup, "d.simulate(threads=1)")[:2]

    smalls, larges = [], []
    in_turns(benchmark, lambda: larges.append(run(*large)), lambda: smalls.append(run(*small)))
    time, memory = np.median(larges, axis=0) / np.median(smalls, axis=0).clip(1e-9)
    record("engine", label, f"time {time:.1f} ×, memory {memory:.1f} ×", "pump and scattering")


@pytest.mark.parametrize("name", [*MAIN, "floquet", "cables"])
def test_memory(name, benchmark, record):
    job = f"case = case_named({name!r})", "r = case.simulate()", "r.dataset.nbytes / 1e6"
    _, peak, size = benchmark.pedantic(in_new_process, job, rounds=1)
    record(
        "engine",
        f"peak memory beyond the result, `{name}`",
        f"{peak - size:.0f} MB",
        f"the result is {size:.0f} MB",
    )


def test_the_command(benchmark, record, tmp_path):
    run = command("-m", "pytwpa", "run", sized("ktwpa", "flux-pumped"), "--out", tmp_path)
    run()  # the first run ever compiles the numba kernels, and fills matplotlib's font cache
    ours, imports = in_turns(
        benchmark,
        run,
        command("-c", "import numpy, scipy.sparse, numba, pydantic, h5netcdf, matplotlib.figure"),
        rounds=2,
    )
    record(
        "engine",
        "`pytwpa run ktwpa`, with plots",
        f"{ours:.1f} s",
        f"importing its libraries takes {imports:.1f} s",
    )


def test_start_up(benchmark, record):
    ours, helped, solver, baseline = in_turns(
        benchmark,
        command("-c", "import pytwpa"),
        command("-m", "pytwpa", "--help"),
        command("-c", "import pytwpa; pytwpa.simulate"),
        command("-c", "import numpy, scipy.sparse"),
        rounds=5,
    )
    record(
        "engine",
        "`import pytwpa`; `pytwpa --help`",
        f"{ours / baseline:.2f} ×; {helped / baseline:.2f} × NumPy and scipy.sparse",
        f"{solver / baseline:.2f} × with the solver loaded",
    )


KERNELS = {
    "peak": ("multiply-adds in registers (the peak)", [1]),
    "multiply": ("complex product, M × M × 2M", [5, 11, 21]),
    "invert": ("complex inverse", [5, 11, 21]),
    "transfer": ("transfer step", [5, 11, 21]),
    "hermitian": ("Hermitian inverse", [5, 11, 21]),
    "interpolate": ("interpolation, by nodes", [16, 48]),
    "eliminate": ("real elimination, for the pump", [8, 20, 40]),
}


def test_kernel_rates(benchmark, record):
    """The kernels take turns, and each keeps its best, so all see the machine at its quietest."""
    isa = backend.instruction_set()
    best = {(kernel, size): 0.0 for kernel, (_, sizes) in KERNELS.items() for size in sizes}

    def one_turn():
        for kernel, size in best:
            work = _core.exercise(isa, kernel, size, 1)
            repeats = int(1e8 / work) + 1
            time = seconds(partial(_core.exercise, isa, kernel, size, repeats))
            best[kernel, size] = max(best[kernel, size], work * repeats / time / 1e9)

    benchmark.pedantic(one_turn, rounds=sized(60, 1))
    for (kernel, size), rate in best.items():
        share = f"{rate / best['peak', 1]:.0%}"
        record("kernels", KERNELS[kernel][0], size if size > 1 else "", f"{rate:.0f}", share)
