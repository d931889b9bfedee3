"""A growing set of sidebands, among all that could be kept."""

import numpy as np

from pytwpa.base.arrays import Bools, Ints
from pytwpa.base.limits import allowed_cores, available_memory
from pytwpa.solver import backend
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump.settling import rungs
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import labels_of
from pytwpa.solver.signal.outputs import Wanted
from pytwpa.solver.signal.slopes import Slopes

_REACH = 2  # in steps between neighbouring sidebands: those this near to the set are its neighbours
_MOST_ORDER = {1: 44, 2: 18, 3: 8, 4: 6}  # of a sideband, by the number of tones
# With several tones, the work is cells × frequencies × modes³. The first bound is half a minute of
# one core for all of S in double precision, and the second about a minute for a survey.
_MOST_WORK, _MOST_SURVEY_WORK = 1.2e10, 3.2e11
_LATER_SHARE = 0.3  # of that work, for the frequencies that go round again, and so on each time
_ALWAYS_AFFORDABLE = 25  # modes
# A harmonic of the slope counts as strong above this share of the strongest, times the root of the
# tolerance in dB. The guess that follows is low rather than high, since the set does not shrink.
_STRONG_SLOPE = 0.07
_MOST_GUESSED, _THINNED = 10, 7  # harmonics that are looked at, in every so many cells
_LEAST_RETREAT = 8  # modes; a smaller addition is given up whole, and not halved


class Sidebands:
    """`labels` are all that could be kept, in order of frequency."""

    def __init__(self, steady: SteadyState, frequencies: int, wanted: Wanted) -> None:
        problem = steady.problem
        self.tones, self._stride = len(problem.frequencies), 1 + problem.odd
        farthest = _MOST_ORDER[self.tones] + _REACH * self._stride
        self.labels = labels_of(steady, Truncation((farthest,) * self.tones, farthest))
        self.order = abs(self.labels).sum(axis=1)
        self.is_kept: Bools = self.order <= rungs(problem)[0][1]
        self.most = self.most_in_doubles = self._affordable = len(self.labels)
        self._cells, self._work = len(problem.network.mixer_nodes), _MOST_SURVEY_WORK
        self._has_retreated = False
        self.add(np.flatnonzero(wanted.among(self.labels)))
        self._added: Ints = np.zeros(0, dtype=int)
        if self.tones > 1:
            self.most_in_doubles = self._modes_for(_MOST_WORK, frequencies)
            self._affordable = self._modes_for(self._work, frequencies)
            # At worst each thread keeps a checkpoint at every cell, of two vectors an entry.
            entry = 16 * backend.LANES[backend.instruction_set()] * self._cells * allowed_cores()
            self.most = int(min(self.most, np.sqrt(available_memory() / 2 / entry)))

    def _modes_for(self, work: float, frequencies: int) -> int:
        return max(int(np.cbrt(work / (self._cells * frequencies))), _ALWAYS_AFFORDABLE)

    def go_round_again(self, frequencies: int) -> None:
        """Fewer frequencies can afford more sidebands."""
        if self.tones > 1:
            self._work *= _LATER_SHARE
            self._affordable = self._modes_for(self._work, frequencies)

    @property
    def room(self) -> int:
        return max(min(self.most, self._affordable) - int(self.is_kept.sum()), 0)

    @property
    def remedy(self) -> str:
        """Say why there is no room for more, and what can be done."""
        if self._has_retreated:
            cause = (
                "These tones mix into sidebands that single precision cannot follow, as at a "
                "line's cutoff or its junctions' plasma frequency. Lower the drives"
            )
        else:
            cause = (
                "These tones mix into more sidebands than can be solved in a minute. Ask for fewer "
                "frequencies at a time, lower the drives"
            )
        return (
            f"{cause}, or use `pytwpa readout`, which works in the time domain and so keeps them "
            "all."
        )

    def neighbours(self) -> Ints:
        distance = abs(self.labels[:, None] - self.labels[self.is_kept]).sum(axis=2).min(axis=1)
        return np.flatnonzero(~self.is_kept & (distance <= _REACH * self._stride))

    def add(self, more: Ints) -> bool:
        """Keep the first of these that there is room for. Return False if there is none."""
        more = more[self.order[more] <= _MOST_ORDER[self.tones]][: self.room]
        self.is_kept = self.is_kept.copy()
        self.is_kept[more] = True
        if self.tones == 1:  # a range has the mirror symmetry that the kernel uses
            kept = np.flatnonzero(self.is_kept)
            self.is_kept[kept[0] : kept[-1]] = True
        elif len(more):
            self._added = more
        return len(more) > 0

    def retreat(self) -> bool:
        """With several tones, give up the later half of the last addition, and grow no more."""
        added = self._added
        self._added = added[: len(added) // 2 if len(added) >= _LEAST_RETREAT else 0]
        if len(added):
            self.is_kept = self.is_kept.copy()
            self.is_kept[added[len(self._added) :]] = False
            self.most, self._has_retreated = int(self.is_kept.sum()), True
        return len(added) > 0

    def guess(self, slopes: Slopes, tolerance: float) -> None:
        """With one tone, keep a sideband on each side for every strong harmonic of the slope."""
        if self.tones == 1:
            steps = self._stride * np.arange(1, _MOST_GUESSED + 1)[:, None]
            strength = abs(slopes.in_single_precision(steps)[::_THINNED]).mean(axis=0)
            strong = np.sum(strength > _STRONG_SLOPE * np.sqrt(tolerance) * strength.max())
            place = self.labels[:, 0] // self._stride
            self.add(np.flatnonzero((place >= -strong) & (place < strong)))
