"""Loss from two-level systems in rows, designs, studies and exports."""

import numpy as np
import pytest
from scipy import constants

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.circuit.circuit import elements_of

PUMP, SIGNAL = tw.Pump(frequency=7e9, current=1e-6), [5e9, 6e9]
SYNTHESISED = {"impedance": 50, "cell": "pi"}
AS_BUILT = {
    "ground_capacitance": "45 fF",
    "resonator": {"coupling": "2 fF", "capacitance": "1 pF", "inductance": "100 pH"},
}
BOTH_LINES = pytest.mark.parametrize("line", [SYNTHESISED, AS_BUILT], ids=["synthesised", "built"])


def design(line=SYNTHESISED, **tables):
    loss = {"loss_tangent": 1e-3, "tls_loss_tangent": 0.02, "tls_critical_voltage": "20 uV"}
    return tw.Design(
        {
            "line": {"cells": 30, **line, **loss},
            "element": {"kind": "junction", "critical_current": "3 uA"},
            "pump": {"frequency": "7 GHz", "current": "1 uA"},
            "signal": {"start": "5 GHz", "stop": "6 GHz", "points": 2},
            "solver": {"harmonics": 3, "sidebands": 2},
            "noise": {"loss_temperature": "150 mK"},
            **tables,
        }
    )


def rows_with(*values):
    ends = [["P1", "1", "0", 1], ["R1", "1", "0", 50], ["L1", "1", "0", 1e-9]]
    return ends + [[f"C{k}", "1", "0", value] for k, value in enumerate(values, 1)]


def capacitor_values(circuit):
    arrays = elements_of(circuit)
    return arrays.values[arrays.two_level_rows()]


def test_rows_take_units_and_parameters_and_are_written_back():
    rows = rows_with(
        "TLS 1e-12/(1+2e-4im), d, 2*v, 20 mK", "tls 2e-12, 1e-3, 5 uV, 0.02", "tls * 1e-12"
    )
    circuit = tw.Circuit.from_rows(rows, {"d": 3e-3, "v": "4 uV", "tls": 2})
    expected = [[1e-12, 2e-16, 3e-3, 8e-6, 0.02], [2e-12, 0, 1e-3, 5e-6, 0.02]]
    assert np.allclose(capacitor_values(circuit), expected, rtol=1e-7, atol=0)
    again = tw.Circuit.from_rows(circuit.to_rows())
    assert np.allclose(capacitor_values(again), capacitor_values(circuit), rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("tls 1 pF", "critical voltage"),
        ("tls 1 pF, 1e-3, 1 uV, 1 K, 2", "critical voltage"),
        ("tls 1 pF, -1e-3, 1 uV", "between 0 and 1"),
        ("tls 1 pF, 1e-3, 0", "at least 1 pV"),
        ("tls 1 pF, 1e-3, 1 uA", "voltage"),
        ("tls 1 pF, 1e-3, 1 uV, -1", "temperature"),
        ("tls 0, 1e-3, 1 uV", "positive"),
    ],
)
def test_a_bad_row_is_explained(value, words):
    with pytest.raises(tw.InputError, match=rf"row 4 \(C1\).*{words}"):
        tw.Circuit.from_rows(rows_with(value))


def test_the_loss_needs_its_critical_voltage():
    with pytest.raises(tw.InputError, match="needs tls_critical_voltage"):
        el.capacitor(1e-12, tls_loss_tangent=1e-3)
    with pytest.raises(tw.InputError, match="needs tls_critical_voltage"):
        tw.Design({"line": {"cells": 9, "cutoff": "50 GHz", "tls_loss_tangent": 1e-3}})


def test_temperatures_cannot_contradict():
    rows = rows_with("tls 1 pF, 1e-2, 1 uV, 300 mK")
    circuit, signal = tw.Circuit.from_rows(rows), {"start": 5e9, "stop": 6e9, "points": 2}
    noise = tw.simulate(circuit, [], SIGNAL, loss_temperature=0.1 + 0.2).added_noise()
    assert np.array_equal(tw.simulate(circuit, [], SIGNAL).added_noise(), noise)
    netlist = tw.Design({"netlist": rows, "signal": signal})
    assert np.array_equal(netlist.simulate().added_noise(), noise)
    for run in (
        lambda: tw.simulate(circuit, [], SIGNAL, loss_temperature=0.0),
        lambda: netlist.simulate(loss_temperature=0.02),
        netlist.with_values({"noise.loss_temperature": 0}).simulate,
    ):
        with pytest.raises(tw.InputError, match="two-level systems of C1 are at 300 mK"):
            run()
    mixed = tw.Circuit.from_rows(rows_with("tls 1 pF, 1e-2, 1 uV, 0.3", "tls 1 pF, 1e-2, 1 uV"))
    with pytest.raises(tw.InputError, match="C2 are at 0 K, and those of C1 at 300 mK"):
        tw.solve_pump(mixed, PUMP)


