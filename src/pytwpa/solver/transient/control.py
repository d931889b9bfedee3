"""Chooses the step, and checks it against a second pass with a longer one.

The two passes run side by side. If they part, the run starts again with a shorter step.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.circuit.laws.law import Kernel
from pytwpa.solver.transient.filters import PASSBAND, lead_frames
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.record import Record, Request
from pytwpa.solver.transient.stepping import Pass, StepFailure

Progress = Callable[[str, float], object]
Watch = Callable[[Record], None]  # sees the record before each stretch

FIRST_STEPS = 9  # in a period of the highest drive, which suits most lines of junctions
_COARSER = 1.5  # the checking pass's step, over the run's own
# The error is taken to fall as this power of the step. Once a step is short enough the power is
# 8, so the estimate is then six times too large. Before that, and at a corner, it is lower.
_ASSUMED_ORDER = 4
_EXPECTED_ORDER = 6  # in choosing the next step
_LEAST_REFINEMENT, _MOST_REFINEMENT = 1.5, 3.0  # generous, since a further attempt costs more
# A step that meets both of these is not shortened for accuracy: 1 ps resolves 400 GHz. What is
# still not repeatable then is chaotic, or grows from rounding.
_MOST_STEPS, _SHORT_STEP = 96, 1e-12
_FURTHER_TO_CONVERGE = 16  # how much shorter still it may get, for the iteration to converge
# An error that is this far past the tolerance ends a pass at once. A smaller one may yet be dwarfed
# by a wave that arrives, so it must last while the time grows by half, and outlast a line's delay.
_HOPELESS, _PATIENCE, _LINE_DELAY = 30.0, 1.5, 20e-9
# The iteration's tolerance, over the run's, at FIRST_STEPS. It falls at the assumed order, so that
# the check sees the iteration's error too.
_ITERATION_SHARE = 0.15
# The iteration's error goes with the strongest drive, and is spread over all frequencies. So its
# tolerance also falls in proportion to any drive that is under this share of the strongest.
_WEAK_DRIVE = 1e-4
_ITERATION_BOUNDS = 1e-13, 1e-2
_WORK_AT_ONCE = 2e6  # unknowns times steps, in one stretch: about a tenth of a second
_STEPS_AT_ONCE = 8192  # which bounds the memory of a stretch
_FEWEST_STRETCHES = 50
RECORDED_HARMONICS = 8  # of the highest drive, unless a bandwidth is given


@dataclass(frozen=True)
class Settings:
    tolerance: float  # as a share of each wave
    steps: int | None  # in a frame, if the user has fixed the step
    bandwidth: float | None
    check: bool
    threads: int


@dataclass(frozen=True)
class Choice:
    steps: int  # in a frame
    cautious: bool = False  # see `make_plan`
    is_last: bool = False  # it goes on to the end, whatever its error


class Attempt:
    """A run at one step, with its checking pass."""

    def __init__(
        self, problem: Problem, request: Request, settings: Settings, choice: Choice
    ) -> None:
        self.problem, self.settings, self.choice = problem, settings, choice
        self._samples = samples_in_frame(problem, settings.bandwidth)
        if settings.bandwidth is None and settings.steps is None:
            # A circuit that needs a short step has a wide spectrum.
            self._samples = max(self._samples, min(choice.steps, _MOST_STEPS))
        self.record = Record(problem, request, self._samples)
        self.fine = self._new_pass(choice.steps)
        self.fine.ask_for_snapshots(request.snapshots, request.snapshots_may_move)
        fewer = round(choice.steps / _COARSER)
        if settings.steps is None and needs_even_steps(problem):
            fewer -= fewer % 2
        self.coarse = self._new_pass(fewer) if settings.check else None
        self._divisor = (choice.steps / fewer) ** _ASSUMED_ORDER - 1
        self.failure: StepFailure | None = None
        self.exceeded_at: float | None = None  # the time since which the error has been too large
        self.unchecked_from: float | None = None  # where the checking pass failed

    def _new_pass(self, steps: int) -> Pass:
        share = _ITERATION_SHARE * (FIRST_STEPS / steps) ** _ASSUMED_ORDER
        share *= min(weakest_share(self.problem) / _WEAK_DRIVE, 1)
        tolerance = float(np.clip(self.settings.tolerance * share, *_ITERATION_BOUNDS))
        return Pass(self.problem, steps, self._samples, self.choice.cautious, tolerance)

    @property
    def excess(self) -> float:
        """The estimated error over the tolerance."""
        return float(self.record.relative_errors.max() / self.settings.tolerance)

    def run(self, progress: Progress, watch: Watch) -> None:
        """Go on to the end, or until the step fails or proves too long."""
        problem, steps = self.problem, self.choice.steps
        total = int(problem.duration / problem.band.frame + 1e-6) + 1 + lead_frames(self._samples)
        at_once = min(_WORK_AT_ONCE / (problem.network.size + 1), _STEPS_AT_ONCE) / steps
        stretch = max(int(min(at_once, total / _FEWEST_STRETCHES)), 1)
        pool = ThreadPoolExecutor(1) if self.settings.threads > 1 else None
        try:
            for done in range(0, total, stretch):
                progress(f"Stepping by {self.fine.step * 1e12:.3g} ps", done / total)
                watch(self.record)
                self._advance(min(stretch, total - done), pool)
                if self._is_lost() and not self.choice.is_last:
                    break
        except StepFailure as failure:
            self.failure = failure
        finally:
            if pool is not None:
                if self.coarse is not None:
                    self.coarse.cancelled.set()
                pool.shutdown()

    def _advance(self, frames: int, pool: ThreadPoolExecutor | None) -> None:
        coarse = self.coarse if self.unchecked_from is None else None
        beside = pool.submit(coarse.advance, frames) if pool and coarse else None
        waves = self.fine.advance(frames)
        errors: Floats = np.zeros_like(waves)
        try:
            if coarse is not None:
                other = beside.result() if beside else coarse.advance(frames)
                errors = (other - waves) / self._divisor
        except StepFailure:
            if not self.choice.is_last:
                raise
            self.unchecked_from = self.record.reached
        self.record.add(waves, errors)

    def _is_lost(self) -> bool:
        if self.excess <= 1:
            self.exceeded_at = None
            return False
        if self.exceeded_at is None:
            self.exceeded_at = self.record.reached
        until = max(_PATIENCE * self.exceeded_at, min(_LINE_DELAY, self.problem.duration / 2))
        return self.excess > _HOPELESS or self.record.reached > until


def needs_even_steps(problem: Problem) -> bool:
    """An odd law has no even harmonics, unless a pump's two half-periods are stepped unlike."""
    return problem.band.mixes and problem.band.is_odd


