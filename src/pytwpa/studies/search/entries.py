"""What a search knows of each candidate, and the order in which it puts them."""

from dataclasses import dataclass, field

from pytwpa.studies import targets
from pytwpa.studies.optimise.watch import OSCILLATES
from pytwpa.studies.search.programme import GOAL
from pytwpa.studies.search.records import Outcome
from pytwpa.studies.search.verifying import MARGIN, TRUNCATION, margin_of
from pytwpa.studies.targets import Check

# Verifications of one candidate, each after a descent that knows the last one's misses. Those that
# end before the check of stability cost little.
_VERIFICATIONS, _LONG_VERIFICATIONS = 6, 3
_NEAR_ENOUGH_DB = -0.15  # of merit, for a design that gets no further; its reserves are not exact
_UNSTABLE_DB = 1.5  # of merit: an oscillator is seldom mended for less


@dataclass(eq=False)
class Entry:
    """One candidate's way through the search."""

    latest: Outcome  # of a sifting or a descent
    descents: int = 0
    verifications: list[Outcome] = field(default_factory=list)
    is_judged: bool = False  # whether `latest` has been verified
    is_spent: bool = False

    @property
    def rank(self) -> tuple[float, int]:
        merit = min(self.latest.merit, GOAL) - _UNSTABLE_DB * (self.latest.stable is False)
        return -merit, self.latest.parts

    @property
    def has_had_its_chances(self) -> bool:
        long = sum(outcome.stable is not None for outcome in self.verifications)
        return long >= _LONG_VERIFICATIONS or len(self.verifications) >= _VERIFICATIONS

    @property
    def is_ready(self) -> bool:
        found = self.latest
        is_good = found.passes and found.merit >= (_NEAR_ENOUGH_DB if found.has_stalled else 0)
        return bool(self.descents and is_good and found.stable is not False and not self.is_judged)


def checks_in(outcome: Outcome) -> list[Check]:
    return [kept.check() for kept in outcome.checks]


def standing(outcome: Outcome) -> tuple[int, int, float]:
    """Order verified designs: by stability, by the hardware's limits, then by their misses."""
    missed = {check.name: check for check in checks_in(outcome) if not check.met}
    instability = int(targets.OSCILLATION in missed)
    if (margin := missed.pop(MARGIN, None)) is not None:
        instability = 1 + (margin.value == OSCILLATES)
    broken = [missed.pop(name) for name in (*targets.HARDWARE, TRUNCATION) if name in missed]
    return instability, len(broken), -sum(map(margin_of, missed.values()))
