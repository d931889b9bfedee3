import itertools

import numpy as np
import pytest
from cases import case_named, example, sized
from circuits import JPA
from measure import in_new_process, in_turns

import pytwpa as tw
from pytwpa.base.errors import collected_warnings


def pump_map(points):
    design = example("ktwpa-published", {"signal.stop": "8 GHz", "signal.points": 100})
    points = sized(points, (2, 2))
    over = {
        "pump.frequency": {"start": 8.8e9, "stop": 9.4e9, "points": points[0]},
        "pump.current": {"start": 16e-6, "stop": 24e-6, "points": points[1]},
    }
    design.circuit()
    return design, over


def test_compression(benchmark, record):
    setup = "case = case_named('jtwpa'); from pytwpa.base.stored import attributes_of"
    statement = "r = tw.compress(case.circuit, case.pump, 6e9, np.linspace(-126, -98, 15))"
    statement += "; a = attributes_of(r)"
    answer = "[a['harmonics'].tolist(), a['truncation_error_db'], r.input_p1db_dbm]"
    time, memory, (box, error, p1db) = benchmark.pedantic(
        in_new_process, (setup, statement, answer), rounds=1
    )
    record(
        "studies",
        "15-point compression of `jtwpa`",
        f"{time:.0f} s, {memory:.0f} MB",
        f"harmonics {tuple(box)}, settled to {error:.3f} dB; P1dB {p1db:.1f} dBm",
    )


@pytest.mark.long
def test_pump_map(benchmark, record, tmp_path):
    design, over = pump_map((32, 32))
    results = []

    def run(workers):
        folder = tmp_path / str(len(results))
        results.append(tw.sweep(design, folder, over=over, workers=workers, stability=False))

    two, one = in_turns(benchmark, lambda: run(2), lambda: run(1), rounds=2)
    counts = results[0].counts()
    statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
    record(
        "studies",
        "32 × 32 pump map of `ktwpa`, two workers",
        f"{two:.0f} s",
        f"{sum(counts.values()) / two / 2:.1f} designs a core-second; {statuses}",
    )
    record("studies", "two workers against one", f"{one / two:.2f} ×", "start-up included")


def test_sweep_against_a_bare_loop(benchmark, record, tmp_path):
    design, over = pump_map((2, 32))
    frequencies, currents = (np.linspace(*axis.values()) for axis in over.values())
    folders = (tmp_path / str(k) for k in itertools.count())

    def bare():
        with collected_warnings():
            for frequency in frequencies:
                point = None
                for current in currents:
                    point = tw.solve_pump(
                        design.circuit(),
                        tw.Pump(frequency=frequency, current=current),
                        harmonics=7,
                        start=point,
                        threads=1,
                    )
                    tw.scatter(
                        point, design.signal(), sidebands=4, out_ports=[2], out_modes=[0], threads=1
                    )

    ours, loop = in_turns(
        benchmark,
        lambda: tw.sweep(design, next(folders), over=over, workers=1, stability=False),
        bare,
        rounds=2,
    )
    record(
        "studies",
        "a sweep against a bare loop of warm solves",
        f"{ours / loop:.2f} ×",
        "64 points, with the same outputs",
    )


TINY = {
    "netlist": JPA,
    "pump": {"frequency": 4.75e9, "current": 1e-9},
    "signal": {"start": 4.7e9, "stop": 4.8e9, "points": 8},
    "solver": {"harmonics": 1, "sidebands": 2},
}


@pytest.mark.long
def test_many_points(benchmark, record, tmp_path):
    folders = (tmp_path / str(k) for k in itertools.count())
    memory = {}

    def run(rows):
        over = {
            "pump.frequency": {"start": 4.8e9, "stop": 4.9e9, "points": rows},
            "pump.current": {"start": 1e-9, "stop": 2e-9, "points": sized(100, 2)},
        }
        setup = f"d = tw.Design({TINY!r}); import pytwpa.studies.sweep.result"
        statement = f"tw.sweep(d, {str(next(folders))!r}, over={over!r}, stability=False)"
        time, memory[rows], _ = in_new_process(setup, statement)
        return time

    # The short sweep runs on both sides of the long one, which is too long to repeat.
    rows = sized(100, 2)
    before, many, after = in_turns(
        benchmark, lambda: run(rows), lambda: run(10 * rows), lambda: run(rows), rounds=1
    )
    few, few_memory, many_memory = (before + after) / 2, memory[rows], memory[10 * rows]
    record(
        "studies",
        "100,000 points against 10,000",
        f"{many / few / 10:.2f} × the time a point",
        f"{many / 100:.2f} ms a point; the main process grows by {many_memory:.0f} MB against "
        f"{few_memory:.0f} MB",
    )


@pytest.mark.filterwarnings("ignore")
def test_cost_of_a_dask_task(benchmark, record):
    distributed = pytest.importorskip("distributed")
    from pytwpa.studies.sweep.executors import on_dask

    tasks = sized(500, 5)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):

        def run():
            return list(
                on_dask(lambda chunk: {"gain_db": np.zeros((32, 100))}, range(tasks), client)
            )

        assert len(run()) == tasks
        benchmark.pedantic(run, rounds=2)
    each = benchmark.stats.stats.median / tasks
    record(
        "studies",
        "an empty task on Dask",
        f"{1e3 * each:.1f} ms",
        f"so about {3 / each:.0f} workers at 3 s a chunk (an estimate)",
    )


@pytest.mark.parametrize("points", [100, 1000])
def test_gradient(points, benchmark, record):
    case, signal = case_named("ktwpa"), np.linspace(4e9, 7.5e9, sized(points, 8))
    options = {"sidebands": case.sidebands, "threads": None}

    # Both sides solve the pump from nothing, and both use every core.
    def gradient():
        return tw.gradient(case.solve_pump(threads=None), signal, **options)

    def simulation():
        return tw.scatter(case.solve_pump(threads=None), signal, **options)

    elements = len(gradient().elements)
    ours, baseline = in_turns(benchmark, gradient, simulation, rounds=5)
    _, memory, _ = in_new_process(
        "case = case_named('ktwpa')",
        f"signal = np.linspace(4e9, 7.5e9, {len(signal)})\n"
        "tw.gradient(case.point, signal, sidebands=case.sidebands)",
    )
    record(
        "studies",
        f"gradient of `ktwpa` by every element, {points} frequencies",
        f"{ours / baseline:.1f} simulations",
        f"{elements:,} elements, {ours:.2f} s, {memory:.0f} MB; the pump is in both times",
    )


@pytest.mark.long
def test_tuning_the_pump(benchmark, record):
    design = example(
        "ktwpa",
        {
            "pump.frequency": "8.85 GHz",
            "pump.current": "19 uA",
            "target.gain": "20 dB",
            "target.ripple": "2 dB",
            "solver.stability": False,
        },
    )
    best = benchmark.pedantic(tw.optimize, (design,), rounds=1)
    record(
        "studies",
        "tuning the KTWPA's pump to a target, converged, with no check of stability",
        f"{benchmark.stats.stats.median:.0f} s",
        "; ".join(map(str, best.checks)),
    )
