"""A quick solution of a plain line, with an estimate of what each omitted sideband would change.

It runs in single precision, and finds only the signal's rows of S. See "The survey" in
docs/theory.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver import backend
from pytwpa.solver.model.laws import sample_laws
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import slope_sampling
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import CountProgress, Request, Response, occupation
from pytwpa.solver.signal.scattering import Scattered, is_signal_or_idler, normalised, sideband_frequencies

# One tone's slopes are sampled at least to this harmonic, which serves most choices of sidebands.
_USUAL_REACH = 32
_KEY_BASE = 1 << 15  # more than any step between two sidebands, so that four tones fit in 64 bits


def can_survey(network: Network) -> bool:
    """Return whether the circuit is one ladder between two ports."""
    return backend.solver_choice() == "auto" and _core.is_chain(network.signal_plan(0))


class Slopes:
    """The harmonics of each mixer's slope, in single precision. They are sampled as needed."""

    def __init__(self, steady: SteadyState, threads: int) -> None:
        self._steady, self._threads = steady, threads
        self._steps = np.zeros((0, steady.modes.tones.basis.shape[1]), dtype=int)
        self._values = np.zeros((len(steady.problem.network.mixer_nodes), 0), dtype=np.complex64)

    def at(self, steps: Ints) -> Array:
        """Return [mixer, step] for these distinct steps between sidebands, in coordinates."""
        # The slope is real, so opposite steps have conjugate harmonics.
        is_negative = _keys(steps) < 0
        positive = np.where(is_negative[:, None], -steps, steps)
        missing = positive[~np.isin(_keys(positive), _keys(self._steps))]
        if len(missing):
            self._sample(missing)
        order = np.argsort(known := _keys(self._steps))
        values = self._values.take(order[np.searchsorted(known[order], _keys(positive))], axis=1)
        values.view(np.float32)[:, 1::2] *= np.where(is_negative, -1, 1).astype(np.float32)
        return values

    def _sample(self, steps: Ints) -> None:
        steady, network = self._steady, self._steady.problem.network
        if len(steady.problem.frequencies) == 1:
            reach = max(_USUAL_REACH, steps.max() * 3 // 2)
            steps = np.arange(0, reach + 1, 1 + steady.modes.odd)[len(self._steps) :, None]
        steps = np.unique(steps, axis=0)
        size = len(steps) * len(network.nonlinear)
        check_memory(32.0 * size, "The mixing matrices", "Use fewer sidebands.")
        sampling = slope_sampling(steady.modes, steady.refinement, steps)
        offset = steady.problem.dc_state.phase
        slopes = sample_laws(network, offset, steady.x, sampling, self._threads)[1]
        values = network.by_mixer(slopes.astype(np.float32)).astype(np.float32, copy=False)
        self._values = np.hstack([self._values, values.view(np.complex64)])
        self._steps = np.vstack([self._steps, steps])


def _keys(steps: Ints) -> Ints:
    return np.asarray(steps @ _KEY_BASE ** np.arange(steps.shape[1]))


@dataclass(frozen=True, eq=False)
class Surveyed:
    scattered: Scattered  # the signal's row of S at each output, over the kept sidebands
    between_ports: Complexes  # [f, output, input]: S at the signal frequency
    by_sideband: Complexes  # [f, output, input, omitted]: its change if that one were kept too
    by_pump: Complexes  # [f, output, input]: its change from the coarser pump to this one
    rounding: Floats  # [f]: the relative error that single precision left


class Survey:
    """Surveys one steady state. `coarser` is the same state with fewer harmonics, if known."""

    def __init__(
        self,
        steady: SteadyState,
        coarser: SteadyState | None,
        threads: int,
        coarser_slopes: Slopes | None = None,
    ) -> None:
        self.steady, self._threads = steady, threads
        self.slopes = Slopes(steady, threads)
        self._coarser = coarser_slopes or (coarser and Slopes(coarser, threads))

    def finer(self, steady: SteadyState) -> "Survey":
        """Return the survey of a state with more harmonics, which is compared with this one."""
        return Survey(steady, self.steady, self._threads, self.slopes)

    def run(
        self,
        signal: Floats,
        kept: Ints,
        omitted: Ints,
        ports: tuple[Sequence[int], Sequence[int]],
        temperature: float,
        progress: CountProgress | None = None,
    ) -> Surveyed:
        """`kept` and `omitted` are labels of sidebands, and `ports` indexes (outputs, inputs)."""
        network, tones = self.steady.problem.network, self.steady.modes.tones
        labels = np.vstack([kept, omitted])
        frequency, at_zero = sideband_frequencies(signal, labels @ tones.frequencies)
        coordinates, count = labels @ tones.basis, len(kept)
        steps = (coordinates[:count] - coordinates[:, None]).reshape(len(labels) * count, -1)
        _, first, index = np.unique(_keys(steps), return_index=True, return_inverse=True)
        slopes = self.slopes.at(steps[first])
        centre = int(np.flatnonzero(~kept.any(axis=1))[0])
        images = coordinates[:count] + coordinates[:count][::-1]
        outputs, inputs = (np.array(indices) for indices in ports)
        omega, conductance = TWO_PI * frequency, network.port_conductance
        flux, lost, effects, rounding = _core.survey(
            network.signal_plan(0),
            backend.instruction_set(),
            omega,
            1j * conductance[:, None] * omega[:, None],
            slopes,
            None if self._coarser is None else slopes - self._coarser.at(steps[first]),
            index.reshape(len(labels), count),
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
            np.nan_to_num(np.maximum(rounding, scattered.relative_error), nan=np.inf),
        )
