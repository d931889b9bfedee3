"""Awkward frequencies, noise and squeezing."""

import numpy as np
import pytest
from circuits import JPA, JPA_PUMP, junction_line, with_ports

import pytwpa as tw
from pytwpa import elements as el

H_OVER_K = 6.62607015e-34 / 1.380649e-23


def resonant_line(element, cells=30):
    notch = element | (el.inductor(4e-9) + el.capacitor(60e-15))
    tank = el.capacitor(80e-15) + (el.inductor(4e-10) | el.capacitor(8e-13))
    return tw.ladder(
        [tw.Cell(notch, el.capacitor(80e-15)), tw.Cell(element | el.capacitor(1e-13), tank)]
        * (cells // 2)
    )


def resonance(inductance, capacitance):
    return 1 / (2 * np.pi * np.sqrt(inductance * capacitance))


@pytest.mark.parametrize("quadratic", [0.0, 0.3])
def test_special_frequencies_give_their_limits_and_spoil_nothing(quadratic, every_solver):
    circuit = resonant_line(el.taylor(2e-10, [quadratic, 0.2]))
    point = tw.solve_pump(circuit, tw.Pump(frequency=7e9, current=2e-7), harmonics=4)
    poles = [
        resonance(4e-9, 60e-15),
        resonance(4.2e-9, 60e-15),
        resonance(4e-10, 8e-13),
        resonance(4e-10, 8.8e-13),
        resonance(2e-10, 1e-13),
    ]
    special = np.array([7e9, 3.5e9, 14e9, 0.0, *poles])
    result = tw.scatter(point, [5e9, *special, 6e9], sidebands=4)
    beside, alone = (
        tw.scatter(point, special + 20, sidebands=4),
        tw.scatter(point, [5e9, 6e9], sidebands=4),
    )
    assert result.s(2, 1)[1:-1] == pytest.approx(beside.s(2, 1), abs=1e-4)
    assert result.s(2, 1)[[0, -1]] == pytest.approx(alone.s(2, 1), abs=1e-10)
    assert np.isfinite(result.quantum_efficiency()).all()
    assert result.commutation_error.max() < 1e-9
    at_zero = result.frequency[result.dataset.status == 2].tolist()
    assert at_zero == ([7e9, 14e9, 0] if quadratic else [14e9, 0])


def test_an_exactly_zero_pivot_is_redone(every_solver):
    """With ω = 2³⁵, the series resonator's reactances cancel to the last bit."""
    rows = with_ports(
        [["L1", "a", "x", 2.0**-30], ["C1", "x", "b", 2.0**-40], ["C2", "b", "0", 1e-14]], "a", "b"
    )
    frequency = 2.0**35 / (2 * np.pi)
    result = tw.simulate(tw.Circuit.from_rows(rows), [], [4e9, frequency, 6e9])
    assert result.s(2, 1)[1] == pytest.approx(2 / (2 + 50j * 2.0**35 * 1e-14), abs=1e-12)
    assert result.dataset.status.values.tolist() == [0, int(every_solver != "sparse"), 0]


def test_a_singular_point_is_marked_and_explained(monkeypatch):
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    rows = with_ports(
        [["L0", "a", "b", 1e-10], ["L1", "x", "0", 2.0**-30], ["C1", "x", "0", 2.0**-40]], "a", "b"
    )
    with pytest.warns(
        tw.TwpaWarning, match="1 frequencies, the first at 5.468.* GHz, have no finite answer"
    ):
        result = tw.simulate(tw.Circuit.from_rows(rows), [], [4e9, 2.0**35 / (2 * np.pi)])
    assert np.isnan(result.gain_db()).tolist() == [False, True]
    assert result.dataset.status.values.tolist() == [0, 3]


def test_a_dense_sweep_through_the_plasma_resonance_agrees_with_sparse_lu(monkeypatch):
    point = tw.solve_pump(
        junction_line(200, 1e-4), tw.Pump(frequency=8e9, current=5e-7), harmonics=5
    )
    signal = np.linspace(8e9, 13e9, 600)
    fast = tw.scatter(point, signal, sidebands=4)
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    slow = tw.scatter(point, signal[::13], sidebands=4)
    assert abs(fast.dataset.s.values[::13] - slow.dataset.s.values).max() < 1e-8
    assert fast.quantum_efficiency()[::13] == pytest.approx(slow.quantum_efficiency(), abs=1e-8)
    assert fast.commutation_error.max() < 1e-9


def test_leaving_out_the_idler_is_warned_of():
    with pytest.warns(tw.TwpaWarning, match="leaves out the idler"):
        tw.simulate(tw.Circuit.from_rows(JPA), JPA_PUMP, [4.7e9], harmonics=3, sidebands=1)


def test_thermal_noise_of_a_passive_line_matches_the_closed_form(every_solver):
    frequency = np.array([2e9, 6e9, 11e9])
    circuit = tw.join(
        junction_line(60, 0.02), el.transmission_line(42, 1e-9, loss_tangent=5e-3, skin_loss_db=0.2)
    )
    result = tw.simulate(
        circuit, [], frequency, loss_temperature=4.0, port_temperature={1: 0.05, 2: 0.3}
    )
    through, back = abs(result.s(2, 1)) ** 2, abs(result.s(2, 2)) ** 2
    loss, load = (0.5 / np.tanh(H_OVER_K * frequency / (2 * kelvin)) for kelvin in (4.0, 0.3))
    expected = ((1 - through - back) * loss + back * load) / through
    assert through.max() < 0.9
    assert result.added_noise() == pytest.approx(expected, rel=1e-9)
    assert result.noise_temperature() == pytest.approx(expected * H_OVER_K * frequency, rel=1e-9)
    assert result.quantum_efficiency() == pytest.approx(through, rel=1e-9)


def test_a_lossless_amplifier_squeezes_as_much_as_it_amplifies():
    result = tw.simulate(
        tw.Circuit.from_rows(JPA),
        JPA_PUMP,
        [4.73e9, 4.745e9, JPA_PUMP.frequency],
        harmonics=5,
        sidebands=4,
    )
    gain = 10 ** (result.gain_db() / 10)
    ideal = 20 * np.log10(np.sqrt(gain) - np.sqrt(gain - 1))
    # The other sidebands take under 1e-4 of a photon.
    assert 10 ** (result.squeezing_db() / 10) == pytest.approx(10 ** (ideal / 10), abs=1e-4)
    assert result.added_noise() == pytest.approx((1 - 1 / gain) / 2, abs=1e-4)
    swing = result.degenerate_gain_db(np.linspace(0, np.pi, 20_001))
    assert (swing.min(), swing.max()) == pytest.approx((ideal[-1], -ideal[-1]), abs=0.01)


def test_loss_after_the_amplifier_dilutes_squeezing_as_a_beam_splitter(every_solver):
    pump, signal, cable = (
        tw.Pump(frequency=7e9, current=7e-7),
        [5e9],
        el.transmission_line(50, 1e-9, loss_tangent=0.01),
    )
    bare, lossy = (
        tw.simulate(c, pump, signal, harmonics=5, sidebands=4)
        for c in (junction_line(80), tw.join(junction_line(80), cable))
    )
    kept = np.exp(-np.pi * np.array([9e9, 5e9]) * 1e-9 * 0.01)
    before, after = (
        abs(r.dataset.noise_covariance.sel(out_port=2).values[0]) for r in (bare, lossy)
    )
    assert after == pytest.approx(
        before * np.outer(kept, kept) + np.diag(1 - kept**2) / 2, abs=1e-9
    )
    assert bare.squeezing_db()[0] < lossy.squeezing_db()[0] < 0


def test_degenerate_gain_follows_a_real_change_of_pump_phase():
    circuit, weak = tw.Circuit.from_rows(JPA), tw.Pump(frequency=JPA_PUMP.frequency, current=1e-14)
    predicted = tw.simulate(
        circuit, JPA_PUMP, [weak.frequency], harmonics=5, sidebands=4
    ).degenerate_gain_db(0.7)
    turned = tw.Pump(frequency=weak.frequency, current=JPA_PUMP.current, phase=0.7)
    with_signal, without = (
        tw.solve_pump(circuit, drives, harmonics=5).output_wave(1)
        for drives in ([turned, weak], turned)
    )
    assert 20 * np.log10(abs(with_signal - without) / 1e-14) == pytest.approx(predicted, abs=1e-3)


@pytest.mark.parametrize("signal", [[], [[1e9, 2e9]], [np.nan], [-1e9], "5 GHz", [1e9 + 1j]])
def test_bad_signal_grids_are_refused(signal):
    with pytest.raises(tw.InputError, match="signal frequencies"):
        tw.simulate(junction_line(3), [], signal)


def test_a_pump_past_the_threshold_of_oscillation_is_warned_of():
    design = tw.read_design("flux-pumped")
    assert not design.simulate(signal=[5.155e9]).notes
    with pytest.warns(tw.TwpaWarning, match="appears to oscillate"):
        design.with_values({"pump.current": "1 uA"}).simulate(signal=[5.155e9])
