"""Figures of merit of a gain curve.

The curve is taken as straight between its points, and every figure is defined by widths in
frequency, so that it converges as the grid gets finer, evenly or not.
"""

from collections.abc import Mapping

import numpy as np

from pytwpa.base.arrays import Bools, Floats
from pytwpa.base.errors import InputError
from pytwpa.base.units import show

Band = tuple[float, float]
UNITS = {
    "peak_gain_db": "dB",
    "peak_frequency": "Hz",
    "bandwidth": "Hz",
    "band_gain_db": "dB",
    "least_gain_db": "dB",
    "ripple_db": "dB",
    "band_quantum_efficiency": "1",
}
_BAND_DB = 3.0  # under the top: the usual half-power edge of a band
# Spikes are what is narrower in all than this share of the band. It is wide enough for one stray
# point of a usual grid, and narrow enough that a smooth peak is a parabola over twice as much.
_SPIKE_SHARE = 0.05
_OUTLYING_SHARE = 0.01  # a crest with less of the band beyond it may be a spike on the flank
_TREND_DEGREE = 4  # follows a tilted dome or two lobes, and not three periods of ripple
_RIPPLE_SAMPLES = 2000  # across the bandwidth, so that each tail that is left out holds 50
_FLAT_DB = 1e-9  # rounding, which must not make crests on a flat curve


def inside(frequency: Floats, band: Band) -> Bools:
    chosen = (frequency >= min(band) * (1 - 1e-12)) & (frequency <= max(band) * (1 + 1e-12))
    if not chosen.any():
        raise InputError(
            f"No signal frequency lies in the band from {show(band[0], 'Hz')} to "
            f"{show(band[1], 'Hz')}. Widen [signal]."
        )
    return chosen


def across_band(band: Band, points: int) -> Floats:
    return np.unique(np.linspace(band[0], band[1], points))


