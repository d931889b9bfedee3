"""The transient solver's drives, records, files, commands and refusals."""

import _thread
import json
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from circuits import SMALL_DESIGN, junction_line, small_design, with_ports

import pytwpa as tw
from pytwpa import elements as el

PUMP = tw.Pump(frequency=7e9, current=0.7e-6)
DELAY = 0.25e-9
CABLE = el.transmission_line(50, DELAY)
SAMPLES = Path(__file__).parent / "data" / "format-1"


def test_a_pulse_has_its_stated_shape():
    pulse = tw.Pulse(frequency=6e9, power_dbm=-90, phase=0.4, start=1e-9, length=5e-9, rise=2e-9)
    run = tw.transient(CABLE, pulse, 8e-9, tolerance=1e-3)
    sent = run.time - DELAY
    envelope = np.sin(np.pi / 2 * np.clip(np.minimum(sent - 1e-9, 6e-9 - sent) / 2e-9, 0, 1)) ** 2
    expected = 2e-7 * envelope * np.cos(2 * np.pi * 6e9 * sent + 0.4)
    assert run.wave(2) == pytest.approx(expected, abs=5e-11)
    assert abs(run.wave(1)).max() < 1e-15


def test_an_envelope_follows_a_chirped_waveform():
    def chirp(time):
        return 1e-7 * np.exp(-(((time - 50e-9) / 15e-9) ** 2) * (1 + 2j))

    time = np.linspace(0, 100e-9, 101)
    drive = tw.Waveform(time=time, current=chirp(time), frequency=6e9, interpolation="cubic")
    run = tw.transient(CABLE, drive, 100e-9, waves=False)
    at, envelope = run.envelope(2, 6e9)
    assert envelope == pytest.approx(-chirp(at - DELAY), abs=5e-11)
    assert not run.time.size and at[-1] > 99e-9


def test_a_kick_between_the_stages_is_not_missed():
    circuit = tw.Circuit.from_rows(with_ports([["C", "a", "0", 2e-11]], "a"))
    kick = tw.Waveform(time=[1.0e-9, 1.0001e-9, 1.0002e-9], current=[0, 1e-3, 0])
    run = tw.transient(
        circuit, [kick, tw.Pump(frequency=5e9, current=0)], 3e-9, step=20e-12, check=False
    )
    later = run.time > 1.5e-9
    expected = 2 * 1e-16 / 1e-9 * np.exp(-(run.time[later] - 1.0001e-9) / 1e-9)
    assert run.wave(1)[later] == pytest.approx(expected, rel=1e-3)


def test_a_reversed_port_and_unequal_impedances_follow_harmonic_balance():
    rows = [["P1", "0", "a", 1], ["R1", "0", "a", 30], ["P2", "b", "0", 2], ["R2", "b", "0", 80]]
    circuit = tw.Circuit.from_rows([*rows, ["Lj", "a", "b", 2e-10]], convention="josephsoncircuits")
    run, point = tw.transient(circuit, PUMP, 2e-9), tw.solve_pump(circuit, PUMP)
    for port in (1, 2):
        assert run.amplitude(port, 7e9) == pytest.approx(point.output_wave(port), rel=1e-4)


def test_snapshots_show_the_steady_wave_along_the_line():
    circuit = tw.ladder(
        [tw.Cell(el.kinetic(2e-10, 1e-4) + el.inductor(5e-11), el.capacitor(1e-13))] * 20
    )
    point = tw.solve_pump(circuit, PUMP)
    run = tw.transient(circuit, PUMP, 1 / 7e9, start=point, snapshots=(np.arange(9) + 0.5) / 63e9)
    _, voltage = run.snapshots()
    assert (voltage**2).mean(axis=0) / 50 == pytest.approx(
        point.power_along_line(), rel=2e-3, abs=0
    )


