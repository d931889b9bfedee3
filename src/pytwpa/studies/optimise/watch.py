"""Keeps a search away from oscillators: verdicts now and then, and a cost in between.

A verdict costs as much as tens of trials. The modes that verdicts find are therefore remembered,
and each trial looks only for those, which is cheap. Their growth is a cost with a gradient, so a
descent slides along the threshold instead of stopping at it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pytwpa.base.errors import ConvergenceError
from pytwpa.base.units import show
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.stability.determinant import Determinant
from pytwpa.solver.stability.margin import with_power
from pytwpa.solver.stability.modes import Mode
from pytwpa.solver.stability.nearby import find_again
from pytwpa.solver.stability.verdict import FINEST, Verdict, judge
from pytwpa.solver.stability.zeros import nearest_zero
from pytwpa.studies.targets import Check

_REMEMBERED = 3  # modes; each is looked for in every trial, and old ones have moved out of reach
_SLACK_DB = 0.1  # of pump power beyond the margin, so that the cost does not end right on it
_FAINTEST = FINEST / 2  # 1/s: a mode is followed down to this growth
# The cost is 4·ln(1 + rate/this) dB: about 0.4 dB at the slowest growth that counts, and under
# 20 dB for a line that is far past its threshold.
_RATE_SCALE, _DB_PER_LOG = 1e7, 4.0
OSCILLATES = -math.inf  # the margin of a design that is not shown to be stable at its own power


@dataclass(frozen=True)
class MarginCheck(Check):
    """Its value is a lower bound: the highest rise of power at which the design proved stable."""

    finding: str

    def __str__(self) -> str:
        verdict = "met" if self.met else "MISSED"
        return f"{self.name} of {show(self.limit, self.unit)} ({self.finding}): {verdict}"


@dataclass(frozen=True, eq=False)
class Growth:
    """A remembered mode, found growing in a trial at the raised power."""

    zero: complex
    sidebands: int

    @property
    def excess(self) -> float:
        """The growth in dB of cost."""
        return _DB_PER_LOG * math.log1p(max(self.zero.real, 0) / _RATE_SCALE)

    @property
    def counts(self) -> bool:
        return self.zero.real > FINEST


class Watch:
    def __init__(self, margin_db: float, threads: int) -> None:
        self.margin_db, self.threads = margin_db, threads
        self.modes: list[Mode] = []  # the latest first
        self.lessons = 0  # how many modes have been met

    def _raised(self, steady: SteadyState, decibels: float) -> SteadyState:
        raised = with_power(steady, decibels, self.threads)
        if raised.fold is not None and steady.fold is None:
            raise ConvergenceError("The pump jumps within target.stability_margin.", 1.0)
        return raised

    def growth(self, steady: SteadyState) -> Growth | None:
        """Return the fastest of the remembered modes that grows just past the margin."""
        if not self.modes:
            return None
        raised, found = self._raised(steady, self.margin_db + _SLACK_DB), []
        for k, mode in enumerate(self.modes):
            if (again := find_again(raised, mode, _FAINTEST, self.threads)) is not None:
                self.modes[k] = again.mode  # the next trial is nearer to this one
                found.append(Growth(again.zero, again.sidebands))
        return max(found, key=lambda growth: growth.zero.real, default=None)

    def follow(self, growth: Growth, nearby: SteadyState) -> Growth:
        """Return the same mode in a state that differs very little."""
        raised = self._raised(nearby, self.margin_db + _SLACK_DB)
        determinant = Determinant(raised, growth.sidebands, self.threads)
        scale = max(growth.zero.real, FINEST)
        zero = nearest_zero(determinant, growth.zero, 10 * scale, scale)
        return growth if zero is None else Growth(zero, growth.sidebands)

    def verdict(self, steady: SteadyState, slowest: float) -> Verdict:
        """Return a verdict, and remember its mode."""
        for known in self.modes:
            if (again := find_again(steady, known, slowest, self.threads)) is not None:
                return Verdict(False, (again.mode,), slowest)
        verdict = judge(steady, slowest, self.threads, most=1)
        if verdict.modes:
            self.modes = [verdict.modes[0], *self.modes][:_REMEMBERED]
            self.lessons += 1
        return verdict

    def holds(self, steady: SteadyState, slowest: float) -> bool:
        """Return whether it is stable at the raised power, where it is likelier to oscillate."""
        try:
            verdict = self.verdict(self._raised(steady, self.margin_db), slowest)
        except ConvergenceError:
            return False
        return bool(verdict.stable) or _has_no_verdict(steady, verdict)

    def check(
        self, steady: SteadyState, halfway: Callable[[], object] = lambda: None
    ) -> tuple[Verdict, MarginCheck | None]:
        """Return the finest verdict at the design's own power, and the margin's check."""
        own = self.verdict(steady, FINEST)
        if _has_no_verdict(steady, own):
            return own, None
        proved, last, where = OSCILLATES, own, "at its own power"
        if own.stable and self.margin_db and steady.problem.pumps:
            proved, where = 0.0, "with that much more pump power"
            halfway()
            try:
                last = self.verdict(self._raised(steady, self.margin_db), FINEST)
            except ConvergenceError:
                last = Verdict(None, (), FINEST)
        if last.stable:
            proved, finding = self.margin_db, f"no mode grows faster than {FINEST:.0e}/s"
        elif last.modes:
            mode = last.modes[0]
            finding = f"{where}, {show(mode.frequency, 'Hz')} grows at {mode.growth_rate:.2g}/s"
        else:
            finding = f"{where}, it cannot be shown to be stable"
        return own, MarginCheck("stability margin", proved, self.margin_db, "dB", False, finding)


def _has_no_verdict(steady: SteadyState, verdict: Verdict) -> bool:
    """Several pumps, or a block's short data, leave every design undecided: no search mends it."""
    problem = steady.problem
    is_inherent = len(problem.frequencies) > 1 or bool(problem.network.elements.nports)
    return verdict.stable is None and is_inherent
