"""Which way a branch points, where SPICE and JosephsonCircuits.jl disagree.

In SPICE a branch's phase is that of its first node less that of its second, and every circuit
is held so. JosephsonCircuits.jl ignores the order in the row: the phase is that of the higher
node less that of the lower, with ground lowest. That sets the sign of a mutual inductance, of odd
Taylor terms, and of the drives of a port. It does not set the sign of a port's waves in S.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pytwpa.base.arrays import Bools, Ints
from pytwpa.base.errors import InputError, brief
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import REFERRING, Kind

SPICE, JOSEPHSONCIRCUITS = CONVENTIONS = ("spice", "josephsoncircuits")
_REMEDY = (
    'Say which is meant, with convention="spice" or "josephsoncircuits" (--convention on the '
    "command line)."
)
_FIXED = -1  # stands for all whose sign cannot be changed, such as a flux or a dc current


def read_convention(word: object) -> str | None:
    """Return the convention in its own spelling, or None if none is given."""
    if word is None:
        return None
    if isinstance(word, str) and (found := word.strip().lower().removesuffix(".jl")) in CONVENTIONS:
        return found
    raise InputError(f'convention must be "spice" or "josephsoncircuits", not {brief(word)}.')


def has_numbered_nodes(elements: Elements) -> bool:
    """Return whether nodes rank by number (`sorting=:number`), and not by name (`:name`)."""
    return all(re.fullmatch(r"[-+]?[0-9]{1,18}", name) for name in elements.node_names)


def _as_people_count(name: str) -> list[Any]:
    """A sort key by which "n9" comes before "n10"."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _written_upwards(elements: Elements, name_order: Callable[[str], Any] = str) -> Bools:
    """Mark the branches whose direction matters, and whose row names the lower node first."""
    matters = elements.kinds == Kind.PORT
    matters[elements.nodes[elements.of_kind(Kind.MUTUAL)].ravel()] = True
    matters |= _has_odd_terms(elements)
    key: Callable[[str], Any] = int if has_numbered_nodes(elements) else name_order
    ends = elements.nodes[matters]
    ranked = sorted(set(ends[ends >= 0].tolist()), key=lambda node: key(elements.node_names[node]))
    rank = np.full(len(elements.node_names) + 1, -1)
    rank[ranked] = np.arange(len(ranked))
    upwards = np.zeros(len(matters), dtype=bool)
    upwards[matters] = rank[ends[:, 0]] < rank[ends[:, 1]]
    return upwards


def _has_odd_terms(elements: Elements) -> Bools:
    return np.asarray(elements.asymmetric_values().any(axis=1))


def _with_drives_reversed(elements: Elements, ports: Bools) -> Elements:
    values, counts = elements.values.copy(), elements.counts.copy()
    values[ports, 2] = 1 - values[ports, 2]
    counts[ports] = 2 + values[ports, 2]
    return replace(elements, values=values, counts=counts)


def from_josephsoncircuits(elements: Elements) -> Elements:
    """Return the circuit that these rows mean there. Branches are turned, and keep their values."""
    upwards, is_port = _written_upwards(elements), elements.kinds == Kind.PORT
    nodes = np.where((upwards & ~is_port)[:, None], elements.nodes[:, ::-1], elements.nodes)
    return _with_drives_reversed(replace(elements, nodes=nodes), upwards & is_port)


def to_josephsoncircuits(elements: Elements) -> Elements:
    """Return elements whose rows mean this circuit there. Values change sign, and nodes stay.

    A port that comes out reversed needs its drives negated there.
    """
    upwards = _written_upwards(elements)
    values = elements.values.copy()
    values[upwards[:, None] & elements.asymmetric_values()] *= -1
    mutuals, fluxes = elements.of_kind(Kind.MUTUAL), elements.of_kind(Kind.FLUX)
    values[mutuals[np.logical_xor(*upwards[elements.nodes[mutuals]].T)], 0] *= -1
    values[fluxes[upwards[elements.nodes[fluxes, 0]]], 0] *= -1
    changed = replace(elements, values=values + 0.0)  # adding zero clears the sign of −0
    return _with_drives_reversed(changed, upwards & (elements.kinds == Kind.PORT))


@dataclass
class Signs:
    """Ties between unknown signs, as a union–find forest with a parity on each link."""

    links: dict[int, tuple[int, bool]] = field(default_factory=dict)

    def root(self, item: int) -> tuple[int, bool]:
        """Return the item that this one follows, and whether its sign is the opposite."""
        start, opposite = item, False
        while item in self.links:
            item, flips = self.links[item]
            opposite ^= flips
        if start != item:
            self.links[start] = item, opposite
        return item, opposite

    def tie(self, a: int, b: int, opposite: bool) -> bool:
        """Tie two signs, and return False if that contradicts an earlier tie."""
        (first, flips_first), (second, flips_second) = self.root(a), self.root(b)
        differ = opposite ^ flips_first ^ flips_second
        if first != second:
            self.links[max(first, second)] = min(first, second), differ
        return first != second or not differ