def test_close_tones_are_told_apart_and_the_spectrum_reads_their_power():
    tones = [tw.Pump(frequency=6e9, power_dbm=-130), tw.Pump(frequency=6.05e9, power_dbm=-70)]
    run = tw.transient(CABLE, tones, 50e-9, rise=5e-9)
    assert abs(run.amplitude(2, 6e9, (10e-9, 50e-9))) == pytest.approx(2e-9, rel=1e-4)
    frequency, power = run.spectrum(2, (10e-9, 50e-9))
    assert frequency[power.argmax()] == pytest.approx(6.05e9, rel=1e-3)
    assert power.max() == pytest.approx(-70, abs=0.05)
    with pytest.warns(tw.TwpaWarning, match="cannot tell 6 GHz from the drive at 6.05 GHz"):
        run.amplitude(2, 6e9, (45e-9, 50e-9))


def test_an_envelope_that_cannot_shed_its_neighbour_says_so():
    run = tw.transient(CABLE, [PUMP, tw.Pump(frequency=6.9e9, current=1e-9)], 20e-9)
    with pytest.warns(tw.TwpaWarning, match="7 GHz leaks into the envelope at 6.9 GHz.* 65 ns"):
        run.envelope(2, 6.9e9)
    assert abs(run.envelope(2, 7e9)[1][-1]) == pytest.approx(PUMP.current, rel=0.01)


def test_memory_does_not_grow_with_the_steps():
    def peak(duration, step):
        tracemalloc.start()
        tw.transient(
            CABLE, PUMP, duration, step=step, waves=False, smoothing=duration / 50, check=False
        )
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(0.4e-6, 0.25e-12) < 1.4 * peak(0.4e-6, 1e-12)


