"""`optimize` keeps its margin of stability, on a resonator whose threshold is near 0.57 µA."""

import pytest
from circuits import SMALL_DESIGN

import pytwpa as tw
from pytwpa.base.errors import collected_warnings


def amplifier(gain, current="0.52 uA", **values):
    target = {"band": ["5.155 GHz", "5.157 GHz"], "gain": gain, "points": 3}
    target["vary"] = {"pump.current": ["0.3 uA", "1.2 uA"]}
    changes = {"target": target, "pump.current": current, "solver.harmonics": 3}
    return tw.read_design("flux-pumped").with_values(changes | values)


def margin_db(design):
    point = tw.solve_pump(design.circuit(), design.drives())
    return tw.stability(point, slowest=1e6, margin=True).margin_db


def test_a_design_that_meets_its_gain_without_the_margin_is_moved():
    design = amplifier("12 dB", **{"target.stability_margin": "2 dB"})
    assert 0 < margin_db(design) < 1
    best = tw.optimize(design, workers=1)
    assert best.met
    assert best.after.stable is True
    assert [check.name for check in best.checks] == ["gain", "stability margin"]
    assert margin_db(best.design) > 1.9


def test_a_gain_that_needs_the_margin_is_missed_from_just_outside_it():
    best = tw.optimize(amplifier("27 dB", "0.6 uA"), workers=1)
    assert [check.met for check in best.checks] == [False, True]
    assert 0.4 < margin_db(best.design) < 0.8


def test_with_no_time_left_it_still_steps_back_to_near_the_threshold():
    best = tw.optimize(amplifier("45 dB", "0.565 uA"), workers=1, minutes=1e-9)
    assert best.checks[-1].met
    assert 0.4 < margin_db(best.design) < 1.5


def test_the_margin_holds_at_the_corners():
    best = tw.optimize(amplifier("6 dB", **{"target.robust": {"pump.current": "10 %"}}), workers=1)
    assert best.met
    assert margin_db(best.design) > 0.4 + 0.83


def test_a_range_that_holds_only_oscillators_misses():
    design = amplifier("1 dB", "0.57 uA", **{"target.stability_margin": "9 dB"})
    with collected_warnings():
        best = tw.optimize(design, workers=1)
    assert "grows at" in str(best.checks[-1])
    assert not best.met


def test_the_check_can_be_turned_off():
    best = tw.optimize(amplifier("27 dB", **{"solver.stability": False}), workers=1)
    assert (best.met, best.after.stable, len(best.checks)) == (True, None, 1)
    assert margin_db(best.design) < 0.5


def test_several_pumps_are_said_to_have_no_verdict(tmp_path):
    (tmp_path / "a.toml").write_text(SMALL_DESIGN)
    pumps = [{"frequency": f"{f} GHz", "current": "0.1 uA"} for f in (7, 7.37)]
    target = {"band": ["6 GHz", "6.1 GHz"], "gain": "0 dB", "points": 2}
    target["vary"] = {"pump.0.current": ["0.05 uA", "0.2 uA"]}
    design = tw.read_design(tmp_path / "a.toml").with_values(
        {"pump": pumps, "target": target, "solver": {"harmonics": 3, "sidebands": 2}}
    )
    with pytest.warns(tw.TwpaWarning, match="no verdict.*several pump"):
        assert tw.optimize(design, workers=1, minutes=0.01).after.stable is None
