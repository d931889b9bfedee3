"""Readouts and envelopes give the right number, or say why they cannot."""

import json
from pathlib import Path

import numpy as np
import pytest
from circuits import junction_line

import pytwpa as tw
from pytwpa import elements as el

PORTS = [["P1", "1", "0", 1], ["R1", "1", "0", 50], ["P2", "2", "0", 2], ["R2", "2", "0", 50]]
WIRE = [*PORTS, ["L1", "1", "2", 1e-13]]
PUMP = tw.Pump(frequency=7e9, current=0.7e-6)
PUMPED_WIRE = f'netlist = {json.dumps(WIRE)}\n[pump]\nfrequency = "7 GHz"\npower = "-70 dBm"\n'


def test_weak_tones_stay_weak_beside_a_weakly_coupled_pump():
    feed = [["P3", "3", "0", 3], ["R3", "3", "0", 50], ["R4", "3", "1", 1e6]]
    circuit = tw.Circuit.from_rows([*PORTS, *feed, ["Lj1", "1", "2", 1e-9]])
    pump = tw.Pump(frequency=2e9, current=2e-3, port=3)
    found = tw.readout(circuit, pump, [tw.Pump(frequency=1.7e9, current=1e-9)])
    expected = tw.simulate(circuit, pump, [1.7e9]).gain_db(2, 1)
    assert found.weak_gain_db == pytest.approx(expected, abs=1e-3)
    assert abs(found.phase[0]) < 1e-4


def test_a_tone_is_parted_from_its_idler_of_three_waves():
    circuit = tw.Circuit.from_rows([*PORTS[:2], ["Lj1", "1", "0", 1e-9]])
    drives = [tw.Bias(current=1.5e-7), tw.Pump(frequency=4e9, current=1e-7)]
    found = tw.readout(circuit, drives, [tw.Pump(frequency=1.99e9, current=1e-10)])
    expected = tw.simulate(circuit, drives, [1.99e9]).gain_db(1, 1)
    assert found.gain_db == pytest.approx(expected, abs=0.005)
    with pytest.raises(tw.InputError, match="at least 200 ns"):
        tw.readout(circuit, drives, [tw.Pump(frequency=1.99e9, current=1e-10)], window=50e-9)
    with pytest.warns(tw.TwpaWarning, match="fp - f1 cannot be told from the tone f1"):
        tw.readout(circuit, drives, [tw.Pump(frequency=2e9, current=1e-10)])


def test_a_product_on_another_drive_is_not_given_its_power():
    comb = [tw.Pump(frequency=f, current=4e-8) for f in (6.7e9, 6.8e9, 6.9e9)]
    products = tw.readout(junction_line(5), PUMP, comb, near=120e6).products
    assert np.nanmax([product.relative_db for product in products]) < -15
    on_pump = [product.power_dbm for product in products if abs(product.frequency - 7e9) < 1]
    assert on_pump and np.isnan(on_pump).all()
    power = {p.tone: p.power_dbm for p in products if p.name == "2f2 - f1"}
    assert power[1] == pytest.approx(power[2], abs=0.05)


@pytest.mark.parametrize(("impedance", "delay"), [(50, 100e-9), (20, 30e-9), (20, 60e-9)])
def test_a_readout_waits_for_a_long_line_and_its_echoes(impedance, delay):
    circuit = tw.Circuit.from_rows([*PORTS, ["TL1", "1", "2", f"line {impedance}, {delay}"]])
    found = tw.readout(circuit, [], [tw.Pump(frequency=1.003e9, current=1e-9)])
    angle, ratio = 2 * np.pi * 1.003e9 * delay, impedance / 50
    through = 1 / (np.cos(angle) + 0.5j * (ratio + 1 / ratio) * np.sin(angle))
    assert found.gain_db[0] == pytest.approx(20 * np.log10(abs(through)), abs=0.01)


def test_a_very_weak_tone_meets_the_tolerance_or_is_warned_of():
    chain = [["Lj1", "1", "3", 3e-10], ["L1", "3", "4", 1e-10], ["Lj2", "4", "2", 3e-10]]
    circuit = tw.Circuit.from_rows([*PORTS, *chain])

    def gain_db(current):
        run = tw.transient(circuit, [PUMP, tw.Pump(frequency=6.13e9, current=current)], 40e-9)
        return 20 * np.log10(abs(run.amplitude(2, 6.13e9, (24e-9, 40e-9))) / current)

    expected = tw.simulate(circuit, PUMP, [6.13e9]).gain_db()[0]
    assert gain_db(1e-12) == pytest.approx(expected, abs=0.02)
    with pytest.warns(tw.TwpaWarning, match="177 dB below the strongest"):
        gain_db(1e-15)


@pytest.mark.parametrize(
    ("start", "length", "peak", "warning"),
    [
        (60, 60, -110, None),
        (60, 20, -110, None),
        (60, 6, None, "dB too low"),
        (5, 60, None, "turn-on"),
    ],
)
def test_a_pulse_s_peak_is_its_own_or_is_warned_of(cli, start, length, peak, warning):
    tone = (
        f'frequency = "6.9 GHz"\npower = "-110 dBm"\nstart = "{start} ns"\nlength = "{length} ns"'
    )
    tables = f'[transient]\nduration = "200 ns"\n[[transient.tone]]\n{tone}'
    Path("a.toml").write_text(PUMPED_WIRE + tables)
    summary = json.loads(cli("transient", "a.toml", "--json", "--no-plots")[1])
    assert warning in " ".join(summary["warnings"]) if warning else not summary["warnings"]
    if peak is not None:
        assert summary["envelopes"][0]["peak_dbm"] == pytest.approx(peak, abs=0.03)


@pytest.mark.parametrize(
    ("drive", "rise", "message"),
    [
        (tw.Pulse(frequency=6e9, current=1e-9, start=3e-9, length=1e-9), None, "pulse .* outside"),
        (tw.Waveform(time=[3e-9, 4e-9], current=[0, 1e-9]), None, "waveform .* outside"),
        (tw.Pulse(frequency=6e9, current=1e-9, length=1e-7), None, "still rising"),
        (PUMP, 5e-9, "never come fully on"),
    ],
)
def test_a_drive_that_misses_the_run_is_warned_of(drive, rise, message):
    with pytest.warns(tw.TwpaWarning, match=message):
        tw.transient(el.transmission_line(50, 1e-10), drive, 2e-9, rise=rise)


def test_a_design_with_no_signal_or_a_stray_key_is_told_so(cli):
    Path("a.toml").write_text(PUMPED_WIRE + '[transient]\nduration = "2 ns"\n')
    assert "the pump runs alone" in cli("transient", "a.toml", "--no-plots")[2]
    Path("a.toml").write_text(PUMPED_WIRE + '[[transient.waveform]]\nfile = "w.csv"\n')
    assert "The keys here are time, current" in " ".join(cli("transient", "a.toml")[2].split())


def test_a_held_block_is_fitted_within_its_data():
    skrf = pytest.importorskip("skrf")
    block = el.n_port(Path(skrf.__file__).parent / "data" / "ring slot.s2p", extend="hold")
    run = tw.transient(block, tw.Pump(frequency=85e9, current=1e-9), 1e-9)
    expected = tw.simulate(block, [], [85e9]).s(2, 1)[0]
    assert run.amplitude(2, 85e9) / 1e-9 == pytest.approx(expected, abs=2e-3)
