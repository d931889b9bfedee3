"""Keys that are changed after a design is read, and biases that move its dispersion."""

import pytest
from export_cases import PORTS, SIGNAL, design

import pytwpa as tw
from pytwpa.base import units
from pytwpa.cli.main import main
from pytwpa.solver.api import quick_gain_db

ROWS = [*PORTS, ["L1", "in", "out", "2*half"]]
JUNCTION = {"kind": "junction", "critical_current": 1.5e-6, "plasma_frequency": 40e9}
LOADED = {
    "line": {"cells": 300},
    "element": JUNCTION,
    "stopband": {"frequency": 11e9, "width": 0.5e9},
    "signal": SIGNAL,
}


def test_a_misspelt_parameter_of_an_inline_netlist_is_refused():
    source = design(ROWS, parameters={"half": 1e-9})
    with pytest.raises(tw.InputError, match=r"no parameter 'hafl'.*half"):
        source.with_values({"parameters.hafl": 3e-9})
    helped = source.with_values({"parameters.whole": 2e-9, "parameters.half": "whole/2"})
    assert helped.simulate().s(2, 1) == pytest.approx(source.simulate().s(2, 1))


def test_a_file_with_a_spare_parameter_is_read_with_a_warning():
    with pytest.warns(tw.TwpaWarning, match="No row of the netlist uses 'spare'"):
        design(ROWS, parameters={"half": 1e-9, "spare": 2}).circuit()


def test_a_list_of_frequencies_and_a_range_displace_each_other():
    listed = design(ROWS, parameters={"half": 1e-9}).with_values({"signal.frequencies": [5e9]})
    assert listed.signal().tolist() == [5e9]
    assert listed.with_values({"signal.start": 1e9, "signal.stop": 2e9}).signal()[-1] == 2e9


@pytest.mark.parametrize(
    ("text", "unit", "mended"), [("50u", "A", "50 uA"), ("2k", "ohm", "2 kohm")]
)
def test_a_prefix_alone_is_completed_in_the_message(text, unit, mended):
    with pytest.raises(tw.InputError, match=f'no unit. Write "{mended}"'):
        units.parse(text, unit)


def test_a_recorded_circuit_cannot_be_read_with_another_convention(tmp_path, capsys):
    circuit = tw.Circuit.from_rows(ROWS, {"half": 1e-9}, convention="josephsoncircuits")
    tw.simulate(circuit, [], [5e9]).save(tmp_path / "a.nc")
    assert main(["run", str(tmp_path / "a.nc"), "--convention", "spice"]) != 0
    assert "would have no effect" in capsys.readouterr().err


def test_stopbands_are_those_of_the_biased_line():
    biased = tw.Design(LOADED | {"bias": {"current": 1.2e-6}})
    # The two ports share the bias, so 0.6 uA flows along the line.
    expected = tw.dispersion.stopbands(biased.supercell(), 9e9, 12e9, dc_current=6e-7)
    ((low, high),) = biased.stopbands(9e9, 12e9)
    assert (low, high) == pytest.approx(expected[0], rel=1e-9)
    inside = biased.simulate(signal=[(low + high) / 2, 11.2e9]).gain_db()
    assert inside[0] < -10 and inside[1] > -3


@pytest.mark.parametrize(
    ("stage", "current"),
    [
        ({"kind": "series", "capacitance": 1e-10}, 0),
        ({"kind": "series", "resistance": 100}, 3e-7),
    ],
)
def test_only_the_bias_that_reaches_the_line_counts(stage, current):
    biased = tw.Design(LOADED | {"bias": {"current": 1.2e-6}, "before": stage})
    expected = tw.dispersion.stopbands(biased.supercell(), 9e9, 12e9, dc_current=current)
    assert biased.stopbands(9e9, 12e9)[0] == pytest.approx(expected[0], rel=1e-9)


def test_the_matched_pump_of_a_biased_line_is_just_outside_its_stopband():
    pump = {"frequency": "auto", "current": 3e-7}
    biased = tw.Design(LOADED | {"bias": {"current": 1.2e-6}, "pump": pump})
    ((low, _),) = tw.dispersion.stopbands(biased.supercell(), 9e9, 12e9, dc_current=6e-7)
    assert 0.98 * low < biased.matched_pump() < low


def test_a_bias_at_the_ports_mixes_as_the_elements_own_current_does():
    line = {"line": {"cells": 50}, "pump": {"frequency": 9e9, "current": 1e-7, "mixing": 3}}
    at_ports = tw.Design(line | {"element": JUNCTION, "bias": {"current": 1.2e-6}})
    # This impedance and cutoff give the same capacitors, beside the biased inductance.
    swelling = (1 - 0.4**2) ** -0.5
    own = tw.Design(line | {"element": JUNCTION | {"dc_current": 6e-7}})
    own = own.with_values({"line.impedance": 50 * swelling**0.5})
    assert at_ports.phase_mismatch([4e9]) == pytest.approx(own.phase_mismatch([4e9]), rel=1e-6)


def resonant_line(**pump):
    notch = {"poles": [7e9], "zeros": [7.05e9], "every": 3}
    tables = {"line": {"cells": 60}, "element": JUNCTION, "filter": notch, "signal": SIGNAL}
    return tw.Design(tables | {"pump": {"frequency": "auto", **pump}})


def test_auto_gives_up_early_on_a_pump_that_is_too_strong(monkeypatch):
    trials = []

    def counted(*arguments):
        trials.append(arguments)
        return quick_gain_db(*arguments)

    monkeypatch.setattr("pytwpa.design.pumping.quick_gain_db", counted)
    with pytest.raises(tw.ConvergenceError, match="critical current"):
        resonant_line(current=2e-6).drives()
    assert len(trials) <= 9


def test_auto_says_that_a_backward_pump_gives_no_gain():
    with pytest.warns(tw.TwpaWarning, match="found no gain.*against the signal"):
        resonant_line(current=6e-7, port=2).drives()
