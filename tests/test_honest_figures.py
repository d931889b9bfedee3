"""Figures that once looked sure of themselves and were wrong."""

import numpy as np
import pytest
from circuits import JPA, junction_line, small_design

import pytwpa as tw
from pytwpa import elements as el

PUMP, SIGNAL = tw.Pump(frequency=7e9, current=0.9e-6), [5e9, 6.4e9]


@pytest.mark.parametrize("given", [{"sidebands": 2}, {"harmonics": 1}])
def test_a_truncation_given_alone_is_part_of_the_reported_error(given):
    circuit = junction_line(150, 1e-3)
    converged = tw.simulate(circuit, PUMP, SIGNAL).gain_db()
    with pytest.warns(tw.TwpaWarning, match=f"not settled.*Leave out {next(iter(given))}"):
        result = tw.simulate(circuit, PUMP, SIGNAL, **given)
    assert result.truncation_error_db > 0.8 * abs(result.gain_db() - converged).max() > 0.05


def test_three_tones_do_not_claim_an_error_of_zero():
    pumps = [tw.Pump(frequency=f, current=1e-9) for f in (4.601317e9, 4.710771e9, 4.852193e9)]
    result = tw.simulate(tw.Circuit.from_rows(JPA), pumps, [4.75e9], sidebands=2)
    assert 0 < result.truncation_error_db < 0.05


def test_the_gain_is_even_in_an_odd_taylor_coefficient_that_is_zero():
    def point_at(c1):
        cell = tw.Cell(el.taylor(2e-10, [c1, 0.5, 0.0]), el.capacitor(8e-14))
        return tw.solve_pump(tw.ladder([cell] * 30), PUMP, harmonics=5)

    above, below = (tw.scatter(point_at(c), SIGNAL, sidebands=4).gain_db() for c in (1e-3, -1e-3))
    assert above == pytest.approx(below, abs=1e-9)
    found = tw.gradient(point_at(0.0), SIGNAL, sidebands=4).elements["NL_7"]
    assert found[1] == found[3] == 0 != found[2]


@pytest.mark.parametrize("key", ["signal.start", "signal.stop"])
def test_the_gradient_by_the_signals_range_follows_the_gain(key):
    value = {"signal.start": 5e9, "signal.stop": 6.5e9}[key]
    gains = [small_design({key: value + step}).simulate().gain_db().mean() for step in (1e5, -1e5)]
    rate = small_design().gradient([key])[key]
    assert rate == pytest.approx(np.subtract(*gains) / 2e5, rel=1e-5, abs=0)


def test_a_looser_tolerance_keeps_fewer_modes_and_stays_within_itself():
    circuit = junction_line(150, 1e-3, 6e-6)
    pump = tw.Pump(frequency=7e9, current=3e-6)
    fine, loose = (tw.simulate(circuit, pump, SIGNAL, tolerance=db) for db in (1e-4, 1.0))
    assert loose.sidebands < fine.sidebands
    assert fine.truncation_error_db < 1e-4 < abs(loose.gain_db() - fine.gain_db()).max() < 1
    design = small_design({"solver.tolerance": "1 dB", "solver.harmonics": None})
    assert design.with_values({"solver.sidebands": None}).simulate().truncation_error_db < 1
