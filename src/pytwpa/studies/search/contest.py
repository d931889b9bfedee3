"""The order of a search: many candidates are sifted, a few are finished, and the best verified.

Each round gives more time to fewer candidates (successive halving: Karnin, Koren and Somekh, ICML
2013). The first that passes every final check wins, and those with fewer parts go first.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from itertools import pairwise
from typing import Any

from pytwpa.base.errors import ConvergenceError, collected_warnings
from pytwpa.design.design import workings_of
from pytwpa.design.schema import Target
from pytwpa.studies.monte_carlo import monte_carlo
from pytwpa.studies.search.entries import Entry, checks_in, standing
from pytwpa.studies.search.journal import Journal
from pytwpa.studies.search.records import Candidate, KeptCheck, Outcome, Stage, Task
from pytwpa.studies.search.stages import Source
from pytwpa.studies.search.verifying import MARGIN, YIELD
from pytwpa.studies.targets import Check

# These do not depend on the number of workers, so neither does the result.
_BATCHES, _ENOUGH_MET = 2, 3  # of proposals in a round, and how many that pass end its sifting
_SIFT_STEPS = 1
_SHORT_LIST, _SHORT_STEPS = 4, 1
_FINALISTS, _FINAL_STEPS, _MENDING_STEPS = 2, 6, 3  # the last are after a failed verification
_HEATS = 4  # of the finalists in a round, while the leader still gains
_WITHIN_SIGHT_DB = 0.6  # of merit behind the leader, past which a second finalist is not worth it
_BEHIND_DB = 1.2  # of merit under a stable design's, which a sifted one seldom makes up
_REPEAT_DB = 1.0  # of merit, for each better one of its architecture: sifting misjudges them alike
_PATIENCE, _PROGRESS_DB = 2, 0.05  # rounds in a row that gain less than this end the search
_SHARE_FOR_ROUNDS = 0.75  # of the time allowed; the final checks take the rest
_LEAST_SHARE = 0.4  # for the rounds, however long those checks are expected to take
# The time of a verification, and of each chip of a yield, over that of a screening for oscillation.
_PER_VERIFICATION, _PER_CHIP = 8.0, 3.5
_STRETCH_DB, _WORTH_STRETCHING_DB = 1.2, 0.2  # of a lowered aim at a time, and the least to gain
_LAST_TRIES = 3  # candidates that are verified in the end, for one that is stable
_CLOSE_ENOUGH = 0.8  # strides from the threshold, which is under a decibel of gain
_RETREATS = (0.0, -1.5, -4.0, -10.0, -30.0)  # strides of the pump's strength, from an oscillator
_TAMER = (0.7, 0.4, 0.15)  # shares of its gain, under which other candidates are then tried
# What a yield adds to the aims, at first and after each miss: in dB, and as a share of the ripple.
_YIELD_RESERVE_DB, _YIELD_RESERVE_RIPPLE = 0.4, 0.1
_STAGE_NAMES = {
    "sift": "Sifting",
    "descend": "Finishing",
    "verify": "Verifying",
    "chip": "Checking the chips' stability",
}


def _with_room_for_spread(candidate: Candidate, target: Target) -> Candidate:
    more = Counter(
        {"gain": _YIELD_RESERVE_DB, "ripple": _YIELD_RESERVE_RIPPLE * (target.ripple or 0)}
    )
    more.update(candidate.reserves)
    return candidate.model_copy(update={"reserves": dict(more)})


class Contest:
    def __init__(
        self,
        source: Source,
        journal: Journal,
        minutes: float,
        report: Callable[[str, float], object],
        keep: Callable[[dict[str, Any]], object],
    ) -> None:
        self.source, self.journal, self.report, self.keep = source, journal, report, keep
        self.target: Target = workings_of(source.request).document.needs("target")
        self.began, self.seconds = time.monotonic(), 60 * minutes
        self.entries: list[Entry] = []
        self.complete: list[tuple[Outcome, Entry]] = []  # that have had every check
        # Those that missed only the yield, each after the size of its miss.
        self.nearly: list[tuple[float, Entry, Candidate]] = []
        self.errors: list[str] = []
        self.tried: list[Candidate] = []
        self.batches = 0
        self.is_cut_short = False
        self.is_concluding = False  # progress is then that of the checks, and not of the clock

    @property
    def share_used(self) -> float:
        return (time.monotonic() - self.began) / self.seconds

    @property
    def _share_for_rounds(self) -> float:
        """Leave the time that the leader's final checks are expected to take."""
        timed = [entry.latest.screening_seconds for entry in self.ranked()]
        screening = next(filter(None, timed), 0.0) / self.journal.workers
        chips = workings_of(self.source.request).spec.yield_ if self.target.yield_ else None
        needed = screening * (_PER_VERIFICATION + _PER_CHIP * (chips.samples if chips else 0))
        return max(min(1 - needed / self.seconds, _SHARE_FOR_ROUNDS), _LEAST_SHARE)

    def _is_late(self, share: float | None = None) -> bool:
        share = share or self._share_for_rounds
        self.is_cut_short |= self.share_used > share
        return self.share_used > share

    def _say(self, text: str, done: float = 0.0) -> None:
        """`done` is the share of the step itself, which is shown once the clock says nothing."""
        self.report(text, done if self.is_concluding or self.share_used >= 1 else self.share_used)

    def _run(self, stage: Stage, candidates: Sequence[Candidate], **options: Any) -> list[Outcome]:
        return self._done([Task(stage=stage, candidate=each, **options) for each in candidates])

    def _done(self, tasks: Sequence[Task]) -> list[Outcome]:
        count = ""

        def counted(done: int) -> None:
            nonlocal count
            count = f", {done} of {len(tasks)}" if len(tasks) > 1 else ""
            self._say(_STAGE_NAMES[tasks[0].stage] + count, done / len(tasks))

        found = self.journal.run(tasks, counted, lambda text, done: self._say(text + count, done))
        self.errors += [outcome.error for outcome in found if outcome.error]
        return found

    def ranked(self) -> list[Entry]:
        """Those that have had a descent come first, since sifting flatters a design."""
        return sorted(self.entries, key=lambda entry: (not entry.descents, entry.rank))

    def _sift(self) -> None:
        """Sift a few batches, each proposed in the light of the last, until enough pass."""
        for _ in range(_BATCHES):
            self._say("Proposing")
            batch = self.source.propose(self.batches, [entry.latest for entry in self.ranked()])
            self.batches += 1
            if self.target.yield_ is not None:
                batch = [_with_room_for_spread(candidate, self.target) for candidate in batch]
            batch = [candidate for candidate in batch if candidate not in self.tried]
            self.tried += batch
            found = self._run("sift", batch, steps=_SIFT_STEPS)
            self.entries += [Entry(outcome) for outcome in found if not outcome.error]
            passing = sum(entry.latest.passes and not entry.descents for entry in self.entries)
            if passing >= _ENOUGH_MET or (
                self.entries and self._is_late(self._share_for_rounds / 2)
            ):
                return

    def _descents(self, candidates: Sequence[Candidate], steps: int) -> list[Outcome]:
        left = (self._share_for_rounds - self.share_used) * self.seconds
        turns = math.ceil(len(candidates) / self.journal.workers) or 1
        return self._run("descend", candidates, steps=steps, seconds=max(left / turns, 0.0))

    def _descend(self, entries: Sequence[Entry], steps: int) -> None:
        found = self._descents([entry.latest.candidate for entry in entries], steps)
        for entry, outcome in zip(entries, found, strict=True):
            has_moved = outcome.candidate != entry.latest.candidate or not entry.descents
            entry.is_spent = bool(outcome.error) or outcome.has_stalled or not has_moved
            if not outcome.error:
                entry.is_judged &= outcome.candidate.numbers == entry.latest.candidate.numbers
                entry.latest, entry.descents = outcome, entry.descents + 1
        if (best := self.ranked()[0]).descents and not self.complete:
            self.keep(best.latest.values)

    def _short_list(self) -> list[Entry]:
        fresh = [entry for entry in self.ranked() if not entry.descents and not entry.is_spent]
        if stable := [entry.latest.merit for entry in self.entries if entry.latest.stable]:
            fresh = [entry for entry in fresh if entry.latest.merit > max(stable) - _BEHIND_DB]
        is_easy = sum(entry.latest.is_met for entry in fresh) >= _FINALISTS
        seen: Counter[str] = Counter()
        merits = {}
        for entry in fresh:
            family = str(entry.latest.candidate.family)
            merits[entry] = entry.rank[0] + _REPEAT_DB * seen[family]
            seen[family] += 1
        return sorted(fresh, key=merits.__getitem__)[: _FINALISTS if is_easy else _SHORT_LIST]

    def _with_yield(self, outcome: Outcome, *, is_thorough: bool) -> Outcome:
        """Add the check of the yield, just as `pytwpa yield` finds it for the written file."""
        assert self.target.yield_ is not None
        design = self.source.request.with_values(outcome.values)
        folder = self.journal.folder / f"yield-{self.journal.name_of(str(outcome.values))}"

        def progress(done: int, total: int) -> None:
            self._say(f"Simulating chips, {done} of {total}", done / total)

        with collected_warnings():
            chips = monte_carlo(
                design,
                folder,
                workers=self.journal.workers,
                client=self.journal.client,
                progress=progress,
                stability=False,
            ).dataset
        meets = chips["meets_target"].values.astype(bool)  # a chip that is not solved fails
        oscillators = 0
        # Verdicts cost far more than gains, so they wait until the gains have passed.
        spec = workings_of(design).spec
        if spec.solver.stability is not False and (
            is_thorough or meets.mean() >= self.target.yield_
        ):
            assert spec.yield_ is not None
            tasks = []
            for index in meets.nonzero()[0].tolist():
                pump = {key: float(chips[key][index]) for key in spec.yield_.retune}
                tuned = Candidate(numbers=pump)
                tasks.append(Task(stage="chip", candidate=tuned, chip=index, values=outcome.values))
            oscillators = sum(bool(o.error) or o.stable is False for o in self._done(tasks))
        share = float((meets.sum() - oscillators) / len(meets))
        check, candidate = Check(YIELD, share, self.target.yield_, "", False), outcome.candidate
        if not check.met:
            candidate = _with_room_for_spread(candidate, self.target)
            if oscillators:
                more = candidate.reserves.get(MARGIN, 0.0) + _YIELD_RESERVE_DB
                reserves = candidate.reserves | {MARGIN: more}
                candidate = candidate.model_copy(update={"reserves": reserves})
        checks = [*outcome.checks, KeptCheck(**asdict(check))]
        return outcome.model_copy(update={"checks": checks, "candidate": candidate})

    def _verify(self, entry: Entry, candidate: Candidate, *, is_thorough: bool) -> Outcome:
        is_known = any(candidate is known for *_, known in self.nearly)  # to pass all but the yield
        outcome = self._run("verify", [candidate], is_thorough=is_thorough and not is_known)[0]
        entry.is_judged = True
        if outcome.error:
            return outcome
        if is_thorough or not any(standing(outcome)):
            if self.target.yield_ is not None and not standing(outcome)[0]:
                outcome = self._with_yield(outcome, is_thorough=is_thorough)
                self.nearly.append((standing(outcome)[2], entry, candidate))
            if is_thorough or not any(standing(outcome)):
                self.complete.append((outcome, entry))
                self.keep(self.best[0].values)
        entry.verifications.append(outcome)
        return outcome

    @property
    def best(self) -> tuple[Outcome, Entry]:
        return min(self.complete, key=lambda pair: standing(pair[0]))

    @property
    def is_won(self) -> bool:
        return bool(self.complete) and all(check.met for check in checks_in(self.best[0]))

    @property
    def _has_nearest(self) -> bool:
        return self.source.is_eased and any(entry.latest.stable for entry in self.entries)

    def _settle(self) -> bool:
        """Verify those that seem to pass. One that does not descends again, knowing why."""
        if self.source.is_eased:  # none can win, and the nearest is verified in the end
            return self._has_nearest
        while not self.is_won and not self._is_late(1.0):
            ready = [entry for entry in self.ranked() if entry.is_ready]
            if not ready:
                break
            entry = min(ready, key=lambda entry: len(entry.verifications))
            outcome = self._verify(entry, entry.latest.candidate, is_thorough=False)
            if self.is_won:
                break
            changes = {
                "candidate": outcome.candidate,
                "stable": outcome.stable is not False and None,
            }
            entry.latest = entry.latest.model_copy(update=changes)
            entry.is_spent = bool(outcome.error) or entry.has_had_its_chances
            has_rival = any(not other.verifications for other in ready)
            if not entry.is_spent and not has_rival and not self._is_late():
                self._descend([entry], _MENDING_STEPS)
        return self.is_won

    def _round(self) -> None:
        if {entry.latest.stable for entry in self.entries} - {None} == {False}:
            # Those that were sifted beside the oscillators would crowd out gentler ones.
            for entry in self.entries:
                entry.is_spent |= not entry.descents
        self._sift()
        if not self.entries:
            return
        self._descend(self._short_list(), 0 if self._is_late(1.0) else _SHORT_STEPS)
        for heat in range(_HEATS):
            if self._settle() or self._is_late():
                return
            ranked = self.ranked()
            finalists = [e for e in ranked if e.descents and not e.is_spent][:_FINALISTS]
            # Later heats are only for those that may still overtake, or be, the leader.
            bar = (ranked if heat else finalists or ranked)[0].rank[0] + _WITHIN_SIGHT_DB
            self._descend([entry for entry in finalists if entry.rank[0] < bar], _FINAL_STEPS)
        self._settle()

    def _stretch(self) -> None:
        """Raise a lowered aim for as long as the nearest stable line comes nearer by it."""
        entry = min((e for e in self.entries if e.latest.stable), key=lambda e: e.latest.miss)
        while not self._is_late():
            before = entry.latest
            aim = min(before.gain + _STRETCH_DB - self.target.gain, 0.0)
            reserves = before.candidate.reserves | {"gain": aim}
            candidate = before.candidate.model_copy(update={"reserves": reserves})
            (found,) = self._descents([candidate], _MENDING_STEPS)
            if not found.stable or found.miss > before.miss - _WORTH_STRETCHING_DB:
                return
            entry.latest = found
            self.keep(found.values)

    def _conclude(self) -> None:
        """Give the nearest misses every check, and step back if they all oscillate."""
        self.is_concluding = True
        self.nearly.sort(key=lambda tried: tried[0])
        tries = [(entry, candidate) for _, entry, candidate in self.nearly[:1]]
        # An oscillator that meets the target cannot win over a stable design that misses it.
        hopeful = sorted(
            self.ranked(), key=lambda e: (not e.descents, e.latest.stable is False, e.latest.miss)
        )
        tries += [(entry, entry.latest.candidate) for entry in hopeful[:_LAST_TRIES]]
        if any(self._proves_stable(*each) for each in tries) or not self.entries:
            return
        if not self._retreat(self.ranked()[0]):
            any(self._proves_stable(*each) for each in self._tamer())

    def _proves_stable(self, entry: Entry, candidate: Candidate) -> bool:
        outcome = self._verify(entry, candidate, is_thorough=True)
        return not outcome.error and not standing(outcome)[0]

    def _retreat(self, entry: Entry) -> bool:
        """Weaken an oscillator's pump until it is stable, and then close in on the threshold."""
        candidate = entry.latest.candidate
        space = self.source.space(candidate)

        def holds(strides: float) -> bool:
            numbers = space.weakened(candidate.numbers, strides)
            return self._proves_stable(entry, candidate.model_copy(update={"numbers": numbers}))

        for unstable, stable in pairwise(_RETREATS if space.strength else ()):
            if holds(stable):
                while unstable - stable > _CLOSE_ENOUGH and not self._is_late(1.0):
                    middle = (unstable + stable) / 2
                    unstable, stable = (unstable, middle) if holds(middle) else (middle, stable)
                return True
        return False

    def _tamer(self) -> Iterator[tuple[Entry, Candidate]]:
        """Yield other candidates, with ever less gain than the best."""
        best = self.ranked()[0]
        untried = [e for e in self.entries if not e.verifications and e.latest.stable is not False]
        untried.sort(key=lambda entry: -entry.latest.gain)
        for share in _TAMER:
            tamer = [entry for entry in untried if entry.latest.gain <= share * best.latest.gain]
            for entry in (tamer or untried[-1:])[:1]:
                untried = untried[untried.index(entry) + 1 :]
                yield entry, entry.latest.candidate

    def run(self) -> None:
        merits = []
        for _ in range(self.source.rounds):
            self._round()
            if self.is_won:
                return
            if self._has_nearest:
                self._stretch()
                break
            merits += [-entry.rank[0] for entry in self.ranked()[:1]]
            earlier = merits[:-_PATIENCE]
            is_stuck = bool(earlier) and max(merits) < max(earlier) + _PROGRESS_DB
            if self._is_late() or is_stuck:
                break
        self._conclude()
        if not self.complete:
            raise ConvergenceError(
                f"None of the {len(self.tried)} designs could be simulated to the end. "
                f"The first fails so: {self.errors[0] if self.errors else 'nothing was proposed.'}"
            )
