"""Profiles that bring a modulation or a nonlinearity in gently at both ends of a line."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import SynthesisError

_STEEPNESS = 4  # of the Gaussian, exp(−4x²), which has fallen to 2% by the end of the ramp at x = 1


def envelope(count: int, ramp: float, profile: str, key: str) -> Floats:
    """Return a weight per cell: near 0 at each end, and 1 from `ramp` cells in."""
    if ramp == 0:
        return np.ones(count)
    if 2 * ramp > count:
        raise SynthesisError(
            f"{key}: two ramps of {ramp:g} cells do not fit in {count}. Shorten them."
        )
    index = np.arange(count)
    x = np.minimum((np.minimum(index, index[::-1]) + 0.5) / ramp, 1)
    if profile == "gaussian":
        return np.asarray(np.expm1(-_STEEPNESS * x**2) / np.expm1(-_STEEPNESS))
    return np.sin(np.pi * x / 2) ** 2 if profile == "cosine" else x
