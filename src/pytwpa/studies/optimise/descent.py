"""A local search: SciPy's SLSQP with adjoint gradients, in coordinates that make the cost round.

SLSQP is sequential least-squares quadratic programming (D. Kraft, report DFVLR-FB 88-28, 1988). x
is a point of the unit cube of the keys' ranges, and u a step from a region's centre in the rounded
coordinates.

A pump's frequency, a pole and a zero move the gain almost alike, so the cost is a narrow valley,
which a quasi-Newton method would take many steps to learn. Its curvature is therefore
measured first, and again whenever the search has left the region in which that held.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import TwpaError
from pytwpa.studies.optimise.objective import Evaluation, Objective

_REGION = 0.25  # of the unit cube, to either side
_REGIONS = 12  # at most, which is enough to cross the cube three times
_PATIENCE = 4  # trials without progress, beyond one for each key, which a line search may need
_PROGRESS = 0.9  # what a region, or a few trials in a row, must bring the cost down to


class _Stop(Exception):
    """The target is met, or nothing more is gained in this region."""


class _Region:
    def __init__(
        self, objective: Objective, centre: Evaluation, go_on: Callable[[Evaluation], bool]
    ) -> None:
        self.objective, self.go_on = objective, go_on
        self.centre = self.best = centre
        self.last: tuple[Floats, Evaluation | None] = np.zeros_like(centre.x), centre
        self.least = [centre.cost]
        # The damping keeps the first step inside the region.
        damping = np.linalg.norm(centre.gradient) / _REGION / 4 + 1e-9 * centre.cost
        sizes, axes = np.linalg.eigh(objective.curvature(centre))
        self.basis = axes * np.sqrt(centre.cost / (abs(sizes) + damping))

    def _at(self, u: Floats) -> Evaluation | None:
        if not np.array_equal(u, self.last[0]):
            found = None
            with suppress(TwpaError):
                found = self.objective.evaluate(self.centre.x + self.basis @ u)
            self.last = u.copy(), found
            if found is not None and (found.met or found.cost < self.best.cost):
                self.best = found
            self.least.append(self.best.cost)
            earlier = self.least[: -_PATIENCE - len(u)]
            stalls = earlier and self.best.cost > _PROGRESS * earlier[-1]
            if not self.go_on(self.best) or self.best.met or stalls:
                raise _Stop
        return self.last[1]

    def _cost(self, u: Floats) -> float:
        """Return twice the root of the cost, relative to the centre's.

        The cost itself flattens as the target nears, and steps would only creep up on it. A trial
        that fails costs more than the centre, so the line search steps back.
        """
        found = self._at(u)
        return 4.0 if found is None else 2 * math.sqrt(found.cost / self.centre.cost)

    def _gradient(self, u: Floats) -> Floats:
        if (found := self._at(u)) is None or not found.cost:
            raise _Stop
        return np.asarray(found.gradient @ self.basis / math.sqrt(found.cost * self.centre.cost))

    def search(self) -> Evaluation:
        from scipy.optimize import LinearConstraint, minimize

        x = self.centre.x
        inside = LinearConstraint(self.basis, np.maximum(-x, -_REGION), np.minimum(1 - x, _REGION))
        with suppress(_Stop, TwpaError):
            minimize(
                self._cost,
                np.zeros_like(x),
                jac=self._gradient,
                method="SLSQP",
                constraints=inside,
                options={"ftol": 1e-4, "maxiter": 6 + 2 * len(x)},
            )
        return self.best


def descend(
    objective: Objective, start: Floats, go_on: Callable[[Evaluation], bool]
) -> Evaluation | None:
    """Return the best point found, or None if the start cannot be simulated.

    `go_on` is told the best point after every trial, and may end the search.
    """
    best = None
    with suppress(TwpaError):
        best = objective.evaluate(start)
        for _ in range(_REGIONS):
            if not go_on(best) or best.met or not best.cost:
                break
            before, best = best, _Region(objective, best, go_on).search()
            if best.cost > _PROGRESS * before.cost:
                break
    return best
