"""Finds a neighbouring state's growing mode again, which proves an oscillation cheaply.

The pump shifts a long line's modes by more than their spacing within 0.1 dB. Where the old place
leads to no zero, a window around it is therefore searched, at a small share of a verdict's cost.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.stability.contour import USUAL, Unresolved
from pytwpa.solver.stability.determinant import Determinant
from pytwpa.solver.stability.modes import Mode
from pytwpa.solver.stability.search import rectangle, zone_of
from pytwpa.solver.stability.zeros import nearest_zero, zeros_in

_WINDOW = 0.03  # of the zone, to either side: a decibel of pump moves a mode by about 2% of it
_WEAKEST = 0.3  # of the old growth rate. The window's cost rises as its edge nears the axis
_ALWAYS_SEEN = 1e7  # 1/s: the edge lies no further out, or a mode that weakens quickly is lost
_SPARE_SIDEBANDS = 4  # beyond the mode's own pair, which they load
_MOVED = 0.2  # of the growth rate: a zero that more sidebands move further proves nothing


@dataclass(frozen=True, eq=False)
class Found:
    mode: Mode  # with its new rate and frequencies, and its neighbour's shape and cause
    zero: complex
    sidebands: int


def find_again(steady: SteadyState, mode: Mode, least: float, threads: int) -> Found | None:
    """Return a mode near a neighbour's that grows faster than `least`. None proves nothing."""
    problem = steady.problem
    if len(problem.frequencies) != 1 or not len(problem.network.nonlinear) or not steady.x.any():
        return None
    zone, highest = zone_of(steady), max(mode.frequency, mode.partner_frequency)
    sidebands = 2 * int(highest / problem.frequencies[0] / 2) + 2 + _SPARE_SIDEBANDS
    start = complex(mode.growth_rate, abs((TWO_PI * mode.frequency + zone) % (2 * zone) - zone))
    with suppress(Unresolved, InputError):
        determinant = Determinant(steady, sidebands, threads)
        zero = nearest_zero(determinant, start, _WINDOW * zone + start.real, start.real)
        if zero is None or zero.real < least:
            edge = max(least, min(_WEAKEST * start.real, _ALWAYS_SEEN))
            zero = _in_window(determinant, start, edge)
        # Under ω = 0 lie only mirror images, for which a loss tangent acts as gain.
        if zero is None or zero.imag < -zero.real:
            return None
        finer = Determinant(steady, sidebands + 2, threads)
        checked = nearest_zero(finer, zero, 10 * zero.real, zero.real)
        if checked is None or abs(checked.real - zero.real) > _MOVED * zero.real:
            return None
        if checked.real > least:
            return Found(_moved(mode, checked, finer), checked, finer.sidebands)
    return None


def _in_window(determinant: Determinant, start: complex, rate: float) -> complex | None:
    half = _WINDOW * zone_of(determinant.steady)
    low, high, fastest = max(start.imag - half, -rate), start.imag + half, half + 4 * start.real
    window = rectangle(determinant, (rate, fastest), (low, high), USUAL)
    return next(zeros_in(determinant, window, USUAL), None)


def _moved(mode: Mode, zero: complex, determinant: Determinant) -> Mode:
    sidebands = abs(zero.imag + determinant.offsets) / TWO_PI

    def nearest(frequency: float) -> float:
        return float(sidebands[np.argmin(abs(sidebands - frequency))])

    return replace(
        mode,
        growth_rate=zero.real,
        frequency=nearest(mode.frequency),
        partner_frequency=nearest(mode.partner_frequency),
        loss_tangent=mode.loss_tangent * zero.real / mode.growth_rate,
    )
