"""A design's merit, and the linear programme that finds the step which raises it most."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.studies.optimise.watch import Growth
from pytwpa.studies.search.margins import Reading
from pytwpa.studies.search.space import Numbers

GOAL = 0.12  # dB of margin that is enough: more than a finer grid and truncation take away
PER_HARD = 10.0  # dB of merit for each decibel by which a limit of the hardware is broken
_AIM = 0.25  # dB: a step aims past the goal, so that it does not creep up on it
_HARD_SLACK = 0.03  # dB inside such a limit, for what the linear model leaves out
_SPREAD = 0.1  # the weight in the merit of every check's own miss, beside the worst of all
_PER_STRIDE = 0.02  # dB for each stride of a full step: a smaller slope is lost in the ripple
_KNOTS = (0.0, 0.1, 0.25, 0.45, 0.7, 1.0)  # shares of the radius, between which a square is a chord


@dataclass(frozen=True, eq=False)
class Place:
    numbers: Numbers
    reading: Reading
    growth: Growth | None = None

    @property
    def hard(self) -> Floats:
        return np.append(self.reading.hard, -self.growth.excess / PER_HARD if self.growth else 0.0)

    @property
    def merit(self) -> float:
        worst = [min(float(margins.min()), _AIM) for margins in self.reading.soft.values()]
        misses = sum(min(margin, 0) for margin in worst)
        return min(worst) + _SPREAD * misses + PER_HARD * float(np.minimum(self.hard, 0).sum())

    @property
    def is_met(self) -> bool:
        return self.merit >= GOAL and self.hard.min() >= 0


def _ball(count: int, radius: float) -> tuple[Floats, Floats]:
    """Return the rows and bounds that hold a step, and the squares of its parts, in a ball.

    In a box, every variable would go to its end for the least gain, and add its own error.
    """
    one, rows, bounds = np.eye(count), [], []
    for low, high in pairwise(_KNOTS):
        rows += [np.hstack([sign * (low + high) / radius * one, -one]) for sign in (1, -1)]
        bounds += [low * high] * (2 * count)
    return np.vstack([*rows, np.repeat([0.0, 1.0], count)]), np.array([*bounds, 1.0])


def best_step(place: Place, slopes: Floats, ends: Floats, radius: float) -> tuple[Floats, float]:
    """Return the best step by the `slopes`, within its `ends`, and the merit that it promises.

    The unknowns are the step, its squares, the worst margin, each check's own miss, and each hard
    limit's breach.
    """
    from scipy.linalg import block_diag
    from scipy.optimize import linprog

    soft, hard = place.reading.margins, place.hard
    sizes = [len(margins) for margins in place.reading.soft.values()]
    count, checks, rows = slopes.shape[1], len(sizes), len(soft)
    # A limit that a fixed part sits on is held, and not improved.
    wanted = np.where(hard < 0, _HARD_SLACK, np.minimum(hard, _HARD_SLACK))
    moves = np.vstack([slopes[:rows], slopes])
    others = np.zeros((len(moves), 1 + checks + len(hard)))
    others[:rows, 0] = 1
    others[rows + np.arange(rows), 1 + np.repeat(np.arange(checks), sizes)] = -1
    others[2 * rows :, 1 + checks :] = -np.eye(len(hard))
    ball, within = _ball(count, radius)
    matrix = block_diag(ball, others)
    matrix[len(ball) :, :count] = -moves
    room = np.concatenate([within, soft, soft, hard - wanted])
    demerits = np.array([-1, *[_SPREAD] * checks, *[PER_HARD] * len(hard)])
    costs = [*[0.0] * count, *[_PER_STRIDE * radius] * count, *demerits]
    limits = [*ends, *[(0, None)] * count, (None, _AIM), *[(0, None)] * (checks + len(hard))]
    found = linprog(costs, A_ub=matrix, b_ub=room, bounds=limits).x
    if found is None:
        return np.zeros(count), place.merit
    return np.asarray(found[:count]), -float(demerits @ found[2 * count :])
