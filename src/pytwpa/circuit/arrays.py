"""A circuit's elements, held as arrays."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.circuit import two_level
from pytwpa.circuit.kinds import GROUND, LAWS, Kind
from pytwpa.circuit.nports import NPort


@dataclass(frozen=True, eq=False)
class Elements:
    """One row per element. `Kind` says what the values mean."""

    names: tuple[str, ...]
    kinds: Ints
    nodes: Ints  # [element, 2]
    values: Floats  # [element, most values], padded with zeros
    counts: Ints  # of each element's values
    node_names: tuple[str, ...]
    nports: tuple[NPort, ...] = ()

    def __post_init__(self) -> None:
        for array in (self.kinds, self.nodes, self.values, self.counts):
            array.setflags(write=False)

    def of_kind(self, *kinds: Kind) -> Ints:
        chosen = np.zeros(len(Kind), dtype=bool)
        chosen[list(kinds)] = True
        return np.flatnonzero(chosen[self.kinds])

    def two_level_rows(self) -> Ints:
        """Return the capacitors that have loss from two-level systems."""
        return np.flatnonzero((self.counts == two_level.COUNT) & (self.kinds == Kind.CAPACITOR))

    def asymmetric_values(self) -> Bools:
        """Mark the laws' values that change sign when their element is turned round."""
        by_kind = np.zeros((len(Kind), self.values.shape[1]), dtype=bool)
        for kind, law in LAWS.items():
            by_kind[kind, law.asymmetric_columns] = True
        return np.asarray(by_kind[self.kinds] & (self.values != 0))

    def values_of(self, index: int) -> list[float]:
        return [float(value) for value in self.values[index, : self.counts[index]]]

    def node_name(self, node: int) -> str:
        return "0" if node == GROUND else self.node_names[node]

    def port_rows(self) -> Ints:
        rows = self.of_kind(Kind.PORT)
        return rows[np.argsort(self.values[rows, 0])]

    def drive_signs(self) -> dict[int, float]:
        """By port number: 1 where drives enter the first node, and −1 where the second."""
        return {int(row[0]): 1 - 2 * float(row[2]) for row in self.values[self.port_rows()]}
