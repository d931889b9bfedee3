"""Figures of merit of a gain curve."""

import numpy as np

from pytwpa._arrays import Bools, Floats
from pytwpa._errors import InputError
from pytwpa._units import show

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
_RIPPLE_WINDOW = 15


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


def _width_above(frequency: Floats, excess: Floats) -> float:
    low, high = np.minimum(excess[:-1], excess[1:]), np.maximum(excess[:-1], excess[1:])
    share = np.where(low >= 0, 1.0, np.maximum(high, 0) / np.maximum(high - low, 1e-300))
    return float((share * np.diff(frequency)).sum())


def _about_trend(gain: Floats) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(gain, _RIPPLE_WINDOW // 2, mode="edge"), _RIPPLE_WINDOW
    )
    return np.asarray(gain - np.sort(windows)[:, _RIPPLE_WINDOW // 2])


def figures(
    frequency: Floats, gain: Floats, efficiency: Floats, band: Band | None
) -> dict[str, float]:
    """The bandwidth is the total width within 3 dB of the peak, so gaps in it do not count.

    In-band figures are over `band`. Without one they are over that 3 dB range, and the ripple is
    then taken about the running median, since the range itself spans 3 dB.
    """
    order = np.argsort(frequency)
    order = order[np.isfinite(gain[order])]
    if not len(order):
        return dict.fromkeys(UNITS, np.nan)
    frequency, gain, efficiency = frequency[order], gain[order], efficiency[order]
    peak = int(gain.argmax())
    chosen = gain >= gain[peak] - 3 if band is None else inside(frequency, band)
    return {
        "peak_gain_db": float(gain[peak]),
        "peak_frequency": float(frequency[peak]),
        "bandwidth": _width_above(frequency, gain - (gain[peak] - 3)),
        "band_gain_db": float(gain[chosen].mean()),
        "least_gain_db": float(gain[chosen].min()),
        "ripple_db": float(np.ptp(_about_trend(gain[chosen]) if band is None else gain[chosen])),
        "band_quantum_efficiency": float(efficiency[chosen].mean()),
    }
