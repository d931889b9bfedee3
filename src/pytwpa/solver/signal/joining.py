"""Sweeps a chip's pieces one at a time, and joins their responses.

Each joint has a port of admittance y on both sides. A current J into one of them gives the flux φ,
and the other side must then be driven by 2·y·φ − J, which is the wave that leaves. All matrices
here are [drive, response], so drives are row vectors. See "Chips in pieces" in docs/theory.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.pieces import Piece, Pieces
from pytwpa.solver.signal.surroundings import LinearResponse, Surroundings, nport_tables

_CHUNK_BYTES = 64 * 2**20  # of the joints' matrices held at once: small beside a long line's sweep
_MATRICES = 10  # of the joints' size for each frequency: responses, three losses, and products
_WHOLE_BATCHES = 8  # frequencies; a chunk of a multiple of this leaves no vector lane idle
_EPSILON = 1e-16  # a double's rounding
_FORMS = 3  # of the losses: at positive frequencies, at negative ones, and thermal

Swept = tuple[Complexes, Complexes, Floats]  # flux, dissipation and rounding, as in `Response`


@dataclass(frozen=True, eq=False)
class Joiner:
    """Stands in for one plan of the whole chip. The fields are as `SignalPlan.scatter` has them."""

    network: Network
    pieces: Pieces
    slopes: Complexes
    harmonic_of: Ints
    thermal_omega: float
    growth_limit: float
    shortcuts: bool
    threads: int

    def scatter(
        self,
        frequency: Floats,
        rows: Ints,
        noisy: Ints,
        progress: Callable[[int], object] | None,
        **options: Any,
    ) -> Swept:
        """Answer a unit current at each row. `options` go to the sweeps of the mixing pieces."""
        each = 16 * _MATRICES * (self.pieces.joints * frequency.shape[1]) ** 2
        chunk = max(_CHUNK_BYTES // each // _WHOLE_BATCHES, 1) * _WHOLE_BATCHES
        check_memory(each * min(chunk, len(frequency)), "This chip", "Use fewer sidebands.")
        surroundings = Surroundings(self.network, self.pieces, self.shortcuts, self.threads)
        parts = []
        for start in range(0, len(frequency), chunk):
            some = frequency[start : start + chunk]
            swept: list[Swept] = []
            for piece in self.pieces.mixing:
                report = self._share_of(progress, start, len(some), len(swept))
                swept.append(self.sweep(piece, some, len(noisy) > 0, report, **options))
            linear = surroundings.response(some, len(noisy) > 0)
            with np.errstate(all="ignore"):  # the caller checks the result
                parts.append(self._joined(TWO_PI * some, rows, noisy, swept, linear))
        flux, dissipation, rounding = map(np.concatenate, zip(*parts, strict=True))
        return flux, dissipation, rounding

    def _share_of(
        self, progress: Callable[[int], object] | None, start: int, count: int, finished: int
    ) -> Callable[[int], object] | None:
        """Count a frequency of one piece as its share of a frequency of the whole chip."""
        if progress is None:
            return None
        return lambda done: progress(start + (finished * count + done) // len(self.pieces.mixing))

    def sweep(
        self,
        piece: Piece,
        frequency: Floats,
        with_losses: bool,
        progress: Callable[[int], object] | None = None,
        **options: Any,
    ) -> Swept:
        """Return a mixing piece's response to every sideband at each of its joints."""
        drives = np.arange(len(piece.ports) * frequency.shape[1])
        flux, dissipation, defect, growth = piece.plan.scatter(
            backend.instruction_set(),
            TWO_PI * frequency,
            self.slopes[piece.mixers],
            self.harmonic_of,
            nport_tables(self.network, piece, frequency),
            self.thermal_omega,
            drives,
            drives if with_losses and piece.is_lossy else drives[:0],
            self.growth_limit,
            self.shortcuts,
            self.threads,
            progress,
            **options,
        )
        return flux, dissipation, np.maximum(defect, _EPSILON * growth)

    def _joined(
        self, omega: Floats, rows: Ints, noisy: Ints, swept: list[Swept], linear: LinearResponse
    ) -> Swept:
        (count, modes), ports = omega.shape, self.pieces.ports
        twice_y = 2j * self.pieces.conductance[-1] * np.tile(omega, self.pieces.joints)[:, None]
        identity = np.eye(twice_y.shape[2])
        places = [self.pieces.rows_of(piece, modes) for piece in self.pieces.mixing]
        mixing = np.zeros((count, *identity.shape), dtype=complex)
        for place, (flux, _, _) in zip(places, swept, strict=True):
            mixing[:, place, place] = flux
        # What each side sends to the other, for the current that drives it.
        outwards = mixing * twice_y - identity
        inwards = over_all_modes(linear.flux[..., ports:]) * twice_y
        loop = identity - outwards @ (inwards[:, ports * modes :] - identity)
        inverse, magnification = _inverted(loop, np.sqrt(abs(twice_y)))
        into_mixing = inwards[:, rows] @ inverse

        into_linear = np.zeros((count, len(rows), len(self.pieces.conductance) * modes), complex)
        into_linear[:, np.arange(len(rows)), rows] = 1
        into_linear[:, :, ports * modes :] = into_mixing @ outwards
        by_mode = into_linear.reshape(count, len(rows), -1, modes).transpose(0, 3, 1, 2)
        flux = (by_mode @ linear.flux[..., :ports]).transpose(0, 2, 3, 1)

        dissipation = np.zeros((count, _FORMS, len(noisy), len(noisy)), dtype=complex)
        for place, (_, forms, _) in zip(places, swept, strict=True):
            if forms.size:
                dissipation += _in_terms_of(into_mixing[:, None, noisy, place], forms)
        if linear.loss is not None:
            forms = _in_terms_of(by_mode[:, :, noisy], linear.loss).reshape(count, modes, -1)
            dissipation += (self._weights(omega) @ forms).reshape(dissipation.shape)
        rounding = np.max([linear.rounding, *(each[2] for each in swept)], axis=0)
        rounding = np.maximum(rounding, _EPSILON) * magnification
        return flux.reshape(count, len(rows), -1), dissipation, rounding

    def _weights(self, omega: Floats) -> Floats:
        """Return each sideband's share in each form of the losses, [f, form, mode]."""
        with np.errstate(divide="ignore"):
            occupation = 1 / np.expm1(abs(omega) / self.thermal_omega)
        return np.stack([omega > 0, omega < 0, occupation], axis=1)


