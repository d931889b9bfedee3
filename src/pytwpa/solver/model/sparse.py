"""General sparse LU, for circuits that are not narrow and for bad pivots. It is slow and safe."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Array, Ints
from pytwpa.solver.model import graph

T = TypeVar("T")


def block_matrix(
    nodes: int, stamps: Ints, rows: Ints, columns: Ints, values: Array, size: int
) -> Any:
    """Place values[stamp, k] at (rows[k], columns[k]) of the four blocks of each stamp."""
    data, at_row, at_column = [], [], []
    for i in (0, 1):
        for j in (2, 3):
            used = (stamps[:, i] >= 0) & (stamps[:, j] >= 0)
            data.append(values[used].ravel() * (1 if j - i == 2 else -1))
            at_row.append((stamps[used, i, None] * size + rows).ravel())
            at_column.append((stamps[used, j, None] * size + columns).ravel())
    places = np.concatenate(at_row), np.concatenate(at_column)
    return scipy.sparse.csc_array((np.concatenate(data), places), shape=(nodes * size,) * 2)


def dense_blocks(nodes: int, pairs: Ints, blocks: Array) -> Any:
    size = blocks.shape[-1]
    rows, columns = np.indices((size, size)).reshape(2, -1)
    return block_matrix(nodes, np.tile(pairs, 2), rows, columns, blocks.reshape(-1, size**2), size)


def factorise(matrix: Any) -> Any:
    """Return the LU factors, or None for a singular matrix."""
    try:
        return scipy.sparse.linalg.splu(matrix) if np.isfinite(matrix.data).all() else None
    except RuntimeError:
        return None


def swaps(factors: Any) -> int:
    """Return how many exchanges of rows and columns the factors' two permutations make."""
    count = factors.shape[0]
    cycles = (
        graph.components(count, np.column_stack([np.arange(count), order])).max()
        for order in (factors.perm_r, factors.perm_c)
    )
    return int(2 * count - sum(cycles))


def determinant_sign(factors: Any) -> int:
    return -1 if (swaps(factors) + np.count_nonzero(factors.U.diagonal() < 0)) % 2 else 1


def negative_pivots(matrix: Any) -> Ints | None:
    """Return the unknowns of a symmetric matrix whose pivots are negative, or None if one is 0.

    Without pivoting, they are as many as its negative eigenvalues (Sylvester's law of inertia).
    """
    try:
        factors = scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    if (factors.perm_r != factors.perm_c).any():
        return None
    return np.flatnonzero(~(factors.U.diagonal()[factors.perm_c] > 0))


def interruptibly(
    tasks: Sequence[Callable[[], T]], threads: int, done: Callable[[int], object] | None = None
) -> list[T]:
    """Run tasks off the main thread, which SuperLU would otherwise keep from seeing Ctrl-C."""
    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(task) for task in tasks]
        for count, future in enumerate(futures, 1):
            while not wait([future], timeout=0.2).done:
                pass
            if done is not None:
                done(count)
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
