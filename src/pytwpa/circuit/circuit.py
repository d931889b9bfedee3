"""A finished circuit."""

import html
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pytwpa.base.errors import InputError, warn
from pytwpa.circuit import orientation
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.rows import read_rows, write_rows


class Circuit:
    """A netlist with numbered ports. It cannot be changed once it is built.

    Build one with `Circuit.from_rows`, `read_netlist`, `ladder`, `join` or `Design.circuit`.
    """

    def __init__(self, _elements: Elements) -> None:
        if not isinstance(_elements, Elements):
            raise InputError("Build a circuit with Circuit.from_rows(rows, parameters).")
        self._elements = _elements
        self._doubt: orientation.Doubt | None = None
        self._read_as = "spice"

    @classmethod
    def from_rows(
        cls,
        rows: Iterable[Sequence[Any]],
        parameters: Mapping[str, Any] | None = None,
        *,
        convention: str | None = None,
    ) -> "Circuit":
        """Build from rows of (name, node, node, value). The name's prefix gives the kind.

        convention: which way coupled coils, odd Taylor terms and drives point. With "spice" it is
            from a row's first node to its second, and with "josephsoncircuits" it goes by the
            nodes' rank. Left out, it is "spice", with a warning if that changes the answer.
        """
        convention = orientation.read_convention(convention)
        elements = read_rows(rows, parameters)
        if convention == orientation.JOSEPHSONCIRCUITS:
            circuit = cls(orientation.from_josephsoncircuits(elements))
            circuit._read_as = convention
            return circuit
        circuit = cls(elements)
        circuit._doubt = None if convention else orientation.doubt_of(elements)
        if circuit._doubt is not None and (note := circuit._doubt.about_circuit()):
            warn(note)
        return circuit

    def to_rows(self, *, convention: str = "spice") -> list[list[Any]]:
        """Return rows with plain values, which `from_rows` reads back with the same convention."""
        if orientation.read_convention(convention) == orientation.JOSEPHSONCIRCUITS:
            return write_rows(orientation.to_josephsoncircuits(self._elements))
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


def convention_of(circuit: Circuit) -> str:
    """Return the convention that its rows were read with. It is held in SPICE's, regardless."""
    return circuit._read_as


def doubt_of(circuit: Circuit) -> orientation.Doubt | None:
    """Return what its rows left open, if they were read with no convention."""
    return circuit._doubt