@dataclass(frozen=True)
class Doubt:
    """What is left open by rows that were read with no convention.

    Negating every phase in one biconnected block of a circuit changes no gain. The two readings
    agree if some choice of such signs takes one to the other, drives included.
    """

    culprit: str | None  # an element that makes them differ, whatever the drives
    ports: dict[int, tuple[int, bool]]  # by number: the sign that its drives follow, as `root`

    def about_circuit(self) -> str | None:
        return None if self.culprit is None else _warning(f"the direction of {self.culprit}")

    def about_drives(
        self, tones: Sequence[Sequence[int]], basis: Ints, biased: Sequence[int]
    ) -> str | None:
        """Each tone lists its ports, and its row of `basis` gives it in independent frequencies.

        A shift in time changes no gain. Half a period of an independent frequency negates the
        tones that hold it an odd number of times: f, but neither 2f nor a bias.
        """
        if self.culprit is not None:
            return None
        for shift in itertools.product((0, 1), repeat=basis.shape[1]):
            negated = (basis @ np.array(shift, dtype=int) % 2).astype(bool).tolist()
            number = self._port_at_odds([(biased, False), *zip(tones, negated, strict=True)])
            if number is None:
                return None
        return _warning(f"the direction of the drive at port {number}")

    def _port_at_odds(self, drives: Iterable[tuple[Sequence[int], bool]]) -> int | None:
        """Return a port at which the two readings differ, with the marked drives negated."""
        signs = Signs()
        for numbers, is_negated in drives:
            for number in numbers:
                follows, opposite = self.ports[number]
                if not signs.tie(follows, _FIXED, opposite ^ is_negated):
                    return number
        return None


def _warning(subject: str) -> str:
    return (
        f"The answer depends on {subject}. It is taken as in SPICE, from each row's first node to "
        f"its second; JosephsonCircuits.jl goes by the nodes' rank, and differs here. {_REMEDY}"
    )


def doubt_of(elements: Elements) -> Doubt | None:
    """Compare the two readings. That "n10" sorts under "n9" is never meant, and is ignored."""
    if not _written_upwards(elements).any():
        return None
    upwards = _written_upwards(elements, _as_people_count).tolist()
    block, signs, culprit = _blocks(elements).tolist(), Signs(), None
    ties = [
        (row, block[a], block[b], upwards[a] != upwards[b])
        for row in elements.of_kind(Kind.MUTUAL).tolist()
        for a, b in [elements.nodes[row].tolist()]
        if elements.values[row, 0]
    ]
    fixed = np.flatnonzero(_has_odd_terms(elements)).tolist()
    ties += [(row, block[row], _FIXED, upwards[row]) for row in fixed]
    for row in elements.of_kind(Kind.FLUX, Kind.SOURCE).tolist():
        owner = int(elements.nodes[row, 0]) if elements.kinds[row] == Kind.FLUX else row
        if elements.values[row, 0]:
            ties.insert(0, (row, block[owner], _FIXED, upwards[owner]))
    for row, *tie in ties:
        if not signs.tie(*tie):
            culprit = culprit or elements.names[row]
    ports = {}
    for row in elements.port_rows().tolist():
        follows, opposite = signs.root(block[row])
        ports[int(elements.values[row, 0])] = follows, opposite ^ upwards[row]
    return Doubt(culprit, ports)


def _blocks(elements: Elements) -> Ints:
    """Label each element's biconnected block (Hopcroft and Tarjan, Comm. ACM 16, 372, 1973)."""
    count = len(elements.node_names) + 1
    rows = elements.of_kind(*(kind for kind in Kind if kind not in REFERRING))
    pairs = (elements.nodes[rows] % count).tolist()
    for nport in elements.nports:  # a ring through its terminals keeps them in one block
        ring = list(dict.fromkeys(node % count for pair in nport.terminals for node in pair))
        pairs += zip(ring, [*ring[1:], ring[0]], strict=True)
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for a, b in pairs:
        neighbours[a].append(b)
        neighbours[b].append(a)
    order, parent, depth = _depth_first(neighbours)
    # `lowest` is the least depth that one edge reaches from a node or its descendants.
    lowest = [min((depth[other] for other in near), default=0) for near in neighbours]
    for node in reversed(order):
        lowest[parent[node]] = min(lowest[parent[node]], lowest[node])
    above = list(range(count))  # the block of the edge from each node to its parent
    for node in order:
        if lowest[node] < depth[parent[node]]:
            above[node] = above[parent[node]]
    block = np.zeros(len(elements.names), dtype=int)
    block[rows] = [above[a if depth[a] > depth[b] else b] for a, b in pairs[: len(rows)]]
    return block


def _depth_first(neighbours: list[list[int]]) -> tuple[list[int], list[int], list[int]]:
    """Return the nodes in the order of a depth-first search, with their parents and depths."""
    order, parent, depth = [], list(range(len(neighbours))), [-1] * len(neighbours)
    waiting = [(node, node) for node in range(len(neighbours))]
    while waiting:
        node, source = waiting.pop()
        if depth[node] < 0:
            parent[node], depth[node] = source, depth[source] + 1
            order.append(node)
            waiting += [(other, node) for other in neighbours[node] if depth[other] < 0]
    return order, parent, depth
