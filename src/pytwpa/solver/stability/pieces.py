"""The determinant of a chip that is solved in pieces.

With a port of admittance y on both sides of each joint, det A is the product of the pieces' own
determinants and of det(1 − S·S')/det 2y. Here S is what the mixing pieces send back into the
joints, and S' what the surroundings do. See "Chips in pieces" in docs/theory.md.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.solver import backend
from pytwpa.solver.model.pieces import Piece, Pieces
from pytwpa.solver.signal.joining import over_all_modes
from pytwpa.solver.signal.linearised import Linearised

_NODES = (8, 24)  # of the surroundings' series along a panel: tried in turn, in whole vectors
_CHUNK_ENTRIES = 2**20  # of the joints' matrices at once: 16 MB in each array of that size


class Series(NamedTuple):
    """The surroundings along one panel, as `JoinedDeterminant._surroundings` gives them."""

    centre: float  # in ω of the first mode
    radius: float
    coefficients: Complexes  # [term, value]


class JoinedFit(NamedTuple):
    ladders: list[_core.LadderFit | None]
    surroundings: Series | None


class JoinedDeterminant:
    """Stands in for the `_core.Determinant` of the whole chip, and has the same methods."""

    def __init__(
        self, system: Linearised, pieces: Pieces, centre: int, growth_limit: float, threads: int
    ) -> None:
        self._pieces, self._centre, isa = pieces, centre, backend.instruction_set()
        self._mixing = [
            _core.Determinant(
                piece.plan,
                isa,
                system.slopes[piece.mixers],
                system.harmonic_of,
                centre,
                growth_limit,
                threads,
            )
            for piece in pieces.mixing
        ]
        # A linear piece takes one sideband at a time: a negative one, or a positive one.
        no_mixing = np.zeros((0, 1), dtype=complex), np.zeros((1, 1), dtype=np.int32)
        self._linear = [
            [_core.Determinant(piece.plan, isa, *no_mixing, k, growth_limit, 1) for k in (1, 0)]
            for piece in pieces.linear
        ]
        sizes = [len(nport.terminals) ** 2 for nport in system.network.elements.nports]
        self._nport_of_column = np.repeat(np.arange(len(sizes)), sizes)
        self._longest = int(np.argmax([piece.plan.ladder_levels for piece in pieces.mixing]))
        self.ladder_levels = pieces.mixing[self._longest].plan.ladder_levels

    def roughness(self, omega: Floats, rate: Floats, length: int) -> float:
        return self._mixing[self._longest].roughness(omega, rate, length)

    def fit(self, omega: Floats, rate: Floats, length: int, tolerance: float) -> JoinedFit:
        ladders: list[_core.LadderFit | None]
        ladders = [kernel.fit(omega, rate, length, tolerance) for kernel in self._mixing]
        # An N-port's matrices come only with each evaluation, and a measured one is not smooth.
        if any(len(piece.nports) for piece in self._pieces.linear):
            return JoinedFit(ladders, None)
        centre, radius = omega.mean(axis=0), float(omega[1, 0] - omega[0, 0]) / 2
        for count in _NODES:
            nodes = chebyshev.chebpts1(count)
            at = centre + radius * nodes[:, None]
            no_tables = np.zeros((*at.shape, len(self._nport_of_column)), dtype=complex)
            values, defect = self._surroundings(at, np.full(count, rate[0]), no_tables, 1)
            if not np.isfinite(values).all():
                break
            values.imag[:, 0] = np.unwrap(values.imag[:, 0])
            series = np.linalg.solve(chebyshev.chebvander(nodes, count - 1), values)
            if max(abs(series[-2:]).max(), defect.max()) < tolerance:
                return JoinedFit(ladders, Series(centre[0], radius, series))
        return JoinedFit(ladders, None)

    def evaluate(
        self, omega: Floats, rate: Floats, tables: Complexes, fit: JoinedFit | None, threads: int
    ) -> tuple[Complexes, Floats]:
        fit = fit or JoinedFit([None] * len(self._mixing), None)
        chunk = max(_CHUNK_ENTRIES // (self._pieces.joints * omega.shape[1]) ** 2, 1)
        # The caller checks the result, and on ARM NumPy's slogdet raises flags for any matrix.
        with np.errstate(all="ignore"):
            parts = [
                self._joined(omega[some], rate[some], tables[some], fit, threads)
                for some in (slice(start, start + chunk) for start in range(0, len(omega), chunk))
            ]
        logarithm, defect = map(np.concatenate, zip(*parts, strict=True))
        return logarithm, defect

    def _joined(
        self, omega: Floats, rate: Floats, tables: Complexes, fit: JoinedFit, threads: int
    ) -> tuple[Complexes, Floats]:
        (count, modes), pieces = omega.shape, self._pieces
        if (series := fit.surroundings) is None:
            values, defect = self._surroundings(omega, rate, tables, threads)
        else:
            place = (omega[:, 0] - series.centre) / series.radius
            terms = chebyshev.chebvander(place, len(series.coefficients) - 1)
            values, defect = terms @ series.coefficients, np.zeros(count)
        logarithm = values[:, 0]
        inwards = over_all_modes(values[:, 1:].reshape(count, modes, pieces.joints, -1))
        twice_y = np.tile(2 * pieces.conductance[-1] * (rate[:, None] + 1j * omega), pieces.joints)
        outwards = np.zeros_like(inwards)
        for piece, kernel, ladder in zip(pieces.mixing, self._mixing, fit.ladders, strict=True):
            own = self._tables_of(piece, tables)
            own_logarithm, own_defect, flux = kernel.respond(omega, rate, own, ladder, threads)
            logarithm, defect = logarithm + own_logarithm, np.maximum(defect, own_defect)
            rows = pieces.rows_of(piece, modes)
            outwards[:, rows, rows] = flux * twice_y[:, None, rows]
        identity = np.eye(twice_y.shape[1])
        phase, size = np.linalg.slogdet(identity - (outwards - identity) @ (inwards - identity))
        return logarithm + size + 1j * np.angle(phase) - np.log(twice_y).sum(axis=1), defect

    def _tables_of(self, piece: Piece, tables: Complexes) -> Complexes:
        return tables[..., np.isin(self._nport_of_column, piece.nports)]

    def _surroundings(
        self, omega: Floats, rate: Floats, tables: Complexes, threads: int
    ) -> tuple[Complexes, Floats]:
        """Return a row for each s, and its defect: log det, then 1 + S' as [mode, joint, joint]."""
        (count, modes), pieces = omega.shape, self._pieces
        logarithm, defect = np.zeros(count, dtype=complex), np.zeros(count)
        flux = np.zeros((count, modes, *2 * [len(pieces.conductance)]), dtype=complex)
        signs = slice(0, self._centre), slice(self._centre, modes)
        for piece, kernels in zip(pieces.linear, self._linear, strict=True):
            for kernel, some in zip(kernels, signs, strict=True):
                if not (column := omega[:, some].reshape(-1, 1)).size:
                    continue
                own = self._tables_of(piece, tables[:, some])
                own = own.reshape(len(column), 1, own.shape[-1])
                rates = np.repeat(rate, len(column) // count)
                own_logarithm, own_defect, own_flux = kernel.respond(
                    column, rates, own, None, threads
                )
                logarithm += own_logarithm.reshape(count, -1).sum(axis=1)
                defect = np.maximum(defect, own_defect.reshape(count, -1).max(axis=1))
                own_flux = own_flux.reshape(count, -1, *own_flux.shape[1:])
                flux[:, some, piece.ports[:, None], piece.ports] = own_flux
        twice_y = 2 * pieces.conductance[-1] * (rate[:, None] + 1j * omega)
        returned = flux[..., pieces.ports :, pieces.ports :] * twice_y[..., None, None]
        return np.column_stack([logarithm, returned.reshape(count, -1)]), defect
