"""Commands, sweeps and yields say which of their results oscillate."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from circuits import SMALL_DESIGN
from matplotlib.figure import Figure
from test_stability import loaded_line, pumped

import pytwpa as tw
from pytwpa.base.errors import ConvergenceError, collected_warnings
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.stability.nearby import find_again
from pytwpa.solver.stability.verdict import Verdict
from pytwpa.studies.sweep import jobs, runner

THRESHOLD = 0.57e-6  # of flux-pumped, as its file says
QUICK = ["--set", "signal.points=21", "--no-plots"]
OVER = ["--set", "pump.current=0.7uA"]


def resonator(**values):
    quick = {"signal.points": 11, "solver.harmonics": 3, "solver.sidebands": 2}
    return tw.read_design("flux-pumped").with_values(quick | values)


def test_run_shows_its_results_and_then_the_verdict(cli):
    code, out, err = cli("run", "flux-pumped", *QUICK, *OVER, "-o", "a")
    assert code == 0
    assert out.index("Peak gain") < out.index("OSCILLATES at 5.156 GHz")
    assert "The circuit oscillates" in err
    assert "appears to oscillate" not in err
    assert tw.load("a/result.nc").stable is False
    assert json.loads(cli("run", "flux-pumped", *QUICK, "--json")[1])["stable"] is True
    out = cli("run", "flux-pumped", *QUICK, *OVER, "--set", "solver.stability=false", "-o", "b")[1]
    assert "unchecked" in out
    assert tw.load("b/result.nc").stable is None


def test_an_interrupted_verdict_leaves_the_results(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("pytwpa.cli.simulate.judge", interrupt)
    code, out, _ = cli("run", "flux-pumped", *QUICK, "-o", "a")
    assert (code, "Peak gain" in out, tw.load("a/result.nc").stable) == (130, True, None)


def test_the_stability_command_gives_modes_cures_and_the_margin(cli):
    found = json.loads(cli("stability", "flux-pumped", *OVER, "--margin", "--json", "-o", "a")[1])
    (mode,) = found["modes"]
    assert (found["stable"], found["slowest"], found["files"]) == (False, 5e6, ["modes.png"])
    assert found["margin_db"] == pytest.approx(20 * np.log10(THRESHOLD / 0.7e-6), abs=0.05)
    assert mode["frequency"] == pytest.approx(10.312e9 / 2)
    assert "Lower the pump" in mode["cure"]
    code, out, _ = cli("stability", "flux-pumped", "--slowest", "1e6", "--margin")
    assert (code, "1e+06/s" in out, "modes-at-threshold.png" in out) == (0, True, True)
    assert cli("stability", "flux-pumped", "--slowest", "0")[0] == 1


def test_compression_has_a_verdict_on_request(cli):
    table = {"frequency": "5.15 GHz", "start": -150, "stop": -145, "points": 2, "harmonics": [3, 2]}
    with collected_warnings() as notes:
        found = [
            resonator(compress=table, **{"pump.current": current}).compress(spacing=None, **options)
            for current, options in (
                (0.5e-6, {}),
                (0.5e-6, {"stability": True}),
                (0.7e-6, {"stability": True}),
            )
        ]
    assert [result.stable for result in found] == [None, True, False]
    assert sum("The circuit oscillates" in note for note in notes) == 1
    found[2].save("a.nc")
    assert tw.load("a.nc").stable is False
    assert "OSCILLATES" in cli("compress", "a.nc", "--no-plots")[1]


def test_a_sweep_marks_oscillators_and_leaves_them_out_of_the_scale(tmp_path):
    over = {"pump.frequency": [10.312e9, 10.313e9], "pump.current": [0.3e-6, 0.5e-6, 0.6e-6, 3e-6]}
    unchecked = tw.sweep(resonator(), tmp_path, over=over, workers=1, stability=False)
    assert (unchecked.dataset["stable"] == -1).all()
    result = tw.sweep(resonator(), tmp_path, over=over, workers=1)  # checks them afterwards
    data = result.dataset
    assert data["stable"].values.tolist() == [[1, 1, 0, 0]] * 2
    assert result.counts() == {"ok": 4, "oscillates": 4}
    assert data["reason"].values[0, 2].startswith("The circuit oscillates")
    assert "appears to" not in data["reason"].values[0, 2]
    highest = data["peak_gain_db"].values[:, :2].max()
    assert data["peak_gain_db"].values.max() > highest + 3
    assert result.percentiles([100]).values.max() == pytest.approx(highest)
    mesh, marks = tw.plot.sweep(result, Figure().add_subplot()).collections
    assert (mesh.norm.vmax, len(marks.get_offsets())) == (pytest.approx(highest), 4)


@pytest.mark.parametrize("order", [("f", "strength"), ("strength", "f")])
def test_neighbours_save_verdicts_and_agree_with_them(order, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_SMALL", 0)
    circuit = resonator().circuit()
    bias = resonator().drives()[1]

    def build(f, strength):
        return circuit, [tw.Pump(frequency=f, current=strength, port=2), bias]

    axes = {"f": [10.312e9, 10.33e9], "strength": np.linspace(0.45e-6, 0.75e-6, 12).tolist()}
    options = {"over": {key: axes[key] for key in order}, "signal": [5.15e9], "workers": 1}
    options |= {"harmonics": 3, "sidebands": 2}

    def interrupt(done, _total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tw.sweep(build, tmp_path, check_progress=interrupt, **options)
    assert (tw.load(tmp_path).dataset["stable"] == -1).sum() == 12
    data = tw.sweep(build, tmp_path, **options).dataset.transpose("f", "strength", ...)
    exact = [
        [tw.stability(tw.solve_pump(*build(f, i), harmonics=3)).stable for i in axes["strength"]]
        for f in axes["f"]
    ]
    assert data["stable"].values.tolist() == exact
    basis = data["stability_basis"].values
    assert set(basis.ravel()) == {"verdict", "neighbour's mode", "inferred"}
    assert (basis == "verdict").sum() <= 10


def test_nothing_is_inferred_where_more_than_the_pumps_strength_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_SMALL", 0)

    def build(current):  # only the weakest pump is on resonance
        return resonator(
            **{"pump.current": current, "pump.frequency": 10.312e9 + 4e8 * (current > 0.61e-6)}
        )

    over = {"current": [0.6e-6, 0.611e-6, 0.613e-6]}
    data = tw.sweep(build, tmp_path, over=over, signal=[4e9], workers=1).dataset
    assert data["stable"].values.tolist() == [0, 1, 1]
    assert data["stability_basis"].values[0] == "verdict"


def test_a_stable_gap_does_not_hide_the_oscillators_under_it(tmp_path, monkeypatch):
    """Growth need not rise with the pump's power. Here a band of it lies under a stable top."""
    monkeypatch.setattr(runner, "_SMALL", 0)
    (mode,) = tw.stability(pumped(loaded_line(), 9e9, 0.3e-6)).modes

    def judge(steady, slowest, *_, **__):
        grows = 0.376e-6 < steady.problem.pumps[0].current < 0.396e-6
        return Verdict(not grows, (mode,) * grows, slowest)

    monkeypatch.setattr("pytwpa.studies.sweep.verdicts.judge", judge)
    over = {"pump.current": [1e-9 * current for current in range(360, 405, 5)]}
    data = tw.sweep(resonator(), tmp_path, over=over, workers=1).dataset
    assert data["stable"].values.tolist() == [1, 1, 1, 1, 0, 0, 0, 0, 1]


