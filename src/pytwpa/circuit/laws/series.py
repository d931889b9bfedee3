"""Arithmetic on power series. The last axis holds the coefficients, from the constant up."""

import numpy as np

from pytwpa.base.arrays import Floats


def reciprocal_series(series: Floats) -> Floats:
    """Return 1/series, to as many terms (Knuth, The Art of Computer Programming 2, §4.7)."""
    result = np.zeros_like(series)
    result[..., 0] = 1 / series[..., 0]
    for n in range(1, series.shape[-1]):
        known = (series[..., n:0:-1] * result[..., :n]).sum(axis=-1)
        result[..., n] = -known * result[..., 0]
    return result
