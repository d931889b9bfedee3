"""A quick solution of a plain line, with an estimate of what each omitted sideband would change.

It runs in single precision, and finds only the signal's rows of S. See "The survey" in
docs/theory.md.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.signal.linearised import CountProgress, Request, Response, occupation
from pytwpa.solver.signal.scattering import (
    Scattered,
    is_signal_or_idler,
    normalised,
    sideband_frequencies,
)
from pytwpa.solver.signal.slopes import Slopes, steps_between

_MOST_COMMUTATION = 3e-4  # of a row's power; S is then right to about ten times this, at worst
_MOST_DRIFT = 0.05  # of the waves inside the line, which give only the estimates and the losses


def can_survey(network: Network) -> bool:
    """Return whether the circuit is one ladder between two ports."""
    return backend.solver_choice() == "auto" and _core.is_chain(network.signal_plan(0))


@dataclass(frozen=True, eq=False)
class Surveyed:
    scattered: Scattered  # the signal's row of S at each output, over the kept sidebands
    between_ports: Complexes  # [f, pair]: S at the signal frequency
    by_sideband: Complexes  # [f, pair, omitted]: its change if that sideband were kept too
    by_pump: Complexes  # [f, pair]: its change from the coarser pump to this one
    is_sound: Bools  # [f]: False where single precision was not enough


@dataclass(frozen=True, eq=False)
class Survey:
    """Surveys one steady state. `coarser` is of the same state with fewer harmonics, if known."""

    slopes: Slopes
    coarser: Slopes | None
    outputs: Ints  # indices of the ports whose rows are found
    is_priced: Bools  # [output, input]: the pairs whose changes are estimated
    temperature: float  # of the losses
    threads: int

    def run(
        self, signal: Floats, kept: Ints, omitted: Ints, progress: CountProgress | None = None
    ) -> Surveyed:
        """`kept` and `omitted` are labels of sidebands, the first in order of frequency."""
        network, tones = self.slopes.steady.problem.network, self.slopes.steady.modes.tones
        labels, count = np.vstack([kept, omitted]), len(kept)
        frequency, at_zero = sideband_frequencies(signal, labels @ tones.frequencies)
        coordinates, centre = labels @ tones.basis, int(np.flatnonzero(~kept.any(axis=1))[0])
        steps, harmonic_of = steps_between(coordinates, coordinates[:count])
        images = coordinates[:count] + coordinates[:count][::-1]
        slopes = self.slopes.in_single_precision(steps)
        has_pairs = self.is_priced.any(axis=1)
        order, inputs = (
            np.argsort(has_pairs, kind="stable"),
            np.flatnonzero(self.is_priced.any(axis=0)),
        )
        omega, conductance = TWO_PI * frequency, network.port_conductance
        flux, lost, effects, drift = _core.survey(
            network.signal_plan(0),
            backend.instruction_set(),
            omega,
            1j * conductance[:, None] * omega[:, None],
            slopes,
            None if self.coarser is None else slopes - self.coarser.in_single_precision(steps),
            harmonic_of,
            centre,
            bool((images == images[0]).all()),
            ~is_signal_or_idler(kept),
            self.outputs[order],
            inputs,
            int((~has_pairs).sum()),
            self.threads,
            progress,
        )
        back = np.argsort(order)
        scattered = self._rows(flux[:, back], lost[:, back], frequency[:, :count], centre)
        # The kernel measures each end from ground, and a port may face the other way.
        root = _facing(network) * np.sqrt(conductance)
        out, into = np.nonzero(self.is_priced)
        effects = effects[:, self.is_priced[has_pairs][:, inputs]]
        with np.errstate(invalid="ignore"):
            effects *= (2j * omega[:, [centre]] * root[self.outputs[out]] * root[into])[..., None]
        is_sound = (drift < _MOST_DRIFT) & (scattered.relative_error < _MOST_COMMUTATION)
        is_sound &= np.isfinite(effects).all(axis=(1, 2)) & ~at_zero[:, :count].any(axis=1)
        s = scattered.s[:, out, into * count + centre]
        return Surveyed(scattered, s, effects[..., :-1], effects[..., -1], is_sound)

    def _rows(self, flux: Complexes, lost: Floats, frequency: Floats, centre: int) -> Scattered:
        """Turn what the kernel found into rows of S, with their losses and their check."""
        network, (points, modes) = self.slopes.steady.problem.network, frequency.shape
        facing = _facing(network)
        flux *= (facing[self.outputs, None] * facing)[:, :, None]
        rows = self.outputs * modes + centre
        noisy = np.arange(len(rows) if network.lossy else 0)
        warm = occupation(frequency, self.temperature)
        weights = np.stack([frequency > 0, frequency < 0, warm], axis=1)
        dissipation = np.zeros((points, 3, len(noisy), len(noisy)), dtype=complex)
        dissipation[:, :, noisy, noisy] = np.einsum("fkm,fom->fko", weights, lost[:, noisy])
        response = Response(flux.reshape(points, len(rows), -1), dissipation, np.zeros(points))
        request = Request(frequency, self.temperature, rows, noisy)
        return normalised(network, request, response, np.zeros(frequency.shape, dtype=bool))


def _facing(network: Network) -> Ints:
    return np.where(network.port_nodes[:, 0] < 0, -1, 1)
