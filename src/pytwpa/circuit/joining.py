"""Circuits joined port to port."""

from pytwpa.base.errors import InputError, brief
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.builder import Builder, entries_of
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.nports import TabulatedNetwork, TransmissionLine

PortOf = tuple[int, int]


class Merged(dict[str, str]):
    """Nodes that wires have made one. Ground keeps its name."""

    def root(self, node: str) -> str:
        while node in self:
            node = self[node]
        return node

    def merge(self, a: str, b: str) -> None:
        kept, merged = sorted(map(self.root, (a, b)), key=lambda node: node != "0")
        if kept != merged:
            self[merged] = kept


def join(
    *circuits: Circuit,
    connect: list[tuple[PortOf, PortOf]] | None = None,
    ports: list[PortOf] | None = None,
) -> Circuit:
    """Wire circuits together. The ports that remain are renumbered from 1, in order.

    By default each circuit's last port meets the next one's first. `connect` lists the wires
    instead, as ((circuit, port), (circuit, port)) with circuits counted from 0. `ports` lists
    those that remain in another order. Names gain a suffix: "C_3" of the second circuit becomes
    "C_3_b".
    """
    parts = [elements_of(circuit) for circuit in circuits]
    if connect is None:
        connect = [
            ((k, max(circuits[k].ports)), (k + 1, min(circuits[k + 1].ports)))
            for k in range(len(circuits) - 1)
        ]
    ends = {
        (k, int(part.values[row, 0])): [_renamed(part.node_name(n), k) for n in part.nodes[row]]
        for k, part in enumerate(parts)
        for row in part.port_rows()
    }
    same = Merged()
    root = same.root
    for wire in connect:
        try:
            first, second = (ends.pop((k, port)) for k, port in wire)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"Cannot make the connection {brief(wire)}. Write ((circuit, port), (circuit, "
                f"port)), using each port once. Still free: {sorted(ends)}."
            ) from None
        for pair in zip(first, second, strict=True):
            same.merge(*pair)

    builder = Builder()
    if ports is not None and sorted(ports) != sorted(ends):
        raise InputError(f"ports must list each of the remaining ports once: {sorted(ends)}.")
    numbers = {port: number for number, port in enumerate(ports or sorted(ends), 1)}
    for k, part in enumerate(parts):
        for name, kind, a, b, values in entries_of(part):
            if kind == Kind.PORT:
                if (k, int(values[0])) not in numbers:
                    continue
                values = (numbers[k, int(values[0])], *values[1:])
            builder.add(_renamed(name, k), kind, root(_renamed(a, k)), root(_renamed(b, k)), values)
        for nport in part.nports:
            nodes = [
                [root(_renamed(part.node_name(n), k)) for n in pair] for pair in nport.terminals
            ]
            builder.add_nport(_renamed(nport.name, k), [(a, b) for a, b in nodes], nport.model)
    return Circuit(builder.finish())


def _renamed(name: str, index: int) -> str:
    return name if name == "0" else f"{name}_{chr(ord('a') + index % 26)}{index // 26 or ''}"


def nport_elements(
    name: str, model: TransmissionLine | TabulatedNetwork, impedances: list[float]
) -> Elements:
    """Return a circuit that holds one N-port, with a port at each of its terminals."""
    builder = Builder()
    for number, impedance in enumerate(impedances, 1):
        builder.add(f"P{number}", Kind.PORT, str(number), "0", (number, impedance))
    builder.add_nport(name, [(str(n + 1), "0") for n in range(len(impedances))], model)
    return builder.finish()
