"""Low-pass prototypes by the paper's route: |Γ|² → Γ → Z1 → continued fraction (appendix C).

This is the insertion-loss method, ending in Cauer's ladder (Pozar, Microwave Engineering, 4th ed.,
section 8.3). s = jω is the frequency in units of the cutoff, Γ = N(s)/D(s) the reflection, Z1 the
input impedance and Y the input admittance. The filter passes 1/(1 + F²) of the power, where F(ω) is
its characteristic function and ε sets its ripple. The g are the ladder's element values.

The continued fraction loses about a digit per order, so it is worked in multiple precision.
Polynomials are arrays of coefficients, highest power first.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Array
from pytwpa.base.errors import InputError

HIGHEST_ORDER = 40  # well past any practical filter; finding the roots slows steeply with it
_LEAST_RIPPLE_DB = 1e-9  # less is no ripple, and a Butterworth filter is meant


def prototype(order: int, *, ripple_db: float | None = None) -> list[float]:
    """Return g0 … g(n+1) of a Butterworth filter, or of a Chebyshev one if a ripple is given.

    The cutoff is the 3 dB point for Butterworth, and the end of the ripple for Chebyshev.
    """
    return list(_values(*checked(order, ripple_db), doubly_terminated=True))


def singly_terminated(order: int, ripple_db: float | None) -> list[float]:
    """Return the elements, from the source, of the filter with Re Y = 1/(1 + F²)."""
    return list(_values(*checked(order, ripple_db), doubly_terminated=False))


def checked(order: int, ripple_db: float | None) -> tuple[int, float | None]:
    if checks.whole(order, "the filter's order", 1) > HIGHEST_ORDER:
        raise InputError(f"The filter's order must be at most {HIGHEST_ORDER}, not {order}.")
    if ripple_db is not None and not _LEAST_RIPPLE_DB <= checks.real(ripple_db, "the ripple") <= 3:
        raise InputError(f"The ripple must be above 0 and at most 3 dB, not {ripple_db:g} dB.")
    return int(order), ripple_db


@lru_cache(maxsize=64)
def _values(order: int, ripple_db: float | None, *, doubly_terminated: bool) -> tuple[float, ...]:
    import mpmath  # defers a heavy import

    context = mpmath.mp.clone()
    context.dps = 25 + 3 * order  # digits: a double's with some to spare, and thrice those lost
    numerator = _characteristic(context, order, ripple_db)
    denominator = _stable_factor(context, numerator)
    if doubly_terminated:
        # Z1 = (1 + Γ)/(1 − Γ), with Γ = N/D. N and D share their leading coefficient.
        values, rest = _continued_fraction(denominator + numerator, (denominator - numerator)[1:])
        return tuple(map(float, (1, *values, 1 / rest)))
    alternate = np.arange(order + 1) % 2
    values, _ = _continued_fraction(denominator * (1 - alternate), (denominator * alternate)[1:])
    return tuple(map(float, reversed(values)))


def _characteristic(context: Any, order: int, ripple_db: float | None) -> Array:
    """Return N(s), with |N(jω)| = |F(ω)|: sⁿ, or ε times a Chebyshev polynomial."""
    lower, upper = np.array([context.mpf(1)]), np.array([context.mpf(1), 0])
    for _ in range(order - 1):
        raised = np.append(upper, 0)
        lower, upper = upper, raised if ripple_db is None else 2 * raised + np.append([0, 0], lower)
    if ripple_db is None:
        return upper
    return np.asarray(upper * context.sqrt(10 ** (context.mpf(ripple_db) / 10) - 1))


def _stable_factor(context: Any, numerator: Array) -> Array:
    """Return D(s) with D(s)·D(−s) = 1 + N(s)·N(−s), and all its roots in the left half plane."""
    order = len(numerator) - 1
    in_square = np.convolve(numerator, numerator)[::2] * (-1) ** order
    in_square[-1] += 1
    result = numerator[:1]
    # The roots crowd as the order rises, so the search gets more steps and bits than by default.
    squares = context.polyroots(
        list(in_square[::-1]), maxsteps=500, extraprec=40 + 6 * order, asc=True
    )
    for square in squares:
        result = np.convolve(result, np.array([1, context.sqrt(square)]))
    return np.array([context.re(value) for value in result])


def _continued_fraction(top: Array, bottom: Array) -> tuple[list[Any], Any]:
    """Expand top/bottom as g1·s + 1/(g2·s + … + rest), and return the g and the rest."""
    values = []
    while True:
        values.append(top[0] / bottom[0])
        remainder = top[1:] - values[-1] * np.append(bottom[1:], 0)
        if len(bottom) == 1:
            return values, remainder[0] / bottom[0]
        top, bottom = bottom, remainder[1:]
