"""The pump of a long line: rough factors, chosen products, and compression."""

import numpy as np
import pytest
from circuits import JPA, junction_line, small_design, with_ports
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import _core
from pytwpa.analysis import long_compression
from pytwpa.cli.output import time_left
from pytwpa.solver.model.laws import laws_in_time, sample_laws
from pytwpa.solver.model.network import network_of
from pytwpa.solver.model.sampling import pump_sampling
from pytwpa.solver.model.tones import PumpModes, Truncation
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.pump import progress, rough, settling, strides
from pytwpa.solver.pump.solve import equations_for

PUMP = tw.Pump(frequency=7e9, current=0.5e-6)
TWO_PUMPS = [tw.Pump(frequency=f, current=0.3e-6) for f in (5.31e9, 8.13e9)]


def tangled_line(cells=30):
    """Loops of junctions with a resonator and a mutual coil, and laws that rectify."""
    rows = []
    for i in range(cells):
        a, m, r, b = f"n{i}", f"m{i}", f"r{i}", f"n{i + 1}"
        rows += [[f"Lj{i}", a, m, 1.5e-10], [f"Lk{i}", m, b, 1e-10], [f"Cm{i}", m, "0", 1e-14]]
        rows += [[f"NL{i}", a, b, f"poly {4e-10 + 1e-12 * i}, 0.2"], [f"C{i}", b, "0", 5e-14]]
        rows += [[f"Cc{i}", b, r, 1e-14], [f"Lr{i}", r, "0", 2e-10], [f"Cr{i}", r, "0", 1e-12]]
        rows += [[f"K{i}", f"Lk{i}", f"Lr{i}", 0.1]]
    return tw.Circuit.from_rows(with_ports(rows, "n0", f"n{cells}"), convention="spice")


@pytest.fixture
def exact(monkeypatch):
    """Return a function that makes every later solve use exact factors."""
    return lambda: monkeypatch.setattr(rough, "suits", lambda _: False)


@pytest.mark.parametrize("isa", [name for name, _ in _core.instruction_sets()])
@pytest.mark.parametrize(
    ("line", "harmonics"), [(junction_line, 1), (junction_line, 13), (tangled_line, 17)]
)
def test_rough_factors_agree_with_the_sparse_jacobian(line, harmonics, isa, monkeypatch):
    monkeypatch.setenv("PYTWPA_ISA", isa)
    steady = steady_of(tw.solve_pump(line(30), PUMP, harmonics=harmonics))
    equations = equations_for(steady.problem, steady.modes, 1)
    slope = equations.slope_at(steady.x)
    wanted = np.random.default_rng(0).normal(size=steady.x.shape)
    side = (equations.jacobian(slope) @ wanted.ravel()).reshape(wanted.shape)
    equations.use_rough_factors(np.ones(1))
    (found,), sign = equations.solve(slope, side[None])
    assert equations.rough is not None
    assert (found, sign) == (pytest.approx(wanted, abs=5e-3), steady.sign)


def test_rough_factors_see_the_branch_that_runs_backwards():
    """Some of these amplitudes lie between the resonator's two folds, where det J is negative."""
    pump = tw.Pump(frequency=4.7e9, current=11e-9)
    steady = steady_of(tw.solve_pump(tw.Circuit.from_rows(JPA), pump, harmonics=3))
    plain, quick = (equations_for(steady.problem, steady.modes, 1) for _ in range(2))
    quick.use_rough_factors(np.ones(1))
    slopes = [plain.slope_at(scale * steady.x) for scale in np.linspace(0.5, 4, 15)]
    signs = [[e.solve(slope, e.source[None])[1] for slope in slopes] for e in (plain, quick)]
    assert signs[0] == signs[1]
    assert set(signs[0]) == {-1, 1}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(box=st.lists(st.integers(1, 3), min_size=1, max_size=3), odd=st.booleans())
def test_transforms_by_axis_equal_one_dense_matrix(box, odd):
    network = network_of(tangled_line(7))
    tones = np.array([7e9, 5.137e9, 3.3171e9])[: len(box)]
    modes = PumpModes.choose(tones, Truncation(tuple(box), sum(box)), odd=odd, dc=None)
    sampling = pump_sampling(modes, 0)
    x = np.random.default_rng(1).normal(scale=0.05, size=(network.size, modes.size))
    ends = network.nonlinear_nodes
    currents, slopes = laws_in_time(network, (x[ends[:, 0]] - x[ends[:, 1]]) @ sampling.synthesis)
    current, moments, _ = sample_laws(network, np.zeros(len(ends)), x, sampling, 1)
    gain = np.where(np.arange(modes.size) < modes.dc, 1, 2) / sampling.synthesis.shape[1]
    assert current == pytest.approx(currents @ sampling.synthesis.T * gain, abs=1e-3)  # of 1e9
    assert moments == pytest.approx(slopes @ sampling.slope_analysis, abs=1e-3)


