"""Lines whose components the design file states."""

import numpy as np
import pytest
from scipy.optimize import brentq

import pytwpa as tw
from pytwpa import elements as el

GRID = np.linspace(3e9, 9e9, 7)
PHI0 = 2.067833848e-15 / (2 * np.pi)
JUNCTION = {"kind": "junction", "critical_current": "3 uA", "capacitance": "50 fF"}
SNAIL = {"kind": "snail", "critical_current": "2 uA", "ratio": 0.1, "flux": 0.3}


def design(line=None, element=JUNCTION, **tables):
    line = {"cells": 24, "ground_capacitance": "45 fF"} | (line or {})
    signal = {"frequencies": GRID.tolist()}
    return tw.Design({"line": line, "element": element, "signal": signal} | tables)


def s21_of(branches, ohms=50):
    """Multiply the ABCD matrices of (series impedance, shunt admittance) pairs."""
    total = np.eye(2, dtype=complex)
    for z, y in branches:
        total = total @ np.moveaxis(np.array([[1 + z * y, z], [y, 1 + 0 * y]]), -1, 0)
    (a, b), (c, d) = np.moveaxis(total, 0, -1)
    return 2 / (a + b / ohms + c * ohms + d)


def s21(found):
    return found.simulate().to_network().s[:, 1, 0]


def test_a_pattern_with_stubs_and_resonators_has_the_closed_form():
    resonator = {"coupling": "20 fF", "capacitance": "6 pF", "inductance": "80 pH"}
    pattern = [
        {"cells": 3, "stub_inductance": "0.5 nH"},
        {"cells": 2, "ground_capacitance": "30 fF", "critical_current": "2 uA"},
        {"resonator": resonator, "series": {"inductance": "15 pH"}},
    ]
    element = JUNCTION | {"subgap_resistance": "4 kohm"}
    found = design({"cells": 20, "loss_tangent": 0.01}, element, pattern=pattern)
    s = 2j * np.pi * GRID
    lossy = s / (1 + 0.01j)

    def junction(critical):
        return 1 / (critical / PHI0 / s + s * 50e-15 + 1 / 4e3)

    tank = 1 / (1 / (lossy * 20e-15) + 1 / (lossy * 6e-12 + 1 / (s * 80e-12)))
    period = 3 * [(junction(3e-6), 1 / (s * 0.5e-9 + 1 / (lossy * 45e-15)))]
    period += 2 * [(junction(2e-6), lossy * 30e-15)]
    period += [(junction(3e-6) + s * 15e-12, lossy * 45e-15 + tank)]
    assert s21(found) == pytest.approx(s21_of((period * 4)[:20]), rel=1e-7)
    assert len(found.supercell()) == 6


@pytest.mark.parametrize(("period", "supercell"), [(8, 8), (2.5, 5), (np.pi, 24)])
def test_a_modulation_has_the_closed_form(period, supercell):
    depths = {"critical_current": "4 %", "ground_capacitance": -0.1}
    found = design(modulation={"period": period, "phase": "30 deg"} | depths)
    s, wave = 2j * np.pi * GRID, np.cos(2 * np.pi * np.arange(24) / period + np.pi / 6)
    branches = [
        (1 / (3e-6 * (1 + 0.04 * w) / PHI0 / s + s * 50e-15), s * 45e-15 * (1 - 0.1 * w))
        for w in wave
    ]
    assert s21(found) == pytest.approx(s21_of(branches), rel=1e-7)
    assert len(found.supercell()) == supercell


def test_nothing_follows_the_flux():
    shunts = [design(element=SNAIL | {"flux": flux}).cells()[0].shunt for flux in (0.1, 0.4)]
    assert shunts == [el.capacitor(45e-15)] * 2


def test_alternating_flux_cancels_three_wave_mixing():
    pump = {"frequency": "12.5 GHz", "current": "0.1 uA"}
    line = {"cells": 100, "ground_capacitance": "150 fF"}
    same = design(line, SNAIL, pump=pump).simulate()
    opposite = design(line, SNAIL, pump=pump, pattern=[{"flux": 0.3}, {"flux": -0.3}]).simulate()
    off = design(line, SNAIL).simulate().gain_db()
    assert abs(opposite.gain_db() - off)[2] < 0.1 * abs(same.gain_db() - off)[2]


@pytest.mark.parametrize(
    ("generator", "chip"),
    [({"power": "-20 dBm"}, {"power": "-80 dBm"}), ({"current": "1 mA"}, {"current": "1 uA"})],
)
def test_attenuation_weakens_the_pump_everywhere(generator, chip):
    far = design(pump={"frequency": "6.5 GHz", "attenuation": "60 dB"} | generator)
    near = design(pump={"frequency": "6.5 GHz"} | chip)
    result = far.simulate()
    assert result.gain_db() == pytest.approx(near.simulate().gain_db())
    assert result.design().simulate().gain_db() == pytest.approx(result.gain_db())
    assert far.phase_mismatch(GRID) == pytest.approx(near.phase_mismatch(GRID))
    slope = near.gradient([f"pump.{key}" for key in chip]).popitem()[1]
    per_db = slope * (1e-6 * np.log(10) / 20 if "current" in chip else 1)
    assert far.gradient("pump.attenuation")["pump.attenuation"] == pytest.approx(-per_db, rel=1e-5)


