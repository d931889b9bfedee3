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
    between_ports: Complexes  # [f, output, input]: S at the signal frequency
    by_sideband: Complexes  # [f, output, input, omitted]: its change if that one were kept too
    by_pump: Complexes  # [f, output, input]: its change from the coarser pump to this one
    is_sound: Bools  # [f]: False where single precision was not enough


class Survey:
    """Surveys one steady state. `coarser` is of the same state with fewer harmonics, if known."""

    def __init__(self, slopes: Slopes, coarser: Slopes | None, threads: int) -> None:
        self.steady, self.slopes, self.coarser = slopes.steady, slopes, coarser
        self._threads = threads

    def run(
        self,
        signal: Floats,
        kept: Ints,
        omitted: Ints,
        ports: tuple[Ints, Ints],
        temperature: float,
        progress: CountProgress | None = None,
    ) -> Surveyed:
        """`kept` and `omitted` are labels of sidebands, and `ports` indexes (outputs, inputs)."""
        network, tones = self.steady.problem.network, self.steady.modes.tones
        labels = np.vstack([kept, omitted])
        frequency, at_zero = sideband_frequencies(signal, labels @ tones.frequencies)
        coordinates, count = labels @ tones.basis, len(kept)
        steps, harmonic_of = steps_between(coordinates, coordinates[:count])
        slopes = self.slopes.at(steps)
        centre = int(np.flatnonzero(~kept.any(axis=1))[0])
        images = coordinates[:count] + coordinates[:count][::-1]
        outputs, inputs = ports
        omega, conductance = TWO_PI * frequency, network.port_conductance
        flux, lost, effects, drift = _core.survey(
            network.signal_plan(0),
            backend.instruction_set(),
            omega,
            1j * conductance[:, None] * omega[:, None],
            slopes,
            None if self.coarser is None else slopes - self.coarser.at(steps),
            harmonic_of,
            centre,
            bool((images == images[0]).all()),
            ~is_signal_or_idler(kept),
            outputs,
            inputs,
            self._threads,
            progress,
        )
        # The kernel measures each end from ground, and a port may face the other way.
        facing = np.where(network.port_nodes[:, 0] < 0, -1, 1)
        flux *= (facing[outputs, None] * facing)[:, :, None]
        rows, frequency = outputs * count + centre, frequency[:, :count]
        noisy = np.arange(len(rows) if network.lossy else 0)
        weights = np.stack([frequency > 0, frequency < 0, occupation(frequency, temperature)], 1)
        dissipation = np.zeros((len(signal), 3, len(noisy), len(noisy)), dtype=complex)
        dissipation[:, :, noisy, noisy] = np.einsum("fkm,fom->fko", weights, lost[:, noisy])
        scattered = normalised(
            network,
            Request(frequency, temperature, rows, noisy),
            Response(flux.reshape(len(signal), len(rows), -1), dissipation, np.zeros(len(signal))),
            at_zero[:, :count],
        )
        root = facing * np.sqrt(conductance)
        with np.errstate(invalid="ignore"):
            effects *= (2j * omega[:, centre, None, None] * root[outputs, None] * root[inputs])[
                ..., None
            ]
        return Surveyed(
            scattered,
            scattered.s[:, :, inputs * count + centre],
            effects[..., :-1],
            effects[..., -1],
            (drift < _MOST_DRIFT)
            & (scattered.relative_error < _MOST_COMMUTATION)
            & np.isfinite(effects).all(axis=(1, 2, 3))
            & ~at_zero.any(axis=1),
        )
