import itertools

import numpy as np
import pytest
from circuits import JPA
from measure import in_new_process, in_turns, pumped, seconds

import pytwpa as tw
from pytwpa.base.errors import collected_warnings


def pump_map(points):
    design = tw.read_design("ktwpa-published").with_values(
        {"signal.stop": "8 GHz", "signal.points": 100}
    )
    over = {
        "pump.frequency": {"start": 8.8e9, "stop": 9.4e9, "points": points[0]},
        "pump.current": {"start": 16e-6, "stop": 24e-6, "points": points[1]},
    }
    design.circuit()
    return design, over


def test_compression(benchmark, record):
    statement = (
        "r = tw.compress(circuit, tw.Pump(**case['pump']), 6e9, np.linspace(-126, -98, 15))\n"
    )
    statement += "a = r._attributes\n"
    statement += "size = [a['harmonics'].tolist(), a['truncation_error_db'], r.input_p1db_dbm]"
    time, memory, (box, error, p1db) = benchmark.pedantic(
        in_new_process, ("circuit, case, _ = reference('jtwpa_lossy')", statement), rounds=1
    )
    record(
        "studies",
        "15-point compression of `jtwpa_lossy`",
        f"{time:.0f} s, {memory:.0f} MB",
        f"harmonics {tuple(box)}, settled to {error:.3f} dB; P1dB {p1db:.1f} dBm",
        "60 s, 2 GB",
    )


def test_pump_map(benchmark, record, tmp_path):
    design, over = pump_map((32, 32))
    results = []
    two = seconds(lambda: results.append(tw.sweep(design, tmp_path / "two", over=over, workers=2)))
    benchmark.pedantic(tw.sweep, (design, tmp_path / "one"), {"over": over, "workers": 1}, rounds=1)
    counts = ", ".join(f"{count} {status}" for status, count in results[0].counts().items())
    record(
        "studies",
        "32 × 32 pump map of the KTWPA, two workers",
        f"{two:.0f} s",
        f"{1024 / two / 2:.1f} designs a core-second; {counts}",
        "120 s; goal 30 s",
    )
    record(
        "studies",
        "two workers against one",
        f"{benchmark.stats.stats.median / two:.2f} ×",
        "start-up included",
        "1.7 ×",
    )


def test_sweep_against_a_bare_loop(benchmark, record, tmp_path):
    design, over = pump_map((2, 128))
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
        benchmark, lambda: tw.sweep(design, next(folders), over=over, workers=1), bare, rounds=2
    )
    record(
        "studies",
        "a sweep against a bare loop of warm solves",
        f"{ours / loop:.2f} ×",
        "256 points, with the same outputs",
        "1.1 ×",
    )


TINY = {
    "netlist": JPA,
    "pump": {"frequency": 4.75e9, "current": 1e-9},
    "signal": {"start": 4.7e9, "stop": 4.8e9, "points": 8},
    "solver": {"harmonics": 1, "sidebands": 2},
}


def test_many_points(benchmark, record, tmp_path):
    def run(rows):
        over = {
            "pump.frequency": {"start": 4.8e9, "stop": 4.9e9, "points": rows},
            "pump.current": {"start": 1e-9, "stop": 2e-9, "points": 100},
        }
        setup = f"d = tw.Design({TINY!r}); import pytwpa.studies.sweep.result"
        return in_new_process(setup, f"tw.sweep(d, {str(tmp_path / str(rows))!r}, over={over!r})")

    (few, few_memory, _), (many, many_memory, _) = (
        run(100),
        benchmark.pedantic(run, (1000,), rounds=1),
    )
    record(
        "studies",
        "100,000 points against 10,000",
        f"{many / few / 10:.2f} × the time a point",
        f"{many / 100:.2f} ms a point; the main process grows by {many_memory:.0f} MB against "
        f"{few_memory:.0f} MB",
        "1 ×",
    )


@pytest.mark.filterwarnings("ignore")
def test_cost_of_a_dask_task(benchmark, record):
    distributed = pytest.importorskip("distributed")
    from pytwpa.studies.sweep.executors import on_dask

    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):

        def run():
            return list(on_dask(lambda chunk: {"gain_db": np.zeros((32, 100))}, range(500), client))

        assert len(run()) == 500
        benchmark.pedantic(run, rounds=2)
    each = benchmark.stats.stats.median / 500
    record(
        "studies",
        "an empty task on Dask",
        f"{1e3 * each:.1f} ms",
        f"so about {3 / each:.0f} workers at 3 s a chunk (an estimate)",
        "",
    )


@pytest.mark.parametrize("points", [100, 1000])
def test_gradient(points, benchmark, record):
    point, case, _ = pumped("ktwpa")
    circuit, pump, signal = (
        point._steady.problem.circuit,
        tw.Pump(**case["pump"]),
        np.linspace(4e9, 7.5e9, points),
    )
    ours, simulation = in_turns(
        benchmark,
        lambda: tw.gradient(point, signal, sidebands=4),
        lambda: tw.simulate(circuit, pump, signal, harmonics=8, sidebands=4),
        rounds=7,
    )
    _, memory, _ = in_new_process(
        "point, _, _ = pumped('ktwpa')",
        f"tw.gradient(point, np.linspace(4e9, 7.5e9, {points}), sidebands=4)",
    )
    record(
        "studies",
        f"gradient by all 11,678 elements, {points} frequencies",
        f"{ours / simulation:.1f} simulations",
        f"{ours:.2f} s, {memory:.0f} MB",
        "5, in 1 GB",
    )


def test_tuning_the_pump(benchmark, record):
    design = tw.read_design("ktwpa").with_values(
        {
            "pump.frequency": "8.85 GHz",
            "pump.current": "19 uA",
            "target.gain": "20 dB",
            "target.ripple": "2 dB",
        }
    )
    best = benchmark.pedantic(tw.optimize, (design,), rounds=1)
    record(
        "studies",
        "tuning the KTWPA's pump to a target, converged",
        f"{benchmark.stats.stats.median:.0f} s",
        "; ".join(map(str, best.checks)),
        "60 s",
    )
