"""The continuum with periodic L(x) and C(x), in spatial harmonics (Malnou, section II B).

This is the plane-wave expansion. L and C are the inductance and capacitance per length, of period
d. As matrices they couple the harmonics n, and K is diagonal with the wavenumbers k + n.

k and ω are in units of 2π/d, so the unloaded line has ω = |k| and gaps open at k = n/2.
Coefficients map n > 0 to c_n of C(x) = C0·(1 + Σ c_n·e^{−2πjnx/d} + c.c.).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.errors import InputError, SynthesisError
from pytwpa.base.limits import check_limit, check_memory

Coefficients = Mapping[int, complex] | None
_FURTHEST = 1e4  # in k or ω, past any order that fits: such a value was given in other units
_BYTES_PER_ENTRY = 64.0  # of a matrix at one k: four complex copies
_BYTES_PER_POINT = 16.0  # of a determinant: its sign and its logarithm


def _toeplitz(coefficients: Coefficients, order: int, name: str) -> Complexes:
    size = 2 * order + 1
    lower = np.zeros((size, size), dtype=complex)
    for n, value in (coefficients or {}).items():
        lower += np.eye(size, k=-checks.whole(n, f"a harmonic of {name}", 1)) * value
    matrix = np.eye(size) + lower + lower.conj().T
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise SynthesisError(
            f"These coefficients make the {name} negative somewhere. Keep each below 0.5."
        )
    return np.asarray(matrix if matrix.imag.any() else matrix.real)


def _pencil(
    k: Floats, capacitance: Coefficients, inductance: Coefficients, order: int
) -> tuple[Complexes, Complexes]:
    """Return W·K·L⁻¹·K·Wᴴ at each k, whose eigenvalues are ω², and W with W·C·Wᴴ = 1."""
    check_limit("modes", 2 * checks.whole(order, "order", 1) + 1)
    check_memory(
        _BYTES_PER_ENTRY * len(k) * (2 * order + 1) ** 2,
        "This sweep",
        "Use fewer points in k, or a lower order.",
    )
    whiten = np.linalg.inv(np.linalg.cholesky(_toeplitz(capacitance, order, "capacitance")))
    stiffness = np.linalg.inv(_toeplitz(inductance, order, "inductance"))
    # K = k + n, so the matrix is quadratic in k.
    shifted = whiten * np.arange(-order, order + 1)
    cross = whiten @ stiffness @ shifted.conj().T
    terms = (
        whiten @ stiffness @ whiten.conj().T,
        cross + cross.conj().T,
        shifted @ stiffness @ shifted.conj().T,
    )
    at = k[:, None, None]
    return (terms[0] * at + terms[1]) * at + terms[2], whiten


def _axis(values: Any, name: str) -> Floats:
    axis = np.array(values, dtype=float, ndmin=1)
    if axis.ndim != 1 or not (abs(axis) < _FURTHEST).all():
        raise InputError(f"{name} must be a flat list of numbers in units of 2π/d.")
    return axis


def eigenfrequencies(
    k: Floats, capacitance: Coefficients, inductance: Coefficients, order: int
) -> Floats:
    squares = np.linalg.eigvalsh(_pencil(k, capacitance, inductance, order)[0])
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def determinant(
    k: Any,
    omega: Any,
    *,
    capacitance: Coefficients = None,
    inductance: Coefficients = None,
    order: int = 10,
) -> tuple[Floats, Floats]:
    """Return the sign and the logarithm of |det(ω²C − K·L⁻¹·K)|, each as [k, ω].

    Harmonics run from −order to order. The paper's det(ω²LC − K²) holds only for constant L.
    """
    from pytwpa.dispersion import kernels  # defers numba

    k, omega = _axis(k, "k"), _axis(omega, "omega")
    check_memory(_BYTES_PER_POINT * len(k) * len(omega), "This sweep", "Use fewer points.")
    pencil, whiten = _pencil(k, capacitance, inductance, order)
    sign, log = kernels.log_product(np.linalg.eigvalsh(pencil), omega**2)
    log -= 2 * np.log(abs(np.diag(whiten))).sum()
    return sign, log


@dataclass(frozen=True, eq=False)
class BandDiagram:
    """The frequencies that a modulated line passes at each wavenumber.

    Apart from `k`, the arrays are indexed [k, branch], with the branches in order of frequency.

    Attributes:
        k: the wavenumbers that were asked for, in units of the modulation's.
        omega: each branch's frequency, in units such that an unmodulated line has ω = |k|.
        harmonic: the space harmonic n that holds most of the voltage.
        direction: +1 for a forward wave, in which k + n > 0, and −1 for a backward one.
    """

    k: Floats
    omega: Floats
    harmonic: Ints
    direction: Ints


def band_diagram(
    k: Any, *, capacitance: Coefficients = None, inductance: Coefficients = None, order: int = 10
) -> BandDiagram:
    """Return the determinant's roots. Only branches well below ω = order are converged."""
    k = _axis(k, "k")
    pencil, whiten = _pencil(k, capacitance, inductance, order)
    squares, vectors = np.linalg.eigh(pencil)
    harmonic = abs(whiten.conj().T @ vectors).argmax(axis=1) - order
    return BandDiagram(
        k, np.sqrt(np.maximum(squares, 0)), harmonic, np.where(k[:, None] + harmonic < 0, -1, 1)
    )
