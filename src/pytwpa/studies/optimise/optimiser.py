"""The plain descent: a coarse search, then gradients, then a check on a dense grid."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pytwpa.analysis.figures import across_band
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, InputError, TwpaError, collected_warnings, warn
from pytwpa.base.units import parse, show
from pytwpa.circuit.circuit import elements_of
from pytwpa.design.design import Design, workings_of
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.pump.settling import is_affordable_in_full, search_rung
from pytwpa.solver.stability.verdict import SLOWEST
from pytwpa.studies import targets
from pytwpa.studies.optimise.coarse import sample_box
from pytwpa.studies.optimise.descent import descend
from pytwpa.studies.optimise.objective import Evaluation, Objective, Trial
from pytwpa.studies.optimise.optimum import Optimum
from pytwpa.studies.optimise.retreat import retreat
from pytwpa.studies.optimise.watch import OSCILLATES, MarginCheck
from pytwpa.studies.ranges import Box
from pytwpa.studies.targets import Check


class Score(NamedTuple):
    """Designs are ranked by these, in this order."""

    instability: int  # 0 if it keeps the margin, 1 if it is stable without it, and 2 otherwise
    broken: int  # how many of the hardware's limits
    cost: float


_LESSONS = 3  # descents from one start, each knowing the mode that the last one ended on
_STARTS = 4  # descents from the best samples; the cost has several valleys, and each takes time
_ROUNDS = 5  # of checking and descending again; each check is a dense, converged simulation
_DENSE_POINTS = 401  # at least, in the final check, to see ripple between the points of the search
_USUAL_ELEMENTS = 10_000  # a line of a few thousand cells, assumed where the design itself fails
# Multiplies the weight of a broken hardware limit in each round, as in the quadratic penalty method
# (Nocedal and Wright, Numerical Optimization, 2nd ed., section 17.1).
_STRICTER = 100.0
_FAR = 1.0  # dB² of cost: a larger miss is not the fault of the grid or the truncation
_SHARE_FOR_SAMPLES, _SHARE_FOR_STARTS = 0.4, 0.6  # of the time allowed
_DIGITS = 9  # that are written: enough to place a pump beside a narrow resonance
NO_RANGES = (
    'target.vary is empty. List keys and their ranges, as in { "pump.current" = ["15 uA", "26 '
    'uA"] }.'
)


class _Search:
    def __init__(
        self,
        design: Design,
        minutes: float,
        workers: int | None,
        report: Callable[[str, float], object],
        keep: Callable[[dict[str, str | float]], object],
    ) -> None:
        workings = workings_of(design)
        self.target = workings.document.needs("target")
        if not self.target.vary:
            raise InputError(NO_RANGES)
        self.fixed: dict[str, str | float] = {}
        if workings.spec.pump and workings.spec.pump[0].frequency == "auto":
            self.fixed["pump.0.frequency"] = show(workings.pumping.frequency(), "Hz", _DIGITS)
        self.design = design.with_values(self.fixed)
        self.box = Box.of(self.design, self.target.vary, "target.vary")
        self.objective = Objective(self.design, self.box, workers)
        self.workers, self.report, self.keep = workers, report, keep
        self.began, self.seconds = time.monotonic(), 60 * minutes
        self.dense = across_band(self.target.band, max(_DENSE_POINTS, 4 * self.target.points + 1))
        self.best: tuple[Score, Floats, list[Trial]] | None = None
        self.tempting: tuple[Score, Floats] | None = None  # the best that misses the margin
        self.least, self.reason = math.inf, ""

    def say(self, text: str) -> None:
        self.report(text, min(self.share_used, 1.0))

    @property
    def share_used(self) -> float:
        return (time.monotonic() - self.began) / self.seconds

    @property
    def is_late(self) -> bool:
        return self.share_used > 1

    def written(self, x: Floats) -> dict[str, str | float]:
        values = zip(self.box.values(x).items(), self.box.units, strict=True)
        varied = {
            key: show(value, unit, _DIGITS) if unit else parse(show(value, "", _DIGITS), "")
            for (key, value), unit in values
        }
        return {
            **({} if {"pump.frequency", "pump.0.frequency"} & set(varied) else self.fixed),
            **varied,
        }

    def settle_truncation(self, known: Trial | None) -> None:
        """Search at one truncation, so that the cost is smooth."""
        objective, middle = self.objective, np.full(len(self.box.keys), 0.5)
        for x in (middle, middle / 2):
            if known is not None:
                break
            with suppress(TwpaError):
                design = self.design.with_values(self.box.values(x))
                known = objective.simulate(
                    design, objective.corners[0], objective.signal, final=True
                )
        if known is not None and steady_of(known.point).problem.pumps:
            harmonics, sidebands = search_rung(
                steady_of(known.point).problem, known.result.sidebands
            )
            given = workings_of(self.design).spec.solver
            objective.options = {
                "harmonics": given.harmonics or harmonics,
                "sidebands": given.sidebands or sidebands,
            }

    def coarse(self, own: Evaluation | None) -> list[Floats]:
        """Return starting points, best first: Sobol samples of the box, and the design itself."""

        def go_on(done: int, total: int) -> bool:
            self.say(f"Coarse search, {done} of {total}")
            return self.share_used < _SHARE_FOR_SAMPLES

        size = len(elements_of(own.trials[0].case.circuit).names) if own else _USUAL_ELEMENTS
        ranked = [(own.costs[0], own.x)] if own is not None and not own.met else []
        try:
            self.reason = sample_box(self.objective, size, self.workers, go_on, ranked)
        finally:
            ranked.sort(key=lambda pair: pair[0])
            if ranked and self.best is None:
                self.keep(self.written(ranked[0][1]))
        return [x for _, x in ranked]

    def go_on(self, best: Evaluation) -> bool:
        if best.cost < self.least and self.best is None:
            self.least = best.cost
            self.keep(self.written(best.x))
        self.say(f"Gradient search: off by {math.sqrt(best.cost):.3g} dB rms")
        return not self.is_late

    def verify(self, x: Floats) -> list[Trial] | None:
        """Simulate the values as they will be written, cold, densely and to convergence."""
        self.say("Checking on a dense grid")
        design = self.design.with_values(self.written(x))
        try:
            trials = [
                self.objective.simulate(design, corner, self.dense, final=True)
                for corner in self.objective.corners
            ]
        except TwpaError:
            return None
        if self.objective.is_watched:
            self.say("Checking stability")
        trials = self.objective.judged(trials)
        score = self.score(trials)
        if score.instability and (self.tempting is None or score[1:] < self.tempting[0][1:]):
            self.tempting = score, x
        if self.best is None or score < self.best[0]:
            self.best = score, x, trials
            self.keep(self.written(x))
        return trials

    def score(self, trials: list[Trial]) -> Score:
        missed = {check.name: check for check in worst_checks(trials) if not check.met}
        margins = [check.value for check in missed.values() if isinstance(check, MarginCheck)]
        cost = sum(
            targets.curve_cost(self.target, trial.curves) + (trial.excess**2).sum()
            for trial in trials
        )
        return Score(
            len(margins) + (OSCILLATES in margins),
            len(missed.keys() & set(targets.HARDWARE)),
            cost + 1e-3 * len(missed) if missed else 0.0,
        )

    def polish(self, found: Evaluation | None) -> None:
        """Check a point; if it misses, descend on the dense grid as the check sees it."""
        objective, last = self.objective, math.inf
        signal, options = objective.signal, objective.options
        for left in reversed(range(_ROUNDS)):
            if found is None or (trials := self.verify(found.x)) is None:
                break
            unstable, broken, cost = self.score(trials)
            # A finer look cannot mend a miss that is far larger than the two looks' difference.
            is_stuck = found.cost > _FAR or (cost > 0.9 * last and not found.met)
            if self.is_late or not left or not cost or (is_stuck and not broken and not unstable):
                break
            last, result = cost, trials[0].result
            # A mode that is new to the search needs no more weight, only another descent.
            if broken or (unstable and any(trial.growth for trial in found.trials)):
                objective.strictness *= _STRICTER
            if found.cost <= _FAR:
                self.settle_truncation(trials[0])
                problem, orders = (
                    steady_of(trials[0].point).problem,
                    (result.harmonics, result.sidebands),
                )
                if left == 1 and options and is_affordable_in_full(problem, *orders):
                    objective.options = {
                        "harmonics": result.harmonics,
                        "sidebands": result.sidebands,
                    }
                with suppress(TwpaError):
                    objective.match(found.x, trials)
            checked, found = found.x, descend(objective, found.x, self.go_on)
            if unstable and found is not None and np.array_equal(found.x, checked):
                break
        objective.signal, objective.options, objective.strictness = signal, options, 1.0
        objective.offsets = {}

    @property
    def is_met(self) -> bool:
        return self.best is not None and not any(self.best[0])

    def run(self) -> None:
        place, own = self.box.place(self.design), None
        with suppress(TwpaError):
            own = self.objective.evaluate(place)
        if own is not None and own.met:
            self.polish(own)
        if self.is_met:
            return
        starts = self.coarse(own)
        self.descend_from(starts)
        # The final check has more Newton steps and harmonics than a trial, so it may yet converge.
        for x in (*starts[:1], place):
            if self.best is None:
                self.verify(x)
        self.fall_back(starts)
        if self.best is None:
            raise ConvergenceError(
                "No design in target.vary converges at every corner. Narrow the ranges or "
                "target.robust."
                if starts
                else f"No point in target.vary can be simulated. The first fails so: {self.reason}"
            )

    def fall_back(self, samples: list[Floats]) -> None:
        """Look for a stable design beside an unstable one that would otherwise be the best."""
        if self.best is None or self.tempting is None:
            return
        (score, x), best = self.tempting, self.best[0]
        if not best.instability and (self.is_late or best[1:] <= score[1:]):
            return
        self.say("Stepping back from an oscillator")
        for place in retreat(self.objective, x, samples, lambda: not self.is_late):
            if (trials := self.verify(place)) and not self.score(trials).instability:
                return

    def descend_stably(self, start: Floats) -> Evaluation | None:
        """Descend, and again if that ends on a mode which the cost did not know."""
        objective, found = self.objective, None
        for _ in range(_LESSONS):
            if (further := descend(objective, start, self.go_on)) is None:
                break
            found, start, lessons = further, further.x, objective.watch.lessons
            # What meets the target is about to get a finer verdict.
            is_known = found.met or any(trial.growth for trial in found.trials)
            if is_known or self.is_late or objective.holds(found, SLOWEST):
                break
            if objective.watch.lessons == lessons:
                break
        return found

    def descend_from(self, starts: list[Floats]) -> None:
        """Descend from the best starts on the target's few points, which is cheap.

        A point that meets the target there is polished at once. If none holds, the nearest is.
        """
        missed, descents = [], 0
        for start in starts:
            if (found := self.descend_stably(start)) is not None:
                descents += 1
                if found.met:
                    self.polish(found)
                else:
                    missed.append((found.cost, found.x))
            if self.is_met:
                return
            if descents == _STARTS or self.share_used > _SHARE_FOR_STARTS:
                break
        for _, x in sorted(missed, key=lambda pair: pair[0]):
            with suppress(TwpaError):
                self.polish(self.objective.evaluate(x))
            if self.best is not None and (self.is_late or not self.best[0].instability):
                return


def worst_checks(trials: list[Trial]) -> list[Check]:
    return targets.worst_of(check for trial in trials for check in trial.checks)


def refine(
    design: Design,
    minutes: float,
    workers: int | None,
    report: Callable[[str, float], object],
    keep: Callable[[dict[str, str | float]], object],
) -> Optimum:
    """Do the work of `optimize` for a design in which only real numbers vary."""
    with collected_warnings():
        search = _Search(design, minutes, workers, report, keep)
        before = None
        with suppress(TwpaError):
            search.say("Simulating the design as it is")
            before = search.objective.simulate(
                search.design, search.objective.corners[0], search.dense, final=True
            )
        search.settle_truncation(before)
        search.run()
    assert search.best is not None
    _, x, trials = search.best
    notes = [note for trial in trials for note in trial.result.notes]
    if trials[0].result.stable is None:
        notes.append(targets.oscillation_note(trials[0].result, trials[0].case.ports) or "")
    for note in dict.fromkeys(notes):
        if note:
            warn(note)
    values = search.written(x)
    return Optimum(
        design.with_values(values),
        values,
        worst_checks(trials),
        before.result if before else None,
        trials[0].result,
    )
