"""Small graph tools on node pairs, in which ground is −1."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pytwpa.base.arrays import Array, Ints


def components(nodes: int, pairs: Ints) -> Ints:
    """Label each node's connected part. Ground's label comes last, so that index −1 finds it."""
    ends = pairs % (nodes + 1)
    graph = sparse.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(nodes + 1,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def floating_roots(labels: Ints) -> Ints:
    """Return one node of each part that does not reach ground."""
    parts, first = np.unique(labels, return_index=True)
    return np.asarray(first[parts != labels[-1]])


def incidence(nodes: int, pairs: Ints) -> sparse.csr_array:
    """Return the matrix that takes node values to their differences across each pair."""
    rows, sides = np.nonzero(pairs >= 0)
    return sparse.csr_array(
        (1.0 - 2 * sides, (rows, pairs[rows, sides])), shape=(len(pairs), nodes)
    )


def across(values: Array, pairs: Ints) -> Array:
    """Return node values' differences across each pair. Nodes are the first axis."""
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]), dtype=values.dtype)])
    return np.asarray(padded.take(pairs[:, 0], axis=0) - padded.take(pairs[:, 1], axis=0))


def laplacian(nodes: int, pairs: Ints, weights: Array) -> sparse.csc_array:
    matrix = incidence(nodes, pairs)
    return sparse.csc_array(matrix.T @ matrix.multiply(weights[:, None]))


def grounded(nodes: Ints) -> Ints:
    """Pair each node with ground."""
    return np.column_stack([nodes, np.full(len(nodes), -1)])


def merge_pairs(nodes: int, pairs: Ints) -> tuple[Ints, Ints]:
    """Return the distinct unordered pairs, and each given pair's place among them."""
    high, low = pairs.max(axis=1).astype(np.int64), pairs.min(axis=1)
    keys, index = np.unique(high * (nodes + 1) + low + 1, return_inverse=True)
    return np.column_stack([keys // (nodes + 1), keys % (nodes + 1) - 1]).astype(np.int32), index
