"""The step's two matrices, factored once and written out as lists of multiply-and-adds.

A substitution along a line is one long chain, in which each operation waits for the last. So the
line is cut into stretches, each is eliminated from both of its ends, and the chains are interleaved
for the processor to overlap. A cut couples to every node of its stretch, but a step reaches only so
far: those entries decay along the line, and are dropped once they are near rounding.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.circuit.kinds import GROUND
from pytwpa.solver.transient.equations import Equations
from pytwpa.solver.transient.method import packed

_STRETCHES = 3  # six chains hide the latency of a multiply-and-add that goes through memory
_SHORTEST_STRETCH = 100  # levels; in a shorter one the cuts add more work than they hide
_NEGLIGIBLE = 1e-12  # of a cut's multipliers
_WORST_RESIDUAL = 1e-7  # of a trial solve, relative to the terms of each row
_NO_PIVOTING = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


@dataclass(frozen=True, eq=False)
class Factors:
    """The rows of ForwardStep and BackwardStep in src/cpp/plan/transient_plan.hpp."""

    coefficients: Floats
    forward: Ints  # target, base, entering, leaving, source
    forward_by: Ints
    backward: Ints  # target, source
    backward_by: Ints  # own, by


def factorise(equations: Equations, matrices: list[Any]) -> Factors | None:
    """Return None if a matrix is singular.

    No pivoting is needed, since a passive circuit's admittance is positive where Re s > 0.
    """
    order, cuts = _elimination_order(equations, matrices[0])
    lower, upper, pivots = [], [], []
    for matrix in matrices:
        ordered = scipy.sparse.csc_array(matrix[order][:, order])
        try:
            factors = scipy.sparse.linalg.splu(ordered, "NATURAL", **_NO_PIVOTING)
        except RuntimeError:
            return None
        if (factors.perm_r != factors.perm_c).any() or not _solves(factors, ordered):
            return None
        unknown = order[np.argsort(factors.perm_c)]
        inverse = 1 / factors.U.diagonal()
        lower.append(_renumbered(scipy.sparse.tril(factors.L, -1), unknown))
        upper.append(
            _renumbered(
                scipy.sparse.diags_array(inverse) @ scipy.sparse.triu(factors.U, 1), unknown
            )
        )
        pivots.append(inverse[np.argsort(unknown)])
    rank, nodes = np.argsort(unknown), equations.network.nonlinear_nodes
    forward, forward_by = _forward(*_scheduled(lower, rank, cuts), nodes, equations.size)
    backward, backward_by = _backward(*_scheduled(upper, -rank, cuts), np.column_stack(pivots))
    coefficients, index = distinct_rows(packed(np.vstack([forward_by, backward_by.reshape(-1, 2)])))
    by_forward, by_backward = np.split(index, [len(forward)])
    return Factors(coefficients, forward, by_forward, backward, by_backward.reshape(-1, 2))


def _padded(pairs: Ints, values: Complexes, needed: Ints) -> tuple[Ints, Complexes]:
    """Begin with operations whose source is ground, until each unknown has as many as it needs."""
    size = len(needed)
    lacking = np.maximum(needed - np.bincount(pairs[:, 0], minlength=size), 0)
    targets = np.repeat(np.arange(size), lacking)
    padding = np.column_stack([targets, np.full(len(targets), size)])
    return np.vstack([padding, pairs]), np.vstack([np.zeros((len(targets), 2)), values])


def _forward(pairs: Ints, values: Complexes, nodes: Ints, size: int) -> tuple[Ints, Complexes]:
    """Let each operation also take one element's current that enters, and one's that leaves."""
    meeting = [np.bincount(side[side != GROUND], minlength=size) for side in nodes.T]
    pairs, values = _padded(pairs, values, np.maximum(np.maximum(*meeting), 1))
    target, source = pairs.T
    by_target = np.argsort(target, kind="stable")
    first = np.searchsorted(target[by_target], np.arange(size))
    base = target.copy()
    base[by_target[first]] += size + 1
    leaving, entering = currents = np.full((2, len(pairs)), size)
    for side, column in zip(nodes.T, currents, strict=True):
        elements = np.argsort(side, kind="stable")[np.count_nonzero(side == GROUND) :]
        node = side[elements]
        turn = np.arange(len(node)) - np.searchsorted(node, node)
        column[by_target[first[node] + turn]] = 2 * (size + 1) + elements
    return np.column_stack([target, base, entering, leaving, source]), values


def _backward(pairs: Ints, values: Complexes, pivots: Complexes) -> tuple[Ints, Complexes]:
    """Let each unknown's first operation also divide it by its pivot."""
    pairs, values = _padded(pairs, values, np.ones(len(pivots), dtype=int))
    own = np.ones_like(values)
    own[np.unique(pairs[:, 0], return_index=True)[1]] = pivots
    return pairs, np.stack([own, values], axis=1)


