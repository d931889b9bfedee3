"""Loops with no inductance, many flux quanta, and when the convention of a drive matters."""

import numpy as np
import pytest
from export_cases import PORTS

import pytwpa as tw
from pytwpa.base.errors import collected_warnings

FLUX_QUANTUM = 6.62607015e-34 / (2 * 1.602176634e-19)
JUNCTION = [("Lj1", "in", "out", 1e-9)]


def scattering(rows, drives=(), convention="spice", **options):
    circuit = tw.Circuit.from_rows([*PORTS, *rows], convention=convention)
    return tw.simulate(circuit, list(drives), [4e9, 5.1e9], **options).dataset.s.values


def bundle(count):
    coils = [(f"L{n}", "out", "0", 1e-9) for n in range(count)]
    return coils + [(f"K{m}{n}", f"L{m}", f"L{n}", 1) for n in range(count) for m in range(n)]


ONE_COIL = [("L0", "out", "0", 1e-9)]
OPPOSED = [*ONE_COIL, ("L1", "0", "out", 1e-9), ("K1", "L0", "L1", -1)]
# Two half turns in series, beside one whole turn.
TAPPED = [*ONE_COIL, ("L1", "out", "t", 2.5e-10), ("L2", "t", "0", 2.5e-10), *bundle(3)[3:]]


@pytest.mark.parametrize("coils", [bundle(2), bundle(3), bundle(10), OPPOSED, TAPPED])
def test_perfectly_coupled_coils_in_parallel_are_one_coil(coils):
    drives = [tw.Bias(current=1e-7), tw.Pump(frequency=7e9, current=5e-8)]
    modes = {"harmonics": 3, "sidebands": 2}
    expected = scattering(JUNCTION + ONE_COIL, drives, **modes)
    assert scattering(JUNCTION + coils, drives, **modes) == pytest.approx(expected, abs=1e-9)


def test_unequal_coils_in_parallel_with_perfect_coupling_are_a_short():
    rows = [*JUNCTION, *ONE_COIL, ("L1", "out", "0", 2e-9), ("K1", "L0", "L1", 1)]
    result = tw.simulate(tw.Circuit.from_rows([*PORTS, *rows], convention="spice"), [], [5e9])
    assert result.s(2, 2) == pytest.approx(-1, abs=1e-9)


def squid_at(quanta):
    rows = [("Ll", "in", "b", 2e-11), ("Lc", "out", "0", 2e-10), ("K1", "Ll", "Lc", 0.5)]
    rows += [("Lj1", "in", "0", 1e-9), ("Lj2", "b", "0", 1e-9)]
    current = quanta * FLUX_QUANTUM / (0.5 * np.sqrt(2e-11 * 2e-10))
    return scattering(rows, [tw.Bias(current=current, port=2)])


def test_a_squid_is_periodic_over_many_flux_quanta():
    assert squid_at(40.3) == pytest.approx(squid_at(0.3), abs=1e-8)


def test_a_flux_too_large_to_follow_is_named_as_such():
    with pytest.raises(tw.ConvergenceError, match="too far to follow"):
        squid_at(1e6)


def test_a_hopeless_bias_is_still_over_the_critical_current():
    with pytest.raises(tw.ConvergenceError, match="exceeds the critical current"):
        scattering([("Lj1", "in", "0", 1e-9)], [tw.Bias(current=1.0)])


def is_warned_and_differs(rows, drives):
    modes = {"harmonics": 3, "sidebands": 2, "noise": False}
    with collected_warnings() as notes:
        unnamed = scattering(rows, drives, None, **modes)
        other = scattering(rows, drives, "josephsoncircuits", **modes)
    return any("convention" in note for note in notes), abs(abs(unnamed) - abs(other)).max() > 1e-7


@pytest.mark.parametrize(("second", "matters"), [(12e9, True), (18e9, False), (7.37e9, False)])
def test_a_second_harmonic_pump_has_no_sign_of_its_own(second, matters):
    pumps = [tw.Pump(frequency=f, current=1e-7) for f in (6e9, second)]
    rows = [("NL1", "in", "out", "poly 1e-9, 0.5, 0.1")]
    assert is_warned_and_differs(rows, pumps) == (matters, matters)


@pytest.mark.parametrize(("link", "matters"), [(("Cs", 1e-12), False), (("Ls", 1e-9), True)])
def test_a_blocked_bias_has_no_direction(link, matters):
    rows = [("P3", "0", "x", 3), ("R3", "x", "0", 50), (link[0], "x", "in", link[1])]
    rows += [("Lj1", "in", "0", 1e-9), ("Ll", "in", "0", 2e-10), ("Lc", "out", "0", 2e-10)]
    biases = [tw.Bias(current=1e-7, port=3), tw.Bias(current=2e-6, port=2)]
    assert is_warned_and_differs([*rows, ("K1", "Ll", "Lc", 0.5)], biases) == (matters, matters)