@pytest.mark.parametrize(
    ("line", "tables", "message"),
    [
        ({"impedance": 50}, {}, "line.impedance asks for a synthesised line"),
        ({}, {"taper": {"cells": 4}}, r"\[taper\] asks for a synthesised line"),
        ({"ground_capacitance": None}, {"pattern": [{}]}, "pattern.0: ground_capacitance is miss"),
        ({}, {"pattern": [{}, {"ratio": 0.1}]}, "pattern.1: ratio does not apply"),
        ({}, {"modulation": {"period": 8, "inductance": 0.1}}, "no cell has a value of induct"),
        ({}, {"pattern": [{"cells": 30, "end": "input"}]}, "at the ends take 30"),
        ({"shunt": {"element": True}}, {}, "branch that element.branch names"),
        ({"ground_capacitance": 0}, {}, "nothing joins the line to ground"),
    ],
)
def test_a_wrong_file_names_its_key(line, tables, message):
    with pytest.raises(tw.InputError, match=message):
        design(line, **tables).circuit()


RF_SQUID = {"kind": "rf_squid", "critical_current": "2 uA", "beta": 0.4, "capacitance": "0.3 pF"}
DC_SQUID = {"kind": "dc_squid", "critical_current": "4 uA", "asymmetry": 0.4}


@pytest.mark.parametrize("flux", [0, 0.2, 0.45])
def test_a_parasitic_inductance_lies_inside_the_loop(flux):
    found = design(element=RF_SQUID | {"parasitic_inductance": "20 pH", "flux": flux})
    junction, s = PHI0 / 2e-6, 2j * np.pi * GRID
    screening = 0.4 + 20e-12 / junction
    phase = brentq(lambda x: x + screening * np.sin(x) - 2 * np.pi * flux, -1, 4)
    arm = s * 20e-12 + 1 / (np.cos(phase) / (s * junction) + s * 0.3e-12)
    exact = s21_of(24 * [(1 / (1 / arm + 1 / (s * 0.4 * junction)), s * 45e-15)])
    assert s21(found) == pytest.approx(exact, rel=1e-6)
    assert tw.dispersion.line_s(found.cells(), GRID)[:, 1, 0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("element", [RF_SQUID, DC_SQUID, SNAIL])
def test_a_parasitic_inductance_agrees_between_the_solver_and_the_series(element):
    biased = {"parasitic_inductance": "30 pH", "flux": 0.3, "dc_current": "0.2 uA"}
    element = {key: value for key, value in element.items() if key != "capacitance"} | biased
    exact = design(element=element)
    assert tw.dispersion.line_s(exact.cells(), GRID, dc_current=0.2e-6)[:, 1, 0] == pytest.approx(
        s21(exact), rel=1e-6
    )
    pump = {"frequency": "12.5 GHz", "current": "0.2 uA"}
    laws = {}, {"law": "taylor", "order": 8}
    gains = [design(element=element | law, pump=pump).simulate().gain_db() for law in laws]
    moved = abs(gains[0] - exact.simulate().gain_db()).max()
    assert gains[1] == pytest.approx(gains[0], abs=0.01 * moved)


@pytest.mark.parametrize(
    ("element", "key", "value", "step"),
    [
        (SNAIL, "pattern.0.ground_capacitance", 45e-15, 1e-19),
        (SNAIL, "pattern.1.ground_capacitance", 60e-15, 1e-19),
        (SNAIL, "pattern.0.critical_current", 2e-6, 1e-11),
        (SNAIL, "pattern.1.element_scale", 1.0, 1e-5),
        (SNAIL, "modulation.ground_capacitance", 0.0, 1e-5),
        (SNAIL, "element.dc_current", 0.0, 1e-11),
        (SNAIL | {"flux": 0, "dc_current": "0.3 uA"}, "element.flux", 0.0, 1e-5),
        (SNAIL | {"flux": 0, "dc_current": "0.3 uA"}, "pattern.1.flux", 0.0, 1e-5),
        (DC_SQUID | {"dc_current": "0.5 uA"}, "element.flux", 0.0, 1e-5),
        (DC_SQUID | {"flux": 0.5, "dc_current": "0.5 uA"}, "element.flux", 0.5, 1e-5),
        (SNAIL | {"parasitic_inductance": "9 pH"}, "element.parasitic_inductance", 9e-12, 1e-15),
    ],
)
def test_gradients_agree_with_differences(element, key, value, step):
    found = design(
        element=element,
        pattern=[{"cells": 2}, {"ground_capacitance": "60 fF"}],
        modulation={"period": 5, "ground_capacitance": 0},
        pump={"frequency": "12.5 GHz", "current": "0.2 uA"},
        solver={"harmonics": 5, "sidebands": 4},
    )
    up, down = (
        found.with_values({key: value + shift}).simulate().gain_db().mean()
        for shift in (step, -step)
    )
    slope = (up - down) / (2 * step)
    assert found.gradient(key)[key] == pytest.approx(slope, rel=1e-4, abs=1e-11 / step)


def test_a_value_that_removes_an_element_has_no_gradient():
    found = design({"stub_inductance": 0}, pump={"frequency": "6.5 GHz", "current": "1 uA"})
    with pytest.raises(tw.InputError, match=r"stub_inductance: it changes which elements"):
        found.gradient("line.stub_inductance")


def test_one_key_sets_a_flux_that_alternates():
    scaled = design(element=SNAIL, pattern=[{}, {"flux_scale": -1}])
    stated = design(element=SNAIL, pattern=[{"flux": 0.2}, {"flux": -0.2}])
    changed = scaled.with_values({"element.flux": 0.2})
    assert changed.circuit().to_rows() == stated.circuit().to_rows()
    with pytest.raises(tw.InputError, match="element.flux reaches no cell.*flux_scale"):
        stated.with_values({"element.flux": 0.1})
    with pytest.raises(tw.InputError, match="flux_scale needs a number"):
        design(pattern=[{"flux_scale": -1}])
