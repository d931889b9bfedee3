"""Follows g = log D(s) along straight lines, so that its phase counts the zeros of D.

D has no poles, so a zero near the line upsets g on every scale, however narrow it is. An interval
is accepted when g's change agrees with the integral of its derivative, and is split otherwise.
See docs/theory.md, "Stability".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats

LogFunction = Callable[[Complexes], Complexes]
# Of Re s: the derivative's step. A line's thousands of zeros at s = 0 turn g under a radian in it.
_STEP = 5e-5
_SHORTEST = 1e-3  # of Re s: a zero nearer to the line than this may be counted on either side
_MOST_SAMPLES = 400_000  # on one line; only a function that is rounding noise needs more


class Unresolved(Exception):
    """The determinant cannot be followed. The message says why."""


@dataclass(frozen=True)
class Care:
    """How an interval is tested."""

    mismatch: float  # of g with the integral of its derivative; one missed zero gives about π
    split: float  # where it is cut: off centre, so that an even ripple cannot hide between samples


USUAL, STRICT = Care(0.3, 0.4142), Care(0.05, 0.5616)


@dataclass(frozen=True, eq=False)
class Path:
    """Samples along a straight line."""

    s: Complexes
    g: Complexes  # with its phase unwrapped
    slope: Complexes  # dg/ds

    def __getitem__(self, part: slice) -> "Path":
        return Path(self.s[part], self.g[part], self.slope[part])

    @property
    def turn(self) -> float:
        """The change of g's phase from end to end."""
        return float((self.g[-1] - self.g[0]).imag)

    @property
    def length(self) -> float:
        return float(abs(self.s[-1] - self.s[0]))

    def moment(self, origin: complex) -> complex:
        """Return ∫(s − origin)·dg, by parts and by Hermite's rule."""
        step, g = np.diff(self.s), self.g - self.g[0]
        area = step * (g[:-1] + g[1:]) / 2 - step**2 * np.diff(self.slope) / 12
        return complex((self.s[-1] - origin) * g[-1] - area.sum())


def joined(paths: Sequence[Path]) -> Path:
    """Join paths along one line, each of which starts where the last ends."""
    offset, parts = 0j, [paths[0]]
    for before, path in zip(paths, paths[1:], strict=False):
        offset += before.g[-1] - path.g[0] - wrapped(before.g[-1] - path.g[0])
        parts.append(Path(path.s, path.g + offset, path.slope)[1:])
    s, g, slope = ([getattr(part, name) for part in parts] for name in ("s", "g", "slope"))
    return Path(np.concatenate(s), np.concatenate(g), np.concatenate(slope))


def wrapped(g: Complexes) -> Complexes:
    """Take whole turns out of the phase."""
    return np.asarray(g - 2j * np.pi * np.round(g.imag / (2 * np.pi)))


def _sampled(function: LogFunction, s: Complexes, along: complex) -> tuple[Complexes, Complexes]:
    """Return g and dg/ds, from two points on either side."""
    step = _STEP * s.real * along
    before, after = function(np.column_stack([s - step / 2, s + step / 2]).ravel()).reshape(-1, 2).T
    if not np.isfinite(before + after).all():
        raise Unresolved("the circuit's equations are singular, or lose all their digits")
    change = wrapped(after - before)
    return before + change / 2, change / step


def trace(function: LogFunction, seeds: Complexes, care: Care) -> Path:
    """Follow g through these points, which lie in order on a straight line with Re s > 0."""
    along = complex((seeds[-1] - seeds[0]) / abs(seeds[-1] - seeds[0]))
    s, (g, slope) = seeds, _sampled(function, seeds, along)
    turn: Floats = np.full(len(s) - 1, np.nan)  # over each interval, once it is accepted
    while len(left := np.flatnonzero(np.isnan(turn))):
        if len(s) > _MOST_SAMPLES:
            raise Unresolved("its determinant is too rough to follow")
        span = s[left + 1] - s[left]
        new = s[left] + care.split * span
        new_g, new_slope = _sampled(function, new, along)
        changes = np.array([new_g - g[left], g[left + 1] - new_g])
        slopes = np.array([slope[left], new_slope, slope[left + 1]]) * span
        turn[left], second = _turns(changes, slopes, abs(span) / new.real, care)
        s, g = np.insert(s, left + 1, new), np.insert(g, left + 1, new_g)
        slope, turn = np.insert(slope, left + 1, new_slope), np.insert(turn, left + 1, second)
    phase = g[0].imag + np.concatenate([[0], np.cumsum(turn)])
    return Path(s, g.real + 1j * phase, slope)


def _turns(changes: Complexes, slopes: Complexes, size: Floats, care: Care) -> Floats:
    """Return the phase's change over both parts of each interval, or NaN where it is in doubt.

    `slopes` are at the start, the cut and the end, per interval's length. `size` is that length
    over Re s.
    """
    parts = np.array([[care.split], [1 - care.split]])
    curvature = np.diff(np.diff(slopes, axis=0) / parts, axis=0)[0]
    predicted = parts * (slopes[:-1] + slopes[1:]) / 2 - curvature * parts**3 / 6
    mismatch = wrapped(changes - predicted)
    # A rough derivative could agree by chance, up to whole turns. The passive zeros are at least
    # Re s away, so over less than that the curvature is smooth, however large.
    is_smooth = (abs(curvature) < 20 * care.mismatch) | (size < 1)
    agrees = (abs(mismatch) < care.mismatch).all(axis=0) & is_smooth
    turn = np.where(agrees, (predicted + mismatch).imag, np.nan)
    return np.where(~agrees & (size < _SHORTEST), wrapped(changes).imag, turn)


def between(function: LogFunction, start: complex, end: complex, care: Care) -> Path:
    """Follow g from one point to another, with seeds that thin out away from the axis."""
    ratio = end.real / start.real
    count = int(abs(np.log(ratio)) / np.log(4)) + 2
    if count == 2:
        return trace(function, np.array([start, end]), care)
    share = (ratio ** np.linspace(0, 1, count) - 1) / (ratio - 1)
    seeds = start + share * (end - start)
    seeds[-1] = end
    return trace(function, seeds, care)
