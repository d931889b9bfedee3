from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from circuits import reference
from klu import LIBRARY, Klu
from measure import command, in_new_process, in_turns, pumped, seconds

import pytwpa as tw
from pytwpa import _core
from pytwpa.solver import backend
from pytwpa.solver.pump.equations import Equations

needs_klu = pytest.mark.skipif(
    LIBRARY is None, reason="KLU is missing: apt-get install libsuitesparse-dev"
)
MAIN = ["ktwpa", "jtwpa_lossy", "btwpa"]


def klu_frequency(point, case):
    """Return a function that times one KLU frequency, having checked that KLU solves our
    problem.
    """
    klu = Klu(point, case["sidebands"])
    modes, centre = len(klu.system.labels), len(klu.system.labels) // 2
    s21 = 2j * 2 * np.pi * 6.01e9 / 50 * klu.solve(6.01e9)[1][modes + centre, centre]
    assert s21 == pytest.approx(
        tw.scatter(point, [6.01e9], sidebands=case["sidebands"]).s(2, 1)[0], rel=1e-6
    )
    count = 2 if modes > 20 else 5
    return lambda: float(np.median([klu.solve(5e9 + 1e8 * k)[0] for k in range(count)]))


@needs_klu
@pytest.mark.filterwarnings("ignore::pytwpa.TwpaWarning")
@pytest.mark.parametrize("name", [*MAIN, "floquet_jtwpa", "ktwpa, 2% spread"])
def test_scatter_against_klu(name, benchmark, record):
    point, case, signal = pumped(name)
    options = {"sidebands": case["sidebands"], "threads": 1}
    ours, klu, gain_only = in_turns(
        benchmark,
        lambda: tw.scatter(point, signal, **options),
        klu_frequency(point, case),
        lambda: tw.scatter(point, signal, out_ports=[2], out_modes=[0], noise=False, **options),
        rounds=2 if name == "btwpa" else 5,
    )
    each = ours / len(signal)
    record(
        "engine",
        f"`scatter`, `{name}`",
        f"{klu / each:.0f} × KLU",
        f"{1e3 * each:.2f} ms against {1e3 * klu:.0f} ms a frequency",
        "30 ×" if name in MAIN else "25 ×",
        "100 ×",
    )
    record(
        "gain only",
        f"`{name}`",
        f"{ours / gain_only:.1f} ×",
        f"{klu * len(signal) / gain_only:.0f} ×",
    )


@needs_klu
@pytest.mark.parametrize("isa", list(backend.LANES))
@pytest.mark.parametrize("name", ["ktwpa", "jtwpa_lossy"])
def test_each_build(name, isa, benchmark, record, monkeypatch):
    monkeypatch.setenv("PYTWPA_ISA", isa)
    point, case, signal = pumped(name)
    ours, klu = in_turns(
        benchmark,
        lambda: tw.scatter(point, signal, sidebands=case["sidebands"], threads=1),
        klu_frequency(point, case),
        rounds=2,
    )
    record("builds", f"`{name}`", isa, f"{klu * len(signal) / ours:.0f} ×")


@needs_klu
@pytest.mark.parametrize("name", MAIN)
def test_pump_against_klu(name, benchmark, record):
    point, case, _ = pumped(name)
    elements, options = (
        reference(name)[0]._elements,
        {"harmonics": case["harmonics"], "dc": case["dc"], "threads": 1},
    )
    # A new Circuit has no plan yet, so planning is timed too.
    ours, klu = in_turns(
        benchmark,
        lambda: tw.solve_pump(tw.Circuit(elements), tw.Pump(**case["pump"]), **options),
        klu_frequency(point, case),
    )
    record(
        "engine",
        f"`solve_pump` from nothing, `{name}`",
        f"{ours / klu:.1f} KLU frequencies",
        f"{ours:.2f} s, {point.newton_steps} Newton steps",
        8,
        2,
    )


@pytest.mark.parametrize("key", ["current", "frequency"])
@pytest.mark.parametrize("name", MAIN)
def test_pump_from_a_neighbour(name, key, benchmark, record):
    point, case, _ = pumped(name)
    pump = tw.Pump(**case["pump"] | {key: 1.01 * case["pump"][key]})

    def solve(start):
        options = {"harmonics": case["harmonics"], "dc": case["dc"], "threads": 1}
        return tw.solve_pump(point._steady.problem.circuit, pump, start=start, **options)

    with patch.object(Equations, "state", autospec=True, side_effect=Equations.state) as residuals:
        steps = solve(point).newton_steps
    warm, cold = in_turns(benchmark, lambda: solve(point), lambda: solve(None))
    record(
        "engine",
        f"`solve_pump` from 1% away in {key}, `{name}`",
        f"Newton steps: {steps}",
        f"{residuals.call_count} residuals in all; {warm / cold:.2f} × the time from nothing",
        3,
        "",
    )


