"""Coupled inductors as plain edges."""

import numpy as np

from pytwpa._arrays import Floats, Ints
from pytwpa._errors import InputError
from pytwpa._limits import check_memory
from pytwpa.circuit.circuit import Elements
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.graph import components


def inverse_inductance(elements: Elements) -> tuple[Ints, Ints, Floats]:
    """Return (row, column, value) of the inverse inductance matrix, indexed by element."""
    inductors, mutuals = elements.of_kind(Kind.INDUCTOR), elements.of_kind(Kind.MUTUAL)
    if not len(mutuals):
        return inductors, inductors, 1 / elements.values[inductors, 0]
    pairs, coupling = elements.nodes[mutuals], elements.values[mutuals, 0]
    group = components(len(elements.names), pairs)
    members = inductors[np.argsort(group[inductors], kind="stable")]
    size_of = np.bincount(group)[group]
    found = []
    for size in np.unique(size_of[members]):
        sets = members[size_of[members] == size].reshape(-1, size)
        check_memory(
            400.0 * sets.size * size, f"A group of {size} coupled inductors", "Couple fewer."
        )
        which, place = np.zeros((2, len(group)), dtype=int)
        which[sets], place[sets] = np.indices(sets.shape)
        chosen = size_of[pairs[:, 0]] == size
        a, b = pairs[chosen].T
        matrix = np.tile(np.eye(size), (len(sets), 1, 1))
        np.add.at(matrix, (which[a], place[a], place[b]), coupling[chosen])
        np.add.at(matrix, (which[a], place[b], place[a]), coupling[chosen])
        if (smallest := np.linalg.eigvalsh(matrix)[:, 0]).min() < 1e-12:
            name = elements.names[mutuals[chosen][np.argmax(which[a] == smallest.argmin())]]
            raise InputError(
                f"{name} and the couplings beside it store negative energy, which no real "
                "inductors can. Lower the coupling coefficients."
            )
        root = np.sqrt(elements.values[sets, 0])
        inverse = np.linalg.inv(matrix) / (root[:, :, None] * root[:, None, :])
        found.append((np.repeat(sets, size), np.tile(sets, size).ravel(), inverse.ravel()))
    rows, columns, values = (np.concatenate(part) for part in zip(*found, strict=True))
    return rows, columns, values


def inductor_edges(elements: Elements, ends: Ints) -> tuple[Ints, Floats]:
    """Return node pairs and their 1/L, some negative, that store the inductors' energy.

    2(a − b)(c − d) = (a − d)² + (b − c)² − (a − c)² − (b − d)² turns each mutual term into four.
    """
    rows, columns, values = inverse_inductance(elements)
    own, mutual = rows == columns, rows < columns
    (a, b), (c, d), weight = ends[rows[mutual]].T, ends[columns[mutual]].T, values[mutual]
    pairs = [ends[rows[own]], *(np.column_stack(pair) for pair in ((a, d), (b, c), (a, c), (b, d)))]
    return np.vstack(pairs), np.concatenate([values[own], weight, weight, -weight, -weight])
