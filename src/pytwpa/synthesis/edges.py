"""Solves for the loading that puts stopband edges where they are wanted, in any line model.

c_n is the coefficient of the modulation's n-th spatial harmonic. The solver is Newton's method with
step halving, inside a natural-parameter continuation in the gaps' width (Allgower and Georg,
Introduction to Numerical Continuation Methods, 2003).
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
_NEWTON_STEPS = 25  # a good start needs a handful; after this many, a shorter stride is cheaper
_HALVINGS = 5  # of a step that does not lower the error, before Newton's method gives up
# Errors of an edge, relative to its frequency: where to stop, and what still counts as solved.
# Edges are found to about 1e-14, so both can be reached.
_CONVERGED, _ACCEPTED = 1e-11, 1e-9
_DIFFERENCE = 1e-6  # of a coefficient, for the Jacobian: well above the edges' rounding
_FIRST_STRIDE = 0.1  # in Σ c_n: weak enough for first-order theory to give a start
_LEAST_STRIDE = 2e-5  # in Σ c_n: a continuation that needs less has met the limit of the loading
_PROFILE_POINTS = 32  # in half a supercell, per harmonic: they find its minimum to 0.3% of c_n
_SINGULAR = 1e-9  # of the Jacobian's largest singular value: a direction under this moves no edge

EdgeFinder = Callable[[Floats], Floats]  # coefficients → [request, (lower, upper)]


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
    edges: EdgeFinder

    def realisable(self, coefficients: Floats) -> bool:
        positions = np.linspace(0, 0.5, _PROFILE_POINTS * self.harmonics.max() + 1)
        profile = modulation(self.harmonics, coefficients, positions)
        return all((1 + sense * profile).min() >= LEAST_VALUE for sense in SENSES[self.load])

    def target(self, share: float) -> Floats:
        closed = self.measures.sum(axis=1) * self.centres
        return np.asarray(closed + share * (self.wanted - closed))

    def first_order(self) -> Floats:
        """A weak coefficient opens a gap of relative width c."""
        shift = abs(self.wanted - self.target(0)) / self.centres
        opening = shift * 2 / abs(self.measures).sum(axis=1)  # one edge moves by half the width
        return np.asarray(opening / sum(map(abs, SENSES[self.load])))

    def newton(self, start: Floats, share: float = 1.0) -> Floats | None:
        def miss(coefficients: Floats) -> Floats:
            measured = (self.edges(coefficients) * self.measures).sum(axis=1)
            return np.asarray((measured - self.target(share)) / self.centres)

        if not self.realisable(start):
            return None
        current, error = start, miss(start)
        for _ in range(_NEWTON_STEPS):
            if abs(error).max() < _CONVERGED:
                break
            shifts = _DIFFERENCE * np.eye(len(start))
            columns = [(miss(current + shift) - error) / _DIFFERENCE for shift in shifts]
            step = np.linalg.lstsq(np.column_stack(columns), -error, rcond=_SINGULAR)[0]
            for halvings in range(_HALVINGS):
                trial = current + step / 2**halvings
                if not self.realisable(trial):
                    continue
                found = miss(trial)
                if np.linalg.norm(found) < np.linalg.norm(error):
                    current, error = trial, found
                    break
            else:
                break
        return current if abs(error).max() < _ACCEPTED else None

    def widen(self) -> tuple[Floats, float]:
        """Open all the gaps together from nothing, which keeps to the root with every c > 0.

        Return the last coefficients, and the share of the request that they meet.
        """
        rate = self.first_order()
        reached, share, stride = np.zeros_like(rate), 0.0, min(1.0, _FIRST_STRIDE / rate.sum())
        while share < 1 and stride * rate.sum() > _LEAST_STRIDE:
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
        if share == 1 or len(reached) == 1:
            return reached, share
        for flipped in range(len(reached)):
            guess = self.first_order() * np.where(np.arange(len(reached)) == flipped, -1, 1)
            if (found := self.newton(guess)) is not None:
                return found, 1.0
        return reached, share
