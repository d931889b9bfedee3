"""Solves for the loading that puts stopband edges where they are wanted, in any model of the
line.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats, Ints

# How the coefficient c modulates (series impedance, shunt admittance). Equal modulation of both
# opens no gap, so "both" modulates them in opposition.
SENSES = {"C": (0, 1), "L": (1, 0), "both": (-1, 1)}
# What each request fixes, as weights on (lower edge, upper edge).
MEASURES = {"lower_edge": (1, 0), "upper_edge": (0, 1), "width": (-1, 1)}
LEAST_VALUE = 1e-3  # of a loaded element, relative to its mean

Edges = Callable[[Floats], Floats]  # coefficients → [request, (lower, upper)]


def modulation(harmonics: Ints, coefficients: Floats, position: Floats) -> Floats:
    """Return 2·Σ c_n·cos(2πnx), with x in supercells."""
    return np.asarray(
        2 * (np.cos(2 * np.pi * position[:, None] * harmonics) * coefficients).sum(axis=1)
    )


@dataclass(frozen=True, eq=False)
class EdgeProblem:
    harmonics: Ints
    measures: Floats  # [request, 2]
    wanted: Floats
    centres: Floats  # of the gaps, where they open
    load: str
    edges: Edges

    def realisable(self, coefficients: Floats) -> bool:
        profile = modulation(
            self.harmonics, coefficients, np.linspace(0, 0.5, 32 * self.harmonics.max() + 1)
        )
        return all((1 + sense * profile).min() >= LEAST_VALUE for sense in SENSES[self.load])

    def target(self, share: float) -> Floats:
        closed = self.measures.sum(axis=1) * self.centres
        return np.asarray(closed + share * (self.wanted - closed))

    def first_order(self) -> Floats:
        """A weak coefficient opens a gap of relative width c."""
        opening = (
            abs(self.wanted - self.target(0)) / self.centres * 2 / abs(self.measures).sum(axis=1)
        )
        return np.asarray(opening / sum(map(abs, SENSES[self.load])))

    def newton(self, start: Floats, share: float = 1.0) -> Floats | None:
        def miss(coefficients: Floats) -> Floats:
            return np.asarray(
                ((self.edges(coefficients) * self.measures).sum(axis=1) - self.target(share))
                / self.centres
            )

        if not self.realisable(start):
            return None
        current, error = start, miss(start)
        for _ in range(25):
            if abs(error).max() < 1e-11:
                break
            jacobian = np.column_stack(
                [(miss(current + shift) - error) / 1e-6 for shift in 1e-6 * np.eye(len(start))]
            )
            step = np.linalg.lstsq(jacobian, -error, rcond=1e-9)[0]
            for trial in (current + step / 2**halvings for halvings in range(5)):
                if self.realisable(trial) and np.linalg.norm(found := miss(trial)) < np.linalg.norm(
                    error
                ):
                    current, error = trial, found
                    break
            else:
                break
        return current if abs(error).max() < 1e-9 else None

    def widen(self) -> tuple[Floats, float]:
        """Open all the gaps together from nothing, which keeps to the root with every c > 0.

        Return the last coefficients, and the share of the request that they meet.
        """
        rate = self.first_order()
        reached, share, stride = np.zeros_like(rate), 0.0, min(1.0, 0.1 / rate.sum())
        while share < 1 and stride * rate.sum() > 2e-5:
            trial = min(share + stride, 1.0)
            found = self.newton(reached + (trial - share) * rate, trial)
            if found is None:
                stride = (trial - share) / 2
            else:
                rate, reached, share = (found - reached) / (trial - share), found, trial
        return reached, share

    def solve(self, start: Floats | None = None) -> tuple[Floats, float]:
        if start is not None and (found := self.newton(start)) is not None:
            return found, 1.0
        reached, share = self.widen()
        # A strong gap also opens its multiples, and narrowing those takes the other sign.
        for flipped in range(len(reached) if share < 1 and len(reached) > 1 else 0):
            guess = self.first_order() * np.where(np.arange(len(reached)) == flipped, -1, 1)
            if (found := self.newton(guess)) is not None:
                return found, 1.0
        return reached, share
