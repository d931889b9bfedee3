"""A short harmonic-balance search for the pump frequency, from the phase-matched one."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pytwpa._errors import ConvergenceError
from pytwpa._units import show

_PATIENCE, _FURTHEST, _HALVINGS = 2, 12, 3


def climb(
    gain: Callable[[float], float], start: float, stride: float, low: float, high: float
) -> float:
    """Walk each way until the gain has fallen twice, then close in on the best."""

    @cache
    def at(steps: float) -> float:
        frequency = start + steps * stride
        return gain(frequency) if low <= frequency <= high else -np.inf

    best = 0.0
    for direction in (1, -1):
        misses = 0
        for steps in range(direction, direction * (_FURTHEST + 1), direction):
            best, misses = (steps, 0) if at(steps) > at(best) else (best, misses + 1)
            if misses >= _PATIENCE + (at(best) == -np.inf):
                break
    for halving in range(1, _HALVINGS + 1):
        best = max((best, best - 0.5**halving, best + 0.5**halving), key=at)
    if at(best) == -np.inf:
        raise ConvergenceError(
            "The pump does not converge at or near its phase-matched frequency, "
            f"{show(start, 'Hz')}. Lower it, or give its frequency to see the cause."
        )
    return start + best * stride
