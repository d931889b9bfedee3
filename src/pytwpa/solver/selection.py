"""Chooses each frequency's sidebands along a plain line, by what the survey says they are worth.

The set of sidebands only grows. Frequencies leave the search as their estimated error falls under
the tolerance, and the rest go on with more. See "Truncation" in docs/theory.md.
"""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.groups import Group, solve_groups
from pytwpa.solver.signal.linearised import Linearised, labels_of
from pytwpa.solver.signal.outputs import StageProgress, Wanted
from pytwpa.solver.signal.pricing import Estimate, Pricing
from pytwpa.solver.signal.slopes import keys_of
from pytwpa.solver.signal.survey import can_survey
from pytwpa.solver.truncation import Choice, spaced

_LEAST_WORK = 30_000  # cells times frequencies; under this, comparing two solutions is as quick
_LEAST_CELLS = 100  # in a shorter line, Python takes longer than the kernels
_PROBES = 8  # frequencies with which the search begins: one vector of floats with AVX2
_REACH = 2  # in steps between neighbouring sidebands: those this near to the set are priced
_PUMP_SHARE = 0.5  # of the tolerance: past this, more harmonics are the remedy
_PROBED_PUMP_SHARE = 0.25  # the same at the probes, which seldom hold the worst frequency
_FINEST_SINGLE_DB = 0.02  # a tolerance under this is not left to single precision
# The share of the frequencies that one set should serve, by whether the survey is the result. If it
# is, one more sideband costs as much as surveying a fifth of them again. If not, it costs more.
_SERVED = {True: 0.8, False: 0.6}
# A harmonic of the slope counts as strong above this share of the strongest, times the root of the
# tolerance in dB. The guess that follows is low rather than high, since the set cannot shrink.
_STRONG_SLOPE = 0.07
_MOST_GUESSED, _THINNED = 10, 7  # harmonics that are looked at, in every so many cells
_CASCADE = 30  # adding a sideband brings in new neighbours, worth about this many times less
_MOST_ORDER = {1: 44, 2: 16, 3: 8, 4: 6}  # of a sideband, by the number of tones
# With several tones the sidebands are limited, so that cells × frequencies × modes³ stays under
# this. It is about a minute of one core.
_MOST_WORK = 2.4e10
_ALWAYS_AFFORDABLE = 25  # modes
_TOO_SLOW = (
    "More sidebands would take minutes. With fewer frequencies more of them are kept, and "
    "`pytwpa readout` keeps them all, in the time domain."
)


def pays(steady: SteadyState, frequencies: int) -> bool:
    """Return whether the circuit is a plain line, and the job is large enough for a survey."""
    network, tones = steady.problem.network, len(steady.problem.frequencies)
    cells = len(network.mixer_nodes)
    is_large = tones > 1 or cells * max(frequencies, _PROBES) >= _LEAST_WORK
    return cells >= _LEAST_CELLS and is_large and can_survey(network)


class _Sidebands:
    """All that could be kept, in order of frequency, and which of them are."""

    def __init__(self, steady: SteadyState, frequencies: int, wanted: Wanted) -> None:
        problem = steady.problem
        self.tones, self._reach = len(problem.frequencies), _REACH * (1 + problem.odd)
        farthest = _MOST_ORDER[self.tones] + self._reach
        self.labels = labels_of(steady, Truncation((farthest,) * self.tones, farthest))
        self.order = abs(self.labels).sum(axis=1)
        self.is_kept = self.order <= settling.rungs(problem)[0][1]
        self._most = len(self.labels)
        self.add(np.flatnonzero(wanted.among(self.labels)))
        if self.tones > 1:
            work = len(problem.network.mixer_nodes) * max(frequencies, _PROBES)
            self._most = max(int(np.cbrt(_MOST_WORK / work)), _ALWAYS_AFFORDABLE)

    @property
    def room(self) -> int:
        return max(self._most - int(self.is_kept.sum()), 0)

    def neighbours(self) -> Ints:
        distance = abs(self.labels[:, None] - self.labels[self.is_kept]).sum(axis=2).min(axis=1)
        return np.flatnonzero(~self.is_kept & (distance <= self._reach))

    def add(self, more: Ints) -> bool:
        """Keep the first of these that there is room for. Return False if there is none."""
        more = more[self.order[more] <= _MOST_ORDER[self.tones]][: self.room]
        self.is_kept = self.is_kept.copy()
        self.is_kept[more] = True
        if self.tones == 1:  # a range has the mirror symmetry that the kernel uses
            kept = np.flatnonzero(self.is_kept)
            self.is_kept[kept[0] : kept[-1]] = True
        return len(more) > 0


