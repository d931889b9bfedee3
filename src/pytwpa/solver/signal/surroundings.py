"""The response of a chip's linear surroundings, which is one small matrix at each frequency.

Sidebands do not mix there, so every sideband of every signal is just one more frequency for the
lanes. A long piece is smooth in frequency: it is fitted by Chebyshev series, a band at a time,
and the fits are kept for every later pump. See "Chips in pieces" in docs/theory.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.pieces import Piece, Pieces, Series

_GROWTH_LIMIT = 1e3  # of transfer steps between rebases; with one mode, growth swamps nothing
_FITTED_FROM = 500  # in `Piece.cost`; a shorter piece is swept as quickly as a series is summed
_LEAST_NODES = 16  # of a fit; they fill every build's lanes
_USUAL_NODES = 64  # so many are spent on any band, in the hope that more pumps will follow
_NODES_PER_VALUE = 2  # and so many for each value that is wanted now
_MOST_NODES = 256  # enough for 400 radians of delay in a band; the rest is swept directly
_TAIL = 3  # last coefficients that estimate a fit's error; a function may lack every other one
_TOLERANCE = 1e-12  # in S; about the rounding of a direct sweep through a few hundred nodes
_LOWEST_OCTAVE = 31  # from 2³¹ Hz; under that a sweep's own rounding may pass the tolerance
# Bands are octaves up to this one, and then as wide as it, 17 GHz. A fit's nodes grow with its
# width, and a far sideband would use only a sliver of a higher octave.
_WIDEST_OCTAVE = 34


class LinearResponse(NamedTuple):
    flux: Complexes  # [f, mode, driven port, port], over the chip's ports and then the joints
    loss: Complexes | None  # the Hermitian form of the dissipation, over the same driven ports
    rounding: Floats  # [f]


def nport_tables(network: Network, piece: Piece, frequency: Floats) -> Complexes:
    """Return the transposed matrices of a piece's N-ports, as `SignalPlan.scatter` takes them."""
    tables = [np.zeros((*frequency.shape, 0), dtype=complex)]
    if len(piece.nports):
        matrices = network.wave_matrices(frequency, transposed=True)
        tables += [matrices[index].reshape(*frequency.shape, -1) for index in piece.nports]
    return np.concatenate(tables, axis=-1)


