"""GMRES, which makes up for what a preconditioner leaves out.

See "Rough factors" in docs/theory.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Floats


class Improved(NamedTuple):
    x: Floats
    error: float  # the preconditioned residual, relative to the guess
    iterations: int


def gmres(apply: Callable[[Floats], Floats], guess: Floats, aim: float, most: int) -> Improved:
    """Solve apply(x) = guess, where `apply` is near the identity.

    SciPy's version would keep its basis in double precision and wake BLAS's threads. A few digits
    are all that a Newton step needs, and the basis is most of the memory.
    """
    scale = float(np.sqrt(np.einsum("ij,ij", guess, guess)))
    if not 0 < scale < np.inf:
        return Improved(guess, 0.0, 0)
    basis = np.empty((most + 1, guess.size), dtype=np.float32)
    basis[0] = guess.ravel() / scale
    hessenberg, target = np.zeros((most + 1, most)), np.eye(most + 1)[0]
    for count in range(1, most + 1):
        new = basis[count]
        new[:] = apply(basis[count - 1].reshape(guess.shape).astype(float)).ravel()
        overlaps = np.einsum("ki,i->k", basis[:count], new)
        new -= np.einsum("ki,k->i", basis[:count], overlaps)
        rest = float(np.sqrt(np.einsum("i,i", new, new)))
        if not np.isfinite(rest):
            return Improved(guess, np.inf, count)
        hessenberg[:count, count - 1], hessenberg[count, count - 1] = overlaps, rest
        system, side = hessenberg[: count + 1, :count], target[: count + 1]
        weights = np.linalg.lstsq(system, side, rcond=None)[0]
        error = float(np.linalg.norm(system @ weights - side))
        if error <= aim or rest == 0:
            break
        new /= rest
    if count == 1:  # the guess itself has more digits than its copy in the basis
        return Improved(weights[0] * guess, error, count)
    x = np.einsum("ki,k->i", basis[:count], weights.astype(np.float32))
    del basis, new
    return Improved(np.multiply(scale, x.reshape(guess.shape), dtype=float), error, count)
