"""Small graph tools on node pairs, in which ground is −1."""

from __future__ import annotations

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Array, Ints


def components(nodes: int, pairs: Ints) -> Ints:
    """Label each node's connected part. Ground's label comes last, so that index −1 finds it.

    Parts are numbered in the order of their lowest nodes. Each round hooks every tree under its
    lowest neighbour, and flattens the trees. SciPy's own routine takes longer to import than a
    plain line takes to solve, and such a line needs nothing else of SciPy.
    """
    root = np.arange(nodes + 1)
    first, second = (pairs % (nodes + 1)).T
    while (is_apart := first != second).any():
        first, second = first[is_apart], second[is_apart]
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while ((above := root[root]) != root).any():
            root = above
        first, second = root[first], root[second]
    return np.asarray((np.cumsum(root == np.arange(nodes + 1), dtype=np.int32) - 1)[root])


def floating_roots(labels: Ints) -> Ints:
    """Return one node of each part that does not reach ground."""
    parts, first = np.unique(labels, return_index=True)
    return np.asarray(first[parts != labels[-1]])


def incidence(nodes: int, pairs: Ints) -> scipy.sparse.csr_array:
    """Return the matrix that takes node values to their differences across each pair."""
    rows, sides = np.nonzero(pairs >= 0)
    return scipy.sparse.csr_array(
        (1.0 - 2 * sides, (rows, pairs[rows, sides])), shape=(len(pairs), nodes)
    )


def across(values: Array, pairs: Ints) -> Array:
    """Return node values' differences across each pair. Nodes are the first axis."""
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]), dtype=values.dtype)])
    return np.asarray(padded.take(pairs[:, 0], axis=0) - padded.take(pairs[:, 1], axis=0))


def laplacian(nodes: int, pairs: Ints, weights: Array) -> scipy.sparse.csc_array:
    matrix = incidence(nodes, pairs)
    return scipy.sparse.csc_array(matrix.T @ matrix.multiply(weights[:, None]))


def grounded(nodes: Ints) -> Ints:
    """Pair each node with ground."""
    return np.column_stack([nodes, np.full(len(nodes), -1)])


def merge_pairs(nodes: int, pairs: Ints) -> tuple[Ints, Ints]:
    """Return the distinct unordered pairs, and each given pair's place among them."""
    high, low = pairs.max(axis=1).astype(np.int64), pairs.min(axis=1)
    keys, index = np.unique(high * (nodes + 1) + low + 1, return_inverse=True)
    return np.column_stack([keys // (nodes + 1), keys % (nodes + 1) - 1]).astype(np.int32), index