@dataclass(frozen=True, eq=False)
class Surroundings:
    network: Network
    pieces: Pieces
    may_fit: bool
    threads: int

    def response(self, frequency: Floats, with_losses: bool) -> LinearResponse:
        """Return the response at these signed frequencies, [f, mode]."""
        positive, size = abs(frequency).ravel(), len(self.pieces.conductance)
        with_losses = with_losses and any(piece.is_lossy for piece in self.pieces.linear)
        both = np.zeros((len(positive), 1 + with_losses, size, size), dtype=complex)
        rounding = np.zeros(len(positive))
        for piece in self.pieces.linear:
            values, errors = self._values(piece, positive, with_losses)
            kept = min(values.shape[1], both.shape[1])
            both[:, :kept, piece.ports[:, None], piece.ports] = values[:, :kept]
            rounding = np.maximum(rounding, errors)
        root = np.sqrt(TWO_PI * positive[:, None, None] * self.pieces.conductance)
        both /= root[..., :, None] * root[..., None, :]
        both.imag *= np.sign(frequency).reshape(-1, 1, 1, 1)
        both = both.reshape(*frequency.shape, -1, size, size)
        loss = both[:, :, 1] if with_losses else None
        return LinearResponse(both[:, :, 0], loss, rounding.reshape(frequency.shape).max(axis=1))

    def _values(self, piece: Piece, frequency: Floats, losses: bool) -> tuple[Complexes, Floats]:
        """Return what `_swept` does, from fits wherever they hold."""
        # A measured N-port has a kink at every row of its table, and ends where the table does.
        if not self.may_fit or len(piece.nports) or piece.cost < _FITTED_FROM:
            return self._swept(piece, frequency, losses)
        size = len(piece.ports)
        values = np.empty((len(frequency), 1 + piece.is_lossy, size, size), dtype=complex)
        errors, is_left = np.empty(len(frequency)), np.ones(len(frequency), dtype=bool)
        widths = 2.0 ** np.minimum(np.floor(np.log2(frequency)), _WIDEST_OCTAVE)
        lows = np.floor(frequency / widths) * widths
        for low in np.unique(lows[lows >= 2.0**_LOWEST_OCTAVE]).tolist():
            chosen, width = lows == low, min(low, 2.0**_WIDEST_OCTAVE)
            most = np.clip(_NODES_PER_VALUE * chosen.sum(), _USUAL_NODES, _MOST_NODES)
            if (fit := self._fit(piece, low, width, int(most))) is not None:
                series, error = fit.series, max(fit.tail, fit.rounding)
                terms = _terms(np.arccos(2 * (frequency[chosen] - low) / width - 1), len(series))
                values[chosen] = np.tensordot(terms, series.view(float), 1).view(complex)
                errors[chosen], is_left[chosen] = error, False
        if is_left.any():
            values[is_left], errors[is_left] = self._swept(piece, frequency[is_left], True)
        return values, errors

    def _fit(self, piece: Piece, low: float, width: float, most: int) -> Series | None:
        """Return the fit over a band, unless it needs more nodes than `most`.

        What is returned does not depend on what was asked for before.
        """

        def sampled(angles: Floats) -> tuple[Complexes, float]:
            values, errors = self._swept(piece, low + width * (np.cos(angles) + 1) / 2, True)
            return values, errors.max()

        key = backend.instruction_set(), low
        fit = piece.fits.get(key) or _fitted(*sampled(np.linspace(0, np.pi, _LEAST_NODES)))
        while fit.tail > _TOLERANCE and (count := 2 * len(fit.values) - 1) <= most:
            between, rounding = sampled(np.linspace(0, np.pi, count)[1::2])
            values = np.insert(fit.values, np.arange(1, len(fit.values)), between, axis=0)
            fit = _fitted(values, np.maximum(rounding, fit.rounding))
        piece.fits[key] = fit
        return fit if fit.tail <= _TOLERANCE and len(fit.values) <= most else None

    def _swept(self, piece: Piece, frequency: Floats, losses: bool) -> tuple[Complexes, Floats]:
        """Return the flux and any loss as [f, 1 or 2, port, port], scaled as S is, and errors."""
        drives, column = np.arange(len(piece.ports)), frequency[:, None]
        noisy = drives if losses and piece.is_lossy else drives[:0]
        flux, dissipation, defect, _ = piece.plan.scatter(
            backend.instruction_set(),
            TWO_PI * column,
            np.zeros((0, 1), dtype=complex),
            np.zeros((1, 1), dtype=np.int32),
            nport_tables(self.network, piece, column),
            0.0,
            drives,
            noisy,
            _GROWTH_LIMIT,
            False,
            self.threads,
            None,
        )
        values = np.stack([flux, dissipation[:, 0]] if len(noisy) else [flux], axis=1)
        root = np.sqrt(TWO_PI * column[:, None] * self.pieces.conductance[piece.ports])
        with np.errstate(invalid="ignore"):
            return values * root[..., :, None] * root[..., None, :], defect


def _fitted(values: Complexes, rounding: float) -> Series:
    """The nodes are the extrema of the series' last term, so doubling its degree keeps them all."""
    analysis = _terms(np.linspace(0, np.pi, len(values)), len(values)).T * 2 / (len(values) - 1)
    analysis[[0, -1]] /= 2
    analysis[:, [0, -1]] /= 2
    with np.errstate(invalid="ignore"):
        series = np.tensordot(analysis, values.view(float), 1).view(complex)
    return Series(values, series, abs(series[-_TAIL:]).max(), rounding)


def _terms(angles: Floats, count: int) -> Floats:
    """Return the first Chebyshev polynomials at the cosines of these angles, [angle, term]."""
    return np.asarray(np.cos(angles[:, None] * np.arange(count)))