def distinct_rows(values: Floats) -> tuple[Floats, Ints]:
    """Return the distinct rows in the order of first use, and each row's place among them.

    A periodic line has few, which then stay in the processor's cache.
    """
    rows = np.ascontiguousarray(values).view(np.dtype((np.void, 8 * values.shape[1]))).ravel()
    _, first, index = np.unique(rows, return_index=True, return_inverse=True)
    return values[np.sort(first)], np.argsort(np.argsort(first))[index]


def _elimination_order(equations: Equations, matrix: Any) -> tuple[Ints, Ints]:
    """Return the order of the N-ports' inner unknowns, the stretches and the cuts, and the cuts."""
    network = equations.network
    level, count = network.pump_plan.level, network.size
    levels = level.max(initial=0) + 1
    stretches = (
        max(min(_STRETCHES, levels // _SHORTEST_STRETCH), 1) if network.pump_plan.narrow else 1
    )
    bounds = np.linspace(-1, levels, stretches + 1).round()
    is_cut = np.isin(level, bounds)
    rest, cuts = np.flatnonzero(~is_cut), np.flatnonzero(is_cut)
    links = _pattern(equations, matrix)
    pattern = links[rest][:, rest]

    # SuperLU orders by minimum degree only as part of factoring, so it gets a harmless matrix.
    harmless = scipy.sparse.csc_array(pattern + scipy.sparse.eye_array(len(rest)) * (2.0 * count))
    general = scipy.sparse.linalg.splu(harmless, "MMD_AT_PLUS_A", **_NO_PIVOTING)
    order = np.argsort(general.perm_c)
    if network.pump_plan.narrow:
        # Along a line it is usually cheaper to work inwards, after the nodes that dangle.
        depth = abs(level[rest, None] - bounds).min(axis=1)
        neighbours = pattern.sum(axis=1) - pattern.diagonal()
        inwards = np.lexsort([neighbours, depth * (neighbours > 1)])
        along = scipy.sparse.linalg.splu(harmless[inwards][:, inwards], "NATURAL", **_NO_PIVOTING)
        if along.L.count_nonzero() <= general.L.count_nonzero():
            order = inwards
    rank = _currents_last(
        np.argsort(np.append(rest[order], cuts)), links, network.inductors.unknowns
    )
    inner = np.arange(count, equations.size)
    return np.append(inner, np.argsort(rank, kind="stable")), np.flatnonzero(rank >= len(rest))


def _currents_last(rank: Ints, links: Any, currents: Ints) -> Floats:
    """Move each coil's current behind its nodes. At k = 1 the currents alone are singular."""
    entries, later = scipy.sparse.coo_array(links), rank.astype(float)
    to_node = np.isin(entries.row, currents) & ~np.isin(entries.col, currents)
    np.maximum.at(later, entries.row[to_node], rank[entries.col[to_node]] + 0.5)
    return later


def _pattern(equations: Equations, matrix: Any) -> Any:
    """Return which of the network's unknowns are linked, once the inner ones are eliminated."""
    count = equations.network.size
    links = abs(matrix[:count, :count])
    if equations.joined:
        members = np.concatenate(equations.joined)
        group = np.repeat(np.arange(len(equations.joined)), list(map(len, equations.joined)))
        shape = count, len(equations.joined)
        member_of = scipy.sparse.csr_array((np.ones(len(group)), (members, group)), shape)
        links = links + member_of @ member_of.T
    return ((links + links.T) != 0).astype(float)


def _solves(factors: Any, matrix: Any) -> bool:
    trial = np.random.default_rng(0).uniform(0.5, 1, matrix.shape[0])
    right_side = matrix @ trial
    solution = factors.solve(right_side)
    residual = abs(matrix @ solution - right_side)
    return bool((residual <= _WORST_RESIDUAL * (abs(matrix) @ trial)).all())


def _renumbered(triangle: Any, unknown: Ints) -> Any:
    entries = scipy.sparse.coo_array(triangle)
    return scipy.sparse.csr_array(
        (-entries.data, (unknown[entries.row], unknown[entries.col])), entries.shape
    )


def _scheduled(triangles: list[Any], rank: Ints, cuts: Ints) -> tuple[Ints, Complexes]:
    """Return the operations, each as early as its source allows, and their two coefficients."""
    either = scipy.sparse.coo_array(abs(triangles[0]) + abs(triangles[1]))
    at_cut = np.isin(either.row, cuts) | np.isin(either.col, cuts)
    kept = either.data > _NEGLIGIBLE * at_cut
    pairs = np.column_stack([either.row, either.col])[kept]
    if not len(pairs):
        return pairs, np.zeros((0, 2), dtype=complex)
    pairs = pairs[np.argsort(rank[pairs[:, 1]], kind="stable")]
    ready = [0] * len(rank)
    for target, source in pairs.tolist():
        ready[target] = max(ready[target], ready[source] + 1)
    pairs = pairs[np.argsort(np.array(ready)[pairs[:, 1]], kind="stable")]
    return pairs, np.column_stack([triangle[pairs[:, 0], pairs[:, 1]] for triangle in triangles])
