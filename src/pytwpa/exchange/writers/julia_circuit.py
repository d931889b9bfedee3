"""A circuit and its biases, recast so that JosephsonCircuits.jl accepts them and means the same."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import splu

from pytwpa.base.errors import warn
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.builder import Builder, Entry, entries_of
from pytwpa.circuit.kinds import LAWS, REFERRING, Kind
from pytwpa.circuit.laws.series import reciprocal_series
from pytwpa.circuit.laws.taylor import taylor_slope
from pytwpa.exchange.writers import rewrites
from pytwpa.exchange.writers.names import Names, derived
from pytwpa.exchange.writers.rewrites import branches, connected_parts, listing, pair_of, refuse
from pytwpa.solver.model import graph

PROGRAM = "JosephsonCircuits.jl"
_REFUSED = {
    Kind.FLUX: ("an external flux", 'Use law = "taylor", or a mutual inductor and a Bias.'),
    Kind.SOURCE: ("a built-in dc current", 'Use law = "taylor", or Bias currents.'),
}
_TAYLOR_TERMS = 4  # that the fork reads, after L0
_DC_PATH = 1e-3  # henry. It changes S by 1e-6 across 50 Ω at 4 GHz
_NEGLIGIBLE = 1e-9  # of the largest of its kind: what rounding leaves of a zero


def recast(elements: Elements) -> list[Entry]:
    """Return elements that it has, with no two on a branch where it allows one."""
    entries = rewrites.without_two_levels(rewrites.without_zeros(entries_of(elements)), PROGRAM)
    for name, kind, _, _, values in entries:
        refusal = LAWS[kind].refusal("julia", values) if kind in LAWS else _REFUSED.get(kind)
        if refusal is not None:
            what, remedy = refusal
            raise refuse(name, what, PROGRAM, remedy)
    for nport in elements.nports:
        what = "a transmission line or a measured block"
        raise refuse(nport.name, what, PROGRAM, "Export the line alone.")
    entries = _with_parallel_laws_merged(rewrites.with_chains_unrolled(entries))
    entries = rewrites.with_couplings_summed(entries)
    _warn_of_limits(entries)
    return rewrites.with_ground_ties(rewrites.with_coupled_coils_apart(entries))


def _with_parallel_laws_merged(entries: list[Entry]) -> list[Entry]:
    groups = defaultdict(list)
    for entry in entries:
        if entry[1] in (Kind.JUNCTION, Kind.TAYLOR):
            groups[pair_of(entry)].append(entry)
    merged = {group[0][0]: _merged(group) for group in groups.values()}
    dropped = {entry[0] for group in groups.values() for entry in group[1:]}
    return [merged.get(entry[0], entry) for entry in entries if entry[0] not in dropped]


def _merged(group: Sequence[Entry]) -> Entry:
    """Add the currents of elements across the same nodes, by adding their series of 1/L."""
    name, kind, a, b, _ = group[0]
    if len(group) == 1:
        return group[0]
    slope = np.zeros(max(len(entry[4]) for entry in group))
    for other, other_kind, start, _, values in group:
        if other_kind != kind:
            what = f"in parallel with {listing([name])}, and has another kind of law"
            remedy = "Put a small inductor in series with one, or give both Taylor laws."
            raise refuse(listing([other]), what, PROGRAM, remedy)
        turned = (1 if start == a else -1) ** np.arange(len(values))
        slope[: len(values)] += turned * taylor_slope(np.array(values, dtype=float))
    series = reciprocal_series(slope)
    return name, kind, a, b, [float(series[0]), *(series[1:] / series[0]).tolist()]


def _warn_of_limits(entries: list[Entry]) -> None:
    laws = [entry for entry in entries if entry[1] == Kind.TAYLOR]
    if cut := [name for name, _, _, _, values in laws if _has_high_terms(tuple(values))]:
        warn(
            f"The fork of {PROGRAM} that has Taylor laws reads four coefficients, and will ignore "
            f"the rest of {listing(cut)}. Set order = 4 to simulate the same law in both."
        )
    perfect = [entry[0] for entry in entries if entry[1] == Kind.MUTUAL and abs(entry[4][0]) >= 1]
    if laws and perfect:
        warn(
            f"The fork of {PROGRAM} that has Taylor laws inverts the inductance matrix, which the "
            f"perfect coupling of {listing(perfect)} makes singular. Use a coupling of 0.999999."
        )


def _has_high_terms(values: Sequence[float]) -> bool:
    if len(values) <= 1 + _TAYLOR_TERMS:
        return False
    return bool(taylor_slope(np.array(values, dtype=float))[1 + _TAYLOR_TERMS :].any())


def _islands(entries: list[Entry]) -> dict[str, str]:
    """Map each node to its superconductor, named by one of its nodes."""
    inductive = branches(entries, Kind.INDUCTOR, Kind.JUNCTION, Kind.TAYLOR)
    return connected_parts(branches(entries), inductive)


def net_biases(entries: list[Entry], biases: dict[int, float]) -> dict[int, float]:
    """Return the dc current that each port feeds the circuit, once its resistor has had its share.

    There a resistor carries no dc, so the sources must do what the resistors do here. Currents
    enter a port's first node.
    """
    if not any(biases.values()):
        return {}
    island = _islands(entries)
    resistors = [entry for entry in entries if entry[1] in (Kind.PORT, Kind.RESISTOR)]
    links = [(island[a], island[b]) for a, b in branches(resistors)]
    # One island of each resistive network is the zero of its potential.
    zero = connected_parts(links, links)
    free = [name for name in zero if zero[name] != name]
    index = dict.fromkeys(zero, -1) | {name: k for k, name in enumerate(free)}
    pairs = np.array([(index[a], index[b]) for a, b in links])
    conductance, given = np.zeros((2, len(resistors)))
    for k, (_, kind, _, _, values) in enumerate(resistors):
        if kind == Kind.PORT:
            conductance[k], given[k] = 1 / values[1], biases.get(int(values[0]), 0.0)
        else:
            conductance[k] = 1 / values[0]
    net = given.copy()
    if free:
        factors = splu(graph.laplacian(len(free), pairs, conductance))
        incidence = graph.incidence(len(free), pairs)
        net -= conductance * (incidence @ factors.solve(incidence.T @ given))
    net[abs(net) < _NEGLIGIBLE * abs(given).max()] = 0
    found = {}
    for (name, kind, _, _, (number, *_)), current in zip(resistors, net.tolist(), strict=True):
        if current and kind == Kind.RESISTOR:
            remedy = "Bias the circuit through inductors, or make that resistor a port."
            raise refuse(name, "a resistor that carries the bias", PROGRAM, remedy)
        if current:
            found[int(number)] = current
    return found


def with_dc_paths(entries: list[Entry], biased_ports: Sequence[int]) -> list[Entry]:
    """Tie superconductors that float to ground, each by one large inductor that carries no dc.

    The fork needs that for all of them. Version 0.5 needs it only where biases enter and leave.
    """
    island = _islands(entries)
    if any(entry[1] == Kind.TAYLOR for entry in entries):
        nodes = list(island)
    else:
        ports = [e for e in entries if e[1] == Kind.PORT and e[4][0] in biased_ports]
        nodes = [node for pair in branches(ports) for node in pair]
    floating = [root for root in dict.fromkeys(island[node] for node in nodes) if root != "0"]
    return entries + [(derived("Ldc", n), Kind.INDUCTOR, n, "0", [_DC_PATH]) for n in floating]


def renamed_elements(entries: list[Entry]) -> Elements:
    """Give plain names. It ranks nodes wrongly if one sorts before "0", as "+in" does."""
    label, node, builder = Names().element, Names().node, Builder()
    for name, kind, a, b, values in entries:
        end = label if kind in REFERRING else node
        # A chain's name starts with NL, and its junctions' must start with Lj.
        is_from_chain = kind == Kind.JUNCTION and not name.startswith("Lj")
        written = label(derived("Lj", name) if is_from_chain else name)
        builder.add(written, kind, end(a), end(b), values)
    return builder.finish()
