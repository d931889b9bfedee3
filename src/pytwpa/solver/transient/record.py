"""What a run keeps, and its running estimate of the step's error."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.limits import check_memory
from pytwpa.solver.transient.filters import Demodulator
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.smoothing import Smoothing

# An envelope that stays under this share of the weakest tone is judged against that share.
_FAINT = 0.01
# Nor is any judged against less than this share of the strongest wave, which is near rounding.
_FAINTEST = 1e-8
# The start shakes the pump a little at all frequencies. For this long, or half of the run, that is
# not held against envelopes that are weaker than this share of it.
_SHAKEN_FOR, _FAINTEST_WHILE_SHAKEN = 40e-9, 1e-3
_RECENT_FRAMES = 16  # enough to part a pump's harmonics from each other


@dataclass(frozen=True, eq=False)
class Request:
    """What is to be recorded."""

    waves: bool
    frequencies: Floats  # of the envelopes
    smoothing: Smoothing
    snapshots: Floats  # their times
    snapshots_may_move: bool  # by up to half a step, since only their number was given


class Record:
    """Takes the outgoing waves and the estimate of their error, a stretch at a time."""

    def __init__(self, problem: Problem, request: Request, samples: int) -> None:
        network, start = problem.network, problem.start
        self.interval, self._ports = problem.band.frame / samples, len(network.port_nodes)
        self._total, self.count = int(problem.duration / self.interval + 1e-6) + 1, 0
        self._check_size(request)
        self._waves = np.empty((self._ports, self._total * request.waves))
        self._errors = np.empty_like(self._waves, dtype=np.float32)
        self._demodulator = Demodulator(
            request.frequencies, self.interval, request.smoothing.plain, request.smoothing.notches
        )
        past = start.past(start.outgoing, np.arange(-self._demodulator.lead, 0) * self.interval)
        self._envelopes = [self._demodulator.push(np.vstack([past, 0 * past]))[: self._ports]]

        before = np.arange(-_RECENT_FRAMES * samples, 0) * self.interval
        self.recent = start.past(start.outgoing, before)  # the last samples, as [port, sample]

        # Sizes are those of power waves. The whole wave's comes first, and then each envelope's.
        self._root = 1 / np.sqrt(network.port_conductance)
        sizes = np.zeros(1 + len(request.frequencies))
        for source in start.sources:
            size = abs(source.phasor) * self._root[min(source.channel, self._ports - 1)]
            is_own = np.append(True, request.frequencies == (source.peak or source.frequency))
            sizes[is_own] = np.maximum(sizes[is_own], size)
        sizes = np.maximum(sizes, _FAINT * sizes[sizes > 0].min() if sizes.any() else 1e-300)
        self._shaken_until = min(_SHAKEN_FOR, problem.duration / 2) + request.smoothing.length / 2
        # The first row is for the time in which the pump is shaken, and the second for the rest.
        self._sizes, self._worst = np.array([sizes, sizes]), np.zeros((2, len(sizes)))

    def _check_size(self, request: Request) -> None:
        window, plain = (
            request.smoothing.length / self.interval,
            request.smoothing.plain / self.interval,
        )
        envelopes = len(request.frequencies) * (window + 32 * self._ports * self._total / plain)
        check_memory(
            12.0 * self._ports * self._total * request.waves + 32.0 * envelopes,
            "The record",
            "Check that the duration is in seconds. Then lower the bandwidth, or keep only the "
            "envelopes, with waves=False.",
        )

    def add(self, waves: Floats, errors: Floats) -> None:
        """Both are [port, sample]."""
        waves, errors = waves[:, : self._total - self.count], errors[:, : self._total - self.count]
        if self._waves.size:
            self._waves[:, self.count : self.count + waves.shape[1]] = waves
            self._errors[:, self.count : self.count + waves.shape[1]] = errors
        envelopes, envelope_errors = np.split(self._demodulator.push(np.vstack([waves, errors])), 2)
        row = int(self.reached > self._shaken_until)
        self._sizes[row] = np.maximum(self._sizes[row], self._peaks(waves, envelopes))
        self._worst[row] = np.maximum(self._worst[row], self._peaks(errors, envelope_errors))
        self._envelopes.append(envelopes.copy())
        self.recent = np.hstack([self.recent, waves])[:, -self.recent.shape[1] :]
        self.count += waves.shape[1]

    def _peaks(self, waves: Floats, envelopes: Complexes) -> Floats:
        by_port = np.column_stack(
            [abs(waves).max(axis=1, initial=0), abs(envelopes).max(axis=2, initial=0)]
        )
        return np.asarray((by_port * self._root[:, None]).max(axis=0))

    @property
    def relative_errors(self) -> Floats:
        """The largest so far in the whole wave, and then in each envelope, over its own peak."""
        whole = self._sizes[:, 0].max()
        floors = np.array([[_FAINTEST_WHILE_SHAKEN], [_FAINTEST]]) * whole
        # The start's own splash in an envelope must not excuse an error that comes later.
        sizes = np.maximum([self._sizes.max(axis=0), self._sizes[1]], floors)
        sizes[:, 0] = whole
        return np.asarray((self._worst / sizes).max(axis=0))

    @property
    def is_complete(self) -> bool:
        return self.count == self._total

    @property
    def reached(self) -> float:
        """The time of the last sample."""
        return max(self.count - 1, 0) * self.interval

    def waves(self) -> tuple[Floats, Floats]:
        """Return the waves and their errors."""
        return self._waves[:, : self.count], self._errors[:, : self.count]

    def envelopes(self) -> tuple[Floats, Complexes]:
        """Return their times, and [port, frequency, time]."""
        values = np.concatenate(self._envelopes, axis=2)
        return np.arange(values.shape[2]) * self._demodulator.spacing, values
