"""Fits to made-up measurements, which come from a solver that shares no code with the package."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_chips import CHIPS, DELAY, LOSS_DB, SLOPE_DB, cable, noisy, write_csv
from mesh_solver import Ladder, junction

import pytwpa as tw
from pytwpa.base.errors import collected_warnings
from pytwpa.studies.fit.cables import align
from pytwpa.studies.fit.noise import Noise

CRITICAL, GROUND = "element.critical_current", "line.ground_capacitance"


def fitted(design, **options):
    with collected_warnings() as notes:
        result = tw.fit(design, threads=1, **options)
    assert notes == result.notes
    return result


@pytest.mark.parametrize("kind", CHIPS)
def test_a_chip_is_found_and_its_gain_at_another_pump_predicted(kind, tmp_path):
    chip = CHIPS[kind]()
    result = fitted(chip.design(tmp_path, seed=1))
    assert result.explained
    for key, value in chip.truth.items():
        assert abs(result.values[key] - value) < 3 * result.uncertainties[key] < 0.3 * value
    assert [note for note in result.notes if "tell" not in note] == []
    assert chip.prediction_error_db(result.design) < 0.3
    found = result.cables["S21"]
    assert found.delay == pytest.approx(DELAY, abs=5e-12)
    assert found.loss_db == pytest.approx(LOSS_DB, abs=0.1)
    assert found.slope_db_per_ghz == pytest.approx(SLOPE_DB, abs=0.03)


def unpumped_line(folder, cells, ground, vary, start):
    frequency = np.linspace(4e9, 8e9, 401)
    s = Ladder(junction(1.4e-6), cells, ground).s21(frequency) * cable(frequency)
    write_csv(folder / "off.csv", frequency, noisy(s, np.random.default_rng(0)))
    tables = {
        "line": {"cells": cells, "ground_capacitance": ground},
        "element": {"kind": "junction", "critical_current": 1.4e-6},
        "fit": {"vary": vary, "data": [{"file": str(folder / "off.csv")}]},
    }
    return tw.Design(tables).with_values(start)


def test_the_ripple_is_found_from_a_start_that_is_many_turns_of_phase_away(tmp_path):
    vary = {CRITICAL: ["0.5 uA", "4 uA"]}
    result = fitted(unpumped_line(tmp_path, 1500, 140e-15, vary, {CRITICAL: "1.2 uA"}))
    assert np.ptp(result.traces[0].model_phase) > 200
    assert (
        abs(result.values[CRITICAL] - 1.4e-6) < 3 * result.uncertainties[CRITICAL] < 1e-9
    )  # a fringe is 2e-8


@pytest.mark.parametrize("ground", [94e-15, 130e-15], ids=["matched", "mirror image"])
def test_transmission_alone_cannot_tell_inductance_from_capacitance(ground, tmp_path):
    vary = {CRITICAL: ["0.8 uA", "2 uA"], GROUND: ["60 fF", "160 fF"]}
    result = fitted(unpumped_line(tmp_path, 100, ground, vary, {CRITICAL: "1.3 uA"}))
    assert result.undetermined == [(CRITICAL, GROUND)]
    assert f"{CRITICAL} and {GROUND}" in result.notes[0]
    assert result.uncertainties[CRITICAL] > 0.01 * 1.4e-6
    assert abs(result.values[CRITICAL] - 1.4e-6) < 3 * result.uncertainties[CRITICAL]


def test_a_delay_in_the_design_is_not_told_from_that_of_the_cables(tmp_path):
    vary = {"before.delay": ["1 ns", "3 ns"], CRITICAL: ["1 uA", "2 uA"]}
    lead = {"before": {"kind": "line", "impedance": 50, "delay": "2 ns"}}
    result = fitted(unpumped_line(tmp_path, 100, 130e-15, vary, lead))
    assert result.undetermined == [("before.delay",)]
    assert "cannot tell before.delay from the cables' delay" in result.notes[0]
    assert math.isinf(result.uncertainties["before.delay"])
    assert abs(result.values[CRITICAL] - 1.4e-6) < 3 * result.uncertainties[CRITICAL] < 2e-8


@given(st.floats(0, 300e-9), st.floats(-3, 3))
def test_two_grids_fix_a_delay_that_either_alone_aliases(delay, phase):
    grids = [np.linspace(4e9, 8e9, 201), np.linspace(5e9, 7e9, 138)]
    found = align(grids, [np.exp(1j * (phase - 2 * np.pi * f * delay)) for f in grids])
    assert found == (pytest.approx(phase, abs=1e-6), pytest.approx(delay, abs=1e-15))


def test_noise_is_seen_to_grow_where_the_signal_fades_and_spikes_are_ignored():
    rng = np.random.default_rng(0)
    amplitude = np.geomspace(1, 1e-4, 4000)
    sigma = np.hypot(0.01, 1e-3 / amplitude)
    residual = sigma * rng.normal(size=4000) + 5 * (rng.random(4000) < 0.02)
    noise = Noise.of(residual, amplitude)
    assert noise.weights[:2000] == pytest.approx(1 / sigma[:2000], rel=0.3)
    assert not noise.weights[3000:].any()
    assert noise.excess == pytest.approx(1, abs=0.1) and noise.missed == 0
