"""The bundled chips as built, against what their papers report."""

import numpy as np
import pytest

import pytwpa as tw


def test_le_gals_snails_give_two_lobes():
    design = tw.read_design("legal-published")
    half_lobes = np.linspace(5.8e9, 6.4e9, 7)
    grid = [4.5e9, *half_lobes, 7.45e9, *(15e9 - half_lobes[::-1]), 10.5e9]
    gain = design.simulate(signal=grid).gain_db()
    assert min(gain[1:8].mean(), gain[9:16].mean()) > 15
    assert gain[8] < 10 and max(gain[0], gain[-1]) < 0


def test_planats_crystal_has_its_gap():
    design = tw.read_design("planat-published")
    ((low, high),) = design.stopbands(4e9, 11e9)
    assert (low + high) / 2 == pytest.approx(7.45e9, rel=0.015)
    outside, inside = design.simulate(signal=[6e9, 7.5e9]).gain_db()
    assert outside > -1 and inside < -15


def test_malnous_line_has_the_reported_gain_where_it_is_matched():
    design = tw.read_design("malnou-published")
    options = {"signal": [4.3e9], "harmonics": 4, "sidebands": 3, "check_truncation": False}
    # The pump's standing wave ripples the gain every 6 MHz, so two pumps half that apart are used.
    gains = [
        design.with_values({"pump.frequency": pump}).simulate(**options).gain_db()
        for pump in design.matched_pump() + np.array([0, 3e6])
    ]
    assert np.mean(gains) == pytest.approx(17.6, abs=1.5)


def test_ptbs_line_has_the_reported_band():
    design = tw.read_design("ptb-published")
    assert design.stopbands(0, 12.08e9)[-1][1] < 12.08e9  # the pump is just above a stopband
    with pytest.warns(tw.TwpaWarning) as caught:
        gain = design.simulate(signal=[2e9, 3.5e9, 6.1e9, 8.5e9], check_truncation=False).gain_db()
    assert any("bistable" in str(warning.message) for warning in caught)
    assert gain[0] < 10 and ((gain[1:] > 20) & (gain[1:] < 27)).all()
