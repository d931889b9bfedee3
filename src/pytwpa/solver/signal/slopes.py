"""The harmonics of each mixer's slope, which fill its mixing matrix."""

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Ints
from pytwpa.base.limits import check_memory
from pytwpa.solver.model.laws import sample_laws
from pytwpa.solver.model.sampling import slope_sampling
from pytwpa.solver.pump.state import SteadyState

_KEY_BASE = 1 << 15  # over twice any step between sidebands, and four tones still fit in 64 bits
_USUAL_REACH = 16  # steps between one tone's sidebands that are sampled at once, at the least
_BYTES_EACH = 32.0  # of one harmonic of one element, with the copy that sampling makes


def keys_of(coordinates: Ints) -> Ints:
    """Return one whole number for each row, whose sign changes with the row's."""
    return np.asarray(coordinates @ _KEY_BASE ** np.arange(coordinates.shape[1]))


def steps_between(rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Return the distinct steps from these sidebands to those, and each pair's index in them."""
    steps = (columns - rows[:, None]).reshape(len(rows) * len(columns), rows.shape[1])
    _, first, index = np.unique(keys_of(steps), return_index=True, return_inverse=True)
    return steps[first], index.reshape(len(rows), len(columns)).astype(np.int32)


def sample_slopes(steady: SteadyState, steps: Ints, threads: int) -> Complexes:
    """Return [mixer, step]."""
    network = steady.problem.network
    size = len(steps) * len(network.nonlinear)
    check_memory(_BYTES_EACH * size, "The mixing matrices", "Use fewer sidebands.")
    sampling = slope_sampling(steady.modes, steady.refinement, steps)
    slopes = sample_laws(network, steady.problem.dc_state.phase, steady.x, sampling, threads)[1]
    return network.by_mixer(slopes).view(complex)


class Slopes:
    """Keeps what it has sampled, for a search that tries many sets of sidebands."""

    def __init__(self, steady: SteadyState, threads: int) -> None:
        self.steady, self._threads = steady, threads
        self._keys = np.zeros(0, dtype=int)
        self._values = np.zeros((len(steady.problem.network.mixer_nodes), 0), dtype=complex)
        self._singles: Array = self._values

    def at(self, steps: Ints) -> Complexes:
        """Return [mixer, step]."""
        columns = self._columns(steps)
        return self._values.take(columns, axis=1)

    def in_single_precision(self, steps: Ints) -> Array:
        columns = self._columns(steps)
        if self._singles.shape != self._values.shape:
            self._singles = self._values.astype(np.complex64)
        return self._singles.take(columns, axis=1)

    def _columns(self, steps: Ints) -> Ints:
        keys = keys_of(steps)
        if (missing := ~np.isin(keys, self._keys)).any():
            self._sample(steps[missing] * np.where(keys[missing] < 0, -1, 1)[:, None])
        order = np.argsort(self._keys, kind="stable")
        return order[np.searchsorted(self._keys[order], keys)]

    def _sample(self, steps: Ints) -> None:
        """The slope is real, so opposite steps have conjugate harmonics."""
        if len(self.steady.problem.frequencies) == 1:
            stride = 1 + self.steady.modes.odd
            reach = max(_USUAL_REACH * stride, steps.max() * 3 // 2)
            steps = np.arange(0, reach + 1, stride)[:, None]
        steps = np.unique(steps[~np.isin(keys_of(steps), self._keys)], axis=0)
        values = sample_slopes(self.steady, steps, self._threads)
        self._values = np.hstack([self._values, values, values.conj()])
        self._keys = np.concatenate([self._keys, keys_of(steps), -keys_of(steps)])
