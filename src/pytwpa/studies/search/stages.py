"""What a worker does with one candidate: sift it, descend from it, or verify it."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pytwpa.base.errors import ConvergenceError, TwpaError, collected_warnings
from pytwpa.circuit.circuit import elements_of
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema import Target
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.signal.outputs import StageProgress
from pytwpa.studies.optimise.watch import Watch
from pytwpa.studies.search.margins import SATURATION, Gauge, Reading
from pytwpa.studies.search.minimax import Descent
from pytwpa.studies.search.programme import PER_HARD, Place
from pytwpa.studies.search.records import Candidate, KnownMode, Outcome, Task
from pytwpa.studies.search.space import Numbers, Space
from pytwpa.studies.search.spread import taken_by_spread
from pytwpa.studies.search.verifying import MARGIN, YIELD, margin_of, saturation_of, verify
from pytwpa.studies.sweep.jobs import Case
from pytwpa.studies.sweep.verdicts import Examiner

_LOOSE_DB, _TIGHT_DB = 0.7, 0.15  # of the gain's error from truncation, in sifting and after it
_HOPELESS_DB = 15.0  # a first miss by more is not mended by tuning
_WEAKER = -4.0  # strides of the pump's strength, if it does not converge as proposed
_LESSONS = 2  # further descents, each knowing the mode that the last one ended on
_LESSON_STEPS = 4
_SCREENED = 1.5e7  # 1/s: most oscillators grow faster, and slower ones take far longer to rule out
_WORTH_A_VERDICT = -1.5  # dB of merit; a verdict costs as much as a few steps
_SURE_SATURATION_DB = 4.0  # of margin, which is more than the rule of thumb errs by
_RETUNING_STEPS = 3


class Source(Protocol):
    """Where a search's candidates come from."""

    request: Design
    rounds: int  # of sifting and finishing that are worth making
    is_eased: bool  # whether the candidates aim at less than the target, which is out of reach

    def space(self, candidate: Candidate) -> Space: ...

    def propose(self, batch: int, best: Sequence[Outcome]) -> list[Candidate]:
        """Return a batch of new candidates, knowing the best so far."""


