"""Chips as they come out of fabrication: a circuit with its values scattered."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.builder import Builder, entries_of
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.kinds import JOSEPHSON, LAWS, Kind
from pytwpa.design.schema import Spread, Yield
from pytwpa.solver.model.network import Network, network_of

GROUPS: dict[str, Collection[Kind]] = {
    "inductance": (Kind.INDUCTOR,),
    "capacitance": (Kind.CAPACITOR,),
    "nonlinear": LAWS.keys(),
    "resistance": (Kind.RESISTOR,),
}
_OPEN, _SHORT = 1.0, 1e-15  # henry: what a broken junction becomes


def depth_of(circuit: Circuit) -> Ints:
    """Return each element's distance from the first port, counted in nonlinear cells from 1.

    A branch off the line lies deeper than its cell. Spreads are correlated over this distance.
    """
    network = network_of(circuit)
    return _cells_passed(network, np.append(network.pump_plan.level, -1))


def cell_of(circuit: Circuit) -> Ints:
    """Return each element's cell, in which a branch off the line counts where it is attached."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    network = network_of(circuit)
    level = np.append(network.pump_plan.level, -1)
    on_line = np.unique(network.mixer_nodes[network.mixer_nodes >= 0])
    if len(on_line):
        pairs = network.ends[(network.ends >= 0).all(axis=1)].astype(np.int32)
        joined = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(network.size,) * 2)
        *_, nearest = dijkstra(
            joined, directed=False, indices=on_line, return_predecessors=True, min_only=True
        )
        reached = np.flatnonzero(nearest >= 0)
        level[reached] = level[nearest[reached]]
    return _cells_passed(network, level)


def _cells_passed(network: Network, level: Ints) -> Ints:
    """Count the nonlinear cells before each element. `level` is by node, with ground's last."""
    if not len(network.mixer_nodes):
        return np.asarray(np.maximum(level[network.ends].max(axis=1), 1))
    entrances = np.sort(level[network.line_order[1]])
    return np.asarray(np.maximum(np.searchsorted(entrances, level[network.ends].max(axis=1)), 1))


def scaled(circuit: Circuit, factors: Floats) -> Circuit:
    """Multiply each element's first value. A capacitor keeps its loss tangent."""
    elements = elements_of(circuit)
    values = elements.values.copy()
    values[:, 0] *= factors
    values[:, 1] *= np.where(elements.kinds == Kind.CAPACITOR, factors, 1)
    return Circuit(replace(elements, values=values))


def correlated(noise: Floats, length: float) -> Floats:
    """Filter white noise to unit variance and correlation exp(−distance/length), as AR(1)."""
    from scipy.signal import lfilter

    memory = np.exp(-1 / length)
    fresh = np.sqrt(1 - memory**2)
    return np.asarray(
        lfilter([fresh], [1, -memory], np.concatenate([noise[:1] / fresh, noise[1:]]))
    )


def chip(circuit: Circuit, table: Yield, index: int) -> Circuit:
    """Each draw has its own stream, so it depends on nothing but the seed and the index."""
    elements = elements_of(circuit)
    logs = np.zeros(len(elements.names))
    for group, (name, kinds) in enumerate(GROUPS.items()):
        spread: Spread = getattr(table, name)
        rows, random = elements.of_kind(*kinds), np.random.default_rng([table.seed, index, group])
        logs[rows] = (
            spread.chip * random.standard_normal()
            + spread.element * random.standard_normal(len(rows))
        )
        if spread.correlated:
            cell = depth_of(circuit)
            logs[rows] += (
                spread.correlated
                * correlated(random.standard_normal(cell.max() + 1), spread.length)[cell[rows]]
            )
    varied = scaled(circuit, np.exp(logs))
    junctions = elements.of_kind(*JOSEPHSON)
    draw = np.random.default_rng([table.seed, index, len(GROUPS)]).random(len(junctions))
    broken = dict.fromkeys(junctions[draw < table.open_junctions].tolist(), _OPEN)
    broken |= dict.fromkeys(junctions[draw > 1 - table.shorted_junctions].tolist(), _SHORT)
    return Circuit(_with_broken(elements_of(varied), broken)) if broken else varied


def _with_broken(elements: Elements, broken: dict[int, float]) -> Elements:
    """Make broken junctions linear inductors, L_open_… or L_short_…. Their capacitance stays."""
    builder, names = Builder(), {elements.names[row] for row in broken}
    for row, (name, kind, a, b, values) in enumerate(entries_of(elements)):
        if row in broken:
            builder.add(
                f"L_{'open' if broken[row] == _OPEN else 'short'}_{name}",
                Kind.INDUCTOR,
                a,
                b,
                [broken[row]],
            )
        elif kind != Kind.FLUX or a not in names:
            builder.add(name, kind, a, b, values)
    for nport in elements.nports:
        builder.add_nport(
            nport.name,
            [(elements.node_name(a), elements.node_name(b)) for a, b in nport.terminals],
            nport.model,
        )
    return builder.finish()