def over_all_modes(by_mode: Complexes) -> Complexes:
    """Spread [f, mode, i, j] over [f, i·modes + mode, j·modes + mode]."""
    count, modes, rows, columns = by_mode.shape
    dense = np.zeros((count, rows, modes, columns, modes), dtype=complex)
    dense[:, :, np.arange(modes), :, np.arange(modes)] = by_mode.swapaxes(0, 1)
    return dense.reshape(count, rows * modes, columns * modes)


def _inverted(loop: Complexes, root: Floats) -> tuple[Complexes, Floats]:
    """Return the inverses, or NaN, and how much each magnifies the pieces' errors.

    `root` scales currents to photon amplitudes, in which all entries are of a like size.
    """
    scale = root.swapaxes(1, 2) / root
    try:
        inverse = np.linalg.inv(loop * scale)
    except np.linalg.LinAlgError:
        inverse = np.full_like(loop, np.nan)
        is_regular = np.linalg.slogdet(loop * scale)[0] != 0
        inverse[is_regular] = np.linalg.inv((loop * scale)[is_regular])
    return inverse / scale, np.maximum(abs(inverse).max(axis=(1, 2)), 1)


def _in_terms_of(drives: Complexes, form: Complexes) -> Complexes:
    """Restate a Hermitian form over a piece's ports, for these combinations of them."""
    return np.asarray(drives.conj() @ form @ drives.swapaxes(-1, -2))
