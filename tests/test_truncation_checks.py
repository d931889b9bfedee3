"""The error that is reported for a chip that is no plain line, and for a given truncation."""

import coupled_chips as chips
import numpy as np
import pytest
from circuits import junction_line

import pytwpa as tw
from pytwpa.solver import truncation

SIGNAL = np.linspace(4.001e9, 10.001e9, 160)
PUMP = tw.Pump(frequency=7e9, current=0.8e-6)


def decibels(s):
    return 20 * np.log10(np.maximum(abs(s), 0.5))


def test_a_coupled_chip_is_as_accurate_as_it_says():
    rows = chips.between_couplers(chips.ladder("j", "a", "b", 200, 1e-3))
    circuit = tw.Circuit.from_rows(rows, convention="spice")
    result = tw.simulate(circuit, PUMP, SIGNAL)
    exact = tw.simulate(circuit, PUMP, SIGNAL, harmonics=15, sidebands=10, noise=False)
    for modes in (0, 0), (-2, 0), (-2, -2):
        error = abs(decibels(result.s(2, 1, *modes)) - decibels(exact.s(2, 1, *modes)))
        assert error.max() <= result.truncation_error_db < 0.05


def test_a_sideband_is_tried_everywhere_unless_it_is_faint_for_so_many_frequencies():
    faint = np.full(16, 1e-6)
    assert truncation._is_harmless(faint, 200, 0.05)
    assert not truncation._is_harmless(faint, 20_000, 0.05)
    assert not truncation._is_harmless(np.append(faint, 1e-3), 200, 0.05)


def test_a_given_truncation_is_checked_at_every_frequency():
    circuit, pump = junction_line(60), tw.Pump(frequency=7e9, current=0.7e-6)
    result = tw.simulate(circuit, pump, SIGNAL, harmonics=3, sidebands=2, check_truncation=True)
    finer = tw.simulate(circuit, pump, SIGNAL, harmonics=7, sidebands=6)
    changes = [
        abs(decibels(result.s(out, into)) - decibels(finer.s(out, into)))
        for out in (1, 2)
        for into in (1, 2)
    ]
    assert result.truncation_error_db == pytest.approx(np.max(changes), rel=1e-6)
