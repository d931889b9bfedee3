"""Causal loss tangents and two-level systems in the time domain, against harmonic balance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.solver import backend
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.dielectric import fit_dielectric

PUMP = tw.Pump(frequency=7e9, current=0.7e-6)
JUNCTION = el.junction(1.2e-6) | el.capacitor(9e-14)
COIL = el.inductor(2.5e-10)


def line(series, cells, **loss):
    return tw.ladder([tw.Cell(series, el.capacitor(1e-13, **loss))] * cells)


def saturable(series=JUNCTION, cells=40, **more):
    return line(series, cells, tls_loss_tangent=0.02, tls_critical_voltage=5e-6, **more)


def db(ratio):
    return 20 * np.log10(abs(ratio))


@settings(max_examples=12, derandomize=True)
@given(
    signals=st.lists(st.floats(0.02, 3), max_size=4),
    tangent=st.sampled_from([1e-4, 0.01, 0.3, 1.0]),
    thermal=st.sampled_from([0.0, 0.5, 20.0]),
    flags=st.tuples(*[st.booleans()] * 3),
    reach=st.sampled_from([4, 8]),
    detail=st.integers(0, 2),
)
def test_the_fit_is_passive_at_every_frequency(signals, tangent, thermal, flags, reach, detail):
    tones, (is_broadband, mixes, is_odd) = (1.0, *signals), flags
    kinds = {"mixes": mixes, "is_odd": is_odd, "three_waves": not is_odd}
    band = Band(
        0.25, max(tones), 1, tones, (1.0,), is_broadband, reach=reach, detail=detail, **kinds
    )
    model = fit_dielectric(band, tangent, thermal)
    assert model.at(np.geomspace(1e-7, 1e6, 20000)).imag.max() < 0
    assert 1 + tangent * model.instant > -1e-6


def test_a_lossy_amplifier_has_the_gain_and_phase_of_harmonic_balance():
    circuit, tone = line(JUNCTION, 60, loss_tangent=0.02), tw.Pump(frequency=5.3e9, current=1e-10)
    run = tw.transient(circuit, [PUMP, tone], 12e-9)
    expected = tw.simulate(circuit, PUMP, [5.3e9]).s(2, 1)[0]
    error_db = db(1 + abs(run.amplitude(2, 5.3e9) / 1e-10 / expected - 1))
    assert error_db < run.loss_error_db < 0.05


def test_a_broad_drive_that_no_causal_loss_can_suit_is_warned_of():
    circuit, time = line(COIL, 100, loss_tangent=0.01), np.linspace(0, 0.4e-9, 81)
    kick = tw.Waveform(time=time, current=1e-8 * np.exp(-(((time - 0.2e-9) / 40e-12) ** 2)))
    with pytest.warns(tw.TwpaWarning, match="No causal capacitor .* may move the wave"):
        run = tw.transient(circuit, kick, 4e-9)
    frequency = np.array([2e9, 4e9, 6e9, 8e9])
    turns = np.exp(-2j * np.pi * np.outer(frequency, run.time))
    found = turns @ run.wave(2) / (turns @ np.interp(run.time, time, kick.current))
    ratio = found / tw.simulate(circuit, [], frequency).s(2, 1)
    assert abs(db(ratio)).max() < 0.02
    assert run.loss_error_db / 3 < db(1 + abs(ratio - 1).max()) < 3 * run.loss_error_db


@pytest.mark.parametrize("is_steady", [False, True])
def test_the_fit_widens_for_a_pump_that_is_rich_in_harmonics(is_steady):
    cell = tw.Cell(el.kinetic(1.25e-11, 1.3e-6), el.capacitor(6e-15, loss_tangent=0.03))
    circuit = tw.ladder([cell] * 300)
    point = tw.solve_pump(circuit, PUMP, harmonics=21)
    run = tw.transient(circuit, PUMP, 3e-9, start=point if is_steady else None, tolerance=0.08)
    # The usual fit leaves this harmonic 15% off.
    assert run.amplitude(2, 49e9) == pytest.approx(point.output_wave(2, 7), rel=0.02)


@pytest.mark.parametrize("kelvin", [0, 0.2])
@pytest.mark.parametrize("dbm", [-130, -97, -70])
def test_a_tone_saturates_its_own_loss_by_the_law(dbm, kelvin):
    circuit, tone = saturable(COIL, tls_temperature=kelvin), tw.Pump(frequency=7e9, power_dbm=dbm)
    found = tw.transient(circuit, tone, 30e-9, rise=2e-9).amplitude(2, 7e9, (20e-9, 30e-9))
    assert found == pytest.approx(tw.solve_pump(circuit, tone).output_wave(2), rel=3e-4)


def test_a_pump_leaves_a_weak_signal_its_whole_loss():
    circuit = saturable(loss_tangent=1e-3, tls_temperature=0.1)
    point, tone = tw.solve_pump(circuit, PUMP), tw.Pump(frequency=6.4e9, current=1e-10)
    run = tw.transient(circuit, [PUMP, tone], 20e-9, start=point)
    expected = tw.scatter(point, [6.4e9]).s(2, 1)[0]
    assert run.amplitude(2, 6.4e9) / 1e-10 == pytest.approx(expected, rel=2e-3)
    assert run.envelope(2, 7e9)[1] == pytest.approx(point.output_wave(2), rel=2e-3)
    assert db(expected) < 10 * np.log10(point.transmission()) - 0.3


def test_two_strong_tones_each_saturate_their_own_loss_in_every_build(monkeypatch):
    circuit, tone = saturable(cells=10), tw.Pump(frequency=6.4e9, current=1e-7)
    both = tw.solve_pump(circuit, [PUMP, tone], harmonics=(5, 3))
    for isa in backend.LANES:
        monkeypatch.setenv("PYTWPA_ISA", isa)
        run = tw.transient(circuit, [PUMP, tone], 30e-9, rise=3e-9)
        for mode, frequency in (((1, 0), 7e9), ((0, 1), 6.4e9), ((2, -1), 7.6e9)):
            found = run.amplitude(2, frequency, (20e-9, 30e-9))
            assert found == pytest.approx(both.output_wave(2, mode), rel=2e-3)


def test_a_saturable_capacitor_may_lie_between_two_nodes():
    series = el.capacitor(2e-13, tls_loss_tangent=0.02, tls_critical_voltage=2e-5) + COIL
    circuit = line(series, 2)
    found = tw.transient(circuit, PUMP, 30e-9, rise=2e-9).amplitude(2, 7e9, (20e-9, 30e-9))
    assert found == pytest.approx(tw.solve_pump(circuit, PUMP).output_wave(2), rel=2e-4)


@pytest.mark.parametrize(("length", "current"), [(2e-9, 1e-6), (2e-9, 1e-9), (30e-9, 1e-6)])
def test_only_a_strong_pulse_that_is_too_short_to_settle_is_warned_of(length, current, recwarn):
    pulse = tw.Pulse(frequency=7e9, current=current, length=length, rise=1e-9)
    run = tw.transient(saturable(COIL, 20), pulse, length + 3e-9)
    is_warned = any("saturate the two-level systems" in note for note in run.notes)
    assert is_warned == (length < 10e-9 and current > 1e-7)
    assert len(recwarn) == len(run.notes)
