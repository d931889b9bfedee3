"""`stability`, and the verdict that it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.errors import InputError, warn
from pytwpa.base.stored import AnyStored, StabilityAttributes, attributes_of, with_attributes
from pytwpa.solver import backend
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.group_delay import APPEARS_TO_OSCILLATE
from pytwpa.solver.stability.contour import Unresolved
from pytwpa.solver.stability.margin import Margin
from pytwpa.solver.stability.modes import Mode, describe
from pytwpa.solver.stability.search import growing_modes

SLOWEST = 5e6  # 1/s. Vacuum noise that grows this fast saturates a line in a few microseconds.
FINEST = 1e6  # 1/s, for a design that will be made: a loss tangent of 1e-4 damps more at 4 GHz
MOST_MODES = 40  # that are located and described; a line far past its threshold has hundreds
_RANGE = (1e3, 1e10)  # of `slowest`: under it rounding hides the modes of any long line


@dataclass(frozen=True, eq=False)
class Verdict:
    """What `stability` returns. It counts as true only if it says stable.

    Attributes:
        stable: True if no mode grows faster than `slowest`, and False if one does. It is None
            where that could not be decided, and `notes` then says why.
        modes: the growing modes, the fastest first.
        slowest: the slowest growth that counts, in 1/s.
        margin_db: how much more pump power it takes for a mode to start growing, which is
            negative past that threshold. It is None unless it was asked for.
        notes: what limits the verdict.
    """

    stable: bool | None
    modes: tuple[Mode, ...]
    slowest: float
    margin_db: float | None = None
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.stable is True

    def __str__(self) -> str:
        if self.stable is None:
            return f"There is no verdict on stability. {' '.join(self.notes)}"
        if self.stable:
            return f"Stable: no mode grows faster than {self.slowest:.2g}/s."
        return f"The circuit oscillates, so its small-signal gain means nothing. {self.modes[0]}"


def stability(
    point: OperatingPoint,
    *,
    slowest: float = SLOWEST,
    margin: bool = False,
    threads: int | None = None,
) -> Verdict:
    """Find the modes that grow about a steady state, at all frequencies.

    Args:
        point: from `solve_pump`, with one pump frequency. Several give no verdict.
        slowest: the slowest growth of amplitude that counts, in 1/s.
        margin: also find how far the pump's power is from the threshold. That takes about ten
            times as long.
        threads: left out, every core allowed.
    """
    if not isinstance(point, OperatingPoint):
        raise InputError("stability needs an OperatingPoint. Call solve_pump first.")
    check_slowest(slowest)
    checks.one_of(margin, "margin", (True, False))
    count = backend.thread_count(threads)
    verdict = judge(steady_of(point), float(slowest), count, margin=bool(margin))
    if verdict.stable is None:
        warn(str(verdict))
    return verdict


def check_slowest(slowest: float) -> None:
    if not _RANGE[0] <= checks.positive(slowest, "slowest") <= _RANGE[1]:
        raise InputError(f"slowest is a rate from 1e3 to 1e10 per second, not {slowest:g}.")


def judge(
    steady: SteadyState,
    slowest: float,
    threads: int,
    *,
    margin: bool = False,
    most: int = MOST_MODES,
) -> Verdict:
    """`stability` without its checks and warnings. It describes at most `most` modes."""
    problem, network = steady.problem, steady.problem.network
    is_pumped = len(network.nonlinear) and problem.pumps and steady.x.any()
    is_passive = all(nport.model.is_passive for nport in network.elements.nports)
    if not is_pumped:
        if is_passive:
            return Verdict(True, (), slowest, np.inf if margin else None)
        return _undecided(slowest, "a measured block has gain, and nothing is pumped")
    if len(problem.frequencies) > 1:
        return _undecided(slowest, "it has several pump frequencies. Use `transient` to see")
    try:
        found = growing_modes(steady, slowest, most, threads)
        modes = tuple(describe(found.determinant, zero) for zero in found.zeros)
    except Unresolved as error:
        return _undecided(slowest, f"{error}. Lower the pump, or give the circuit its real loss")
    except InputError as error:  # a block's data, or the memory, do not reach far enough
        return _undecided(slowest, f"of this: {str(error).rstrip('.')}")
    if not modes and not is_passive:  # the search covers only what the pump could drive
        return _undecided(
            slowest, "a measured block has gain, which may drive modes that the pump does not reach"
        )
    notes, decibels = [], None
    if not found.is_complete and most > 1:
        notes.append(f"More modes grow than the {len(modes)} that are listed.")
    if margin and is_passive:
        search = Margin(steady, found, slowest, threads)
        try:
            decibels = float(search.find())
            notes += [search.note] if search.note else []
        except (Unresolved, InputError) as error:
            decibels = np.nan
            notes.append(f"The margin is unknown, since at another pump power {error}.")
    elif margin:
        decibels = np.nan
    if not is_passive:
        notes.append("A measured block has gain, so it may be the cause, whatever the pump does.")
    return Verdict(not modes, modes, slowest, decibels, tuple(notes))


def _undecided(slowest: float, reason: str) -> Verdict:
    return Verdict(None, (), slowest, None, (f"Its modes cannot be counted, because {reason}.",))


def verdict_attributes(verdict: Verdict | None) -> StabilityAttributes:
    """Return what a stored result keeps of a verdict, or of there being none."""
    if verdict is None or verdict.stable is None:
        return {"stable": -1}
    found = StabilityAttributes(stable=int(verdict.stable), slowest_growth=verdict.slowest)
    if verdict.modes:
        found["growth_rate"] = verdict.modes[0].growth_rate
        found["oscillation_frequency"] = verdict.modes[0].frequency
    return found


def with_verdict(stored: AnyStored, verdict: Verdict) -> AnyStored:
    """Return a copy of a result that holds the verdict, with a note unless it is stable."""
    notes = stored.notes
    # A mode replaces the guess from the group delay. "Stable" does not, since it misses slow ones.
    if verdict.modes:
        notes = tuple(note for note in notes if not note.startswith(APPEARS_TO_OSCILLATE))
    changes: dict[str, Any] = {**verdict_attributes(verdict)}
    changes["notes"] = "\n".join(notes if verdict.stable else (*notes, str(verdict)))
    if verdict.modes and "oscillates" in attributes_of(stored):
        changes["oscillates"] = 1
    return with_attributes(stored, **changes)
