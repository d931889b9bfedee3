"""A finished circuit, held as arrays."""

import html
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa._arrays import Floats, Ints
from pytwpa._errors import InputError
from pytwpa.circuit.kinds import GROUND, Kind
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

    def values_of(self, index: int) -> list[float]:
        return [float(value) for value in self.values[index, : self.counts[index]]]

    def node_name(self, node: int) -> str:
        return "0" if node == GROUND else self.node_names[node]

    def port_rows(self) -> Ints:
        rows = self.of_kind(Kind.PORT)
        return rows[np.argsort(self.values[rows, 0])]


class Circuit:
    """A netlist with numbered ports. It cannot be changed once it is built.

    Build one with `Circuit.from_rows`, `read_netlist`, `ladder`, `join` or `Design.circuit`.
    """

    def __init__(self, _elements: Elements) -> None:
        if not isinstance(_elements, Elements):
            raise InputError("Build a circuit with Circuit.from_rows(rows, parameters).")
        self._elements = _elements

    @classmethod
    def from_rows(
        cls, rows: Iterable[Sequence[Any]], parameters: Mapping[str, Any] | None = None
    ) -> "Circuit":
        """Build from rows of (name, node, node, value). The name's prefix gives the kind."""
        from pytwpa.circuit.rows import read_rows

        return cls(read_rows(rows, parameters))

    def to_rows(self) -> list[list[Any]]:
        """Return rows with plain values, which `from_rows` reads back to the same circuit."""
        from pytwpa.circuit.rows import write_rows

        return write_rows(self._elements)

    @property
    def ports(self) -> dict[int, float]:
        """Each port's impedance in ohms, by port number."""
        values = self._elements.values[self._elements.port_rows()]
        return {int(row[0]): float(row[1]) for row in values}

    def _contents(self) -> dict[str, int]:
        counts = Counter(self._elements.kinds.tolist())
        contents = {"nodes": len(self._elements.node_names)}
        contents |= {kind.name.lower(): counts[kind] for kind in Kind}
        contents["n-port"] = len(self._elements.nports)
        return {name: count for name, count in contents.items() if count}

    def __repr__(self) -> str:
        return f"<Circuit: {', '.join(f'{n} {name}' for name, n in self._contents().items())}>"

    def _repr_html_(self) -> str:
        return html_table("Circuit", self._contents())


def html_table(title: str, entries: Mapping[str, object]) -> str:
    rows = "".join(
        f"<tr><th>{html.escape(key)}</th><td>{html.escape(str(value))}</td></tr>"
        for key, value in entries.items()
    )
    return f"<table><caption>{html.escape(title)}</caption>{rows}</table>"


def elements_of(circuit: object) -> Elements:
    if not isinstance(circuit, Circuit):
        hint = " Call design.circuit()." if hasattr(circuit, "circuit") else ""
        raise InputError(f"A Circuit is needed, not a {type(circuit).__name__}.{hint}")
    return circuit._elements