@pytest.mark.parametrize(
    ("circuit", "drives", "harmonics"),
    [
        (junction_line(150), PUMP, 15),
        (tangled_line(40), PUMP, 8),
        (junction_line(120), TWO_PUMPS, 5),
    ],
)
def test_given_harmonics_keep_their_precision(circuit, drives, harmonics, exact):
    quick = steady_of(tw.solve_pump(circuit, drives, harmonics=harmonics))
    exact()
    plain = steady_of(tw.solve_pump(circuit, drives, harmonics=harmonics))
    assert quick.x == pytest.approx(plain.x, abs=1e-9 * abs(plain.x).max())


def test_groups_of_modes_give_the_same_state(monkeypatch):
    drives = [PUMP, tw.Pump(frequency=6.13e9, current=0.1e-6)]
    whole = steady_of(tw.solve_pump(junction_line(110), drives, harmonics=(7, 3)))
    monkeypatch.setattr(rough, "_FACTOR_BYTES", 0)
    split = steady_of(tw.solve_pump(junction_line(110), drives, harmonics=(7, 3)))
    assert split.x == pytest.approx(whole.x, abs=1e-9 * abs(whole.x).max())


def test_groups_on_threads_give_the_same_state(monkeypatch):
    drives = [PUMP, tw.Pump(frequency=6.13e9, current=0.1e-6)]
    monkeypatch.setattr(rough, "_FACTOR_BYTES", 0)
    monkeypatch.setattr(rough, "_LARGE_BYTES", 0)
    monkeypatch.setattr("pytwpa.solver.pump.equations._THREADS_FROM", 0)
    one, two = (
        steady_of(tw.solve_pump(junction_line(110), drives, harmonics=(5, 2), threads=threads))
        for threads in (1, 2)
    )
    assert np.array_equal(one.x, two.x)


def test_strides_in_the_signal_reach_the_state_of_a_cold_start():
    def cold(dbm):
        drives = [tw.Pump(frequency=7e9, current=0.8e-6), tw.Pump(frequency=6.13e9, power_dbm=dbm)]
        return steady_of(tw.solve_pump(junction_line(200, 2e-3), drives, harmonics=(5, 3)))

    low, high = cold(-100), cold(-85)
    assert strides.approach(low, -99, 1) is low
    guess = strides.approach(low, -85, 1)
    assert guess.problem.pumps[-1].power_dbm == -85
    assert np.linalg.norm(guess.x - high.x) < 0.05 * np.linalg.norm(high.x)
    found = long_compression.at_power(low, -85, 1)
    assert np.linalg.norm(found.x - high.x) < 1e-3 * np.linalg.norm(high.x)


def test_factors_that_are_too_rough_give_way_to_exact_ones(monkeypatch):
    right = tw.solve_pump(junction_line(110), PUMP, harmonics=5).output_wave()
    substitute = rough.RoughFactors.substitute
    monkeypatch.setattr(rough.RoughFactors, "substitute", lambda *given: 3 * substitute(*given))
    assert tw.solve_pump(junction_line(110), PUMP, harmonics=5).output_wave() == pytest.approx(
        right
    )


def test_two_pumps_keep_the_products_that_matter_and_conserve_power():
    circuit = junction_line(200)
    point = tw.solve_pump(circuit, TWO_PUMPS)
    steady, full = steady_of(point), tw.solve_pump(circuit, TWO_PUMPS, harmonics=11)
    assert steady.modes.is_selection
    assert len(steady.coarser.modes.labels) < len(steady.modes.labels) <= 40
    assert (abs(steady.outgoing()) ** 2).sum() == pytest.approx(2 * 0.3e-6**2, rel=1e-4, abs=0)
    for mode in [(1, 0), (0, 1), (2, -1)]:
        assert point.output_wave(2, mode) == pytest.approx(full.output_wave(2, mode), rel=2e-3)
    finer = next(settling.refinements(steady, 1))
    assert steady.modes.places_of(finer.modes)[0].sum() == len(steady.modes.labels)
    # One that was left out is solved for when it is asked for.
    faint = 0, 7
    assert steady.modes.find(faint) is None
    assert point.output_wave(2, faint) == pytest.approx(full.output_wave(2, faint), rel=0.05, abs=0)


