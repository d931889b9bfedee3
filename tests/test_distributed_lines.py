"""A line given by its length, impedance and velocity, against the telegrapher's equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa.base.errors import collected_warnings

GRID = np.linspace(3e9, 9e9, 7)
KINETIC = {"kind": "kinetic", "scaling_current": "2 mA"}
STEPS = [{"length": "130 um"}, {"length": "70 um", "impedance": 65, "velocity": "2.5e6 m/s"}]


def design(line=None, element=KINETIC, **tables):
    line = {"length": "2 mm", "velocity": 3e6} | (line or {})
    signal = {"frequencies": GRID.tolist()}
    return tw.Design({"line": line, "element": element, "signal": signal} | tables)


def exact_s(stretches, grid=GRID):
    """Return S11 and S21 of (length, impedance, velocity) in a row, between 50 Ω ports."""
    total = np.eye(2, dtype=complex)
    for length, ohms, velocity in stretches:
        cos, sin = (f(2 * np.pi * grid * length / velocity) for f in (np.cos, np.sin))
        total = total @ np.moveaxis([[cos, 1j * ohms * sin], [1j * sin / ohms, cos]], -1, 0)
    (a, b), (c, d) = np.moveaxis(total, 0, -1)
    return np.array([a + b / 50 - c * 50 - d, 2 + 0 * a]) / (a + b / 50 + c * 50 + d)


def s_of(found):
    return found.simulate().to_network().s[:, :, 0].T


def test_a_plain_line():
    found = design({"impedance": 80, "length": "0.2 cm", "velocity": "0.01 c"})
    assert s_of(found) == pytest.approx(exact_s([(2e-3, 80, 2.99792458e6)]), abs=6e-3)


def test_a_pattern_that_ends_within_a_period():
    stretches = 10 * [(130e-6, 50, 3e6), (70e-6, 65, 2.5e6)] + [(90e-6, 50, 3e6)]
    found = design({"length": "2.09 mm"}, pattern=STEPS)
    assert s_of(found) == pytest.approx(exact_s(stretches), abs=6e-3)


def test_a_modulation_opens_the_stopband_of_coupled_wave_theory():
    found = design(modulation={"length": "0.2 mm", "impedance": "4 %"})
    wave = np.cos(2 * np.pi * (np.arange(1000) + 0.5) / 100)
    stretches = [(2e-6, 50 * (1 + 0.04 * w), 3e6) for w in wave]
    assert s_of(found) == pytest.approx(exact_s(stretches), abs=6e-3)
    ((low, high),) = found.stopbands(1e9, 10e9)
    assert (low + high) / 2 == pytest.approx(7.5e9, rel=1e-3)
    assert high - low == pytest.approx(0.04 * 7.5e9, rel=0.01)


def test_a_bias_slows_the_line():
    found = design(element=KINETIC | {"dc_current": "0.6 mA"})
    slower = np.sqrt(1 + 0.3**2)
    assert s_of(found) == pytest.approx(exact_s([(2e-3, 50 * slower, 3e6 / slower)]), abs=6e-3)


def test_a_finer_cut_gives_the_same_gain():
    pump, solver = {"frequency": "8.2 GHz", "current": "0.4 mA"}, {"harmonics": 5, "sidebands": 4}
    found = design(pump=pump, pattern=STEPS, solver=solver)
    finer = found.with_values({"line.cells": 3 * len(found.cells())})
    gain = found.simulate().gain_db()
    assert gain == pytest.approx(finer.simulate().gain_db(), abs=0.05)
    assert abs(gain - design(pattern=STEPS).simulate().gain_db()).max() > 0.5


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.2e-3, 1e-3), st.floats(0.85, 1.15), st.sampled_from([[], STEPS]))
def test_the_cut_stays_under_a_small_change(length, factor, pattern):
    found = design({"length": length}, pattern=pattern)
    for values in ({"line.length": factor * length}, {"line.velocity": factor * 3e6}):
        assert len(found.with_values(values).cells()) == len(found.cells())


def test_the_cut_follows_a_large_change_and_a_result_keeps_its_own():
    found = design()
    higher = found.with_values({"signal.frequencies": [40e9]})
    assert len(higher.cells()) > 3 * len(found.cells())
    assert len(found.simulate(signal=[1e9]).design().cells()) == len(found.cells())
    with pytest.warns(tw.TwpaWarning, match="too coarsely"):
        design({"cells": 50}).circuit()


@pytest.mark.parametrize("key", ["line.velocity", "pattern.1.length", "pattern.0.impedance"])
def test_gradients(key):
    found = design(pattern=STEPS, pump={"frequency": "8.2 GHz", "current": "0.1 mA"})
    found = found.with_values({"solver.harmonics": 3, "solver.sidebands": 2})
    value = {"line.velocity": 3e6, "pattern.1.length": 70e-6, "pattern.0.impedance": 50}[key]
    up, down = (
        found.with_values({key: value * (1 + step)}).simulate().gain_db().mean()
        for step in (1e-5, -1e-5)
    )
    assert found.gradient(key)[key] == pytest.approx((up - down) / (2e-5 * value), rel=1e-3)


@pytest.mark.parametrize(
    ("line", "tables", "message"),
    [
        ({"velocity": None}, {}, "line.velocity is missing"),
        ({"velocity": 0.01}, {}, 'Give the unit, as in "0.01 c"'),
        ({"ground_capacitance": "9 fF"}, {}, "is for a line of cells"),
        ({}, {"element": KINETIC | {"inductance": "9 pH"}}, "inductance does not apply"),
        ({}, {"pattern": {"impedance": 60}}, "pattern.0.length is missing"),
        ({}, {"modulation": {"period": 9, "impedance": 0.1}}, "period does not apply"),
        ({"length": "19 m"}, {}, "line.length: .* cells is past the limit"),
    ],
)
def test_a_wrong_file_names_its_key(line, tables, message):
    with pytest.raises(tw.InputError, match=message):
        design(line, **tables)


def test_frequencies_above_the_cut_are_warned_of_or_cut_for(tmp_path):
    low = {"signal": {"frequencies": [1e9]}}
    with pytest.warns(tw.TwpaWarning, match="too coarsely at 9 GHz"):
        design({"impedance": 80}, **low).simulate(signal=GRID)
    grid = np.linspace(3e9, 9e9, 13)
    s21, path = exact_s([(2e-3, 80, 3e6)], grid)[1], tmp_path / "s21.csv"
    rows = np.column_stack([grid, 20 * np.log10(abs(s21)), np.angle(s21, deg=True)])
    np.savetxt(path, rows, delimiter=",", header="frequency (Hz),S21 (dB),S21 (deg)", comments="")
    data = {"file": str(path), "pump": False, "cable": False}
    task = {"vary": {"line.velocity": [2.98e6, 3.02e6]}, "data": [data]}
    with collected_warnings():
        found = tw.fit(design({"impedance": 80, "velocity": 3.01e6}, fit=task, **low))
    assert found.values["line.velocity"] == pytest.approx(3e6, rel=3e-4)
