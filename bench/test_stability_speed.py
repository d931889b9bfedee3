"""What a verdict on stability costs, alone and in a pump map."""

import itertools

import pytest
from cases import example, shrunk, sized
from measure import in_new_process, in_turns

import pytwpa as tw

VERDICT = "verdict = tw.stability(point)"


def pumped(values):
    return (
        f"design = tw.read_design('ktwpa').with_values({values!r})\n"
        "point = tw.solve_pump(design.circuit(), design.drives())\ntw.stability"
    )


def test_a_verdict_against_the_releases_simulation(release, benchmark, record):
    # The release has no verdict, so the one script simulates there. Both solve the pump.
    setup = (
        "import pytwpa as tw\n"
        f"design = tw.read_design('ktwpa').with_values({shrunk('ktwpa')!r})\n"
        "circuit, drives = design.circuit(), design.drives()\n"
        "judge = getattr(tw, 'stability', None)"
    )
    statement = "found = judge(tw.solve_pump(circuit, drives)) if judge else design.simulate()"
    answer = "getattr(found, 'stable', 'simulated')"
    found = release.compare(benchmark, setup, statement, answer=answer, rounds=2, repeats=1)
    if found.answers[1] != "simulated":
        pytest.skip(f"{release.name} gives verdicts itself")
    assert found.answers[0] is not None
    detail = f"{min(found.now):.2g} s against {min(found.before):.2g} s"
    label = f"a verdict on `ktwpa`, against simulating it in {release.name}"
    record("stability", label, f"{found.ratio:.2f} ×", detail)


def test_memory_and_ten_times_the_cells(benchmark, record):
    short, usual, long = sized((504, 5004, 50040), (27, 270, 2700))
    # At the example's pump the longest line would have hundreds of decibels of gain.
    weaker = example("ktwpa").drives()[0].current / 10**0.5
    lines = [{"line.cells": short}, {"line.cells": usual}]
    lines.append({"line.cells": long, "pump.current": weaker})

    def each():
        return [in_new_process(pumped(line), VERDICT, "verdict.stable") for line in lines]

    seconds, megabytes, verdicts = zip(*benchmark.pedantic(each, rounds=1), strict=True)
    assert None not in verdicts
    record(
        "stability", "memory of a verdict on `ktwpa`", f"{megabytes[1]:.0f} MB", f"{usual} cells"
    )
    for label, k, cells in (
        ("`ktwpa`, against a tenth of its cells at the same pump", 0, (short, usual)),
        ("ten times its cells at a tenth of the pump's power, against `ktwpa`", 1, (usual, long)),
    ):
        detail = f"{seconds[k + 1]:.2g} s for {cells[1]} cells, {seconds[k]:.2g} s for {cells[0]}"
        record("stability", label, f"{seconds[k + 1] / seconds[k]:.1f} ×", detail)


@pytest.mark.parametrize(
    ("label", "options", "points"),
    [
        ("at the default truncation", {}, (2, 8)),
        ("at 7 harmonics and 4 sidebands", {"harmonics": 7, "sidebands": 4}, (2, 32)),
    ],
    ids=["default", "cheap"],
)
def test_a_pump_map_with_verdicts(label, options, points, benchmark, record, tmp_path):
    design = example("ktwpa", {"signal.stop": "8 GHz", "signal.points": 100})
    rows, columns = sized(points, (2, 2))
    over = {
        "pump.frequency": {"start": 9.0e9, "stop": 9.1e9, "points": rows},
        "pump.current": {"start": 18e-6, "stop": 24e-6, "points": columns},
    }
    folders, results = (tmp_path / str(k) for k in itertools.count()), {}

    def run(stability):
        results[stability] = tw.sweep(
            design, next(folders), over=over, stability=stability, workers=1, **options
        )

    checked, plain = in_turns(benchmark, lambda: run(True), lambda: run(False), rounds=1)
    data = results[True].dataset
    assert (data["stable"] >= 0).any()
    verdicts = int((data["stability_basis"] == "verdict").sum())
    detail = f"{checked:.0f} s against {plain:.0f} s; {verdicts} full verdicts"
    label = f"a {rows} × {columns} pump map of `ktwpa` with verdicts, {label}"
    record("stability", label, f"{checked / plain:.2f} ×", detail)
