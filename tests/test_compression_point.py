"""The 1 dB point does not depend on the powers that bracket it."""

from types import SimpleNamespace

import numpy as np
import pytest
from circuits import JPA, JPA_PUMP

import pytwpa as tw
from pytwpa.analysis.compression import _interpolated, _one_decibel


def test_a_wide_bracket_gives_the_power_at_which_the_gain_has_fallen_by_1_db():
    def run(powers):
        return tw.compress(tw.Circuit.from_rows(JPA), JPA_PUMP, 4.752e9, powers, harmonics=(5, 3))

    p1db = run([-170, -120]).input_p1db_dbm
    weak, compressed, _ = run([-190, p1db, p1db + 1]).gain_db
    assert weak - compressed == pytest.approx(1, abs=3e-3)


def search(fall):
    """Search from −150 to −50 dBm, on an amplifier whose gain falls by this function of dBm."""
    bench = SimpleNamespace(solve=lambda dbm, *_: dbm, gain_db=lambda dbm: 20 - fall(dbm))
    powers, notes = np.array([-210.0, -150, -50]), []
    curve = [SimpleNamespace(point=dbm, gain_db=20 - fall(dbm), lacking_db=0.0) for dbm in powers]
    return _one_decibel(bench, (), powers, curve, fall(powers), notes), notes


@pytest.mark.parametrize("exponent", [0.2, 1, 3])
def test_curves_far_from_straight_converge(exponent):
    found, notes = search(lambda dbm: 10 * np.log10(1 + 10 ** (exponent * (dbm + 70) / 10) / 4))
    exact = -70 + 10 * np.log10(4 * (10**0.1 - 1)) / exponent
    assert (found, notes) == (pytest.approx(exact, abs=0.1 if exponent < 1 else 0.01), [])


def test_the_first_guess_follows_a_steady_fall_and_declines_any_other():
    powers = np.array([-170.0, -95, -90, -85, -80])
    fall = 10 * np.log10(1 + 10 ** ((powers + 80) / 10))
    exact = -80 + 10 * np.log10(10**0.1 - 1)
    assert 10 * np.log10(_interpolated(powers, fall, 3)) == pytest.approx(exact, abs=0.02)
    assert _interpolated(powers, np.array([0, -0.1, 0.5, 1.2, 2]), 3) is None
    assert _interpolated(powers, np.array([0, 0.1, 0.5, 1.2, 1.2]), 3) is None
    assert _interpolated(powers, np.array([0, 1.1, 2, 3, 4]), 1) is None


def test_a_gain_that_jumps_past_1_db_is_reported():
    found, (note,) = search(lambda dbm: 3.0 * (dbm > -101.3))
    assert found == pytest.approx(-101.3, abs=2e-3)
    assert "jumps from 0.00 to 3.00 dB" in note
