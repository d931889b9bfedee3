"""Sums the lumped elements across each pair of nodes.

An "edge" is such a pair, with the values (1/L, G, C', C''): inverse inductance, conductance, and a
capacitance C' − jC''. A "mixer" is an edge that has nonlinear elements across it.
"""

from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.model import graph
from pytwpa.solver.model.inductance import Inductors, as_edges
from pytwpa.solver.model.taps import NO_TAPS, Taps, find_taps


class _Sums(NamedTuple):
    nodes: Ints
    values: Floats
    of_inductor: Ints  # the edge that each inductor joined
    of_law: Ints  # and each nonlinear element
    of_capacitor: Ints

    def is_linear(self) -> Bools:
        return np.asarray(self.values.any(axis=1) & (self.nodes[:, 0] != self.nodes[:, 1]))


class Merged(NamedTuple):
    """The lumped circuit as the signal's sweep takes it."""

    nodes: Ints
    values: Floats
    mixer: Ints  # of each edge, or −1
    of_capacitor: Ints  # as in `Edges`


class Edges:
    """`ends` holds each element's two unknowns, of `size` in all; `nonlinear` lists the laws'."""

    def __init__(
        self, elements: Elements, ends: Ints, size: int, inductors: Inductors, nonlinear: Ints
    ) -> None:
        self._elements, self._ends, self._size, self._nonlinear = elements, ends, size, nonlinear
        is_own = inductors.row == inductors.column
        self.couplings = inductors.stamps(~is_own), inductors.value[~is_own]
        self._inductors = inductors
        sums = self._summed(inductors.stamps(is_own)[:, :2], inductors.value[is_own])
        is_linear = sums.is_linear()
        self.nodes, self.values = sums.nodes[is_linear], sums.values[is_linear]
        # The edge of each capacitor that is not zero.
        self.of_capacitor = np.cumsum(is_linear)[sums.of_capacitor] - 1
        mixers, self.mixer_of = np.unique(sums.of_law, return_inverse=True)
        self.mixer_nodes = sums.nodes[mixers]
        plain = (inductors.value * inductors.is_plain)[is_own]
        self.beside_mixers = np.bincount(sums.of_inductor, plain, len(sums.nodes))[mixers]  # 1/L

    def _summed(self, inductor_pairs: Ints, inverse: Floats) -> _Sums:
        elements = self._elements
        resistors, capacitors = elements.of_kind(Kind.RESISTOR), elements.of_kind(Kind.CAPACITOR)
        others = np.concatenate([resistors, capacitors, self._nonlinear])
        pairs = np.vstack([inductor_pairs, self._ends[others]])
        starts = np.cumsum([0, len(inverse), len(resistors), len(capacitors)])
        values = np.zeros((4, len(pairs)))
        values[0, : starts[1]] = inverse
        values[1, starts[1] : starts[2]] = 1 / elements.values[resistors, 0]
        values[2:, starts[2] : starts[3]] = elements.values[capacitors, :2].T
        nodes, index = graph.merge_pairs(self._size, pairs)
        summed = np.column_stack([np.bincount(index, row, len(nodes)) for row in values])
        of_inductor, _, of_capacitor, of_law = np.split(index, starts[1:])
        return _Sums(nodes, summed.astype(float), of_inductor, of_law, of_capacitor)

    def taps(self, terminals: Ints) -> Taps:
        """Return the pickups that the signal's sweep can condense, given the ports' nodes."""
        if not len(self._inductors.tracked):
            return NO_TAPS
        others = self._elements.of_kind(Kind.RESISTOR, Kind.CAPACITOR)
        rows = np.concatenate([self._inductors.rows, others, self._nonlinear])
        pairs, index = graph.merge_pairs(self._size, self._ends[rows])
        return find_taps(self._inductors, pairs, np.bincount(index)[index] == 1, terminals)

    def with_couplings(self, taps: Taps) -> Merged:
        """Return all but the taps as edges, couplings included."""
        inductors = self._inductors
        is_own, is_left = inductors.row == inductors.column, ~np.isin(inductors.row, taps.replaced)
        own, between = is_left & is_own, is_left & ~is_own
        coupled, weight = as_edges(inductors.stamps(between), inductors.value[between])
        sums = self._summed(
            np.vstack([inductors.stamps(own)[:, :2], taps.nodes[:, 2:], coupled]),
            np.concatenate([inductors.value[own], taps.coil_inverse, weight]),
        )
        mixer = np.full(len(sums.nodes), -1, dtype=np.int32)
        mixer[sums.of_law] = self.mixer_of
        kept = sums.is_linear() | (mixer >= 0)
        of_capacitor = np.cumsum(kept)[sums.of_capacitor] - 1
        return Merged(sums.nodes[kept], sums.values[kept], mixer[kept], of_capacitor)
