"""Figures of merit converge with the grid, to values that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pytwpa.analysis.figures import figures, outruns_scan

GRIDS = [np.linspace(2e9, 10e9, points) for points in (801, 3203, 12_807, 200_001)]
GRIDS.append(np.union1d(GRIDS[1], np.linspace(5.2e9, 5.4e9, 20_000)))


def of(curve, frequency, band=None):
    return figures(frequency, curve(frequency), frequency / 1e10, band)


def dome(f):
    """It is 3 dB down at 4 and 8 GHz."""
    return 20 - 3 * ((f - 6e9) / 2e9) ** 2


def rippled(f):
    return dome(f) + 0.25 * np.sin(2 * np.pi * f / 170e6)


def with_spike_and_stopband(f, height):
    spike = 10 ** (height / 10) / (1 + ((f - 5.3e9) / 1e6 * 10 ** (height / 20 - 1.5)) ** 2)
    gain = 10 * np.log10(10 ** (rippled(f) / 10) + spike)
    return gain - 40 * np.exp(-(((f - 6.5e9) / 1e8) ** 8))


@pytest.mark.parametrize("grid", GRIDS, ids=len)
def test_a_smooth_band_has_its_width_and_means_and_no_ripple(grid):
    found = of(dome, grid)
    keys = "bandwidth", "band_gain_db", "least_gain_db", "band_quantum_efficiency", "ripple_db"
    assert [found[key] for key in keys] == pytest.approx([4e9, 19, 17, 0.6, 0], rel=1e-4)
    stated = of(dome, grid, (5e9, 7e9))
    assert [stated[key] for key in keys[1::2]] == pytest.approx([19.75, 0.6], rel=1e-5)


@pytest.mark.parametrize("grid", GRIDS, ids=len)
def test_ripple_is_the_height_of_the_wave_on_the_trend(grid):
    assert of(rippled, grid)["ripple_db"] == pytest.approx(0.5, rel=0.05)
    deep = of(lambda f: 20 + 3 * np.sin(2 * np.pi * f / 170e6), grid)
    assert deep["ripple_db"] == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("height", [30, 60])
@pytest.mark.parametrize("grid", GRIDS, ids=len)
def test_a_spike_sets_no_figure_but_the_peak_and_a_stopband_costs_its_width(grid, height):
    found = of(lambda f: with_spike_and_stopband(f, height), grid)
    stopband = 2e8 * np.log(40 / 2.7) ** (1 / 8)
    assert found["bandwidth"] == pytest.approx(of(rippled, grid)["bandwidth"] - stopband, rel=0.02)
    assert found["ripple_db"] == pytest.approx(0.5, rel=0.15)


def test_a_spike_beyond_the_bands_edge_adds_no_ripple():
    def curve(f):
        return rippled(f) - 4 * (f > 8.3e9) + 20 * np.exp(-(((f - 9e9) / 3e6) ** 2))

    assert of(curve, GRIDS[2])["ripple_db"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("peak", [10, 20, 40])
@pytest.mark.parametrize("span", [2e7, 2e9])
def test_a_lone_resonance_is_no_spike_however_wide_the_grid(peak, span):
    gain = 10 ** (peak / 10)
    found = of(
        lambda f: 10 * np.log10(1 + (gain - 1) / (1 + ((f - 6e9) / 1e6) ** 2)),
        np.linspace(6e9 - span, 6e9 + span, 100_001),
    )
    width = 2e6 * np.sqrt((gain - 1) / (gain / 10**0.3 - 1) - 1)
    assert found["bandwidth"] == pytest.approx(width, rel=1e-2)
    assert found["ripple_db"] == 0


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(1, 30), st.floats(-80, 60)), min_size=1, max_size=20))
def test_any_curve_gives_figures_within_its_own_range(points):
    frequency, gain = np.array(points, dtype=float).T
    found = figures(frequency, gain, np.ones(len(gain)), None)
    assert gain.min() - 1e-9 <= found["least_gain_db"] <= found["band_gain_db"] + 1e-9
    assert found["band_gain_db"] <= gain.max() + 1e-9
    assert 0 <= found["bandwidth"] <= np.ptp(frequency) + 1e-9
    assert found["ripple_db"] >= 0


@pytest.mark.parametrize("periods", [1, 2, 3])
def test_the_trend_does_not_swallow_a_few_periods_of_ripple(periods):
    def wave(f):
        return 20 + 0.5 * np.cos(2 * np.pi * periods * (f - 5e9) / 1e9) + (f - 5e9) / 5e9

    assert of(wave, np.linspace(4.95e9, 6.05e9, 401))["ripple_db"] == pytest.approx(1, rel=0.2)


def test_a_band_that_the_scan_cuts_off_is_told():
    wide, narrow = np.linspace(3e9, 9e9, 61), np.linspace(3e9, 7e9, 41)
    assert not outruns_scan(wide, dome(wide))
    assert outruns_scan(narrow, dome(narrow))
