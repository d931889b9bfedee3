"""Chooses each frequency's sidebands along a plain line, by what the survey says they are worth.

The set of sidebands only grows. Frequencies leave it as their estimated error falls under the
tolerance, and the rest go on with more. See "Truncation" in docs/theory.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.groups import Group, solve_groups
from pytwpa.solver.signal.linearised import Linearised, labels_of
from pytwpa.solver.signal.outputs import StageProgress, Wanted, between_ports
from pytwpa.solver.signal.scattering import Scattered
from pytwpa.solver.signal.slopes import Slopes, keys_of
from pytwpa.solver.signal.survey import Survey, can_survey
from pytwpa.solver.truncation import FLOOR, Choice, spaced

_LEAST_WORK = 30_000  # cells times frequencies; under this, comparing two solutions is as quick
_LEAST_CELLS = 100  # in a shorter line, Python takes longer than the kernels
_PROBES = 8  # frequencies with which the search begins: one vector of floats with AVX2
_REACH = 2  # in steps between neighbouring sidebands: those this near to the set are priced
_DB_PER_SHARE = 20 / np.log(10)  # of a small relative change in an amplitude
# The error is taken as this multiple of the sum of the omitted sidebands' effects. Their coupling
# to each other made the true error up to 1.4 times that sum, in lines that mix three waves.
_SIDEBAND_MARGIN = 1.5
# And as this share of the change from the coarser pump. It was a fifth or less, except where a
# sideband lay on a lossless resonance.
_PUMP_MARGIN = 0.5
_TURN_WEIGHT = 0.25  # of a change in phase; it counts, lest the change in gain vanish by chance
_PUMP_SHARE = 0.5  # of the tolerance: past this, more harmonics are the remedy
_PROBED_PUMP_SHARE = 0.25  # the same at the probes, which seldom hold the worst frequency
_ROUNDING = 1e-4  # relative error of S in single precision, beside what commutation shows of it
_FINEST_SINGLE_DB = 0.02  # a tolerance under this is not left to single precision
_MOST_ORDER = {1: 44, 2: 16, 3: 8, 4: 6}  # of a sideband, by the number of tones
# With several tones the sidebands are limited, so that cells × frequencies × modes³ stays under
# this. It is about a minute of one core.
_MOST_WORK = 2.4e10
_ALWAYS_AFFORDABLE = 25  # modes
_TOO_SLOW = (
    "More sidebands would take many minutes. With fewer frequencies more of them are kept, and "
    "`pytwpa readout` keeps them all, in the time domain."
)


def pays(steady: SteadyState, frequencies: int) -> bool:
    """Return whether the circuit is a plain line, and the job is large enough for a survey."""
    network, tones = steady.problem.network, len(steady.problem.frequencies)
    cells = len(network.mixer_nodes)
    is_large = tones > 1 or cells * max(frequencies, _PROBES) >= _LEAST_WORK
    return cells >= _LEAST_CELLS and is_large and can_survey(network)


@dataclass(frozen=True, eq=False)
class _Estimate:
    """What one set of sidebands leaves out at some frequencies, in dB of gain."""

    candidates: Ints  # the sidebands that were priced
    by_sideband: Floats  # [f, candidate]
    by_pump: Floats
    rounding: Floats
    scattered: Scattered
    is_sound: Bools  # whether `scattered` holds

    @property
    def total(self) -> Floats:
        return np.asarray(self.by_sideband.sum(axis=1) + self.by_pump + self.rounding)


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
        self.signal, self.wanted, self.threads, self.report = signal, wanted, threads, report
        problem = steady.problem
        self.tolerance, self.tones = problem.tolerance, len(problem.frequencies)
        self.is_single = wanted.is_signal_alone and self.tolerance >= _FINEST_SINGLE_DB
        coarser = Slopes(steady.coarser, threads) if steady.coarser and free_harmonics else None
        self.survey = Survey(Slopes(steady, threads), coarser, threads)
        self.refinements = settling.refinements(steady, threads) if free_harmonics else iter(())
        if coarser is None:
            self.refine_pump()

        self.stride = 1 + problem.odd
        most = _MOST_ORDER[self.tones]
        farthest = most + _REACH * self.stride
        self.labels = labels_of(steady, Truncation((farthest,) * self.tones, farthest))
        self.order = abs(self.labels).sum(axis=1)
        self.is_allowed = self.order <= most
        self.is_kept = self.order <= settling.rungs(problem)[0][1]
        self.keep(wanted.among(self.labels) & self.is_allowed)
        self.most_modes = len(self.labels)
        if self.tones > 1:
            work = len(problem.network.mixer_nodes) * max(len(signal), _PROBES)
            self.most_modes = max(int(np.cbrt(_MOST_WORK / work)), _ALWAYS_AFFORDABLE)

    def keep(self, more: Bools | Ints) -> None:
        """One tone's sidebands are kept as a range, which has the kernels' mirror symmetry."""
        self.is_kept = self.is_kept.copy()
        self.is_kept[more] = True
        if self.tones == 1:
            kept = np.flatnonzero(self.is_kept)
            self.is_kept[kept[0] : kept[-1]] = True

    def refine_pump(self) -> bool:
        try:
            finer = next(self.refinements, None)
        except (ConvergenceError, InputError):  # InputError: past the limit on modes or memory
            return False
        if finer is not None:
            self.survey = Survey(Slopes(finer, self.threads), self.survey.slopes, self.threads)
        return finer is not None

    def estimate(self, frequencies: Ints) -> _Estimate:
        kept, signal = self.labels[self.is_kept], self.signal[frequencies]
        distance = abs(self.labels[:, None] - kept).sum(axis=2).min(axis=1)
        candidates = np.flatnonzero(~self.is_kept & (distance <= _REACH * self.stride))
        inputs = np.flatnonzero(self.wanted.is_held.any(axis=0))
        held = self.wanted.is_held[:, inputs]
        text = f"Trying {len(kept)} sidebands at {len(signal)} frequencies"
        self.report(text, 0.0)
        found = self.survey.run(
            signal,
            kept,
            self.labels[candidates],
            (self.wanted.ports, inputs),
            self.wanted.temperature,
            lambda done: self.report(text, min(done / len(signal), 1)),
        )
        with np.errstate(invalid="ignore"):
            s = found.between_ports[:, held]
            by_sideband = _decibels(found.by_sideband[:, held], s[..., None])
            by_pump = _decibels(_weighed(found.by_pump[:, held], s), s)
        if len(unsound := np.flatnonzero(~found.is_sound)):
            by_sideband[unsound], by_pump[unsound] = self.compare(signal[unsound], candidates)
        rounding = _DB_PER_SHARE * (_ROUNDING + found.scattered.relative_error)
        return _Estimate(
            candidates,
            _SIDEBAND_MARGIN * by_sideband,
            _PUMP_MARGIN * by_pump,
            np.where(self.is_single & found.is_sound, rounding, 0),
            found.scattered,
            found.is_sound,
        )

    def compare(self, signal: Floats, candidates: Ints) -> tuple[Floats, Floats]:
        """Find the same changes by solving again in double precision."""

        def solved(slopes: Slopes, chosen: Ints) -> Complexes:
            system = Linearised(slopes.steady, self.labels[chosen], self.threads, slopes)
            s = between_ports(system, signal, self.wanted.ports)
            return np.nan_to_num(s[:, self.wanted.is_held])

        kept, slopes = np.flatnonzero(self.is_kept), self.survey.slopes
        own = solved(slopes, kept)
        change = _decibels(solved(slopes, np.union1d(kept, candidates)) - own, own)
        coarser = solved(self.survey.coarser, kept) if self.survey.coarser else own
        # Which of them made the change is not known, so the low orders take most of the blame.
        blame = 0.5 ** self.order[candidates]
        return change[:, None] * blame / blame.sum(), _decibels(_weighed(own - coarser, own), own)

    def improve(self, estimate: _Estimate, failing: Bools) -> bool:
        """Add what the failing frequencies lack most. Return False if nothing can be added."""
        has_refined = False
        if (estimate.by_pump[failing] > _PUMP_SHARE * self.tolerance).any():
            has_refined = self.refine_pump()
        effects = estimate.by_sideband[failing]
        # What is added brings new neighbours, whose effects need room too.
        room = (1 - _PUMP_SHARE) * self.tolerance
        if has_refined:
            effects = effects[effects.sum(axis=1) > self.tolerance]
        effects = effects[effects.sum(axis=1) > room / 2]
        if not len(effects):
            return has_refined
        worth = (effects / effects.sum(axis=1, keepdims=True)).mean(axis=0)
        ranked = np.argsort(-worth, kind="stable")
        left = effects.sum(axis=1, keepdims=True) - np.cumsum(effects[:, ranked], axis=1)
        # Where the error is large, the new neighbours' effects will be large as well.
        floor = np.maximum(room, effects.sum(axis=1, keepdims=True) / 30)
        enough = np.mean(left < floor, axis=0) >= 0.8
        more = estimate.candidates[ranked[: enough.argmax() + 1]]
        more = more[self.is_allowed[more]][: max(self.most_modes - self.is_kept.sum(), 0)]
        self.keep(more)
        return has_refined or len(more) > 0

    def run(self) -> tuple[list[Group], Floats]:
        pending = np.argsort(self.signal, kind="stable")
        errors, groups = np.zeros(len(pending)), []
        if len(pending) > 2 * _PROBES:
            probes = spaced(pending, 2 * _PROBES + 1)[1::2]
            while True:
                estimate = self.estimate(probes)
                failing = estimate.total > self.tolerance
                # One more sideband costs about as much as solving an eighth of the grid again.
                is_nearly = estimate.by_sideband.sum(axis=1) <= self.tolerance
                is_doubted = estimate.by_pump.max() > _PROBED_PUMP_SHARE * self.tolerance
                if is_doubted and is_nearly.mean() >= 0.5 and self.refine_pump():
                    continue
                if failing.sum() <= 1 or not self.improve(estimate, failing):
                    break
        while len(pending):
            estimate, is_kept = self.estimate(pending), self.is_kept
            errors[pending] = estimate.total
            failing = estimate.total > self.tolerance
            if failing.any() and not self.improve(estimate, failing):
                failing[:] = False
            is_known = self.is_single & estimate.is_sound
            if (done := ~failing & is_known).any():
                groups.append(Group(pending[done], is_kept, estimate.scattered.at(done)))
            if (done := ~failing & ~is_known).any():
                groups.append(Group(pending[done], is_kept))
            pending = pending[failing]
        return groups, errors


def _decibels(change: Complexes, s: Complexes) -> Floats:
    """Return the most that this change of S can move the gain, over the pairs of ports."""
    share = abs(change) / np.maximum(abs(s), np.sqrt(FLOOR))
    return np.asarray(_DB_PER_SHARE * np.log1p(share.max(axis=1)))


def _weighed(change: Complexes, s: Complexes) -> Complexes:
    """Discount the part of a change that only turns S, where its phase is known to be right."""
    relative = change * np.exp(-1j * np.angle(s))
    return np.asarray(relative.real + 1j * _TURN_WEIGHT * relative.imag)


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
    # The result's axis holds the opposite of every sideband too.
    keys = keys_of(search.labels @ wanted.basis)
    on_axis = np.isin(abs(keys), abs(keys[search.is_kept]))
    slopes, order = search.survey.slopes, int(search.order[on_axis].max())
    system = Linearised(slopes.steady, search.labels[on_axis], threads, slopes)
    groups = [replace(group, is_kept=group.is_kept[on_axis]) for group in groups]
    solved = solve_groups(system, groups, signal, wanted, report)
    sidebands = Truncation((order,) * search.tones, order)
    free = ("sidebands", "harmonics")[: 1 + free_harmonics]
    choice = Choice(slopes.steady, sidebands, float(errors.max()), solved, chosen_again=free)
    is_limited = search.is_kept.sum() >= search.most_modes
    return replace(choice, remedy=_TOO_SLOW) if is_limited else choice
