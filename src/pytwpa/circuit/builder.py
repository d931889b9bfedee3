"""Collects elements one at a time, checks how they connect, and freezes them into arrays."""

from collections.abc import Callable, Sequence

import numpy as np

from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.limits import check_limit
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import FIRST_NONLINEAR, GROUND, REFERRING, Kind
from pytwpa.circuit.nports import NPort, TabulatedNetwork, TransmissionLine

Entry = tuple[str, Kind, str, str, Sequence[float]]


class Builder:
    """`where` describes an element for an error message, given its name."""

    def __init__(self, where: Callable[[str], str] = repr) -> None:
        self.where = where
        self.entries: list[Entry] = []
        self.nports: list[
            tuple[str, Sequence[tuple[str, str]], TransmissionLine | TabulatedNetwork]
        ] = []

    def add(self, name: str, kind: Kind, a: str, b: str, values: Sequence[float]) -> None:
        self.entries.append((name, kind, a, b, values))

    def add_nport(
        self,
        name: str,
        terminals: Sequence[tuple[str, str]],
        model: TransmissionLine | TabulatedNetwork,
    ) -> None:
        if len(terminals) != len(model.impedances):
            raise self.error(
                name, f"it has {len(model.impedances)} ports and {len(terminals)} node pairs."
            )
        # One port on a single node is a short, as at the far end of a stub.
        if all(a == b for a, b in terminals):
            raise self.error(name, "each of its ports has both terminals on the same node.")
        self.nports.append((name, terminals, model))

    def error(self, name: str, problem: str) -> InputError:
        return InputError(f"{self.where(name)}: {problem}")

    def finish(self) -> Elements:
        check_limit("elements", len(self.entries))
        if not any(entry[1] == Kind.PORT for entry in self.entries):
            raise InputError(
                'The circuit has no port. Add a row such as ["P1", "in", "0", 1], and its '
                'impedance as ["R1", "in", "0", 50].'
            )
        names, kinds, _, _, values = zip(*self.entries, strict=True)
        index = {"0": GROUND}
        position = dict(zip(names, range(len(names)), strict=True))

        def node(name: str) -> int:
            return index.setdefault(name, len(index) - 1)

        ends = [
            self._targets(name, kind, a, b, position) if kind in REFERRING else (node(a), node(b))
            for name, kind, a, b, _ in self.entries
        ]
        nports = tuple(
            NPort(name, tuple((node(a), node(b)) for a, b in terminals), model)
            for name, terminals, model in self.nports
        )
        counts = np.array([len(row) for row in values], dtype=np.int8)
        padded = np.zeros((len(names), max(int(counts.max()), 3)))
        padded[np.arange(padded.shape[1]) < counts[:, None]] = [x for row in values for x in row]
        elements = Elements(
            names,
            np.array(kinds, dtype=np.int8),
            np.array(ends, dtype=np.int32),
            padded,
            counts,
            tuple(index)[1:],
            nports,
        )
        self._check_ports(elements)
        self._check_connections(elements)
        return elements

    def _targets(
        self, name: str, kind: Kind, a: str, b: str, position: dict[str, int]
    ) -> tuple[int, int]:
        for target in (a, b) if kind == Kind.MUTUAL else (a,):
            if target not in position:
                raise self.error(
                    name, f"no element is named {brief(target)}.{suggestion(target, position)}"
                )
            found = self.entries[position[target]][1]
            if kind == Kind.MUTUAL and found != Kind.INDUCTOR:
                raise self.error(
                    name, f"{target!r} is not a linear inductor, so it cannot be coupled."
                )
            if kind == Kind.FLUX and found < FIRST_NONLINEAR:
                raise self.error(name, f"{target!r} is linear. Name a junction in the loop.")
        if kind == Kind.MUTUAL and a == b:
            raise self.error(name, "it couples an inductor to itself. Name two inductors.")
        return position[a], position[b] if kind == Kind.MUTUAL else GROUND

    def _check_ports(self, elements: Elements) -> None:
        rows = elements.port_rows()
        for earlier, row in zip(rows, rows[1:], strict=False):
            if elements.values[earlier, 0] == elements.values[row, 0]:
                raise self.error(
                    elements.names[row],
                    f"{elements.names[earlier]!r} has the same port number. Give each its own.",
                )

    def _check_connections(self, elements: Elements) -> None:
        rows = elements.of_kind(*(kind for kind in Kind if kind not in REFERRING))
        ends = elements.nodes[rows]
        if (shorted := rows[ends[:, 0] == ends[:, 1]]).size:
            node = elements.node_name(elements.nodes[shorted[0], 0])
            raise self.error(
                elements.names[shorted[0]],
                f"both ends are on node {node!r}. Correct one, or remove it.",
            )
        terminals = [node for nport in elements.nports for pair in nport.terminals for node in pair]
        # A port holds its own resistor, and an N-port may end open, so each counts twice.
        touches = np.concatenate(
            [
                ends[elements.kinds[rows] != Kind.SOURCE].ravel(),
                elements.nodes[elements.port_rows()].ravel(),
                np.array(terminals * 2, dtype=int),
            ]
        )
        degree = np.bincount(touches + 1, minlength=len(elements.node_names) + 1)[1:]
        if (degree < 2).any():
            loose = int(np.argmax(degree < 2))
            raise self.error(
                elements.names[rows[np.argmax((ends == loose).any(axis=1))]],
                f"node {brief(elements.node_names[loose])} is dangling: nothing else connects to "
                "it. "
                'Check its spelling; ground is "0".',
            )


def entries_of(elements: Elements) -> list[Entry]:
    """Return the elements as `Builder.add` takes them."""
    nodes, names = (*elements.node_names, "0"), (*elements.names, "0")
    kinds = list(Kind)
    entries: list[Entry] = []
    for name, kind, (a, b), values, count in zip(
        elements.names,
        elements.kinds.tolist(),
        elements.nodes.tolist(),
        elements.values.tolist(),
        elements.counts.tolist(),
        strict=True,
    ):
        ends = names if kind in REFERRING else nodes
        entries.append((name, kinds[kind], ends[a], ends[b], values[:count]))
    return entries