@dataclass(frozen=True)
class Stages:
    source: Source

    @property
    def target(self) -> Target:
        found: Target = workings_of(self.source.request).document.needs("target")
        return found

    def __call__(self, task: Task, threads: int, report: StageProgress) -> Outcome:
        try:
            with collected_warnings():
                if task.stage == "chip":
                    return self._chip(task, threads)
                space = self.source.space(task.candidate)
                if task.stage == "sift":
                    return self._sift(task, space, threads)
                stage = self._descend if task.stage == "descend" else self._verify
                return stage(task, space, threads, report)
        except TwpaError as error:
            return Outcome(candidate=task.candidate, error=str(error))

    def _watch(self, candidate: Candidate, threads: int) -> Watch | None:
        if workings_of(self.source.request).spec.solver.stability is False:
            return None
        watch = Watch(self.target.stability_margin + candidate.reserves.get(MARGIN, 0.0), threads)
        watch.modes = [known.mode() for known in candidate.modes]
        return watch

    def _sift(self, task: Task, space: Space, threads: int) -> Outcome:
        """Tune the pump and the length, on few frequencies and at a loose tolerance."""
        gauge, numbers = (
            Gauge(self.target, threads, task.candidate.reserves),
            task.candidate.numbers,
        )
        try:
            reading = gauge.prepare(space.design(numbers), _LOOSE_DB, is_rough=True)
        except ConvergenceError as error:
            if space.strength is None or error.fraction == 1:
                raise
            numbers = space.weakened(numbers, _WEAKER)
            reading = gauge.prepare(space.design(numbers), _LOOSE_DB, is_rough=True)
        place = Place(numbers, reading)
        if reading.margins.min() > -_HOPELESS_DB:
            place = Descent(space, gauge, space.first).run(place, task.steps)
        return _outcome(task.candidate, space, place)

    def _chip(self, task: Task, threads: int) -> Outcome:
        """Judge one chip of the yield as a sweep does, at the pump that was tuned for it."""
        design = self.source.request.with_values(task.values)
        tuned = design.with_values(task.candidate.numbers)
        point = Case.of(tuned, {}, design.chip(task.chip)).solve(None, threads)
        verdict = Examiner(threads).examine(steady_of(point))[0]
        return Outcome(candidate=task.candidate, stable=verdict.stable)

    def _descend(self, task: Task, space: Space, threads: int, report: StageProgress) -> Outcome:
        candidate, deadline = task.candidate, time.monotonic() + task.seconds

        def goes_on() -> bool:
            report("Finishing", 0.0)
            return time.monotonic() < deadline

        gauge, watch = (
            Gauge(self.target, threads, candidate.reserves),
            self._watch(candidate, threads),
        )
        design = space.design(candidate.numbers)
        reading = gauge.prepare(design, _TIGHT_DB, is_rough=False)
        if SATURATION in reading.soft and SATURATION not in candidate.reserves:
            candidate = self._calibrated(candidate, design, reading, threads)
        if self.target.yield_ is not None and YIELD not in candidate.reserves:
            completed = space.completed(design, candidate.numbers)
            candidate = _with_spread(candidate, completed, gauge, reading)
        if candidate.reserves != gauge.reserves:
            gauge.reserves = candidate.reserves
            reading = gauge.read(design, reading)
        descent, place = (
            Descent(space, gauge, space.variables, watch),
            Place(candidate.numbers, reading),
        )
        with suppress(ConvergenceError):
            place = descent.watched(candidate.numbers, reading)
        place, stable, screening = descent.run(place, task.steps, goes_on), None, 0.0
        for left in reversed(range(_LESSONS + 1)):
            if place.growth is not None and place.growth.counts:
                stable = False
            # Out of reach, the nearest line may be far from any aim, and must still be stable.
            is_worth_it = place.merit >= _WORTH_A_VERDICT or self.source.is_eased
            if watch is None or place.growth is not None or not is_worth_it:
                break
            lessons, began = watch.lessons, time.monotonic()
            stable = all(watch.holds(steady_of(point), _SCREENED) for point in place.reading.points)
            screening = (time.monotonic() - began) * threads
            if stable or watch.lessons == lessons or not left or not goes_on():
                break
            with suppress(ConvergenceError):
                descent = Descent(space, gauge, space.variables, watch)
                start = descent.watched(place.numbers, place.reading)
                place = descent.run(start, _LESSON_STEPS, goes_on)
                stable = None
        found = _outcome(_taught(candidate, watch), space, place)
        values = space.values(space.completed(space.final(place.numbers), place.numbers))
        changes = {"stable": stable, "has_stalled": descent.has_stalled, "values": values}
        return found.model_copy(update=changes | {"screening_seconds": screening})

    def _calibrated(
        self, candidate: Candidate, design: Design, reading: Reading, threads: int
    ) -> Candidate:
        """Correct the rule of thumb for the saturation power by `compress`, if it may bind."""
        guessed = float(reading.soft[SATURATION].min())
        if guessed < _SURE_SATURATION_DB:
            with suppress(TwpaError):
                guess = (self.target.saturation_power or 0.0) + guessed
                real = margin_of(saturation_of(Case.of(design, {}), self.target, guess, threads))
                reserves = candidate.reserves | {SATURATION: guessed - real}
                return candidate.model_copy(update={"reserves": reserves})
        return candidate

    def _verify(self, task: Task, space: Space, threads: int, report: StageProgress) -> Outcome:
        candidate, watch = task.candidate, self._watch(task.candidate, threads)
        design = space.final(candidate.numbers)
        process = workings_of(design).spec.process
        if process is not None and process.grid:
            report("Retuning the rounded chip", 0.0)
            design = self._retuned(design, space, task, threads)
        design = space.completed(design, candidate.numbers)
        if watch is not None:
            watch.margin_db = self.target.stability_margin
        found = verify(design, candidate, watch, threads, report, is_thorough=task.is_thorough)
        changes = {"candidate": _taught(found.candidate, watch), "values": space.values(design)}
        return found.model_copy(update=changes | _sizes(design))

    def _retuned(self, design: Design, space: Space, task: Task, threads: int) -> Design:
        """Return a chip that was rounded to the grid, with the pump that suits it."""
        candidate, reserves = task.candidate, dict(task.candidate.reserves)
        if task.is_thorough:  # a pump that was held down for stability must not be raised again
            exact = space.design(candidate.numbers)
            gain = Gauge(self.target, threads).prepare(exact, _TIGHT_DB, is_rough=False).gain
            reserves["gain"] = min(reserves.get("gain", 0.0), gain - self.target.gain)
        pumps = space.pump_space(design, candidate.numbers)
        gauge, numbers = Gauge(self.target, threads, reserves), pumps.own_numbers()
        place = Place(numbers, gauge.prepare(pumps.design(numbers), _TIGHT_DB, is_rough=False))
        return pumps.final(
            Descent(pumps, gauge, pumps.variables).run(place, _RETUNING_STEPS).numbers
        )


def _with_spread(candidate: Candidate, design: Design, gauge: Gauge, reading: Reading) -> Candidate:
    """Raise the reserves to what the chips' spread takes, and note under YIELD that it is known."""
    if reading.margins.min() < _WORTH_A_VERDICT:
        return candidate
    reserves = candidate.reserves | {YIELD: 0.0}
    for name, loss in taken_by_spread(design, gauge, reading).items():
        reserves[name] = max(reserves.get(name, 0.0), loss)
    return candidate.model_copy(update={"reserves": reserves})


def _taught(candidate: Candidate, watch: Watch | None) -> Candidate:
    modes = [KnownMode.of(mode) for mode in watch.modes] if watch else []
    return candidate.model_copy(update={"modes": modes})


def _sizes(design: Design) -> dict[str, int]:
    line = workings_of(design).spec.line
    return {"cells": line.cells if line else 0, "parts": len(elements_of(design.circuit()).names)}


def _outcome(candidate: Candidate, space: Space, place: Place) -> Outcome:
    numbers: Numbers = place.numbers
    reserves = {name: kept for name, kept in candidate.reserves.items() if name != SATURATION}
    spares = [rows.min() + reserves.get(name, 0.0) for name, rows in place.reading.soft.items()]
    spare = min(
        margins.min() + max(reserves.get(name, 0.0), 0)
        for name, margins in place.reading.soft.items()
    )
    sizes, soft = _sizes(space.design(numbers)), place.reading.soft
    worst = min(soft, key=lambda name: soft[name].min())
    return Outcome(
        candidate=candidate.model_copy(update={"numbers": dict(numbers)}),
        merit=place.merit,
        is_met=place.is_met,
        passes=bool(spare > 0 and place.hard.min() >= 0),
        miss=-float(np.minimum([*spares, *PER_HARD * place.hard], 0).sum()),
        worst=worst if place.hard.min() >= 0 else "hardware's limits",
        gain=place.reading.gain,
        ripple=place.reading.ripple,
        cells=sizes["cells"],
        parts=sizes["parts"],
    )
