import numpy as np
import pytest
from circuits import PHI0, junction_line, with_ports
from scipy.optimize import brentq

import pytwpa as tw
from pytwpa import elements as el

SIGNAL = np.array([4e9, 6.5e9])


def inductance_of(circuit, drives=()):
    """Return the small-signal inductance of a lone series element."""
    s21 = tw.simulate(circuit, list(drives), [1e9]).s(2, 1)[0]
    return (100 * (1 / s21 - 1)).imag / (2 * np.pi * 1e9)


def alone(part, **options):
    return tw.ladder([tw.Cell(part)], **options)


def test_the_ports_resistors_share_a_bias_current(every_solver):
    point = tw.solve_pump(junction_line(20), tw.Bias(current=1.8e-6))
    assert point.element_phase("Lj_11", 0) == pytest.approx(np.arcsin(0.9 / 1.5))
    both = tw.solve_pump(junction_line(20), [tw.Bias(current=1e-6), tw.Bias(current=-1e-6, port=2)])
    assert both.element_phase("Lj_11", 0) == pytest.approx(np.arcsin(1 / 1.5))


def test_resistive_paths_and_islands_need_no_helpers():
    rows = [
        ["R1", "a", "x", 100],
        ["Lj1", "x", "y", PHI0 / 1e-6],
        ["R2", "y", "0", 50],
        ["C1", "y", "u", 1e-12],
    ]
    rows += [["Lj2", "u", "v", 1e-10], ["C2", "v", "b", 1e-12]]
    point = tw.solve_pump(tw.Circuit.from_rows(with_ports(rows, "a", "b")), tw.Bias(current=2e-6))
    assert point.element_phase("Lj1", 0) == pytest.approx(np.arcsin(0.5))
    assert point.element_phase("Lj2", 0) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("flux", [0.1, 0.3, 0.48, -0.8])
def test_squids_and_snails_match_their_closed_forms(flux):
    angle, josephson = 2 * np.pi * flux, PHI0 / 2e-6
    phase = brentq(lambda x: x + 0.6 * np.sin(x) - angle, -9, 9)
    assert inductance_of(alone(el.rf_squid(2e-6, 0.6, flux=flux))) == pytest.approx(
        josephson / (1 / 0.6 + np.cos(phase)), rel=1e-8, abs=0
    )
    effective = np.hypot(np.cos(angle / 2), 0.3 * np.sin(angle / 2))
    assert inductance_of(alone(el.dc_squid(2e-6, asymmetry=0.3, flux=flux))) == pytest.approx(
        josephson / effective, rel=1e-8, abs=0
    )
    phase = brentq(lambda x: 0.2 * np.sin(x + angle) + np.sin(x / 3), -2, 2)
    snail = josephson / (0.2 * np.cos(phase + angle) + np.cos(phase / 3) / 3)
    assert inductance_of(alone(el.snail(2e-6, 0.2, flux=flux))) == pytest.approx(
        snail, rel=1e-8, abs=0
    )
    explicit = el.junction(0.4e-6, flux=flux) | (
        el.junction(2e-6) + el.junction(2e-6) + el.junction(2e-6)
    )
    assert inductance_of(alone(explicit)) == pytest.approx(snail, rel=1e-8, abs=0)


def test_biased_kinetic_wires_and_harmonic_junctions_match_their_laws():
    wire = alone(el.kinetic(1e-10, 1e-4, quartic_current=8e-5), dc_current=4e-5)
    assert inductance_of(wire) == pytest.approx(1e-10 * (1 + 0.4**2 + 0.5**4), rel=1e-8, abs=0)
    junction = alone(
        el.junction(1e-6, harmonics=[1, -0.2]), dc_current=1e-6 * (np.sin(0.5) - 0.2 * np.sin(1))
    )
    assert inductance_of(junction) == pytest.approx(
        PHI0 / 1e-6 / (np.cos(0.5) - 0.4 * np.cos(1)), rel=1e-8, abs=0
    )


def flux_line_rows():
    loop = [
        ["Lj1", "a", "b", 2e-10],
        ["Lloop", "a", "b", 8e-11],
        ["Lline", "f", "0", 5e-10],
        ["K1", "Lloop", "Lline", 0.3],
    ]
    return with_ports(loop, "a", "b", "f")


