"""A strong wave that has not settled must not pass for a weak one beside it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.base.stored import values_of
from pytwpa.solver.transient.followers import rates_and_gains

PUMP = tw.Pump(frequency=7e9, current=0.7e-6)
WEAK = 1e-10
CABLE = el.transmission_line(50, 1e-10)


def saturable():
    shunt = el.capacitor(1e-13, tls_loss_tangent=0.05, tls_critical_voltage=5e-6)
    return tw.ladder([tw.Cell(el.junction(1.2e-6) | el.capacitor(9e-14), shunt)] * 20)


def test_a_weak_tone_near_a_pump_from_rest_is_right_or_warned_of():
    circuit, tone = saturable(), tw.Pump(frequency=6.95e9, current=WEAK)
    expected = WEAK * tw.scatter(tw.solve_pump(circuit, PUMP), [6.95e9]).s(2, 1)[0]
    run = tw.transient(circuit, [PUMP, tone], 100e-9)
    assert run.amplitude(2, 6.95e9, (55e-9, 96e-9)) == pytest.approx(expected, rel=3e-3)
    with pytest.warns(tw.TwpaWarning, match="7 GHz has not settled.*from the steady state"):
        early = run.amplitude(2, 6.95e9, (25e-9, 66e-9))
    assert early != pytest.approx(expected, rel=0.05)


def test_a_pump_that_is_still_rising_is_warned_of_without_any_loss():
    run = tw.transient(CABLE, [PUMP, tw.Pump(frequency=6.6e9, current=WEAK)], 40e-9, rise=20e-9)
    assert abs(run.amplitude(2, 6.6e9, (22e-9, 40e-9))) == pytest.approx(WEAK, rel=1e-3)
    for read in (lambda: run.amplitude(2, 6.6e9, (12e-9, 22e-9)), lambda: run.envelope(2, 6.6e9)):
        with pytest.warns(tw.TwpaWarning, match="7 GHz has not settled"):
            read()


def test_a_steady_tones_peak_leaves_out_the_pumps_turn_on():
    run = tw.transient(CABLE, [PUMP, tw.Pump(frequency=6.6e9, current=WEAK)], 40e-9, rise=4e-9)
    time, envelope = run.envelope(2, 6.6e9)
    assert abs(envelope).max() > 2 * WEAK
    after = envelope[time >= values_of(run, "onset")[0]]
    assert abs(after).max() == pytest.approx(WEAK, rel=5e-3)


@pytest.mark.parametrize(("start", "is_early"), [(21e-9, True), (36e-9, False)])
def test_a_pulse_under_the_pumps_settling_loss_is_warned_of(start, is_early, recwarn):
    pulse = tw.Pulse(frequency=6.8e9, current=WEAK, start=start, length=40e-9)
    circuit, drives = saturable(), [PUMP, pulse]
    settled = tw.transient(circuit, drives, 90e-9, start=tw.solve_pump(circuit, PUMP))
    time, expected = settled.envelope(2, 6.8e9)
    found = tw.transient(circuit, drives, 90e-9, rise=4e-9).envelope(2, 6.8e9)[1]
    assert (abs(found - expected)[time >= start].max() > 0.0058 * WEAK) == is_early
    assert any("has not settled" in str(each.message) for each in recwarn) == is_early


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 200), min_size=2, max_size=12, unique=True))
def test_the_followers_settle_about_as_fast_as_their_rates(offsets):
    frequencies = 6e9 + 5e6 * np.sort(offsets)
    rates, gains = rates_and_gains(frequencies, 7e9)
    poles = np.linalg.eigvals(np.diag(2j * np.pi * frequencies) - gains[:, None])
    assert poles.real.max() < -0.7 * rates.min()
