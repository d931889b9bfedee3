"""The determinant of the conversion matrix A(s), whose zeros are the circuit's natural modes."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.solver import backend
from pytwpa.solver.model import off_axis, sparse
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.conversion import ConversionMatrix
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.stability.contour import USUAL, Care, Path, joined, trace
from pytwpa.solver.stability.pieces import JoinedDeterminant

_GROWTH_LIMIT = 1e3  # of transfer steps between rebases, as in the signal's first try
_WORST_DEFECT = 1e-3  # of an inverse; past it a pivot was so bad that the logarithm is in doubt
_STRETCH = 64  # stages that a fitted stretch should span; fitting and passing then cost alike
# A stretch's last Chebyshev coefficient may be this many seconds times σ. Its true error is ten
# times less, and moves a zero by about that times the gain over the line's delay: under σ/10.
_TOLERANCE_PER_RATE = 1e-10
_NARROWEST = 20e6  # Hz: a narrower panel needs too few samples to repay its fit
_PIECES = 8  # seeds on a line that is not fitted, which only saves the first rounds


class Determinant:
    """Calling it returns log det A(s) up to a constant. s is that of sideband 0."""

    def __init__(self, steady: SteadyState, sidebands: int, threads: int) -> None:
        self.steady, self.sidebands, self.threads = steady, sidebands, threads
        self.system = system = Linearised(steady, Truncation((sidebands,), sidebands), threads)
        self.network, self.offsets = system.network, TWO_PI * system.offsets
        self.sign = np.where(system.offsets < 0, -1.0, 1.0)
        self._kernel: _core.Determinant | JoinedDeterminant | None = None
        self._ladder_levels = 0
        if backend.sparse_forced():
            return
        options = int((self.sign < 0).sum()), _GROWTH_LIMIT, threads
        if pieces := self.network.pieces:
            self._kernel = JoinedDeterminant(system, pieces, *options)
            self._ladder_levels = self._kernel.ladder_levels
        elif (plan := self.network.signal_plan(0)).narrow:
            isa = backend.instruction_set()
            self._kernel = _core.Determinant(plan, isa, system.slopes, system.harmonic_of, *options)
            self._ladder_levels = plan.ladder_levels

    def __call__(self, s: Complexes) -> Complexes:
        if self._kernel is None:
            tasks = [partial(self._by_sparse_lu, point) for point in s]
            return np.array(sparse.interruptibly(tasks, self.threads))
        return self._by_kernel(None, self.threads, s)

    def _by_kernel(self, fit: Any, threads: int, s: Complexes) -> Complexes:
        assert self._kernel is not None
        sidebands = s[:, None] + 1j * self.offsets
        # The kernels work on the transposed circuit, which has the same zeros.
        matrices = off_axis.wave_matrices(self.network, sidebands, self.sign, transposed=True)
        tables = [np.zeros((*sidebands.shape, 0), dtype=complex)]
        tables += [matrix.reshape(*sidebands.shape, -1) for matrix in matrices]
        logarithm, defect = self._kernel.evaluate(
            sidebands.imag, s.real, np.concatenate(tables, axis=-1), fit, threads
        )
        return np.where(defect < _WORST_DEFECT, logarithm, np.nan)

    def matrix(self, s: complex) -> Any:
        """Return A(s) as a sparse matrix over [node, sideband]."""
        values = off_axis.stamp_values(self.network, s + 1j * self.offsets, self.sign)
        return self._conversion.whole(values)

    @cached_property
    def _conversion(self) -> ConversionMatrix:
        return self.system.conversion_matrix(transposed=False)

    def _by_sparse_lu(self, s: complex) -> complex:
        if (factors := sparse.factorise(self.matrix(s))) is None:
            return np.nan
        swaps = 1j * np.pi * sparse.swaps(factors)
        return complex(np.log(factors.U.diagonal()).sum() + swaps)

    def along_line(self, rate: float, low: float, high: float, care: Care) -> Path:
        """Follow the logarithm up the line Re s = rate, between two angular frequencies."""
        shortcuts = backend.solver_choice() == "auto" and self._kernel is not None
        if not shortcuts or self._ladder_levels < 3 * _STRETCH:
            return trace(self, rate + 1j * np.linspace(low, high, _PIECES + 1), care)
        tolerance = _TOLERANCE_PER_RATE * rate * care.mismatch / USUAL.mismatch
        tasks = [
            partial(self._along_panel, rate, np.array(ends), tolerance * is_smooth, care)
            for *ends, is_smooth in self._panels(rate, low, high, tolerance)
        ]
        return joined(sparse.interruptibly(tasks, self.threads))

    def _panels(
        self, rate: float, low: float, high: float, tolerance: float
    ) -> Iterator[tuple[float, float, bool]]:
        """Cut the line into the widest panels over which one probe stretch is smooth."""
        assert self._kernel is not None
        width, narrowest = high - low, TWO_PI * _NARROWEST
        while low < high:
            end = low + width if low + 1.3 * width < high else high
            omega = np.array([[low], [end]]) + self.offsets
            error = self._kernel.roughness(omega, np.full(2, rate), _STRETCH)
            if not error < tolerance and width > narrowest:
                width *= 0.6
                continue
            yield low, end, bool(np.isfinite(error))
            low, width = end, width * (2 if error < tolerance / 100 else 1.2)

    def _along_panel(self, rate: float, ends: Floats, tolerance: float, care: Care) -> Path:
        assert self._kernel is not None
        fit: object = None
        if tolerance:
            omega = ends[:, None] + self.offsets
            fit = self._kernel.fit(omega, np.full(2, rate), _STRETCH, tolerance)
        return trace(partial(self._by_kernel, fit, 1), rate + 1j * ends, care)