def test_a_mode_is_found_again_only_where_it_grows():
    line = loaded_line()
    (mode,) = tw.stability(pumped(line, 9e9, 0.3e-6)).modes
    assert find_again(steady_of(pumped(line, 9e9, 0.27e-6)), mode, 5e6, 1) is None
    moved = find_again(steady_of(pumped(line, 8.7e9, 0.35e-6)), mode, 5e6, 1).mode
    assert moved.growth_rate == pytest.approx(2.33e8, rel=0.01)
    assert moved.frequency == pytest.approx(7.7221e9, abs=2e5)


def test_an_oscillating_chip_fails_and_an_unsolved_one_is_counted_apart(cli, monkeypatch):
    design = resonator(
        **{"pump.current": 0.62e-6, "yield": {"samples": 8, "capacitance": {"chip": 0.01}}},
        target={"band": ["5.1 GHz", "5.2 GHz"], "gain": 0},
    )
    exact = np.array(
        [tw.stability(tw.solve_pump(design.chip(k), design.drives())).stable for k in range(8)]
    )
    solve, calls = jobs.Case.solve, iter(range(8))

    def failing(*arguments):
        if next(calls) == 7:
            raise ConvergenceError("No steady state.")
        return solve(*arguments)

    monkeypatch.setattr(jobs.Case, "solve", failing)
    result = tw.monte_carlo(design, "chips", workers=1)
    data = result.dataset
    assert 0 < exact[:7].sum() < 7
    assert data["stable"].values.tolist() == [*exact[:7], -1]
    assert not data["meets_target"].values[~exact].any()
    assert result.yield_share()[0] == data["meets_target"].values.sum() / 7 > 0


def test_a_design_can_decline_and_several_pumps_stay_unchecked(cli):
    sweep = '[sweep]\n"pump.0.current" = ["0.1 uA"]\n'
    Path("a.toml").write_text(SMALL_DESIGN + sweep)
    common = ["sweep", "a.toml", "--workers", 1, "--no-plots"]
    assert "1 unchecked" in cli(*common, "--set", "solver.stability=false")[1]
    assert "1 stable" in cli(*common)[1]
    pumps = 'pump=[{frequency="7 GHz",current="0.1 uA"},{frequency="7.37 GHz",current="0.1 uA"}]'
    assert "1 unchecked" in cli(*common, "--set", pumps, "-o", "two")[1]
    assert tw.load("two").dataset["stability_basis"].values.tolist() == ["none for several pumps"]


@pytest.mark.parametrize("name", ["sweep", "yield"])
def test_old_folders_open_unchecked_and_are_checked_when_run_again(name, tmp_path):
    stored = Path(__file__).parent / "data" / "format-1"
    folder = shutil.copytree(stored / name, tmp_path / name)
    before = tw.load(folder).dataset.load()
    assert (before["stable"] == -1).all()
    study = tw.sweep if name == "sweep" else tw.monte_carlo
    after = study(tw.read_design(stored / "design.toml"), folder, workers=1).dataset
    np.testing.assert_array_equal(after["gain_db"], before["gain_db"])
    np.testing.assert_array_equal(after["stable"] == 1, before["status"].isin(["ok", "warning"]))
