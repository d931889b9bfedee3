"""Raises the numbers of harmonics and sidebands until the answer settles.

A rung is one (harmonics, sidebands) pair of a fixed, rising list. The error of a rung is estimated
by the change on going to the next. See "Truncation" in docs/theory.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.settling import rungs, truncation_of
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.groups import Group, solve_groups
from pytwpa.solver.signal.linearised import Linearised, labels_of
from pytwpa.solver.signal.outputs import Solved, StageProgress, Wanted, between_ports
from pytwpa.solver.signal.pricing import FLOOR

_NEGLIGIBLE = 0.2  # of the tolerance; such a raise is undone, as sidebands cost their cube
_UNCOMPARED = 1.6  # times its change is a lower rung's error, since the upper has its own
LARGE_JOB = 30_000  # cells × frequencies; under this, one truncation for all is as quick as any
_PROBES = 16  # frequencies at which rungs are compared: few, and a multiple of every build's lanes
_SURVEY_POINTS = 32  # of the quick look for the gain; it finds a band that is 3% of the grid
_BAND_DEPTH = 4  # the band is where |S|² is within this factor, 6 dB, of its peak

_Stage = tuple[SteadyState, Truncation]


@dataclass(frozen=True, eq=False)
class Choice:
    """The pump and the sidebands with which to scatter."""

    steady: SteadyState
    sidebands: Truncation
    error_db: float  # the largest estimated error of the gain; NaN if there is no estimate
    solved: Solved | None = None  # if the search has done the scattering too
    remedy: str = "Lower the drive, or add a stopband for the pump's harmonics."  # if unsettled
    # What a second run must choose for itself, since no one truncation stands for this choice.
    chosen_again: tuple[str, ...] = ()


def signal_power(
    steady: SteadyState, sidebands: Truncation, signal: Floats, threads: int
) -> Floats:
    """Return |S|² between all ports at the signal frequency, [f, pair]."""
    ports = np.arange(len(steady.problem.network.port_numbers))
    return _power(between_ports(Linearised(steady, sidebands, threads), signal, ports))


def _power(s: Complexes) -> Floats:
    return np.nan_to_num(abs(s).reshape(len(s), -1) ** 2)


def spaced(values: Array, count: int) -> Array:
    """Return at most `count` of the values, evenly spaced by index."""
    indices = np.linspace(0, len(values) - 1, count).round().astype(int)
    return np.asarray(values[np.unique(indices)])


def _choose_probes(steady: SteadyState, signal: Floats, threads: int) -> Floats:
    """Half cover the grid, and half the band where a quick look finds the gain."""
    grid = np.unique(signal)
    if len(grid) <= _PROBES:
        return grid
    coarse = spaced(grid, _SURVEY_POINTS)
    _, fewest = rungs(steady.problem)[0]
    sidebands = truncation_of(steady.problem, fewest, is_pump=False)
    power = signal_power(steady, sidebands, coarse, threads).max(axis=1)
    band = spaced(coarse[power >= power.max() / _BAND_DEPTH], _PROBES // 2 - 1)
    return np.unique([*spaced(grid, _PROBES // 2), *band, coarse[power.argmax()]])


def _change_db(before: Floats, after: Floats) -> Floats:
    """Return the largest change between two sets of |S|² at each frequency, in dB."""
    ratio = np.maximum(after, FLOOR) / np.maximum(before, FLOOR)
    return np.asarray(abs(10 * np.log10(ratio)).max(axis=1))


def _finer_truncations(
    steady: SteadyState, free_harmonics: bool, sidebands: Truncation | None, threads: int
) -> Iterator[_Stage]:
    """Yield ever finer truncations, raising all that is free at every rung."""
    problem, choices = steady.problem, rungs(steady.problem)
    pumps: Iterator[SteadyState] = iter(())
    if free_harmonics:
        # Begin one rung under the pump's own, which is solved already.
        solved = [steady] if steady.coarser is None else [steady.coarser, steady]
        pumps = chain(solved, settling.refinements(steady, threads))
        if not steady.modes.is_selection:
            lowest = solved[0].modes.truncation.total
            choices = [rung for rung in choices if rung[0] >= lowest] or choices
    if sidebands is not None:
        yield from ((pump, sidebands) for pump in pumps)
        return
    for _, most in choices:
        steady = next(pumps, steady)
        yield steady, truncation_of(problem, most, is_pump=False)


class _Comparison:
    """Climbs the rungs, and compares each with the one before."""

    def __init__(
        self, stages: Iterator[_Stage], wanted: Wanted, threads: int, report: StageProgress
    ) -> None:
        self._stages, self._wanted, self._threads, self._report = stages, wanted, threads, report
        self.lower = self.upper = next(stages)

    def power(self, stage: _Stage, signal: Floats) -> Floats:
        s = between_ports(Linearised(*stage, self._threads), signal, self._wanted.ports)
        return _power(s[:, self._wanted.is_held])

    def solve(self, stage: _Stage, signal: Floats) -> Solved:
        return self._wanted.solve(Linearised(*stage, self._threads), signal, self._report)

    def climb(self) -> bool:
        if (stage := next(self._stages, None)) is None:
            return False
        self.lower, self.upper = self.upper, stage
        harmonics, sidebands = stage[0].modes.truncation.value, stage[1].value
        self._report(f"Trying {harmonics} harmonics and {sidebands} sidebands", 0.0)
        return True

    def settle(self, signal: Floats, tolerance: float) -> Iterator[tuple[Ints, Floats]]:
        """Climb on, and yield the frequencies that settle at each rung with their changes.

        At the last rung all that are left are yielded, unless no rung was left to climb.
        """
        pending, before = np.arange(len(signal)), self.power(self.upper, signal)
        change = None
        while len(pending) and self.climb():
            after = self.power(self.upper, signal[pending])
            change = _change_db(before, after)
            if (is_done := change <= tolerance).any():
                yield pending[is_done], change[is_done]
            pending, before, change = pending[~is_done], after[~is_done], change[~is_done]
        if len(pending) and change is not None:
            yield pending, change


def settle_gain(
    steady: SteadyState,
    free_harmonics: bool,
    sidebands: Truncation | None,
    signal: Floats,
    wanted: Wanted,
    threads: int,
    report: StageProgress,
) -> Choice:
    """Raise whatever was left free, until the gain settles at every frequency.

    Rungs are compared at a few probes first. Only the pair that agrees there is solved everywhere,
    and the frequencies at which it differs go on to higher rungs.
    """
    tolerance, probes = steady.problem.tolerance, _choose_probes(steady, signal, threads)
    stages = _finer_truncations(steady, free_harmonics, sidebands, threads)
    search = _Comparison(stages, wanted, threads, report)
    changes = [change for _, change in search.settle(probes, tolerance)]
    if not changes:
        return Choice(*search.upper, np.nan)
    stage, other, margin = search.upper, search.lower, 1.0
    if changes[-1].max() < _NEGLIGIBLE * tolerance and wanted.fits(labels_of(*other)):
        stage, other, margin = (stage[0], other[1]), (other[0], stage[1]), _UNCOMPARED
    solved = search.solve(stage, signal)
    report("Checking the truncation", 0.0)
    own = _power(solved.between_ports()[:, wanted.is_held])
    errors = margin * _change_db(search.power(other, signal), own)
    failing, later = np.flatnonzero(errors > tolerance), []
    for settled, change in search.settle(signal[failing], tolerance) if len(failing) else ():
        errors[failing[settled]] = change
        later.append((failing[settled], search.upper))
    if not later:
        return Choice(*stage, float(errors.max()), solved)
    if len(steady.problem.network.mixer_nodes) * len(signal) < LARGE_JOB:
        return Choice(*search.upper, float(errors.max()))

    system = Linearised(*search.upper, threads)
    parts = [(np.arange(len(signal)), solved)]
    parts += [(at, search.solve(own_stage, signal[at])) for at, own_stage in later]
    groups = [
        Group(at, system.holds(part.system.labels), part.scattered, part.status)
        for at, part in parts
    ]
    free = ("harmonics",) * free_harmonics + ("sidebands",) * (sidebands is None)
    whole = solve_groups(system, groups, signal, wanted, report)
    return Choice(*search.upper, float(errors.max()), whole, chosen_again=free)


def error_of_fixed(
    choice: Choice, signal: Floats, threads: int, *, harmonics: bool, sidebands: bool
) -> float:
    """Return the change of gain, at the probes, when the named truncations are raised by a step.

    It is infinite if the higher truncation cannot be solved.
    """
    steady = choice.steady
    # Two more orders that mix, or one with several tones. Odd laws mix only every other order.
    rise = 2 if len(steady.problem.frequencies) == 1 else 1
    if steady.problem.odd:
        rise *= 2

    def raised(old: Truncation) -> Truncation:
        return Truncation(tuple(order + rise for order in old.box), old.total + rise)

    probes = _choose_probes(steady, signal, threads)
    try:
        finer = steady
        if harmonics:
            finer = solve_steady_state(
                steady.problem, raised(steady.modes.truncation), threads, steady
            )
        more = raised(choice.sidebands) if sidebands else choice.sidebands
        after = signal_power(finer, more, probes, threads)
    except (ConvergenceError, InputError):  # InputError: past the limit on modes or memory
        return np.inf
    before = signal_power(steady, choice.sidebands, probes, threads)
    return float(_change_db(before, after).max())
