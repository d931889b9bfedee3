"""A quick solution of a plain line, with an estimate of what each omitted sideband would change.

It runs in single precision, and finds only a few rows of S. On a dense grid, its leaps also give
all of S in double precision. See "The survey" in docs/theory.md.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.signal.linearised import CountProgress, Linearised, Request, Response, occupation
from pytwpa.solver.signal.outputs import Wanted
from pytwpa.solver.signal.scattering import (
    Scattered,
    is_signal_or_idler,
    normalised,
    sideband_frequencies,
)
from pytwpa.solver.signal.slopes import Slopes, steps_between
from pytwpa.solver.signal.watched import Watched, values_of

_MOST_COMMUTATION = 3e-4  # of a row's power; S is then right to about ten times this, at worst
_MOST_PRICED_COMMUTATION = 3e-3  # the same for the estimates, which need only be right to a tenth
# The leaps' error is a false reflection, so it counts against a reflection of −6 dB if one is
# watched. Otherwise it reaches the gain only by way of a mismatch, of −10 dB at worst.
_LEAP_WEIGHT = {True: 2.0, False: 0.3}
_MOST_LEAP_ERROR = {True: 1.2e-3, False: 1e-2}  # by whether the rows are the result: then 0.01 dB
_STEEP_REBASES = 0.15  # for each cell; a stopband needs a tenth of this, and a cutoff far more
_MOST_DRIFT = 0.05  # of the waves inside the line, which give only the estimates and the losses


def can_survey(network: Network) -> bool:
    """Return whether the circuit is one ladder between two ports."""
    return backend.solver_choice() == "auto" and _core.is_chain(network.signal_plan(0))


def has_bare_mixers(network: Network) -> bool:
    """Return whether most mixers have nothing in parallel, as in a kinetic line."""
    return _core.is_mostly_fixed(network.signal_plan(0))


@dataclass(frozen=True, eq=False)
class Surveyed:
    scattered: Scattered  # the rows that were found, over the kept sidebands
    values: Complexes  # [f, quantity]
    by_sideband: Complexes  # [f, quantity, omitted]: its change if that sideband were kept too
    by_pump: Complexes  # [f, quantity]: its change from the coarser pump to this one
    leap_error: Floats  # [f]: by what share the leaps may have moved a quantity
    is_priced: Bools  # [f]: False where single precision was not enough for the changes
    is_sound: Bools  # [f]: the same for the rows
    is_steep: bool  # whether a sideband is so evanescent that the way out cannot leap


@dataclass(frozen=True, eq=False)
class Survey:
    """Surveys one steady state. `coarser` is of the same state with fewer harmonics, if known."""

    slopes: Slopes
    coarser: Slopes | None
    watched: Watched
    wanted: Wanted | None  # whose rows are found; left out, only those of `watched` are
    threads: int

    def run(
        self, signal: Floats, kept: Ints, omitted: Ints, progress: CountProgress | None = None
    ) -> Surveyed:
        """`kept` and `omitted` are labels of sidebands, the first in order of frequency."""
        network, tones = self.slopes.steady.problem.network, self.slopes.steady.modes.tones
        labels, count = np.vstack([kept, omitted]), len(kept)
        frequency, at_zero = sideband_frequencies(signal, labels @ tones.frequencies)
        coordinates = labels @ tones.basis
        steps, harmonic_of = steps_between(coordinates, coordinates[:count])
        slopes = self.slopes.in_single_precision(steps)
        outs, ins = self.watched.places(coordinates[:count])
        rows, is_entry = np.unique(outs), ins >= 0
        if self.wanted is not None:
            outputs = self.wanted.outputs(kept)
            rows = (outputs.ports[:, None] * count + outputs.modes).ravel()
        order, inputs = np.argsort(np.isin(rows, outs), kind="stable"), np.unique(ins[is_entry])
        back = np.argsort(order)
        columns = back[np.searchsorted(rows, outs)]
        others = np.where(is_entry, len(rows) + np.searchsorted(inputs, ins), columns)
        leap_weight = _LEAP_WEIGHT[self.watched.has_reflection]
        omega, conductance = TWO_PI * frequency, network.port_conductance
        flux, lost, effects, drift, leap_error, rebases = _core.survey(
            network.signal_plan(0),
            backend.instruction_set(),
            omega,
            1j * conductance[:, None] * omega[:, None],
            slopes,
            None if self.coarser is None else slopes - self.coarser.in_single_precision(steps),
            harmonic_of,
            _is_mirrored(coordinates[:count], coordinates[count:]),
            ~is_signal_or_idler(kept),
            np.concatenate([rows[order], inputs]),
            len(rows),
            np.column_stack([columns, others]),
            _MOST_LEAP_ERROR[self.wanted is not None] / leap_weight,
            self.threads,
            progress,
        )
        scattered = self._rows(rows, flux[:, back], lost[:, back][:, :, back], frequency[:, :count])
        values = values_of(scattered.s, np.searchsorted(rows, outs), ins)
        # As in `normalised`. A row's norm grows by half of the power that is added, over itself.
        admittance = abs(omega[:, None, :count]) * conductance[:, None]
        root = (_facing(network)[:, None] * np.sqrt(admittance)).reshape(len(signal), -1)
        with np.errstate(invalid="ignore"):
            factor = 2j * np.sign(omega[:, outs % count]) * root[:, outs] * root[:, ins]
            added = abs(effects.imag) * (2 * root[:, outs] ** 2 / values)[..., None]
            effects = np.where(is_entry[:, None], factor[..., None] * effects, added)
        is_priced = (drift < _MOST_DRIFT) & (scattered.relative_error < _MOST_PRICED_COMMUTATION)
        is_priced &= np.isfinite(effects).all(axis=(1, 2)) & ~at_zero[:, :count].any(axis=1)
        is_sound = is_priced & (scattered.relative_error < _MOST_COMMUTATION)
        is_steep = bool(rebases.mean() > _STEEP_REBASES)
        return Surveyed(
            scattered,
            values,
            effects[..., :-1],
            effects[..., -1],
            leap_weight * leap_error,
            is_priced,
            is_sound,
            is_steep,
        )

    def _rows(self, rows: Ints, flux: Complexes, lost: Complexes, frequency: Floats) -> Scattered:
        """Turn what the kernel found into rows of S, with their losses and their check."""
        network = self.slopes.steady.problem.network
        temperature = self.wanted.temperature if self.wanted else 0.0
        noisy = np.arange(len(rows) if network.lossy else 0)
        request = Request(frequency, temperature, rows, noisy)
        lost = lost[:, : len(noisy), : len(noisy)]
        return _normalised(network, request, flux, lost, np.zeros(len(frequency)))


def leap(
    system: Linearised, signal: Floats, wanted: Wanted, progress: CountProgress
) -> Scattered | None:
    """Find the wanted rows in double precision, or return None if the line does not suit leaps.

    A frequency is to be trusted only where its `doubt` is at most 1.
    """
    network, modes, outputs = system.network, len(system.labels), wanted.outputs(system.labels)
    frequency, at_zero = sideband_frequencies(signal, system.offsets)
    request = outputs.request(frequency, wanted.temperature, lossy=network.lossy)
    is_most = len(request.rows) >= modes  # or else all of S could take far more memory than they do
    if not (is_most and can_survey(network) and _is_mirrored(system.labels @ wanted.basis)):
        return None
    omega, noisy_rows = TWO_PI * frequency, request.rows[request.noisy]
    found = _core.leap(
        network.signal_plan(0),
        backend.instruction_set(),
        omega,
        1j * network.port_conductance[:, None] * omega[:, None],
        system.slopes,
        system.harmonic_of,
        noisy_rows,
        system.threads,
        progress,
    )
    if found is None:
        return None
    flux, lost, drift = found
    facing = _facing(network)[noisy_rows // modes]
    lost *= np.outer(facing, facing)[..., None]
    scattered = _normalised(network, request, flux[:, request.rows], lost, drift)
    scattered.doubt[at_zero.any(axis=1)] = np.inf
    return scattered


def _is_mirrored(*parts: Ints) -> bool:
    """Return whether these lists of sidebands are each their own image, about one centre."""
    images = np.vstack([coordinates + coordinates[::-1] for coordinates in parts])
    return bool((images == images[0]).all())


def _normalised(
    network: Network, request: Request, flux: Complexes, lost: Complexes, rounding: Floats
) -> Scattered:
    """`flux` is [f, row, end, mode], and `lost` is [f, noisy, noisy, mode]."""
    frequency, facing = request.frequency, _facing(network)
    flux *= (facing[request.rows // frequency.shape[1], None] * facing)[:, :, None]
    thermal = occupation(frequency, request.temperature)
    weights = np.stack([frequency > 0, frequency < 0, thermal], 1) * np.sign(frequency)[:, None]
    dissipation = np.einsum("fkm,fopm->fkop", weights, lost)
    response = Response(flux.reshape(*flux.shape[:2], -1), dissipation, rounding)
    return normalised(network, request, response, np.zeros(frequency.shape, dtype=bool))


def _facing(network: Network) -> Ints:
    """The kernel measures each end from ground, and a port may face the other way."""
    return np.where(network.port_nodes[:, 0] < 0, -1, 1)