@pytest.mark.parametrize("name", ["ktwpa", "jtwpa_lossy"])
def test_two_threads(name, benchmark, record):
    point, case, signal = pumped(name)

    def run(threads):
        tw.scatter(point, signal, sidebands=case["sidebands"], threads=threads)

    def side_by_side():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(run, (1, 1)))

    two, one, both = in_turns(
        benchmark, lambda: run(2), lambda: run(1), side_by_side, rounds=31 if name == "ktwpa" else 5
    )
    record(
        "engine",
        f"two threads against one, `{name}`",
        f"{one / two:.2f} ×",
        f"{two:.2f} s against {one:.2f} s; two separate runs at once gain {2 * one / both:.2f} ×",
        "1.8 ×",
        "",
    )


def test_few_frequencies(benchmark, record, monkeypatch):
    point, _, _ = pumped("jtwpa_lossy")

    def run(solver):
        monkeypatch.setenv("PYTWPA_SOLVER", solver)
        tw.scatter(point, [6e9], sidebands=10, threads=1)

    shared, idle = in_turns(benchmark, lambda: run("auto"), lambda: run("direct"), rounds=9)
    record(
        "engine",
        "one frequency with the lanes shared, `jtwpa_lossy`",
        f"{idle / shared:.1f} × idle lanes",
        f"{1e3 * shared:.0f} ms",
        "",
        "",
    )


def test_python_overhead(benchmark, record):
    from circuits import JPA, JPA_PUMP

    circuit = tw.Circuit.from_rows(JPA)
    benchmark(lambda: tw.simulate(circuit, JPA_PUMP, [4.7e9], harmonics=3, sidebands=2, threads=1))
    record(
        "engine",
        "`simulate` of a one-junction circuit",
        f"{1e3 * benchmark.stats.stats.median:.1f} ms",
        "nearly all of it Python",
        "",
        "",
    )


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
        setup = f"d = tw.read_design('ktwpa-published').with_values({values}); d.circuit()"
        return in_new_process(setup, "d.simulate(threads=1)")

    smalls, larges = [], []
    benchmark.pedantic(
        lambda: larges.append(run(*large)), setup=lambda: smalls.append(run(*small)), rounds=5
    )
    time, memory, _ = np.median(larges, axis=0) / np.median(smalls, axis=0).clip(1e-9)
    record(
        "engine",
        label,
        f"time {time:.1f} ×, memory {memory:.1f} ×",
        "pump and scattering",
        "12 ×",
        "",
    )


@pytest.mark.parametrize("name", [*MAIN, "floquet_jtwpa", "diplexed_jtwpa"])
def test_memory(name, benchmark, record):
    setup = f"circuit, case, known = reference({name!r})"
    statement = (
        "r = tw.simulate(circuit, tw.Pump(**case['pump']), known['frequency'], **{k: case[k] for k "
        "in ('harmonics', 'sidebands', 'dc')})\n"
    )
    _, peak, size = benchmark.pedantic(
        in_new_process,
        (setup, statement + "size = sum(v.values.nbytes for v in r._variables.values()) / 1e6"),
        rounds=1,
    )
    record(
        "engine",
        f"peak memory beyond the result, `{name}`",
        f"{peak - size:.0f} MB",
        f"the result is {size:.0f} MB",
        "300 MB",
        "100 MB",
    )


def test_the_command(benchmark, record, tmp_path):
    run = command("-m", "pytwpa", "run", "ktwpa", "--out", tmp_path)
    run()  # compiles the numba kernels, the first time ever
    ours, imports = in_turns(
        benchmark,
        run,
        command("-c", "import numpy, scipy.sparse, numba, pydantic, h5netcdf, matplotlib.figure"),
    )
    record(
        "engine",
        "`pytwpa run ktwpa`, with plots",
        f"{ours:.1f} s",
        f"importing its libraries takes {imports:.1f} s",
        "10 s",
        "3 s",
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
        "1.5 ×",
        "",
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

    benchmark.pedantic(one_turn, rounds=60)
    for (kernel, size), rate in best.items():
        share = f"{rate / best['peak', 1]:.0%}"
        record("kernels", KERNELS[kernel][0], size if size > 1 else "", f"{rate:.0f}", share)
