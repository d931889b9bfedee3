"""Finds the zeros inside a contour, by halving it.

The method is that of Delves and Lyness, Math. Comp. 21, 543, 1967.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pytwpa.solver.stability.contour import Care, LogFunction, Path, Unresolved, between, wrapped

_CIRCLE = np.exp(2j * np.pi * np.arange(8) / 8)  # eight points fill the widest build's lanes
_PRECISION = 1e-4  # of a zero's growth rate
_MOST_STEPS = 12  # the iteration is cubic near a zero, so one that needs more is far from any
_CLUSTER = 3e-3  # of the growth rate: zeros in a region this small are taken to coincide


@dataclass(frozen=True, eq=False)
class Region:
    """A convex quadrilateral, whose sides run anticlockwise."""

    sides: tuple[Path, Path, Path, Path]

    @property
    def count(self) -> int:
        """How many zeros it holds, by the argument principle."""
        return round(sum(side.turn for side in self.sides) / (2 * np.pi))

    @property
    def size(self) -> float:
        return max(side.length for side in self.sides)

    def mean_zero(self) -> complex:
        """Return ∮s·dg/2πj over the count, which is the mean of its zeros."""
        corner = complex(self.sides[0].s[0])
        return corner + sum(side.moment(corner) for side in self.sides) / (2j * np.pi * self.count)

    def holds(self, s: complex) -> bool:
        edges = ((side.s[0], side.s[-1] - side.s[0]) for side in self.sides)
        return all(((s - start) / edge).imag >= 0 for start, edge in edges)

    def halves(self, function: LogFunction, care: Care) -> tuple["Region", "Region"]:
        """Cut across the longer way, between samples that two opposite sides already have."""
        lengths = [side.length for side in self.sides]
        first = int(lengths[1] + lengths[3] > lengths[0] + lengths[2])
        a, b, c, d = self.sides[first:] + self.sides[:first]
        (a1, a2), (c1, c2) = _halved(a, function, care), _halved(c, function, care)
        cut = between(function, complex(a2.s[0]), complex(c2.s[0]), care)
        return Region((a1, cut, c2, d)), Region((a2, b, c1, cut[::-1]))


def _halved(side: Path, function: LogFunction, care: Care) -> tuple[Path, Path]:
    middle = complex(side.s[0] + side.s[-1]) / 2
    nearest = int(abs(side.s - middle).argmin())
    if abs(side.s[nearest] - middle) < side.length / 5:
        return side[: nearest + 1], side[nearest:]
    start, end = complex(side.s[0]), complex(side.s[-1])
    return between(function, start, middle, care), between(function, middle, end, care)


def nearest_zero(
    function: LogFunction, start: complex, reach: float, scale: float
) -> complex | None:
    """Return the zero that dominates near a point, or None if none is found within `reach`.

    At a distance z from one zero, g = log(z + u) has the Taylor coefficients c2 = −1/2z² and
    c3 = 1/3z³ (Bernoulli's method). A line's delay adds to c1 alone, so unlike Newton's method
    this is not misled by it. `scale` is the size of the growth rate that is expected.
    """
    s, radius = start, min(0.02 * scale, reach)
    for _ in range(_MOST_STEPS):
        g = function(s + radius * _CIRCLE)
        if not np.isfinite(g).all():
            return None
        steps = wrapped(np.roll(g, -1) - g)
        if round(steps.imag.sum() / (2 * np.pi)) == 1:  # it is inside the circle: Newton's method
            series = np.fft.fft(np.exp(g - g[0]))
            distance = radius * series[0] / series[1]
        elif abs(steps).max() > 1.5:  # too coarse to unwrap, or the zero is on the circle
            radius /= 4
            continue
        else:
            series = np.fft.fft(np.cumsum(steps) - steps)
            distance = -2 * radius * series[2] / (3 * series[3])
        s -= complex(distance)
        if not abs(s - start) < reach:
            return None
        if abs(distance) < _PRECISION * scale:
            return s
        radius = min(radius, 0.3 * abs(distance))
    return None


def zeros_in(function: LogFunction, whole: Region, care: Care) -> Iterator[complex]:
    """Yield every zero in a region, roughly from the fastest growing."""
    waiting = [whole]
    while waiting:
        region = waiting.pop()
        if (count := region.count) < 0:
            raise Unresolved("the count of its modes is not consistent")
        if not count:
            continue
        guess = region.mean_zero()
        if region.size < _CLUSTER * min(side.s[0].real for side in region.sides):
            yield from [complex(np.mean([side.s[0] for side in region.sides]))] * count
        elif (
            count == 1
            and guess.real > 0
            and (zero := nearest_zero(function, guess, region.size, guess.real)) is not None
            and region.holds(zero)
        ):
            yield zero
        else:
            waiting += region.halves(function, care)
            waiting.sort(key=lambda part: part.mean_zero().real if part.count > 0 else np.inf)
