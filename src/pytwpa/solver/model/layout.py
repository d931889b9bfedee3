"""A circuit, or a piece of one, in the arrays from which the signal's sweep is planned."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.solver.model.cut import numbering


class Block(NamedTuple):
    """An N-port."""

    ends: Ints  # [terminal, (node, node, wave)]
    conductance: Floats  # of each terminal's reference
    is_lossy: bool


@dataclass(frozen=True, eq=False)
class Layout:
    size: int
    edge_nodes: Ints
    edge_values: Floats  # as in `Edges`, then the C'' of any warm two-level systems
    edge_mixer: Ints  # or −1
    tap_nodes: Ints  # as in `Taps`
    tap_values: Floats
    blocks: list[Block]
    two_level_omega: float  # kT/ħ of warm two-level systems, or 0

    @property
    def is_lossy(self) -> bool:
        losses = np.delete(self.edge_values, [0, 2], axis=1)  # all but 1/L and C'
        return bool(losses.any()) or any(block.is_lossy for block in self.blocks)

    @property
    def groups(self) -> list[Ints]:
        """The nodes of each edge, of each tap and of each N-port, as rows of three arrays."""
        ends = [block.ends.ravel() for block in self.blocks]
        padded = np.full((len(ends), max(map(len, ends), default=2)), -1)
        for row, nodes in zip(padded, ends, strict=True):
            row[: len(nodes)] = nodes
        return [self.edge_nodes, self.tap_nodes, padded]

    def only(self, edges: Bools, taps: Bools, blocks: Bools, number: Ints) -> "Layout":
        """Return the marked elements, with these new numbers for the nodes and ground's last.

        The mixers that are kept are numbered anew, in the order of their edges.
        """
        mixes = self.edge_mixer[edges] >= 0
        kept = [self.blocks[index] for index in np.flatnonzero(blocks)]
        return replace(
            self,
            size=int(number.max()) + 1,
            edge_nodes=number[self.edge_nodes[edges]],
            edge_values=self.edge_values[edges],
            edge_mixer=numbering(mixes),
            tap_nodes=number[self.tap_nodes[taps]],
            tap_values=self.tap_values[taps],
            blocks=[block._replace(ends=number[block.ends]) for block in kept],
        )

    def plan(self, port_nodes: Ints, conductance: Floats, first_port: int = 0) -> _core.SignalPlan:
        """Return the plan that sweeps away from the port of this index."""
        return _core.SignalPlan(
            self.size,
            self.edge_nodes,
            self.edge_values,
            self.edge_mixer,
            port_nodes,
            conductance,
            list(self.blocks),
            np.roll(port_nodes, -first_port, axis=0).ravel(),
            (self.tap_nodes, self.tap_values),
            two_level_omega=self.two_level_omega,
        )
