"""A chip's graph with its linear surroundings taken out, for the pump's Newton steps.

What is taken out leaves a stamp between every two joints that it connected. See "Chips in pieces"
in docs/theory.md.
"""

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Bools, Ints
from pytwpa.solver.model import graph
from pytwpa.solver.model.cut import links_of, marked, numbering

# Costs are in eliminations of one node of a ladder, as measured with six harmonics.
_WIDTH_POWER = 2.3  # of a level's cost; under 3, since wider blocks fill the vectors better
_PER_REMOVED_NODE = 2.0  # its share of one sparse factorisation, and of the solves with it
_PER_KEPT_NODE = 0.5  # gathering its right sides, and putting its solutions back
_PER_STEP = 200  # NumPy's own work in a step, whatever the chip's size
_MOST_JOINTS = 32  # more would make a level too wide for the blocks


def factor_cost(plan: _core.PumpPlan) -> float:
    """Estimate a factorisation's work, which is infinite if the plan is too wide for blocks."""
    return float((np.bincount(plan.level) ** _WIDTH_POWER).sum()) if plan.narrow else np.inf


def least_cost(size: int) -> float:
    """Return the least that a chip with so many nodes could cost, once it is condensed."""
    return min(1 + _PER_KEPT_NODE, _PER_REMOVED_NODE) * size + _PER_STEP


class Condensed:
    """`is_removed` marks the linear nodes to take out, and `level` orders all along the chip."""

    def __init__(self, is_removed: Bools, stamps: Ints, nonlinear_nodes: Ints, level: Ints) -> None:
        size, self.is_removed = len(level), is_removed
        is_outer = is_removed[stamps].any(axis=1)
        self.outer, self.inner = np.flatnonzero(is_outer), np.flatnonzero(~is_outer)  # stamps
        self.removed, self.kept = np.flatnonzero(is_removed), np.flatnonzero(~is_removed[:-1])
        joints = np.flatnonzero(marked(size, stamps[is_outer]) & ~is_removed)
        # The outer stamps, over the removed nodes and then the joints.
        number = numbering(is_removed)
        number[joints] = len(self.removed) + np.arange(len(joints))
        self.outer_stamps = number[stamps[is_outer]]
        part = graph.components(len(self.removed) + len(joints), links_of(self.outer_stamps))
        part = part[number[joints]][: _MOST_JOINTS + 1]
        self.pairs = np.nonzero(part[:, None] == part)  # of joints, each of which gets a stamp
        number = numbering(marked(size, self.kept))
        self.joints = number[joints]  # among the kept nodes
        between = np.hstack([graph.grounded(self.joints[side]) for side in self.pairs])
        self.plan = _core.PumpPlan(
            len(self.kept),
            np.vstack([number[stamps[self.inner]], between]),
            np.tile(number[nonlinear_nodes], 2),
            self.joints[np.argsort(level[joints])],
        )

    @property
    def cost(self) -> float:
        if not 0 < len(self.joints) <= _MOST_JOINTS:
            return np.inf
        nodes = _PER_REMOVED_NODE * len(self.removed) + _PER_KEPT_NODE * len(self.kept)
        return factor_cost(self.plan) + nodes + _PER_STEP
