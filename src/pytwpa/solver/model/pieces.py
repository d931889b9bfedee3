"""A chip's pieces as the signal sweeps them, each with a plan of its own.

A mixing piece and the surroundings each get a port at every joint between them, from the node to
ground. See "Chips in pieces" in docs/theory.md.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.solver.model import graph
from pytwpa.solver.model.cut import OUTSIDE, Cut, links_of, marked, numbering
from pytwpa.solver.model.layout import Layout

# Costs are in transfer steps of a ladder.
_NODAL_STEP = 7  # products in eliminating one node, against the one of a transfer step
_ALL_COLUMNS = 2  # a piece answers every sideband at every joint, which may double its columns
_ONE_MODE = 0.04  # a linear piece has no mixing: at five sidebands that is 5/5³ of the work
_PER_PIECE = 100  # calling the kernel once more, and handling what it returns
_JOINING = 5  # times the cube of the number of joints, for NumPy's dense algebra


class Series(NamedTuple):
    """A linear piece's response over a band of frequencies."""

    values: Complexes  # at the Chebyshev nodes
    series: Complexes
    tail: float  # the size of its last coefficients, or NaN if a node was singular
    rounding: float  # of the values


@dataclass(frozen=True, eq=False)
class Piece:
    plan: _core.SignalPlan
    ports: Ints  # each of the plan's, counted along the chip's own ports and then the joints
    mixers: Ints  # the network's index of each of the plan's mixers; none if it is linear
    nports: Ints  # the network's index of each of the plan's N-ports
    is_lossy: bool
    cost: float
    fits: dict[object, Series] = field(default_factory=dict)  # of a linear piece, by band


@dataclass(frozen=True, eq=False)
class Pieces:
    mixing: list[Piece]
    linear: list[Piece]
    ports: int  # how many the chip itself has
    conductance: Floats  # of the chip's ports, then of the joints' ports

    @property
    def joints(self) -> int:
        return len(self.conductance) - self.ports

    def rows_of(self, piece: Piece, modes: int) -> slice:
        """Return a mixing piece's part of a vector over [joint, mode]."""
        first = int(piece.ports[0]) - self.ports
        return slice(first * modes, (first + len(piece.ports)) * modes)

    @property
    def cost(self) -> float:
        if not all(piece.plan.narrow for piece in self.mixing):
            return np.inf
        mixing = sum(_ALL_COLUMNS * piece.cost + _PER_PIECE for piece in self.mixing)
        linear = sum(_ONE_MODE * piece.cost + _PER_PIECE for piece in self.linear)
        return mixing + linear + _JOINING * self.joints**3


def sweep_cost(plan: _core.SignalPlan, layout: Layout, port_nodes: Ints) -> float:
    """Estimate a sweep's work. The levels that are no ladder cost the cube of their width."""
    links = np.vstack([links_of(group) for group in (*layout.groups, port_nodes)])
    no_mixers = np.zeros((0, 4), dtype=int)
    level = _core.PumpPlan(layout.size, np.tile(links, 2), no_mixers, port_nodes.ravel()).level
    nodal = plan.levels - plan.ladder_levels
    widest = np.sort(np.bincount(level))[::-1][:nodal]
    return plan.ladder_levels + _NODAL_STEP * float((widest.astype(float) ** 3).sum())


def cut_layout(layout: Layout, cut: Cut, port_nodes: Ints, conductance: Floats) -> Pieces:
    """Cut a circuit, given the chip's own ports."""
    groups = layout.groups
    owners = [cut.piece_of(groups[0], layout.edge_mixer >= 0), *map(cut.piece_of, groups[1:])]
    all_ports, mixing = port_nodes, []
    for index in np.unique(owners[0][layout.edge_mixer >= 0]):
        own = [group[owner == index] for group, owner in zip(groups, owners, strict=True)]
        joints = cut.joints(own)
        if len(joints):  # or else no port can tell that the piece is there
            mixing.append((index, len(all_ports) + np.arange(len(joints))))
            all_ports = np.vstack([all_ports, graph.grounded(joints)])
    conductance = np.append(conductance, np.full(len(all_ports) - len(port_nodes), conductance[0]))

    def made(labels: list[Ints], label: int, ports: Ints) -> Piece:
        edges, taps, blocks = marks = [each == label for each in labels]
        nodes = [group[mark] for group, mark in zip(groups, marks, strict=True)]
        number = numbering(marked(layout.size, *nodes, all_ports[ports]))
        own, ends = layout.only(edges, taps, blocks, number), number[all_ports[ports]]
        plan, mixers = own.plan(ends, conductance[ports]), layout.edge_mixer[edges]
        cost = sweep_cost(plan, own, ends)
        return Piece(plan, ports, mixers[mixers >= 0], np.flatnonzero(blocks), own.is_lossy, cost)

    *part_of, part_of_port = _linear_parts(layout.size, groups, owners, all_ports)
    return Pieces(
        [made(owners, index, ports) for index, ports in mixing],
        [made(part_of, k, np.flatnonzero(part_of_port == k)) for k in np.unique(part_of_port)],
        len(port_nodes),
        conductance,
    )


def _linear_parts(size: int, groups: list[Ints], owners: list[Ints], ports: Ints) -> list[Ints]:
    """Label each group's elements, and the ports, by their connected part of the surroundings."""
    groups = [*groups, ports]
    marks = [*(owner == OUTSIDE for owner in owners), np.ones(len(ports), dtype=bool)]
    links = [links_of(group[mark]) for group, mark in zip(groups, marks, strict=True)]
    part = graph.components(size, np.vstack(links))
    return [
        np.where(mark, part[group.max(axis=1)], -1)
        for group, mark in zip(groups, marks, strict=True)
    ]
