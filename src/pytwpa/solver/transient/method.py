"""Gauss–Legendre collocation with four stages: its constants, in the forms that the kernel takes.

Within a step, a quantity is the cubic through its values at the four stages. The method has order
8, is stable at any step, and damps nothing (Hairer, Lubich and Wanner, Geometric Numerical
Integration, section II.1.3). The eigenvectors of its tableau turn the four values into two complex
"modes", in which the time derivative is a multiplication: d/dt → rate·(mode − value at the start).
"""

import numpy as np
from numpy.polynomial.legendre import leggauss

from pytwpa.base.arrays import Array, Complexes, Floats

STAGES = 4


def quadrature(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss's rule on the interval from 0 to 1."""
    nodes, weights = leggauss(count)
    return (nodes + 1) / 2, weights / 2


NODES, WEIGHTS = quadrature(STAGES)
_LAGRANGE = np.linalg.inv(np.vander(NODES, increasing=True))


def basis(share: Floats) -> Floats:
    """Return [..., stage]: each stage's part in the cubic, at these shares of the step."""
    return np.asarray(np.asarray(share)[..., None] ** np.arange(STAGES) @ _LAGRANGE)


def _real_part_of(weights: Complexes) -> Floats:
    """Return the real matrix that takes packed modes to 2·Re(weights @ modes)."""
    return 2 * packed(weights.conj())


def packed(modes: Array) -> Floats:
    """Lay the last axis, of two complex modes, out as (re, im, re, im)."""
    return np.ascontiguousarray(modes, dtype=complex).view(float)


_TABLEAU = NODES[:, None] * np.einsum("q,iqj->ij", WEIGHTS, basis(np.outer(NODES, NODES)))
_values, _vectors = np.linalg.eig(_TABLEAU)
_vectors = _vectors * np.linalg.solve(_vectors, np.ones(STAGES))  # a constant's modes are 1
_kept = np.flatnonzero(_values.imag > 0)  # the other two are their conjugates
_EIGENVALUES = _values[_kept]
_TO_END = (WEIGHTS @ _vectors / _values)[_kept]

TO_STAGES = _real_part_of(_vectors[:, _kept])
TO_MODES = np.linalg.inv(TO_STAGES)


def rates(step: float) -> Complexes:
    """Return σ, the two complex frequencies at which a step sees the circuit."""
    return np.asarray(1 / (step * _EIGENVALUES))


def change_by_end(response: Complexes) -> Floats:
    """Return the rows that take packed modes X to the change of y over the step.

    `response` is [row, mode], and the modes of y, less its value at the start, are response·X.
    """
    return _real_part_of(response * _TO_END)


def to_rates(step: float) -> Floats:
    """Return the matrix that takes the packed modes of a change to its rate at each stage."""
    return np.asarray(np.linalg.solve(_TABLEAU, TO_STAGES) / step)


def to_rate_at(share: float, step: float) -> Floats:
    """Return the row that takes packed modes to the cubic's rate, at this share of the step.

    It needs no value at the start, which matters where no capacitor holds one. It has order 4 in
    the middle of the step, and 3 elsewhere.
    """
    powers = np.arange(1, STAGES)
    return np.asarray(powers * share ** (powers - 1) @ _LAGRANGE[1:] @ TO_STAGES / step)


def delay_matrices(share: float) -> tuple[Floats, Floats]:
    """Return what takes two steps' modes to those of the later step, delayed by this share of it.

    The delayed wave is projected onto the step's cubics, which keeps the order and adds no energy.
    """
    found = []
    for begin, length, shift in ((0.0, share, 1 - share), (share, 1 - share, -share)):
        at = begin + length * NODES
        overlap = basis(at).T * (length * WEIGHTS) @ basis(at + shift)
        found.append(TO_MODES @ (overlap / WEIGHTS[:, None]) @ TO_STAGES)
    return found[0], found[1]


# The spectrum that the predictor expects, fitted to the bundled examples. It is flat up to the
# highest drive, and then falls until the step no longer resolves it. The pump and its harmonics
# stand out of that by these sizes.
_FLAT_TO, _FALL, _HIGHEST_ANGLE = 1.1, 3.0, 4.0
_HARMONICS = {1: 10.0, 3: 0.3, 5: 0.03}
_WITHOUT_CAPACITOR = 0.1  # the weight of nodes that follow a tone exactly, and not the cubic
_NOISE = 1e-5  # it bounds the predictor's gain


def predictor(highest: float, pump: float) -> tuple[Floats, Floats]:
    """Return what takes the stages of the last step, and of the one before, to a guess at the next.

    It is the best linear prediction for drives that turn by these angles in a step.
    """
    edge = _FLAT_TO * highest
    turn = np.append(np.linspace(0, edge, 12), np.geomspace(edge, _HIGHEST_ANGLE, 40))
    size = np.minimum(1, edge / np.maximum(turn, edge)) ** _FALL
    turn = np.append(turn, pump * np.array(list(_HARMONICS)))
    size = np.append(size, list(_HARMONICS.values()))[:, None]
    stepped = np.linalg.inv(np.eye(STAGES) - 1j * turn[:, None, None] * _TABLEAU).sum(axis=2)
    exact = np.exp(1j * np.outer(turn, NODES))
    wanted = np.vstack([size * stepped, _WITHOUT_CAPACITOR * size * exact])
    back = np.exp(-1j * np.tile(turn, 2))[:, None]
    known = np.hstack([wanted * back, wanted * back**2])
    rows = np.vstack([known.real, known.imag, _NOISE * np.eye(2 * STAGES)])
    sides = np.vstack([wanted.real, wanted.imag, np.zeros((2 * STAGES, STAGES))])
    both = np.linalg.lstsq(rows, sides)[0].T
    return both[:, :STAGES], both[:, STAGES:]
