"""A short harmonic-balance search for the pump frequency, from the phase-matched one."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, warn
from pytwpa.base.units import show

if TYPE_CHECKING:
    from pytwpa.design.matching import Process

SEARCH_STEPS = 40  # Newton steps that one trial pump may take
_PATIENCE = 2  # falls in a row that end a walk; a single one may be ripple
_FURTHEST = 12  # strides each way: about two turns of mismatch, past which no gain is left
_HALVINGS = 3  # place the pump to an eighth of a stride, over which the gain is flat
_LONGEST_STRIDE = 0.015  # of the frequency; it binds where the mismatch hardly varies
_SOME_GAIN_DB = 3.0  # a climb that ends under this may have begun at the wrong root
_MOST_STARTS = 3  # each costs some twenty simulations


def tune(
    process: "Process",
    gain_db: Callable[[float, Floats], Floats],
    roots: Sequence[tuple[float, float]],
    detuning: float | None,
    limits: tuple[float, float],
) -> float:
    """Return the pump of most gain, near the first root of Δk that gives any.

    `gain_db` takes a pump and signals, and `roots` holds each root with dΔk/df there.
    """

    @cache
    def gain(pump: float) -> float:
        if not process.propagates(np.array([pump]))[0]:
            return -np.inf
        centre = pump * (process.waves - 2) / 2
        offset = centre - process.signal_for(np.array([pump]), detuning)
        try:
            return float(
                np.nanmean(gain_db(pump, abs(centre - offset * np.linspace(0.4, 1.2, 16))))
            )
        except ConvergenceError:
            return -np.inf

    found = []
    for start, slope in roots[:_MOST_STARTS]:
        # A stride changes the mismatch over the whole line by about a radian.
        stride = min(1 / (abs(slope) * process.line.table.cells + 1e-300), _LONGEST_STRIDE * start)
        found.append(climb(gain, start, stride, *limits))
        if gain(found[-1]) > _SOME_GAIN_DB:
            break
    best = max(found, key=gain)
    if gain(best) == -np.inf:
        raise ConvergenceError(
            "The pump does not converge at or near its phase-matched frequency, "
            f"{show(roots[0][0], 'Hz')}. Lower it, or give its frequency to see the cause."
        )
    if gain(best) <= 0:
        warn(
            f'frequency = "auto" found no gain: its best pump, {show(best, "Hz")}, gives '
            f"{gain(best):.1f} dB. Strengthen the pump, or change pump.search or pump.detuning."
        )
    return best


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
    return start + best * stride
