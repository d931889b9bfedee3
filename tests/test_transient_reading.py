"""What is read from a run: short pulses, harmonics, slips, and a readout's port."""

import numpy as np
import pytest
from circuits import junction_line, with_ports

import pytwpa as tw
from pytwpa import elements as el

PUMP = tw.Pump(frequency=7e9, current=0.7e-6)


def test_a_short_pulse_reads_its_full_height_and_a_faint_idler_is_doubted():
    circuit, pulse = (
        junction_line(40),
        tw.Pulse(frequency=6.8e9, current=1e-9, start=9e-9, length=12e-9),
    )
    point = tw.solve_pump(circuit, PUMP)
    run = tw.transient(circuit, [PUMP, pulse], 40e-9, start=point, envelopes=[7.2e9])
    gain = abs(tw.scatter(point, [6.8e9]).s(2, 1)[0])
    assert abs(run.envelope(2, 6.8e9)[1]).max() / 1e-9 == pytest.approx(gain, rel=5e-3)
    with pytest.warns(tw.TwpaWarning, match="leaks into the envelope at 7.2 GHz"):
        run.envelope(2, 7.2e9)  # the pulse's edges outweigh it


def test_a_pump_that_changes_under_a_short_pulse_is_warned_of():
    pulse = tw.Pulse(frequency=6.8e9, current=1e-9, start=9e-9, length=12e-9)
    run = tw.transient(el.transmission_line(50, 1e-10), [PUMP, pulse], 40e-9, rise=30e-9)
    with pytest.warns(tw.TwpaWarning) as caught:
        run.envelope(2, 6.8e9)
    assert "7 GHz leaks into the envelope at 6.8 GHz" in str(caught[0].message)


def test_an_odd_law_makes_no_even_harmonic():
    run = tw.transient(junction_line(30), PUMP, 20e-9)
    for order in (2, 4, 6):
        assert abs(run.amplitude(2, order * 7e9)) < 1e-8 * PUMP.current


def test_a_junction_behind_a_stray_inductance_in_a_single_well_does_not_slip():
    rows = [["Lloop", "a", "b", 3e-11], ["Lstray", "a", "m", 5e-12], ["Lj", "m", "b", 3e-10]]
    circuit = tw.Circuit.from_rows(with_ports(rows, "a", "b"))
    pump = tw.Pump(frequency=7e9, current=5e-5)
    assert abs(tw.solve_pump(circuit, pump, harmonics=15).element_phase("Lj")) > np.pi
    assert tw.transient(circuit, pump, 1e-9).slips == ()


def reflection_amplifier(*coupling):
    rows = [["Lj", "in", "m", 1e-9], ["Lloop", "m", "0", 2e-11], ["Lline", "pump", "0", 2e-10]]
    return tw.Circuit.from_rows(with_ports([*rows, *coupling], "in", "pump"), convention="spice")


def test_a_readout_does_not_take_a_flux_port_for_the_output():
    circuit, tone = (
        reflection_amplifier(["K", "Lloop", "Lline", 0.2]),
        tw.Pump(frequency=2e9, current=1e-9),
    )
    found = tw.readout(circuit, tw.Bias(current=1e-5, port=2), [tone])
    assert found.gain_db[0] == pytest.approx(0, abs=0.01)


def test_a_readout_doubts_a_pump_port_that_the_tones_do_not_reach():
    circuit, tone = (
        reflection_amplifier(["Cp", "in", "pump", 1e-15]),
        tw.Pump(frequency=2e9, current=1e-9),
    )
    with pytest.warns(tw.TwpaWarning, match="They leave by port 1"):
        tw.readout(circuit, tw.Pump(frequency=2.5e9, current=1e-8, port=2), [tone])