def weakest_share(problem: Problem) -> float:
    """Return the weakest drive's power wave over the strongest's, leaving out those of zero."""
    roots = 1 / np.sqrt(problem.network.port_conductance)
    sizes = [
        abs(source.phasor) * roots[source.channel]
        for source in problem.start.sources
        if source.phasor and source.channel < len(roots)
    ]
    return float(min(sizes) / max(sizes)) if sizes else 1.0


def samples_in_frame(problem: Problem, bandwidth: float | None) -> int:
    highest = bandwidth or RECORDED_HARMONICS * problem.band.high
    return int(np.ceil(highest * problem.band.frame / PASSBAND - 1e-9))


class Search:
    """Tries steps until one holds. `best` is the attempt that has got furthest."""

    def __init__(self, problem: Problem, request: Request, settings: Settings) -> None:
        self.problem, self.request, self.settings = problem, request, settings
        self._most_steps = max(_MOST_STEPS, int(np.ceil(problem.band.frame / _SHORT_STEP)))
        self._kept: list[Attempt] = []

    @property
    def best(self) -> Attempt | None:
        return max(reversed(self._kept), key=lambda kept: kept.record.reached, default=None)

    def run(self, progress: Progress, watch: Watch) -> Attempt | None:
        """Return the last attempt, or None if no step's matrix can be factored."""
        fixed = self.settings.steps
        choice: Choice | None = Choice(
            fixed or self._usable(FIRST_STEPS), is_last=fixed is not None
        )
        attempt = None
        while choice is not None:
            self._kept = [best] if (best := self.best) else []
            try:
                attempt = Attempt(self.problem, self.request, self.settings, choice)
            except StepFailure:
                attempt, choice = None, None if choice.cautious else replace(choice, cautious=True)
                continue
            self._kept.append(attempt)
            attempt.run(progress, watch)
            choice = self._after(attempt)
        return attempt

    def _usable(self, steps: int) -> int:
        return steps + steps % 2 if needs_even_steps(self.problem) else steps

    def _after(self, attempt: Attempt) -> Choice | None:
        choice, series = attempt.choice, self.problem.series
        if attempt.failure is not None:
            if not choice.cautious and (series.steepest > 1.01 * series.slope).any():
                return replace(choice, cautious=True)
            # Past its range a Taylor law may run away, which no step can follow.
            laws = self.problem.network.law[[element for _, element in attempt.fine.slips()]]
            further = 1 if Kernel.POLYNOMIAL in laws else _FURTHER_TO_CONVERGE
            if self.settings.steps or choice.steps >= further * self._most_steps:
                return None
            steps = 2 * choice.steps
        elif choice.is_last or attempt.excess <= 1:
            return None
        else:
            wanted = _LEAST_REFINEMENT * attempt.excess ** (1 / _EXPECTED_ORDER)
            steps = round(choice.steps * min(wanted, _MOST_REFINEMENT))
            steps = self._usable(min(steps, self._most_steps))
        return Choice(steps, choice.cautious, steps >= self._most_steps)
