"""Pickup coils in the form that the signal's sweep can condense.

Two coupled coils are exactly the larger, L_c, and the smaller's leakage L_p·(1 − k²) in series
with an ideal transformer of ratio M/L_c: a "tap". Where the pickup is in series with one other
branch, the sweep adds the leakage to that branch's impedance. Its huge 1/L then never appears, and
neither do the currents that would otherwise be unknowns, so the blocks are several times smaller.
"""

from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.solver.model.inductance import Inductors

_LEAST_LEAKAGE = 1e-30  # henry: stands for none at all, at k = 1


class Taps(NamedTuple):
    nodes: Ints  # [tap, (the pickup's two, the coil's two)]
    values: Floats  # [tap, (1/leakage, ratio)]
    coil_inverse: Floats  # 1/L_c
    replaced: Ints  # the windings of `Inductors` that these stand for


NO_TAPS = Taps(np.zeros((0, 4), dtype=np.int32), np.zeros((0, 2)), np.zeros(0), np.zeros(0, int))


def find_taps(inductors: Inductors, pairs: Ints, is_alone: Bools, terminals: Ints) -> Taps:
    """`pairs` are the nodes of all edges, and `terminals` those of ports and N-ports.

    `is_alone` marks the coils that have nothing in parallel.
    """
    coils, size = len(inductors.rows), int(max(pairs.max(initial=0), terminals.max())) + 2
    is_single = np.bincount(inductors.pairs.ravel(), minlength=coils) == 1
    chosen = is_single[inductors.pairs].all(axis=1) & (inductors.coupling != 0)
    chosen &= np.isin(inductors.pairs[:, 0], inductors.tracked)
    by_size = np.argsort(inductors.values[inductors.pairs], axis=1)
    pickup, coil = np.take_along_axis(inductors.pairs, by_size, axis=1)[chosen].T
    # A node is inner if it has the pickup and one other edge, which is not itself coupled.
    ends = inductors.ends[:coils]
    couplings = np.bincount(ends[inductors.is_coupled].ravel() % size, minlength=size)
    is_inner = (np.bincount(pairs.ravel() % size, minlength=size) == 2) & (couplings == 1)
    is_inner[[*terminals.ravel(), -1]] = False
    # One branch cannot take a tap at each end.
    partner = np.full(size, -1)
    partner[ends[inductors.is_coupled]] = ends[inductors.is_coupled][:, ::-1]
    is_between = is_inner[pairs].all(axis=1) & (partner[pairs[:, 0]] != pairs[:, 1])
    is_inner[pairs[is_between]] = False
    kept = is_inner[ends[pickup]].any(axis=1) & is_alone[pickup]
    pickup, coil, k = pickup[kept], coil[kept], inductors.coupling[chosen][kept]
    own, other = inductors.values[pickup], inductors.values[coil]
    leakage = np.maximum(own * (1 - k) * (1 + k), _LEAST_LEAKAGE)
    is_replaced = np.isin(np.concatenate([np.arange(coils), inductors.tracked]), [pickup, coil])
    return Taps(
        np.hstack([ends[pickup], ends[coil]]),
        np.column_stack([1 / leakage, k * np.sqrt(own / other)]),
        1 / other,
        np.flatnonzero(is_replaced),
    )