class _Search:
    def __init__(
        self,
        steady: SteadyState,
        free_harmonics: bool,
        signal: Floats,
        wanted: Wanted,
        threads: int,
        report: StageProgress,
    ) -> None:
        self.signal, self.report, self.tolerance = signal, report, steady.problem.tolerance
        self.is_final = wanted.is_signal_alone and self.tolerance >= _FINEST_SINGLE_DB
        self.sidebands = _Sidebands(steady, len(signal), wanted)
        coarser = steady.coarser if free_harmonics else None
        self.pricing = Pricing(steady, coarser, wanted, threads, is_final=self.is_final)
        self.refinements = settling.refinements(steady, threads) if free_harmonics else iter(())
        if coarser is None:
            self.refine_pump()
        if self.sidebands.tones == 1:
            self.guess_sidebands()

    def guess_sidebands(self) -> None:
        """Start with a sideband on each side for every harmonic of the slope that is strong."""
        stride = 1 + self.pricing.slopes.steady.modes.odd
        steps = stride * np.arange(1, _MOST_GUESSED + 1)[:, None]
        strength = abs(self.pricing.slopes.in_single_precision(steps)[::_THINNED]).mean(axis=0)
        strong = np.sum(strength > _STRONG_SLOPE * np.sqrt(self.tolerance) * strength.max())
        order = self.sidebands.labels[:, 0] // stride
        self.sidebands.add(np.flatnonzero((order >= -strong) & (order < strong)))

    def refine_pump(self) -> bool:
        try:
            finer = next(self.refinements, None)
        except (ConvergenceError, InputError):  # InputError: past the limit on modes or memory
            return False
        if finer is not None:
            self.pricing.move_to(finer)
        return finer is not None

    def estimate(self, frequencies: Ints) -> Estimate:
        sidebands, kept = self.sidebands, np.flatnonzero(self.sidebands.is_kept)
        text = f"Trying {len(kept)} sidebands at {len(frequencies)} frequencies"
        self.report(text, 0.0)
        return self.pricing.estimate(
            self.signal[frequencies],
            sidebands.labels,
            kept,
            sidebands.neighbours(),
            lambda done: self.report(text, min(done / len(frequencies), 1)),
        )

    def add_sidebands(self, effects: Floats, served: float) -> bool:
        """Add the fewest that should bring this share of the frequencies within the tolerance."""
        total, room = effects.sum(axis=1, keepdims=True), (1 - _PUMP_SHARE) * self.tolerance
        ranked = np.argsort(-(effects / np.maximum(total, room)).sum(axis=0), kind="stable")
        left = total - np.cumsum(effects[:, ranked], axis=1)
        is_enough = np.mean(left < np.maximum(room, total / _CASCADE), axis=0) >= served
        return self.sidebands.add(self.sidebands.neighbours()[ranked[: is_enough.argmax() + 1]])

    def probe(self, probes: Ints) -> None:
        """Find a set that serves most of the frequencies, and a pump that serves them all."""
        served = _SERVED[self.is_final]
        while True:
            estimate = self.estimate(probes)
            of_sidebands = estimate.by_sideband.sum(axis=1)
            # The pump's share means little until the sidebands are about right.
            is_near = np.median(of_sidebands) <= self.tolerance or not self.sidebands.room
            is_doubted = estimate.by_pump.max() > _PROBED_PUMP_SHARE * self.tolerance
            has_changed = is_near and is_doubted and self.refine_pump()
            others = estimate.rest + np.minimum(estimate.by_pump, self.tolerance / 4)
            if np.mean(of_sidebands + others <= self.tolerance) < served:
                has_changed |= self.add_sidebands(estimate.by_sideband, served)
            if not has_changed:
                return self.pricing.neglect(estimate, self.tolerance)

    def improve(self, estimate: Estimate, failing: Bools) -> bool:
        """Add what the failing frequencies lack. Return False if nothing can be added."""
        of_pump, effects = estimate.by_pump[failing], estimate.by_sideband[failing]
        has_changed = of_pump.max() > _PUMP_SHARE * self.tolerance and self.refine_pump()
        least = (_PUMP_SHARE if has_changed else _PUMP_SHARE / 2) * self.tolerance
        if len(effects := effects[effects.sum(axis=1) > least]):
            # A few frequencies take a whole vector anyway, so they had better all be served.
            served = 1.0 if len(effects) <= _PROBES else _SERVED[self.is_final]
            has_changed |= self.add_sidebands(effects, served)
        return bool(has_changed)

    def run(self) -> tuple[list[Group], Floats]:
        """Return the frequencies in groups, and each one's estimated error."""
        pending = np.argsort(self.signal, kind="stable")
        errors, groups = np.zeros(len(pending)), []
        if len(pending) > 2 * _PROBES:
            self.probe(spaced(pending, 2 * _PROBES + 1)[1::2])
        while len(pending):
            estimate, is_kept = self.estimate(pending), self.sidebands.is_kept
            errors[pending] = estimate.total
            failing = estimate.total > self.tolerance
            if failing.any() and not self.improve(estimate, failing):
                failing[:] = False
            is_known = self.is_final & estimate.is_sound
            if (done := ~failing & is_known).any():
                groups.append(Group(pending[done], is_kept, estimate.scattered.at(done)))
            if (done := ~failing & ~is_known).any():
                groups.append(Group(pending[done], is_kept))
            pending = pending[failing]
        return groups, errors


def select(
    steady: SteadyState,
    free_harmonics: bool,
    signal: Floats,
    wanted: Wanted,
    threads: int,
    report: StageProgress,
) -> Choice:
    """Scatter with as many sidebands as each frequency needs, and as many harmonics as any does."""
    search = _Search(steady, free_harmonics, signal, wanted, threads, report)
    groups, errors = search.run()
    sidebands, slopes = search.sidebands, search.pricing.slopes
    # The result's axis holds the opposite of every sideband too.
    keys = abs(keys_of(sidebands.labels @ wanted.basis))
    on_axis = np.isin(keys, keys[sidebands.is_kept])
    system = Linearised(slopes.steady, sidebands.labels[on_axis], threads, slopes)
    groups = [replace(group, is_kept=group.is_kept[on_axis]) for group in groups]
    order = int(sidebands.order[on_axis].max())
    choice = Choice(
        slopes.steady,
        Truncation((order,) * sidebands.tones, order),
        float(errors.max()),
        solve_groups(system, groups, signal, wanted, report),
        chosen_again=("sidebands", "harmonics")[: 1 + free_harmonics],
    )
    return choice if sidebands.room else replace(choice, remedy=_TOO_SLOW)