@pytest.mark.filterwarnings("ignore:The gain falls by only")
@pytest.mark.parametrize("frequency", [6.13e9, 5e9], ids=["free", "locked"])
def test_a_long_lines_compression_is_that_of_a_full_truncation(frequency):
    circuit, powers = junction_line(200, 2e-3), [-95, -85, -81]
    pump = tw.Pump(frequency=7e9, current=0.8e-6)
    chosen = tw.compress(circuit, pump, frequency, powers, spacing=1e6)
    full = tw.compress(circuit, pump, frequency, powers, spacing=1e6, harmonics=(9, 6))
    assert chosen.gain_db == pytest.approx(full.gain_db, abs=0.02)
    assert chosen.phase == pytest.approx(full.phase, abs=0.01)
    assert chosen.input_p1db_dbm == pytest.approx(
        full.input_p1db_dbm, abs=0.1, nan_ok=frequency == 5e9
    )
    assert chosen.input_ip3_dbm == pytest.approx(full.input_ip3_dbm, abs=0.05)


@pytest.mark.filterwarnings("ignore:The gain falls by only")
def test_the_kinetic_amplifier_compresses_as_it_does_in_time():
    design = tw.read_design("ktwpa")
    result = tw.compress(design.circuit(), design.drives(), 6e9, [-95], threads=1)
    assert result.gain_db == pytest.approx([20.54], abs=0.05)


@pytest.mark.filterwarnings("ignore:The gain falls by only")
def test_compress_takes_its_tolerance_from_the_call_or_the_file():
    table = {"frequency": "6 GHz", "start": "-110 dBm", "stop": "-84 dBm", "points": 2}
    design = small_design({"compress": table, "line.cells": 20, "solver.tolerance": "0.002 dB"})
    circuit, drives = design.circuit(), design.drives()
    loose, tight = (tw.compress(circuit, drives, 6e9, [-84], tolerance=t) for t in (3, 1e-3))
    assert loose.dataset.attrs["harmonics"].sum() < tight.dataset.attrs["harmonics"].sum()
    from_file = design.with_values({"solver.tolerance": "3 dB"}).compress()
    assert from_file.dataset.attrs["harmonics"].tolist() == [5, 2]
    assert design.compress().dataset.attrs["harmonics"].sum() > 7
    with pytest.raises(tw.InputError, match="tolerance"):
        tw.compress(circuit, drives, 6e9, [-92], tolerance=0)


def test_a_harmonic_at_the_cutoff_does_not_stop_the_pump():
    circuit, pump = tw.read_design("ktwpa").circuit(), tw.Pump(frequency=8.99e9, current=21.7e-6)
    high, low = (tw.solve_pump(circuit, pump, harmonics=h) for h in (17, None))
    assert high.output_wave() == pytest.approx(low.output_wave(), rel=1e-3)


def test_a_long_solve_reports_its_progress_and_a_quick_one_does_not(monkeypatch):
    said = []
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e9)
    tw.solve_pump(junction_line(), PUMP, progress=lambda *report: said.append(report))
    assert not said
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    tw.solve_pump(junction_line(), PUMP, harmonics=5, progress=lambda *report: said.append(report))
    assert {text for text, _ in said} == {"Solving the pump, with 3 harmonics"}
    shares = [share for _, share in said]
    assert shares == sorted(shares)
    assert 0 < shares[-1] <= 1


def test_the_time_left_follows_the_pace():
    assert [time_left(10, 0.2, 0.6), time_left(60, 0.1, 0.1), time_left(1, 0.5, 0.5)] == [
        ", about 20 s left",
        ", about 9 min left",
        "",
    ]


def test_a_chip_that_cannot_take_its_pump_counts_as_bad(cli):
    target = {"band": ["5 GHz", "6 GHz"], "gain": 0}
    design = small_design({"pump.current": "3 uA", "yield": {"samples": 2}, "target": target})
    result = tw.monte_carlo(design, "chips", workers=1, stability=False)
    assert result.counts() == {"not converged": 2}
    assert result.yield_share()[0] == 0
