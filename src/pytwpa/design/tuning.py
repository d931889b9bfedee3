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
_LEAST_GAIN_DB = 0.5  # under this is only ripple, or a Kerr shift of the line's transmission
_FAR_SHORT = (
    0.9  # of the drive: a pump that fails before this will not be saved by a small retuning
)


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

    failures: dict[float, ConvergenceError] = {}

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
        except ConvergenceError as error:
            failures[pump] = error
            return -np.inf

    def is_too_strong(pump: float) -> bool:
        if gain(pump) > -np.inf:
            return False
        return pump not in failures or failures[pump].fraction < _FAR_SHORT

    found = []
    for start, slope in roots[:_MOST_STARTS]:
        # A stride changes the mismatch over the whole line by about a radian.
        stride = min(1 / (abs(slope) * process.line.table.cells + 1e-300), _LONGEST_STRIDE * start)
        reach = (_PATIENCE + 1) * stride  # as far as a climb looks for a pump that converges
        probes = start, start + reach, start - reach
        if all(map(is_too_strong, probes)) and start in failures:
            found.append(start)
            continue
        found.append(climb(gain, start, stride, *limits))
        if gain(found[-1]) > _SOME_GAIN_DB:
            break
    best = max(found, key=gain)
    if gain(best) == -np.inf:
        cause = failures.get(roots[0][0], ConvergenceError("Lower it, or give its frequency."))
        raise ConvergenceError(
            "The pump does not converge at or near its phase-matched frequency, "
            f"{show(roots[0][0], 'Hz')}. {cause}",
            cause.fraction,
        )
    if gain(best) < _LEAST_GAIN_DB:
        remedy = "Strengthen the pump, or change pump.search or pump.detuning."
        if process.pump_direction < 0:
            remedy += " The pump runs against the signal, so check pump.port too."
        warn(
            f'frequency = "auto" found no gain: its best pump, {show(best, "Hz")}, gives '
            f"{gain(best):.1f} dB. {remedy}"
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
    if at(best) == -np.inf:
        return start
    for halving in range(1, _HALVINGS + 1):
        best = max((best, best - 0.5**halving, best + 0.5**halving), key=at)
    return start + best * stride
