"""Several strong tones on a long line: both ends at once, IP3, and a gain that does not settle."""

import numpy as np
import pytest
from circuits import junction_line, with_ports
from test_stability import loaded_line

import pytwpa as tw
from pytwpa.analysis import long_compression
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.pump import products, settling
from pytwpa.solver.pump.solve import equations_for, solve_modes
from pytwpa.solver.signal import sidebands

PUMP = tw.Pump(frequency=7e9, current=0.8e-6)


def bridged_line(cells, last_port):
    """Capacitors bridge two junctions each, so the two ends' steps meet at more than one node."""
    rows = []
    for i in range(cells):
        rows += [[f"Lj{i}", f"n{i}", f"n{i + 1}", 2e-10], [f"C{i}", f"n{i + 1}", "0", 8e-14]]
        rows += [[f"Cb{i}", f"n{i - 1}", f"n{i + 1}", 1e-14]] if i else []
    return tw.Circuit.from_rows(with_ports(rows, "n0", f"n{last_port}"), convention="spice")


@pytest.mark.parametrize("last_port", [140, 70], ids=["at the end", "half way"])
def test_factors_from_both_ends_solve_the_jacobian_on_any_threads(last_port):
    drives = [tw.Pump(frequency=f, current=5e-8) for f in (7e9, 6.13e9)]
    steady = steady_of(tw.solve_pump(bridged_line(140, last_port), drives, harmonics=(4, 3)))
    wanted, found = np.random.default_rng(0).normal(size=steady.x.shape), []
    for threads in (1, 2):
        equations = equations_for(steady.problem, steady.modes, 1)
        equations.threads, slope = threads, equations.slope_at(steady.x)
        side = (equations.jacobian(slope) @ wanted.ravel()).reshape(wanted.shape)
        equations.use_rough_factors(np.ones(2))
        found.append(equations.solve(slope, side[None])[0][0])
        assert equations.rough is not None
    assert np.linalg.norm(found[0] - wanted) < 0.02 * np.linalg.norm(wanted)
    assert np.array_equal(*found)


def test_faint_signals_solved_order_by_order_agree_with_newtons_method(monkeypatch):
    drives = [PUMP, tw.Pump(frequency=6.13e9, power_dbm=-170)]
    weak = steady_of(tw.solve_pump(junction_line(120, 2e-3), drives, harmonics=(5, 1)))
    modes = products.with_labels(weak.modes, weak.modes.labels)
    guess = long_compression.beside_another(
        solve_modes(weak.problem, modes, 1, weak, is_rung=True), 1e6
    )
    with monkeypatch.context() as patch:
        patch.setattr(long_compression, "solve_modes", None)
        lower = long_compression.with_two_signals(guess, -120, 1)
        found = long_compression.with_two_signals(lower, -110, 1)
    right = solve_modes(found.problem, found.modes, 1, guess, is_rung=True)
    product = found.modes.find((0, 2, -1))
    waves = [state.outgoing()[1, product] for state in (found, right)]
    assert waves[0] == pytest.approx(waves[1], rel=1e-3, abs=0)


def test_a_gain_that_does_not_settle_names_the_pump_that_oscillates(monkeypatch):
    """The mode is from time-domain and period-map solvers, as in test_stability.py."""
    monkeypatch.setattr(sidebands, "_MOST_SURVEY_WORK", 1.0)
    monkeypatch.setattr(sidebands, "_ALWAYS_AFFORDABLE", 1)
    drives = [tw.Pump(frequency=6.13e9, current=1e-8), tw.Pump(frequency=9e9, current=0.3e-6)]
    point = tw.solve_pump(loaded_line(), drives, tolerance=0.021)
    said = r"not settled.*pump at 9 GHz alone .* oscillate.* 7\.80\d* GHz.*fewer frequencies"
    with pytest.warns(tw.TwpaWarning, match=said):
        tw.scatter(point, [7.5e9, 7.7e9], out_modes=[(0, 0)])


def test_a_selections_highest_orders_are_not_taken_for_a_truncation():
    drives = [tw.Pump(frequency=f, current=1e-8) for f in (5.31e9, 8.13e9)]
    two, one = (
        steady_of(tw.solve_pump(junction_line(4), pumps, harmonics=1)).problem
        for pumps in (drives, drives[:1])
    )
    assert settling.is_affordable_in_full(two, 9, 8)
    assert not settling.is_affordable_in_full(two, 21, 18)
    assert settling.is_affordable_in_full(one, 21, 18)
