"""Loops with no inductance, such as that of two equal coils in parallel with k = 1.

A current n that circles such a loop makes no flux (L·n = 0) and enters no node, so nothing fixes
it, and nothing feels it. Adding a multiple of n·nᵀ to L sets it to zero, and changes no phase.
"""

from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Floats, Ints
from pytwpa.solver.model import graph, sparse

_ROUNDING = 1e-13  # a singular value this small, in a matrix of entries near 1, is a rounded zero
_SCREEN = 1e-10  # an eigenvalue under this is worth a dense look; the sparse test resolves it well
_LARGEST_DENSE = 500  # columns in one dense decomposition, which then takes a fraction of a second


def pinning_inductance(coupling: Any, values: Floats, across: Any) -> Any:
    """Return what to add to L, or None if every loop has some inductance.

    `coupling` is the matrix of k, `values` are the coils' inductances, and `across` takes node
    phases to those across the coils.
    """
    fluxless = _null_vectors(coupling, coupling)
    if fluxless is None:
        return None
    fluxless = _with_unit_columns(fluxless.multiply(1 / np.sqrt(values)[:, None]))
    into_nodes = scipy.sparse.csc_array(across.T @ fluxless)
    closed = _null_vectors(into_nodes, into_nodes.T @ into_nodes)
    if closed is None:
        return None
    loops = _with_unit_columns(fluxless @ closed)
    typical = loops.multiply(loops).T @ values  # any size serves, and this one costs no digits
    return scipy.sparse.csr_array(loops.multiply(typical) @ loops.T)


def _with_unit_columns(matrix: Any) -> Any:
    return scipy.sparse.csc_array(matrix.multiply(1 / np.sqrt(matrix.multiply(matrix).sum(axis=0))))


def _null_vectors(matrix: Any, square: Any) -> Any:
    """Return columns that `matrix` takes to zero, or None if there are none.

    `square` is positive semidefinite, and takes the same columns to zero.
    """
    count = square.shape[0]
    suspects = sparse.negative_pivots(
        scipy.sparse.csc_array(square - _SCREEN * scipy.sparse.eye_array(count))
    )
    if suspects is None or not len(suspects):
        return None
    group = graph.components(count, np.column_stack(square.nonzero()))[:-1]
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    by_column = scipy.sparse.csc_array(matrix)
    found = [
        _dense_null_vectors(by_column, members[label])
        for label in np.unique(group[suspects])
        if len(members[label]) <= _LARGEST_DENSE
    ]
    vectors = scipy.sparse.hstack([scipy.sparse.csc_array((count, 0)), *found], format="csc")
    return vectors if vectors.shape[1] else None


def _dense_null_vectors(matrix: Any, columns: Ints) -> Any:
    block = matrix[:, columns]
    dense = block[np.unique(block.indices)].toarray()
    dense[abs(dense) < _ROUNDING] = 0
    basis = scipy.linalg.null_space(dense, _ROUNDING) if dense.any() else np.eye(len(columns))
    row, column = np.nonzero(abs(basis) > _ROUNDING)
    shape = matrix.shape[1], basis.shape[1]
    return scipy.sparse.csc_array((basis[row, column], (columns[row], column)), shape)
