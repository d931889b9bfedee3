"""Chooses each frequency's sidebands along a plain line, by what the survey says they are worth.

The set of sidebands only grows. Frequencies leave the search as their estimated error falls under
the tolerance, and the rest go on with more. See "Truncation" in docs/theory.md.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.groups import Group, solve_groups
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.outputs import StageProgress, Wanted
from pytwpa.solver.signal.pricing import Estimate, Pricing
from pytwpa.solver.signal.scattering import idler_of, is_signal_or_idler
from pytwpa.solver.signal.sidebands import Sidebands
from pytwpa.solver.signal.slopes import keys_of
from pytwpa.solver.signal.survey import can_survey, has_bare_mixers
from pytwpa.solver.truncation import LARGE_JOB, Choice, spaced

_LEAST_CELLS = 100  # in a shorter line, Python takes longer than the kernels
_PROBES = 8  # frequencies with which the search begins: one vector of floats with AVX2
_PUMP_SHARE = 0.5  # of the tolerance: past this, more harmonics are the remedy
_PROBED_PUMP_SHARE = 0.25  # the same at the probes, which seldom hold the worst frequency
_FINEST_SINGLE_DB = 0.02  # a tolerance under this is not left to single precision
# The share of the frequencies that one set should serve, by whether the survey is the result. If it
# is, one more sideband costs as much as surveying a fifth of them again. If not, it costs more.
_SERVED = {True: 0.8, False: 0.6}
# From this many frequencies on, a set that is its own image about the centre of the gain is quicker
# than one with a sideband fewer. See "Leaps" in docs/theory.md.
_LEAST_LEAPING = 100
_LEAST_MIRRORED = 0.25  # of the grid's span, that must lie on each side of that centre
_SERVED_CALMLY = 0.35  # a set that can leap and serves this share is quicker than one that cannot
_WORTH_OF_AN_EDGE = 0.5  # of a frequency that is served, for one that lacks only one sideband
_LEAST_FOR_AN_EDGE = 16  # frequencies; fewer do not repay a survey and a solve of their own
_CASCADE = 30  # adding a sideband brings in new neighbours, worth about this many times less
_MOST_SURVEYED_ROWS = 5  # at each port; many more would cost as much as all in double precision
_MOST_UNSOUND = 0.25  # of the probes; a set at which single precision fails more is given up
# With several tones, each sideband costs a few percent of a long run, and the last probes take
# seconds. So the set grows in short steps, which see each comb's next teeth, the pump is judged
# early, and a set that should serve is not probed again.
_SHORT_CASCADE = 4.5  # in place of _CASCADE
_SEVERAL_SHARE = 0.62  # of the tolerance, that the sidebands aim for
_LAST_MARGIN = 1.2  # on the errors of frequencies that go round again, for their new neighbours
_NEAR_FOR_SEVERAL = 20  # times the tolerance: the sidebands' error from which the pump is judged


def pays(steady: SteadyState, frequencies: int) -> bool:
    """Return whether the circuit is a plain line, and the job is large enough for a survey."""
    network, tones = steady.problem.network, len(steady.problem.frequencies)
    cells = len(network.mixer_nodes)
    is_large = tones > 1 or cells * max(frequencies, _PROBES) >= LARGE_JOB
    return cells >= _LEAST_CELLS and is_large and can_survey(network)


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
        self.sidebands = Sidebands(steady, max(len(signal), _PROBES), wanted)
        coarser = steady.coarser if free_harmonics else None
        self.pricing = Pricing(steady, coarser, wanted, threads)
        self.wanted, self.is_final = wanted, False
        self.groups: list[Group] = []
        self.errors = np.zeros(len(signal))
        self.is_long = self.sidebands.tones == 1 and len(signal) >= _LEAST_LEAPING
        is_few = wanted.named is None or len(wanted.named) <= _MOST_SURVEYED_ROWS
        if not is_few or self.tolerance < _FINEST_SINGLE_DB:
            self.sidebands.most = self.sidebands.most_in_doubles
        elif wanted.named is not None:
            self.make_final(wanted)
        self.refinements = settling.refinements(steady, threads) if free_harmonics else iter(())
        if coarser is None:
            self.refine_pump()
        self.sidebands.guess(self.pricing.slopes, self.tolerance)

    def make_final(self, wanted: Wanted) -> None:
        """Let the survey's own rows be the result."""
        self.wanted, self.is_final = wanted, True
        self.pricing.make_final(wanted)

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
        if not self.is_final and len(kept) > sidebands.most_in_doubles:
            idlers = sidebands.labels[is_signal_or_idler(sidebands.labels)]
            self.make_final(self.wanted.naming(map(tuple, idlers.tolist())))
        text = f"Trying {len(kept)} sidebands at {len(frequencies)} frequencies"
        self.report(text, 0.0)
        return self.pricing.estimate(
            self.signal[frequencies],
            sidebands.labels,
            kept,
            sidebands.neighbours(),
            lambda done: self.report(text, min(done / len(frequencies), 1)),
        )

    def add_sidebands(self, effects: Floats, served: float, *, in_pairs: bool = False) -> bool:
        """Add the fewest that should bring this share of the frequencies within the tolerance."""
        total, room = effects.sum(axis=1, keepdims=True), (1 - _PUMP_SHARE) * self.tolerance
        cascade: float = _CASCADE
        if self.sidebands.tones > 1:
            room, cascade = _SEVERAL_SHARE * self.tolerance, _SHORT_CASCADE
        ranked = np.argsort(-(effects / np.maximum(total, room)).sum(axis=0), kind="stable")
        left = total - np.cumsum(effects[:, ranked], axis=1)
        is_enough = np.mean(left < np.maximum(room, total / cascade), axis=0) >= served
        more = self.sidebands.neighbours()[ranked[: is_enough.argmax() + 1]]
        return self.sidebands.add(self.with_images(more) if in_pairs else more)

    def with_images(self, more: Ints) -> Ints:
        """Add the idler of each of these sidebands, and of each one that is kept."""
        labels = self.sidebands.labels[:, 0]
        (idler,) = idler_of(1, odd=self.pricing.slopes.steady.modes.odd)
        chosen = np.concatenate([labels[more], labels[self.sidebands.is_kept]])
        is_wanted = np.isin(labels, chosen) | np.isin(idler - labels, chosen)
        return np.flatnonzero(is_wanted & ~self.sidebands.is_kept)

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether one node of a leap can serve both a frequency of the grid and its idler."""
        problem = self.pricing.slopes.steady.problem
        centre = problem.frequencies[0] / (1 if problem.odd else 2)
        overlap = min(centre - self.signal.min(), self.signal.max() - centre)
        is_two_sided = bool(overlap > _LEAST_MIRRORED * np.ptp(self.signal))
        return is_two_sided and has_bare_mixers(problem.network)

    def reachable(self, estimate: Estimate) -> float:
        """Return the error to aim for. No pump can bring it under that of sidebands that stay."""
        if self.sidebands.room:
            return self.tolerance
        return max(self.tolerance, 2 * float(estimate.by_sideband.sum(axis=1).max()))

    def probe(self, probes: Ints) -> None:
        """Find a set that serves most of the frequencies, and a pump that serves them all."""
        calm: tuple[Bools, float] | None = None  # the last set that could leap, and what it served
        while True:
            estimate, served = self.estimate(probes), _SERVED[self.is_final]
            if np.mean(~estimate.is_sound) > _MOST_UNSOUND and self.sidebands.retreat():
                continue
            of_sidebands = estimate.by_sideband.sum(axis=1)
            # The pump's share means little until the sidebands are about right.
            near = self.tolerance * (_NEAR_FOR_SEVERAL if self.sidebands.tones > 1 else 1)
            is_near = np.median(of_sidebands) <= near or not self.sidebands.room
            is_doubted = estimate.by_pump.max() > _PROBED_PUMP_SHARE * self.reachable(estimate)
            has_changed = is_near and is_doubted and self.refine_pump()
            others = estimate.rest + np.minimum(estimate.by_pump, self.tolerance / 4)
            share = float(np.mean(of_sidebands + others <= self.tolerance))
            may_leap = self.is_long and not estimate.is_steep
            if may_leap:
                nearly = float(np.mean(self.edge_that_serves(estimate) >= 0))
                calm = self.sidebands.is_kept, share + _WORTH_OF_AN_EDGE * nearly
            if share < served:
                in_pairs = may_leap and self.is_mirrored
                has_changed |= self.add_sidebands(estimate.by_sideband, served, in_pairs=in_pairs)
            if not has_changed or self.needs_no_probe(estimate):
                break
        if estimate.is_steep and calm is not None and calm[1] >= _SERVED_CALMLY:
            self.sidebands.is_kept = calm[0]
        self.pricing.neglect(estimate, self.tolerance)

    def needs_no_probe(self, last: Estimate) -> bool:
        """With several tones, return whether what was added since this estimate should do."""
        of_sidebands = np.quantile(last.by_sideband.sum(axis=1), _SERVED[self.is_final])
        is_in_reach = of_sidebands < _SHORT_CASCADE * _SEVERAL_SHARE * self.tolerance
        is_large = self.sidebands.is_kept.sum() > self.sidebands.most_in_doubles
        return bool(is_large and is_in_reach and last.by_pump.max() < self.tolerance)

    def improve(self, estimate: Estimate, failing: Bools) -> bool:
        """Add what the failing frequencies lack. Return False if nothing can be added."""
        of_pump, effects = estimate.by_pump[failing], estimate.by_sideband[failing]
        has_changed = of_pump.max() > _PUMP_SHARE * self.reachable(estimate) and self.refine_pump()
        least = (_PUMP_SHARE if has_changed else _PUMP_SHARE / 2) * self.tolerance
        if len(effects := effects[effects.sum(axis=1) > least]):
            # A few frequencies take a whole vector anyway, so they had better all be served.
            served = 1.0 if len(effects) <= _PROBES else _SERVED[self.is_final]
            if self.sidebands.tones > 1:  # yet another round would cost as much as this one
                effects, served = _LAST_MARGIN * effects, 1.0
            has_changed |= self.add_sidebands(effects, served)
        return bool(has_changed)

    def edge_that_serves(self, estimate: Estimate) -> Ints:
        """With one tone, return the one sideband that each frequency lacks, or −1 if it is not one.

        Junctions put the cutoff just past the kept sidebands, where each costs half again as much
        time. The lower frequencies then often lack the highest one, and the higher the lowest.
        """
        if self.sidebands.tones > 1 or has_bare_mixers(self.pricing.slopes.steady.problem.network):
            return np.full(len(estimate.total), -1)
        kept, neighbours = np.flatnonzero(self.sidebands.is_kept), self.sidebands.neighbours()
        edges = np.flatnonzero(np.isin(neighbours, [kept[0] - 1, kept[-1] + 1]))
        effects = estimate.by_sideband[:, edges]
        left = estimate.total - effects.max(axis=1) * (1 - 1 / _CASCADE)
        serves = (estimate.total > self.tolerance) & (left < (1 - _PUMP_SHARE / 4) * self.tolerance)
        return np.where(serves, neighbours[edges[effects.argmax(axis=1)]], -1)

    def try_edges(self, pending: Ints, estimate: Estimate) -> Bools:
        """Settle the frequencies that lack only one sideband, and return which those were."""
        edges, is_kept = self.edge_that_serves(estimate), self.sidebands.is_kept
        is_settled = np.zeros(len(pending), dtype=bool)
        for edge in np.unique(edges[edges >= 0]):
            chosen = np.flatnonzero(edges == edge)
            if len(chosen) >= _LEAST_FOR_AN_EDGE and self.sidebands.add(np.array([edge])):
                own = self.estimate(pending[chosen])
                is_settled[chosen] = own.total <= self.tolerance
                self.settle(pending[chosen], own, is_settled[chosen], self.sidebands.is_kept)
                self.sidebands.is_kept = is_kept
        return is_settled

    def settle(self, frequencies: Ints, estimate: Estimate, is_done: Bools, is_kept: Bools) -> None:
        self.errors[frequencies[is_done]] = estimate.total[is_done]
        is_known = self.is_final & estimate.is_sound
        if (done := is_done & is_known).any():
            self.groups.append(Group(frequencies[done], is_kept, estimate.scattered.at(done)))
        if (done := is_done & ~is_known).any():
            self.groups.append(Group(frequencies[done], is_kept))

    def run(self) -> None:
        """Put every frequency in a group, with its estimated error."""
        pending = np.argsort(self.signal, kind="stable")
        if len(pending) > 2 * _PROBES:
            self.probe(spaced(pending, 2 * _PROBES + 1)[1::2])
        while len(pending):
            estimate, is_kept = self.estimate(pending), self.sidebands.is_kept
            is_settled = self.try_edges(pending, estimate)
            failing = ~is_settled & (estimate.total > self.tolerance)
            self.sidebands.go_round_again(max(int(failing.sum()), _PROBES))
            if failing.any() and not self.improve(estimate, failing):
                failing[:] = False
            self.settle(pending, estimate, ~is_settled & ~failing, is_kept)
            pending = pending[failing]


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
    search.run()
    sidebands, slopes = search.sidebands, search.pricing.slopes
    # The result's axis holds the opposite of every sideband too.
    keys = abs(keys_of(sidebands.labels @ wanted.basis))
    on_axis = np.isin(keys, keys[np.any([group.is_kept for group in search.groups], axis=0)])
    system = Linearised(slopes.steady, sidebands.labels[on_axis], threads, slopes)
    groups = [replace(group, is_kept=group.is_kept[on_axis]) for group in search.groups]
    order = int(sidebands.order[on_axis].max())
    choice = Choice(
        slopes.steady,
        Truncation((order,) * sidebands.tones, order),
        float(search.errors.max()),
        solve_groups(system, groups, signal, search.wanted, report),
        chosen_again=("sidebands", "harmonics")[: 1 + free_harmonics],
    )
    return choice if sidebands.room else replace(choice, remedy=sidebands.remedy)
