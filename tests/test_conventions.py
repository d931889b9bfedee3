"""The direction of a branch, in SPICE and in JosephsonCircuits.jl."""

import warnings

import josephsoncircuits_examples as examples
import numpy as np
import pytest
from circuits import random_rows, with_ports
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw

THEIRS = "josephsoncircuits"
COILS = with_ports([["L1", "1", "2", 1e-9], ["L2", "2", "0", 1e-9], ["K1", "L1", "L2", 0.5]], "1")


def inductance_of(circuit):
    s11 = tw.simulate(circuit, [], [1e9]).s(1, 1)[0]
    return (50 * (1 + s11) / (1 - s11)).imag / (2 * np.pi * 1e9)


def test_two_coils_add_in_spice_and_oppose_in_josephsoncircuits():
    assert inductance_of(tw.Circuit.from_rows(COILS, convention="SPICE")) == pytest.approx(3e-9)
    assert inductance_of(tw.Circuit.from_rows(COILS, convention=THEIRS)) == pytest.approx(1e-9)
    with pytest.warns(tw.TwpaWarning, match="direction of K1.*convention="):
        assert inductance_of(tw.Circuit.from_rows(COILS)) == pytest.approx(3e-9)
    with pytest.raises(tw.InputError, match="convention must be"):
        tw.Circuit.from_rows(COILS, convention="julia")


def test_a_port_written_upwards_keeps_its_waves_and_reverses_its_drives():
    rows = [["P1", "0", "1", 1], ["R1", "0", "1", 50], ["P2", "1", "2", 2], ["R2", "1", "2", 50]]
    rows += [["Lj1", "1", "0", 1e-9], ["C1", "2", "0", 1e-12]]
    ours, theirs = (tw.Circuit.from_rows(rows, convention=word) for word in ("spice", THEIRS))
    again = tw.Circuit.from_rows(theirs.to_rows(), convention="spice")
    phases = [
        tw.solve_pump(circuit, tw.Bias(current=1e-7)).element_phase("Lj1", 0).real
        for circuit in (ours, theirs, again)
    ]
    assert -phases[0] == phases[1] == phases[2] > 0.3
    assert tw.simulate(ours, [], [5e9]).s(2, 1) == tw.simulate(theirs, [], [5e9]).s(2, 1)


def response(circuit, drives):
    result = tw.simulate(circuit, drives, [4.3e9], harmonics=2, sidebands=2)
    return result.dataset["s"].values


@given(st.integers(0, 10**6))
def test_rows_warn_whenever_the_conventions_differ(seed):
    rows = random_rows(seed, odd=seed % 2 == 0, cells=4)
    drives = [tw.Pump(frequency=9e9, current=2e-7), tw.Bias(current=1e-7, port=2)][
        : 1 + seed % 3 % 2
    ]
    ours, theirs = (tw.Circuit.from_rows(rows, convention=word) for word in ("spice", THEIRS))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = response(tw.Circuit.from_rows(rows), drives)
        differs = not np.allclose(abs(plain), abs(response(theirs, drives)), rtol=0, atol=1e-9)
        back = tw.Circuit.from_rows(ours.to_rows(convention=THEIRS), convention=THEIRS)
        assert response(back, drives) == pytest.approx(plain, abs=1e-9)
    assert any("convention" in str(warning.message) for warning in caught) or not differs


def test_a_turn_that_only_mirrors_the_flux_is_not_warned_of_until_a_second_bias_tells():
    rows = [["Lj1", "1", "2", 2e-10], ["Lg", "1", "2", 8e-11], ["Lout", "2", "0", 1e-9]]
    rows += [["Lcoil", "3", "0", 5e-10], ["K1", "Lg", "Lcoil", 0.3]]
    circuit = tw.Circuit.from_rows(with_ports(rows, "1", "3"))
    flux = tw.Bias(current=5e-6, port=2)
    tw.solve_pump(circuit, flux)
    with pytest.warns(tw.TwpaWarning, match="direction of the drive at port"):
        tw.solve_pump(circuit, [flux, tw.Bias(current=1e-6, port=1)])


@pytest.mark.parametrize(
    ("build", "least_gain"),
    [
        (examples.jpa, 13),
        (examples.double_pumped_jpa, 10),
        (examples.flux_pumped_jpa, 15),
        (examples.snail_amplifier, 20),
        (examples.impedance_engineered_jpa, 20),
    ],
)
def test_the_resonant_amplifiers_of_their_readme_amplify_on_default_settings(build, least_gain):
    rows, drives, signal = build()
    signal = signal[:: len(signal) // 4]
    result = tw.simulate(tw.Circuit.from_rows(rows, convention=THEIRS), drives, signal)
    assert least_gain < result.gain_db(1, 1).max() < least_gain + 4


def test_the_snake_amplifier_has_no_gain_by_the_rule_of_spice():
    rows, drives, _ = examples.impedance_engineered_jpa()
    with pytest.warns(tw.TwpaWarning, match="convention"):
        result = tw.simulate(tw.Circuit.from_rows(rows), drives, [4.9e9], harmonics=4, sidebands=3)
    assert abs(result.gain_db(1, 1)[0]) < 0.5


def test_the_flux_driven_line_converges_with_its_second_harmonic_at_the_band_edge():
    rows, drives, _ = examples.flux_driven_jtwpa()
    point = tw.solve_pump(tw.Circuit.from_rows(rows, convention=THEIRS), drives, harmonics=2)
    leaving = sum(point.output_power(port, mode) for port in (1, 2, 3, 4) for mode in (1, 2))
    assert leaving == pytest.approx(drives[1].current ** 2 * 25, rel=1e-8, abs=0)
    assert tw.scatter(point, [9.5e9], sidebands=2).gain_db()[0] > 15