@BOTH_LINES
def test_a_line_gives_its_loss_to_every_capacitor(line):
    made = design(line)
    capacitors = [part for part in made.components() if part.kind == "capacitor"]
    assert {part.detail for part in capacitors} == {
        "loss tangent 0.001; two-level loss tangent 0.02, critical voltage 20 uV, at 150 mK"
    }


@BOTH_LINES
def test_a_designs_gradient_covers_the_loss_and_its_temperature(line):
    made = design(line)
    keys = {
        "line.tls_loss_tangent": 0.02,
        "line.tls_critical_voltage": 2e-5,
        "noise.loss_temperature": 0.15,
        "element.critical_current": 3e-6,
    }
    found = made.gradient(keys)
    for key, value in keys.items():
        above, below = (
            made.with_values({key: value * factor}).simulate().gain_db().mean()
            for factor in (1.0001, 0.9999)
        )
        assert found[key] == pytest.approx((above - below) / (2e-4 * value), rel=1e-4), key
        assert found[key] != 0


def test_a_frozen_design_keeps_the_loss(tmp_path):
    tw.export(design(), tmp_path / "chip.toml")
    frozen = tw.read_design(tmp_path / "chip.toml").simulate()
    assert np.allclose(frozen.s(), design().simulate().s(), rtol=1e-9)


def test_a_distributed_line_has_the_loss():
    line = {"length": "5 mm", "impedance": 50, "velocity": 1e7}
    line |= {"tls_loss_tangent": 0.01, "tls_critical_voltage": "1 uV"}
    signal = {"start": "5 GHz", "stop": "6 GHz", "points": 2}
    result = tw.Design(
        {"line": line, "signal": signal, "noise": {"loss_temperature": 0.2}}
    ).simulate()
    tangent = 0.01 * np.tanh(constants.h * result.frequency / (2 * constants.k * 0.2))
    nepers = np.pi * result.frequency * 5e-3 / 1e7 * tangent
    assert np.allclose(-np.log(abs(result.s())), nepers, rtol=1e-3)


def test_a_fit_can_start_from_no_loss():
    made, key = design().with_values({"line.tls_loss_tangent": 0.0}), "line.tls_loss_tangent"
    change = made.with_values({key: 1e-6}).simulate().gain_db() - made.simulate().gain_db()
    assert made.gradient([key])[key] == pytest.approx(change.mean() / 1e-6, rel=1e-4)


def test_a_sweep_over_temperature_changes_the_loss(tmp_path):
    kelvins = [0.0, 0.15, 1.0]
    swept = design(sweep={"noise.loss_temperature": kelvins})
    gains = tw.sweep(swept, tmp_path / "warming").dataset["gain_db"].values
    for kelvin, gain in zip(kelvins, gains, strict=True):
        alone = design(noise={"loss_temperature": kelvin}).simulate()
        assert np.allclose(gain, alone.gain_db(), atol=1e-6)
    assert (np.diff(gains, axis=0) > 0.01).all()


def test_spread_changes_a_capacitance_and_keeps_its_dielectric():
    made = design(**{"yield": {"samples": 2, "capacitance": {"element": 0.05}}})
    nominal, varied = capacitor_values(made.circuit()), capacitor_values(made.chip(1))
    assert (varied[:, 0] != nominal[:, 0]).all()
    assert np.array_equal(varied[:, 2:], nominal[:, 2:])


def test_a_stored_result_repeats_itself(tmp_path):
    result = tw.simulate(design().circuit(), PUMP, SIGNAL, harmonics=3, sidebands=2)
    result.save(tmp_path / "result.nc")
    again = tw.load(tmp_path / "result.nc").design().simulate()
    assert np.allclose(again.s(), result.s(), rtol=1e-10)
    assert np.allclose(again.added_noise(), design().simulate().added_noise(), rtol=1e-10)


@pytest.mark.parametrize("program", ["julia", "josim", "ngspice"])
def test_other_programs_refuse_it_unless_it_is_zero(program, tmp_path):
    made, path = design().with_values({"line.loss_tangent": 0}), tmp_path / "exported"
    with pytest.raises(tw.InputError, match="loss from two-level systems, which .* cannot hold"):
        tw.export(made.circuit(), path, format=program)
    assert not path.exists()
    lossless = tw.Circuit.from_rows(rows_with("tls 1 pF, 0, 1 uV"))
    tw.export(lossless, path, format=program)
    assert "1e-12" in path.read_text(encoding="utf-8")
