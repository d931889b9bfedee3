"""Changes to a list of elements that leave its behaviour as it is, for programs that need them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from pytwpa.base.errors import InputError
from pytwpa.circuit import two_level
from pytwpa.circuit.builder import Entry
from pytwpa.circuit.kinds import REFERRING, Kind, has_two_levels
from pytwpa.exchange.writers.names import derived
from pytwpa.solver.model import graph

Pair = tuple[str, str]
_TIE = 50.0  # ohm. No current flows in a part's only link to ground, so any value serves


def refuse(name: str, what: str, dialect: str, remedy: str) -> InputError:
    return InputError(f"{name} is {what}, which {dialect} cannot hold. {remedy}")


def without_two_levels(entries: list[Entry], dialect: str) -> list[Entry]:
    """Refuse loss from two-level systems, which no other program has, unless it is zero."""
    plain = []
    for name, kind, a, b, values in entries:
        if has_two_levels(kind, values):
            if values[two_level.TANGENT]:
                remedy = "Set their loss tangent to 0, or export the rows as JSON."
                raise refuse(name, "a capacitor with loss from two-level systems", dialect, remedy)
            values = values[: two_level.TANGENT]
        plain.append((name, kind, a, b, values))
    return plain


def listing(names: Sequence[str]) -> str:
    """Name the first of several elements, and count the rest."""
    first = names[0].partition("\0")[0]
    return first if len(names) == 1 else f"{first} and {len(names) - 1} more"


def pair_of(entry: Entry) -> frozenset[str]:
    return frozenset(entry[2:4])


def branches(entries: Iterable[Entry], *kinds: Kind) -> list[Pair]:
    """Return the nodes of the elements of these kinds, or of all that have nodes."""
    wanted = set(kinds or Kind).difference(REFERRING)
    return [(a, b) for _, kind, a, b, _ in entries if kind in wanted]


def flux_by_element(entries: Iterable[Entry]) -> defaultdict[str, float]:
    """Return each element's external flux, in flux quanta."""
    flux: defaultdict[str, float] = defaultdict(float)
    for _, kind, target, _, values in entries:
        if kind == Kind.FLUX:
            flux[target] += values[0]
    return flux


def connected_parts(nodes: Iterable[Pair], links: Iterable[Pair]) -> dict[str, str]:
    """Map each node to the first node that the links join it to, which is "0" if they reach it."""
    names = list(dict.fromkeys(["0", *(node for pair in nodes for node in pair)]))
    index = {name: k for k, name in enumerate(names)}
    pairs = np.array([(index[a], index[b]) for a, b in links], dtype=int).reshape(-1, 2)
    labels = graph.components(len(names) - 1, pairs).tolist()
    first: dict[int, str] = {}
    return {name: first.setdefault(label, name) for name, label in zip(names, labels, strict=True)}


def with_ground_ties(entries: list[Entry], other_links: Sequence[Pair] = ()) -> list[Entry]:
    """Tie each part that floats, such as a transformer's winding, to ground at one node."""
    links = [*branches(entries), *other_links]
    floating = [
        root for root in dict.fromkeys(connected_parts(links, links).values()) if root != "0"
    ]
    return entries + [
        (derived("Rtie", node), Kind.RESISTOR, node, "0", [_TIE]) for node in floating
    ]


def without_zeros(entries: Iterable[Entry]) -> list[Entry]:
    """Drop the capacitances, fluxes, couplings and dc currents that are zero."""
    return [entry for entry in entries if any(entry[4])]


def with_couplings_summed(entries: list[Entry]) -> list[Entry]:
    """Keep one mutual inductance for each pair of coils."""
    summed: dict[frozenset[str], Entry] = {}
    for entry in entries:
        if entry[1] == Kind.MUTUAL:
            name, kind, a, b, (earlier,) = summed.get(pair_of(entry), (*entry[:4], [0.0]))
            summed[pair_of(entry)] = name, kind, a, b, [earlier + entry[4][0]]
    return [entry for entry in entries if entry[1] != Kind.MUTUAL] + list(summed.values())


def in_series(entry: Entry, count: int, kind: Kind, values: Sequence[float]) -> list[Entry]:
    """Return `count` equal elements in a row between the entry's nodes. The first has its name."""
    name, _, a, b, _ = entry
    nodes = [a, *(derived(name, k) for k in range(1, count)), b]
    return [
        (derived(name, k) if k else name, kind, nodes[k], nodes[k + 1], values)
        for k in range(count)
    ]


def with_chains_unrolled(entries: list[Entry]) -> list[Entry]:
    """Write chains as single junctions, which share the chain's flux and capacitance.

    N capacitors of N·C in series make C, and leave no inner node without capacitance.
    """
    chains = {entry[0]: entry for entry in entries if entry[1] == Kind.CHAIN}
    side_by_side = Counter(map(pair_of, chains.values()))
    across: dict[frozenset[str], complex] = defaultdict(complex)
    kept: list[Entry] = []
    for entry in entries:
        name, kind, target, _, values = entry
        if kind == Kind.CAPACITOR and pair_of(entry) in side_by_side:
            across[pair_of(entry)] += complex(*values)
        elif kind == Kind.FLUX and target in chains:
            count = int(chains[target][4][1])
            for k, junction in enumerate(in_series(chains[target], count, kind, ())):
                kept.append((derived(name, k), kind, junction[0], "0", [values[0] / count]))
        else:
            kept.append(entry)
    unrolled: list[Entry] = []
    for entry in kept:
        if entry[1] != Kind.CHAIN:
            unrolled.append(entry)
            continue
        inductance, count = entry[4][0], int(entry[4][1])
        share = count * across[pair_of(entry)] / side_by_side[pair_of(entry)]
        for junction in in_series(entry, count, Kind.JUNCTION, [inductance]):
            name, _, a, b, _ = junction
            unrolled.append(junction)
            if share:
                unrolled.append(
                    (derived("C", name), Kind.CAPACITOR, a, b, [share.real, share.imag])
                )
    return unrolled


def with_coupled_coils_apart(entries: list[Entry]) -> list[Entry]:
    """Halve the inductors that lie across the same nodes as a coupled one, leaving one whole.

    Each half carries the whole current and takes half the mutual inductance, so its k is k/√2.
    """
    coupled = {name for entry in entries if entry[1] == Kind.MUTUAL for name in entry[2:4]}
    coils = [entry for entry in entries if entry[1] == Kind.INDUCTOR]
    whole = {pair_of(coil): coil[0] for coil in coils if coil[0] in coupled}
    halves = {
        coil[0]: in_series(coil, 2, Kind.INDUCTOR, [coil[4][0] / 2])
        for coil in coils
        if whole.get(pair_of(coil), coil[0]) != coil[0]
    }

    def pieces(name: str) -> list[str]:
        return [half[0] for half in halves[name]] if name in halves else [name]

    result: list[Entry] = []
    for entry in entries:
        name, kind, a, b, values = entry
        if kind != Kind.MUTUAL:
            result += halves.get(name, [entry])
            continue
        pairs = [(first, second) for first in pieces(a) for second in pieces(b)]
        coupling = values[0] / math.sqrt(len(pairs))
        for k, pair in enumerate(pairs):
            result.append((derived(name, k) if k else name, kind, *pair, [coupling]))
    return result