def test_ctrl_c_keeps_what_was_done():
    shares, pressed = [], []

    def press():
        pressed.append(time.perf_counter())
        _thread.interrupt_main()

    def progress(_, share):
        shares.append(share)
        if len(shares) == 3:
            threading.Timer(0.01, press).start()

    circuit = junction_line(300, critical_current=3e-6)
    with pytest.warns(tw.TwpaWarning, match="stopped at"):
        run = tw.transient(circuit, PUMP, 100e-6, waves=False, smoothing=2e-9, progress=progress)
    assert pressed and not run.finished and 0 < run.duration < 50e-6
    at, envelope = run.envelope(2, 7e9)
    assert at[-1] == pytest.approx(run.duration, rel=0.3)
    assert envelope[-1] == pytest.approx(tw.solve_pump(circuit, PUMP).output_wave(2), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: tw.transient(c, PUMP, 100), "Times are in seconds"),
        (lambda c: tw.transient(c, PUMP, -1e-9), "duration must be positive"),
        (lambda c: tw.transient(c, [PUMP, 3], 1e-9), "A drive is"),
        (lambda c: tw.transient(c, tw.Pump(frequency=1e9, current=0, port=5), 1e-9), "no port 5"),
        (lambda c: tw.transient(c, PUMP, 1e-9, check=False), "give a step"),
        (lambda c: tw.transient(c, PUMP, 1e-9, step=1e-17), "far shorter"),
        (lambda c: tw.transient(c, PUMP, 1e-9, bandwidth=1e9), "leaves out the tone"),
        (lambda c: tw.transient(c, PUMP, 1e-9, snapshots=[2e-9]), "after the end"),
        (lambda c: tw.transient(c, PUMP, 1e-9, snapshots="many"), "a count or a list"),
        (lambda c: tw.transient(c, PUMP, 1e-9, start=1), "OperatingPoint"),
        (lambda c: tw.transient(c, [], 1e-9, start=tw.solve_pump(c, PUMP)), "among the drives"),
        (
            lambda c: tw.transient(CABLE, PUMP, 1e-9, start=tw.solve_pump(c, PUMP)),
            "another circuit",
        ),
        (lambda c: tw.transient(c, PUMP, 1e-9).amplitude(2, 7e9, (0, 2e-9)), "not inside the run"),
        (lambda c: tw.transient(c, PUMP, 1e-9).amplitude(2, 1e12), "higher bandwidth"),
        (lambda c: tw.transient(c, PUMP, 1e-9).envelope(2, 6e9), "No envelope"),
        (lambda c: tw.transient(c, PUMP, 1e-9, waves=False).wave(2), "not recorded"),
        (lambda c: tw.solve_pump(c, tw.Pulse(frequency=1e9, current=0, length=1)), "A drive is"),
        (lambda _: tw.Pulse(frequency=6e9, length=1e-9), "pulse needs a current"),
        (lambda _: tw.Pulse(frequency=6e9, current=1e-9, length=1e-9, rise=1e-9), "both edges"),
        (lambda _: tw.Waveform(time=[0, 1, 1], current=[0, 1, 0]), "sample 3"),
        (lambda _: tw.Waveform(time=[0, 1], current=[0, 1, 0]), "2 times and 3 currents"),
        (lambda _: tw.Waveform(time=[0, 1], current=[0, 1j]), "give its carrier"),
        (lambda _: tw.Waveform(time=[0, 1], current=[0, np.nan]), "finite"),
        (lambda c: tw.readout(c, PUMP, []), "from 1 to"),
        (lambda c: tw.readout(c, PUMP, [PUMP]), "Two drives are at 7 GHz"),
        (lambda c: tw.readout(c, PUMP, tones(6e9, 6.01e9), window=50e-9), "at least 400 ns"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(call, message):
    with pytest.raises(tw.InputError, match=message):
        call(junction_line(3))


def tones(*frequencies, current=4e-8):
    return [tw.Pump(frequency=frequency, current=current) for frequency in frequencies]


def test_two_tones_change_each_other_as_in_harmonic_balance():
    circuit, pair = junction_line(40), tones(6.413e9, 6.721e9)
    found = tw.readout(circuit, PUMP, pair, near=400e6)
    both = tw.solve_pump(circuit, [PUMP, *pair], harmonics=(5, 2, 2), max_order=5)
    alone = tw.solve_pump(circuit, [PUMP, pair[0]], harmonics=(5, 2), max_order=5)
    weak = tw.simulate(circuit, PUMP, [6.413e9], harmonics=7, sidebands=6).s(2, 1)[0]
    gain = both.output_wave(2, (0, 1, 0)) / 4e-8
    change = both.output_wave(2, (0, 1, 0)) / alone.output_wave(2, (0, 1))
    assert found.gain_db[0] == pytest.approx(20 * np.log10(abs(gain)), abs=0.005)
    assert found.weak_gain_db[0] == pytest.approx(20 * np.log10(abs(weak)), abs=0.005)
    assert found.phase[0] == pytest.approx(np.angle(gain / weak), rel=0.02)
    assert found.gain_change_db[0, 1] == pytest.approx(20 * np.log10(abs(change)), abs=5e-5)
    assert found.phase_change[0, 1] == pytest.approx(np.angle(change), rel=0.02)
    named = {product.name: product for product in found.products}
    for name, mode in (("2f1 - f2", (0, 2, -1)), ("f1 + fp - f2", (1, 1, -1))):
        assert named[name].order == 3
        expected = 10 * np.log10(both.output_power(2, mode)) + 30
        assert named[name].power_dbm == pytest.approx(expected, abs=0.15)


def test_a_product_on_a_tone_is_measured_with_that_tone_off():
    circuit, comb = junction_line(40), tones(6.17e9, 6.28e9, 6.39e9)
    named = {(p.name, p.tone): p for p in tw.readout(circuit, PUMP, comb).products}
    first_two = tw.solve_pump(circuit, [PUMP, *comb[:2]], harmonics=(3, 2, 2), max_order=5)
    expected = 10 * np.log10(first_two.output_power(2, (0, -1, 2))) + 30
    assert named["2f2 - f1", 2].power_dbm == pytest.approx(expected, abs=0.05)
    assert np.isnan(named["f1 + f3 - f2", 1].power_dbm)


def test_an_idler_near_another_tone_is_named():
    found = tw.readout(junction_line(40), PUMP, tones(6.5e9, 7.508e9, current=1e-9))
    idler = next(product for product in found.products if product.name == "2fp - f1")
    assert (idler.tone, idler.frequency, idler.blended) == (1, 7.5e9, False)
    s = tw.simulate(junction_line(40), PUMP, [6.5e9]).s(2, 1, out_mode=-2)[0]
    watts = abs(s) ** 2 * 7.5 / 6.5 * 1e-18 * 25
    assert idler.power_dbm == pytest.approx(10 * np.log10(watts) + 30, abs=0.02)


TABLES = """
[transient]
duration = "30 ns"
start = "steady"
snapshots = 20
envelopes = ["8 GHz"]

[[transient.tone]]
frequency = "6 GHz"
power = "-120 dBm"
start = "2 ns"
length = "16 ns"

[readout]
frequencies = ["6.1 GHz", "6.3 GHz", "6.54 GHz"]
power = "-110 dBm"
near = "50 MHz"
"""


def test_the_transient_command_writes_a_result_that_runs_again(cli):
    Path("a.toml").write_text(SMALL_DESIGN + TABLES)
    code, printed, _ = cli("transient", "a.toml", "--json")
    summary = json.loads(printed)
    assert (code, summary["warnings"], summary["slips"]) == (0, [], [])
    assert summary["files"] == [
        "transient.nc",
        "envelopes.png",
        "spectrum.png",
        "wave-along-line.png",
    ]
    gain = small_design().simulate(signal=[6e9]).gain_db()[0]
    assert summary["envelopes"][0]["peak_dbm"] == pytest.approx(gain - 120, abs=0.05)
    stored = tw.load("a-results/transient.nc")
    assert stored.design().transient().wave(2) == pytest.approx(stored.wave(2), abs=1e-15)


def test_a_design_with_no_table_gets_a_pulse_and_a_slip_is_summarised(cli):
    Path("a.toml").write_text(SMALL_DESIGN.replace("66", "6"))
    changes = ["--set", "transient.duration=2ns", "--set", "pump.current=2uA"]
    code, printed, remarks = cli("transient", "a.toml", *changes, "--no-plots")
    assert code == 0 and "5.45 GHz" in printed and "in cell" in printed
    assert "slipped its phase at" in remarks


def test_the_readout_command_lists_tones_and_products(cli):
    Path("a.toml").write_text(SMALL_DESIGN + TABLES)
    code, printed, _ = cli("readout", "a.toml")
    assert code == 0 and "2f2 - f1" in printed and "crosstalk.png" in printed
    stored = tw.load("a-results/readout.nc")
    expected = small_design().simulate(signal=stored.frequency).gain_db()
    assert stored.weak_gain_db == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["readout", "jtwpa"], "needs a [readout] table"),
        (
            ["transient", "jtwpa", "--set", "transient.duration=100"],
            'Give the unit, as in "100 ns"',
        ),
        (["transient", "jtwpa", "--set", "transient.duraton=1ns"], "Did you mean 'duration'?"),
    ],
)
def test_the_commands_explain_bad_input(cli, words, message):
    code, _, remarks = cli(*words)
    assert code == 1 and message in remarks


def test_stored_runs_open_and_equal_their_designs_today():
    run, result = (tw.load(SAMPLES / f"{name}.nc") for name in ("transient", "readout"))
    fresh = run.design().transient()
    for frequency in (6e9, 7e9):
        assert run.amplitude(2, frequency) == pytest.approx(fresh.amplitude(2, frequency), rel=5e-3)
    assert run.finished and run.snapshots()[1].shape == (3, 12) and run.slips == ()
    assert run.envelope(2, 7e9)[1][-1] == pytest.approx(run.amplitude(2, 7e9), rel=0.03)
    assert run.fit_errors.keys() == fresh.fit_errors.keys() != set()
    again = result.design().readout()
    assert result.gain_db == pytest.approx(again.gain_db, abs=0.01)
    assert [p.name for p in result.products] == [p.name for p in again.products] != []