def _widths_by_level(frequency: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """Return falling levels of gain, and the total width over which the curve exceeds each."""
    low = np.minimum(gain[:-1], gain[1:])
    high = np.maximum(gain[:-1], gain[1:]) + 1e-6  # so that a flat step has a finite density
    density = np.diff(frequency) / (high - low)
    levels, changes = np.concatenate([high, low]), np.concatenate([density, -density])
    order = np.argsort(-levels, kind="stable")
    growth = np.cumsum(changes[order])[:-1] * -np.diff(levels[order])
    return levels[order], np.concatenate([[0.0], np.cumsum(np.maximum(growth, 0))])


def _top_gain(frequency: Floats, gain: Floats) -> float:
    """Return the peak gain, leaving out spikes.

    The band is told from a spike by its larger product (√G − 1) × width. A resonance keeps that
    product however high it rises, and a lone one on a floor of no gain is itself the band.
    """
    peak = float(gain.max())
    if peak <= 0 or frequency[0] == frequency[-1]:
        return peak
    levels, widths = _widths_by_level(frequency, gain)
    trials = np.linspace(0, peak, 1000)[1:]
    trial_widths = np.interp(trials, levels[::-1], widths[::-1])
    spike = _SPIKE_SHARE * trial_widths[((10 ** (trials / 20) - 1) * trial_widths).argmax()]
    near, far = np.interp([spike, 2 * spike], widths, levels)
    # A smooth peak falls as the square of the width, so these two levels give its summit.
    return min(float(near + (near - far) / 3), peak)


def _spans_above(frequency: Floats, gain: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the start and stop of the part of each step that reaches the level."""
    before, after = gain[:-1] - level, gain[1:] - level
    crosses = (before >= 0) != (after >= 0)
    share = np.divide(before, before - after, out=np.zeros(len(before)), where=crosses)
    crossing = frequency[:-1] + share * np.diff(frequency)
    starts = np.where(before >= 0, frequency[:-1], crossing)
    return starts, np.where(after >= 0, frequency[1:], crossing)


def _mean(frequency: Floats, values: Floats, spans: tuple[Floats, Floats], chosen: Bools) -> float:
    """Average over the spans, or over the chosen points if the spans have no width."""
    starts, stops = spans
    wide, known = stops > starts, np.isfinite(values)
    if not wide.any() or not known[chosen].any():
        return float(values[chosen].mean())
    middles = np.interp((starts + stops)[wide] / 2, frequency[known], values[known])
    return float(np.average(middles, weights=(stops - starts)[wide]))


def _crests(frequency: Floats, gain: Floats, top: float, widths: Floats) -> list[Floats]:
    """Return the frequencies of the crests, in each stretch of the band between stopbands.

    widths: how much of each step is within 3 dB of the top.
    """
    padded = np.pad(gain, 1, constant_values=-np.inf) - _FLAT_DB
    is_crest = (gain >= padded[:-2]) & (gain >= padded[2:]) & (gain >= top - _BAND_DB)
    # Ripple can dip far, but only a stopband takes away two thirds of the decibels.
    stretch = np.cumsum(gain < min(top / 3, top - 2 * _BAND_DB))
    covered = np.append(0, np.cumsum(widths))
    first = np.searchsorted(stretch, stretch)
    last = np.searchsorted(stretch, stretch, side="right") - 1
    from_the_ends = np.minimum(covered - covered[first], covered[last] - covered)
    is_crest &= from_the_ends >= _OUTLYING_SHARE * covered[-1]
    groups = np.split(frequency[is_crest], np.flatnonzero(np.diff(stretch[is_crest])) + 1)
    return [crests for crests in groups if len(crests) > 1]


def _fitted(basis: Floats, values: Floats) -> Floats:
    return np.asarray(np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0])


def _about_trend(gain: Floats, top: float, degree: int) -> Floats:
    """Take a polynomial from evenly spaced gains. It is fitted again without spikes or notches."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(gain)), degree)
    residual = gain - basis @ _fitted(basis, np.minimum(gain, top))
    for _ in range(2):
        distance = abs(residual - np.median(residual))
        kept = distance <= 4 * np.median(distance)  # a sine wave reaches 1.4 times its median
        residual = gain - basis @ _fitted(basis[kept], gain[kept])
    return np.asarray(residual)


def _ripple(frequency: Floats, gain: Floats, top: float, widths: Floats) -> float:
    """Return the spread about the trend, without the highest and the lowest 2.5% by width."""
    stretches, bandwidth = _crests(frequency, gain, top, widths), widths.sum()
    if not stretches or not bandwidth:
        return 0.0
    step = max(bandwidth, sum(np.ptp(crests) for crests in stretches)) / _RIPPLE_SAMPLES
    residuals = np.zeros(0)
    for crests in stretches:  # from crest to crest, which leaves out the flanks
        if (count := round(np.ptp(crests) / step)) > _TREND_DEGREE:
            even = np.interp(np.linspace(crests[0], crests[-1], count), frequency, gain)
            # With a higher degree than there are periods, the trend would follow the ripple.
            degree = min(len(crests) - 1, _TREND_DEGREE)
            residuals = np.append(residuals, _about_trend(even, top, degree))
    flanks = np.zeros(max(_RIPPLE_SAMPLES - len(residuals), 0))
    tails = [_SPIKE_SHARE / 2, 1 - _SPIKE_SHARE / 2]
    return float(np.ptp(np.quantile(np.append(residuals, flanks), tails)))


def outruns_scan(frequency: Floats, gain: Floats) -> bool:
    """Tell whether the 3 dB band goes on past an end of these rising frequencies."""
    frequency, gain = frequency[np.isfinite(gain)], gain[np.isfinite(gain)]
    return bool(len(gain) and gain[[0, -1]].max() > _top_gain(frequency, gain) - _BAND_DB)


def band_means(
    frequency: Floats, gain: Floats, curves: Mapping[str, Floats], band: Band | None
) -> dict[str, float]:
    """Average other curves over the frequencies that the mean gain is taken over."""
    order = np.argsort(frequency)
    order = order[np.isfinite(gain[order])]
    if not len(order):
        return dict.fromkeys(curves, np.nan)
    frequency, gain = frequency[order], gain[order]
    if band is None:
        level = _top_gain(frequency, gain) - _BAND_DB
        spans, chosen = _spans_above(frequency, gain, level), gain >= level
    else:
        clipped = np.clip(frequency, min(band), max(band))
        spans, chosen = (clipped[:-1], clipped[1:]), inside(frequency, band)
    return {name: _mean(frequency, curve[order], spans, chosen) for name, curve in curves.items()}


def figures(
    frequency: Floats, gain: Floats, efficiency: Floats, band: Band | None
) -> dict[str, float]:
    """Return the figures that `UNITS` names.

    The bandwidth is the total width within 3 dB of the top, which is the peak without spikes.
    In-band figures are over `band`. Without one they are over that 3 dB range, and the ripple is
    then taken about the trend, since the range itself spans 3 dB.
    """
    order = np.argsort(frequency)
    order = order[np.isfinite(gain[order])]
    if not len(order):
        return dict.fromkeys(UNITS, np.nan)
    frequency, gain, efficiency = frequency[order], gain[order], efficiency[order]
    peak, top = int(gain.argmax()), _top_gain(frequency, gain)
    spans = _spans_above(frequency, gain, top - _BAND_DB)
    widths = spans[1] - spans[0]
    if band is None:
        chosen = gain >= top - _BAND_DB
        least = max(float(gain.min()), top - _BAND_DB)
        ripple = _ripple(frequency, gain, top, widths)
    else:
        chosen = inside(frequency, band)
        clipped = np.clip(frequency, min(band), max(band))
        spans = clipped[:-1], clipped[1:]
        least, ripple = float(gain[chosen].min()), float(np.ptp(gain[chosen]))
    return {
        "peak_gain_db": float(gain[peak]),
        "peak_frequency": float(frequency[peak]),
        "bandwidth": float(widths.sum()),
        "band_gain_db": _mean(frequency, gain, spans, chosen),
        "least_gain_db": least,
        "ripple_db": ripple,
        "band_quantum_efficiency": _mean(frequency, efficiency, spans, chosen),
    }