def test_flux_through_a_mutual_inductor():
    point = tw.solve_pump(tw.Circuit.from_rows(flux_line_rows()), tw.Bias(current=5e-6, port=3))
    applied = 0.3 * np.sqrt(8e-11 * 5e-10) * 5e-6 / PHI0
    assert point.element_phase("Lj1", 0) == pytest.approx(
        brentq(lambda x: x + 0.4 * np.sin(x) - applied, 0, 3)
    )


def test_a_bias_above_the_critical_current_is_reported():
    with pytest.raises(
        tw.ConvergenceError, match="lost at 75.0% of the bias.*critical current of Lj_"
    ) as caught:
        tw.solve_pump(junction_line(50), tw.Bias(current=4e-6))
    assert caught.value.fraction == pytest.approx(0.75, abs=1e-3)


def test_a_hysteretic_loop_is_reported():
    with pytest.warns(tw.TwpaWarning, match=r"Lj_1 .* is hysteretic \(beta_L = 1.5\)"):
        tw.solve_pump(alone(el.rf_squid(2e-6, 1.5, flux=0.2)), [])
    split = el.junction(2e-6, flux=0.7) | (el.inductor(PHI0 / 2e-6) + el.inductor(PHI0 / 2e-6))
    with pytest.raises(tw.ConvergenceError, match="is hysteretic, and its flux jumps") as caught:
        tw.solve_pump(tw.ladder([tw.Cell(split, el.capacitor(1e-13))] * 2), [])
    assert caught.value.fraction * 0.7 * 2 * np.pi == pytest.approx(
        2 * np.pi / 3 + np.sqrt(3), abs=1e-3
    )


def test_a_2000_cell_rf_squid_line_biased_by_current_converges():
    series = el.rf_squid(2e-6, 0.5) | el.capacitor(5e-14)
    circuit = tw.ladder([tw.Cell(series, el.capacitor(33e-15))] * 2000)
    through = 2e-6 * (1 + np.pi / 2 / 0.5)
    drives = [tw.Bias(current=2 * through), tw.Pump(frequency=12e9, current=5e-8)]
    point = tw.solve_pump(circuit, drives, harmonics=5)
    assert point.element_phase("Lj_1000", 0) == pytest.approx(np.pi / 2, abs=1e-3)
    assert tw.scatter(point, SIGNAL, sidebands=4).commutation_error.max() < 1e-9


@pytest.mark.parametrize(
    ("part", "dc_current", "pump_current"),
    [
        (el.rf_squid(2e-6, 0.5, flux=0.25), 0.0, 8e-7),
        (el.rf_squid(2e-6, 0.5), 5e-6, 8e-7),
        (el.kinetic(1e-10, 1e-4), 3e-5, 8e-6),
    ],
)
def test_taylor_equivalents_approach_the_exact_law_with_their_order(part, dc_current, pump_current):
    def s21(element, bias):
        circuit = tw.ladder([tw.Cell(element | el.capacitor(1e-13), el.capacitor(4e-14))] * 60)
        drives = [tw.Pump(frequency=12e9, current=pump_current), tw.Bias(current=2 * bias)]
        return tw.simulate(circuit, drives, SIGNAL, harmonics=6, sidebands=5).s(2, 1)

    exact = s21(part, dc_current)
    errors = [
        abs(s21(el.taylor_expansion(part, order, dc_current=dc_current), 0.0) - exact).max()
        for order in (2, 4, 6)
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-5


def test_the_dc_biased_kinetic_expansion_has_the_corrected_coefficient():
    inductance, c1, c2 = el.taylor_expansion(el.kinetic(1e-10, 1e-4), 2, dc_current=3e-5).values
    xi = 1 / (1e-8 + 9e-10)
    epsilon, scale = 6e-5 * xi, PHI0 / 1.09e-10
    assert (inductance / 1.09e-10, c1, c2) == pytest.approx(
        (1, scale * epsilon, scale**2 * (xi - epsilon**2 / 2)), rel=1e-9
    )
