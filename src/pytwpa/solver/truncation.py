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
from pytwpa.solver.signal.scattering import idler_of
from pytwpa.solver.signal.slopes import keys_of
from pytwpa.solver.signal.watched import Watched, values_of

_NEGLIGIBLE = 0.2  # of the tolerance; such a raise is undone, as sidebands cost their cube
_UNCOMPARED = 1.6  # times its change is a lower rung's error, since the upper has its own
LARGE_JOB = 30_000  # cells × frequencies; under this, one truncation for all is as quick as any
_PROBES = 16  # frequencies at which rungs are compared: few, and a multiple of every build's lanes
_RARE = 0.02  # of a frequency: so few may be expected to lie on a resonance that is not looked for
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


def _is_large(steady: SteadyState, frequencies: int) -> bool:
    return len(steady.problem.network.mixer_nodes) * frequencies >= LARGE_JOB


def _choose_probes(steady: SteadyState, signal: Floats, threads: int, count: int) -> Floats:
    """Half cover the grid, and half the band where a quick look finds the gain."""
    grid = np.unique(signal)
    if len(grid) <= _PROBES:
        return grid
    coarse = spaced(grid, _SURVEY_POINTS)
    _, fewest = rungs(steady.problem)[0]
    sidebands = truncation_of(steady.problem, fewest, is_pump=False)
    power = signal_power(steady, sidebands, coarse, threads).max(axis=1)
    band = spaced(coarse[power >= power.max() / _BAND_DEPTH], count // 2 - 1)
    return np.unique([*spaced(grid, count // 2), *band, coarse[power.argmax()]])


def _change_db(before: Floats, after: Floats) -> Floats:
    """Return the largest change between two sets of |S|² at each frequency, in dB."""
    ratio = np.maximum(after, FLOOR) / np.maximum(before, FLOOR)
    return np.asarray(abs(10 * np.log10(ratio)).max(axis=1))


def _is_harmless(change: Floats, frequencies: int, tolerance: float) -> bool:
    """Return whether what makes this change at the probes need not be tried on the whole grid.

    Near a sharp resonance a change goes as 1/detuning. If it is typically c, it therefore passes
    the tolerance at a share of about c/tolerance of all frequencies.
    """
    return bool(frequencies * change.mean() < _RARE * tolerance)


def _held(stage: _Stage, wanted: Wanted) -> Watched:
    """Watch what a plain line does, and the conversion between any ports whose gain is held."""
    steady, basis = stage[0], stage[0].modes.tones.basis
    table = Watched.of(steady, wanted).table
    if not wanted.is_for_gain_alone:
        others = wanted.coordinates
        if wanted.named is None:
            others = np.array([idler_of(len(basis), odd=steady.problem.odd)]) @ basis
        conversions = [
            (wanted.ports[out], key, into, 0)
            for out, into in np.argwhere(wanted.is_held)
            for key in keys_of(others).tolist()
        ]
        table = np.unique(np.vstack([table, conversions]), axis=0)
    return Watched(table[np.isin(table[:, 1], keys_of(labels_of(*stage) @ basis))])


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
        self._watched = _held(self.lower, wanted)
        # The frequencies at which rungs were last compared, and the upper one's power there.
        self._last: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)

    def power(self, stage: _Stage, signal: Floats) -> Floats:
        return _power(self._watched.solve(Linearised(*stage, self._threads), signal))

    def power_of(self, solved: Solved) -> Floats:
        system, outputs = solved.system, solved.outputs
        outs, ins = self._watched.places(system.labels @ system.steady.modes.tones.basis)
        rows = (outputs.ports[:, None] * len(system.labels) + outputs.modes).ravel()
        return _power(values_of(solved.scattered.s, np.searchsorted(rows, outs), ins))

    def half_way(self, frequencies: int, tolerance: float) -> Truncation | None:
        """Return sidebands between the last two rungs', if they can stand for the upper's."""
        (steady, most), fewest = self.upper, self.lower[1]
        middle = truncation_of(steady.problem, (fewest.total + most.total) // 2, is_pump=False)
        counts = [len(labels_of(steady, each)) for each in (fewest, middle, most)]
        is_large = _is_large(steady, frequencies)
        if not (counts[0] < counts[1] < counts[2] and is_large and frequencies > 2 * _PROBES):
            return None
        probes, power = self._last
        change = _change_db(self.power((steady, middle), probes), power)
        return middle if _is_harmless(change, frequencies, tolerance) else None

    def solve(self, stage: _Stage, signal: Floats) -> Solved:
        return self._wanted.solve(Linearised(*stage, self._threads), signal, self._report)

    def climb(self) -> bool:
        if (stage := next(self._stages, None)) is None:
            return False
        self.lower, self.upper = self.upper, stage
        harmonics, sidebands = stage[0].modes.truncation.value, stage[1].value
        self._report(f"Trying {harmonics} harmonics and {sidebands} sidebands", 0.0)
        return True

    def settle(
        self, signal: Floats, tolerance: float, before: Floats
    ) -> Iterator[tuple[Ints, Floats]]:
        """Climb on, and yield the frequencies that settle at each rung with their changes.

        `before` is the present rung's power.
        At the last rung all that are left are yielded, unless no rung was left to climb.
        """
        pending, change = np.arange(len(signal)), None
        while len(pending) and self.climb():
            after = self.power(self.upper, signal[pending])
            change, self._last = _change_db(before, after), (signal[pending], after)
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
    """Raise whatever was left free, until all that is held settles at every frequency.

    Rungs are compared at a few probes first. Only the pair that agrees there is solved everywhere,
    and the frequencies at which it differs go on to higher rungs.
    """
    # A large job raises only the frequencies that need it, so a poorer start costs it little.
    count = _PROBES // 2 if _is_large(steady, len(signal)) else _PROBES
    tolerance, probes = steady.problem.tolerance, _choose_probes(steady, signal, threads, count)
    stages = _finer_truncations(steady, free_harmonics, sidebands, threads)
    search = _Comparison(stages, wanted, threads, report)
    first = search.power(search.upper, probes)
    changes = [change for _, change in search.settle(probes, tolerance, first)]
    if not changes:
        return Choice(*search.upper, np.nan)
    stage, other, margin, middle = search.upper, search.lower, 1.0, None
    if changes[-1].max() < _NEGLIGIBLE * tolerance and wanted.fits(labels_of(*other)):
        middle = search.half_way(len(signal), tolerance)
        stage, other, margin = (stage[0], other[1]), (other[0], middle or stage[1]), _UNCOMPARED
    solved = search.solve(stage, signal)
    report("Checking the truncation", 0.0)
    compared = search.power(other, signal)
    errors = margin * _change_db(compared, search.power_of(solved))
    later: list[tuple[Ints, _Stage]] = []
    if len(failing := np.flatnonzero(errors > tolerance)):
        power = search.power(search.upper, signal[failing])
        if middle is not None:  # the upper rung is new to these, and may be enough
            change = _change_db(compared[failing], power)
            if (is_done := change < _NEGLIGIBLE * tolerance).any():
                errors[failing[is_done]] = change[is_done]
                later.append((failing[is_done], search.upper))
            failing, power = failing[~is_done], power[~is_done]
        for settled, change in search.settle(signal[failing], tolerance, power):
            errors[failing[settled]] = change
            later.append((failing[settled], search.upper))
    if not later:
        return Choice(*stage, float(errors.max()), solved)
    if not _is_large(steady, len(signal)):
        return Choice(*search.upper, float(errors.max()))

    system = Linearised(*search.upper, threads)
    parts: list[tuple[Ints, Solved]] = [(np.arange(len(signal)), solved)]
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
    """Return the change of gain when the named truncations are raised by a step.

    A run of one tone that asked for the check is compared at every frequency that could matter.
    Any other is compared at the probes, since the whole grid would take several times the run.
    It is infinite if the higher truncation cannot be solved.
    """
    steady = choice.steady
    # Two more orders that mix, or one with several tones. Odd laws mix only every other order.
    rise = 2 if len(steady.problem.frequencies) == 1 else 1
    if steady.problem.odd:
        rise *= 2

    def raised(old: Truncation) -> Truncation:
        return Truncation(tuple(order + rise for order in old.box), old.total + rise)

    probes = _choose_probes(steady, signal, threads, _PROBES)
    try:
        finer = steady
        if harmonics:
            finer = solve_steady_state(
                steady.problem, raised(steady.modes.truncation), threads, steady
            )
        more = raised(choice.sidebands) if sidebands else choice.sidebands

        def change_at(grid: Floats) -> Floats:
            before = signal_power(steady, choice.sidebands, grid, threads)
            return _change_db(before, signal_power(finer, more, grid, threads))

        change, rest = change_at(probes), np.setdiff1d(signal, probes)
        is_thorough = harmonics and sidebands and len(steady.problem.frequencies) == 1
        if is_thorough and not _is_harmless(change, len(rest), steady.problem.tolerance):
            change = np.append(change, change_at(rest))
    except (ConvergenceError, InputError):  # InputError: past the limit on modes or memory
        return np.inf
    return float(change.max())
