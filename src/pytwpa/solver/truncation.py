"""Raises the numbers of harmonics and sidebands until the answer settles.

A rung is one (harmonics, sidebands) pair of a fixed, rising list. The error of a rung is estimated
by the change on going to the next. See "Truncation" in docs/theory.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import Order, Truncation
from pytwpa.solver.pump.equations import TINY, length, phasors
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.pump.state import Problem, SteadyState
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import Outputs, scatter_rows

SETTLED_DB = 0.05  # a change of gain smaller than a cryogenic measurement resolves
_NEGLIGIBLE = 0.2  # of the tolerance; such a raise is undone, as sidebands cost their cube
_PUMP_PER_DB = 0.04  # relative; 20 dB of gain moves by one or two decibels for this change
_FLOOR = 0.25  # |S|² below this is no gain, and its decibels are not held to the bound
_PROBES = 16  # frequencies at which rungs are compared: few, and a multiple of every build's lanes
_SURVEY_POINTS = 96  # of the quick look for the gain; it finds a band that is 1% of the grid
_BAND_DEPTH = 4  # the band is where |S|² is within this factor, 6 dB, of its peak
# (harmonics, sidebands) by the number of tones, for odd laws and for the rest. With one tone, each
# rung has about 1.3 to 2 times the modes of the last, so that all before it cost less than it does.
# Several tones have far more modes at each order, so their lists end sooner.
_RUNGS = {
    (1, True): [(7, 4), (11, 8), (15, 12), (19, 16), (25, 22), (33, 30), (43, 40)],
    (1, False): [(4, 3), (6, 5), (9, 8), (13, 12), (18, 17), (25, 24)],
    (2, True): [(3, 2), (5, 4), (7, 6), (9, 8)],
    (2, False): [(3, 2), (4, 3), (5, 4), (7, 6)],
    (3, True): [(3, 2), (5, 4)],
    (3, False): [(2, 1), (3, 2), (4, 3)],
}


def rungs(problem: Problem) -> list[tuple[int, int]]:
    """Return the (harmonics, sidebands) to try, from the cheapest up."""
    return _RUNGS[min(len(problem.frequencies), 3), problem.odd]


def search_rung(problem: Problem, sidebands: Order) -> tuple[int, int]:
    """Return cheaper (harmonics, sidebands) for a search near a design that converged at these.

    It is the rung under theirs, but the lowest is too rough to stand in for another.
    """
    choices = rungs(problem)
    own = sum(most < np.max(sidebands) for _, most in choices)
    return choices[own - 1 if own > 1 else own]


def truncation_of(problem: Problem, order: int, *, is_pump: bool) -> Truncation:
    """Return the truncation at this total order. `max_order` bounds only the pump's."""
    max_order = problem.max_order if is_pump else None
    return Truncation.parse(order, len(problem.frequencies), "order", 0, max_order)


def settle_pump(problem: Problem, threads: int, start: SteadyState | None) -> SteadyState:
    """Raise the harmonics until the tones themselves stop changing."""
    orders = [harmonics for harmonics, _ in rungs(problem)]
    steady = _first_solution(problem, orders, threads, start)
    change = np.inf if len(problem.network.nonlinear) else 0.0
    for order in orders:
        if order <= steady.modes.truncation.total or change < _PUMP_PER_DB * problem.tolerance:
            continue
        finer = _raised(steady, order, threads)
        steady, change = finer, _pump_change(steady, finer)
    if change < _PUMP_PER_DB * problem.tolerance:
        return steady
    note = (
        f"The pump has not settled: it changed by {change:.1%} on going to "
        f"{steady.modes.truncation.value} harmonics. Lower the drive, or set harmonics higher and "
        "compare."
    )
    return replace(steady, notes=(*steady.notes, note), is_sound=False)


def _first_solution(
    problem: Problem, orders: list[int], threads: int, start: SteadyState | None
) -> SteadyState:
    """Solve at the lowest order, or failing that at the next.

    A short truncation can resonate where the real line does not.
    """
    try:
        return solve_steady_state(
            problem, truncation_of(problem, orders[0], is_pump=True), threads, start
        )
    except ConvergenceError:
        return solve_steady_state(problem, truncation_of(problem, orders[1], is_pump=True), threads)


def _raised(steady: SteadyState, order: int, threads: int) -> SteadyState:
    finer = solve_steady_state(
        steady.problem, truncation_of(steady.problem, order, is_pump=True), threads, steady
    )
    return replace(finer, steps=finer.steps + steady.steps)


def _pump_change(coarse: SteadyState, fine: SteadyState) -> float:
    changes = []
    for tone in range(len(fine.problem.frequencies)):
        before = phasors(coarse.x, coarse.modes)[:, coarse.modes.fundamental(tone)]
        after = phasors(fine.x, fine.modes)[:, fine.modes.fundamental(tone)]
        changes.append(length(after - before) / (length(after) + TINY))
    return max(changes)


@dataclass(frozen=True, eq=False)
class Choice:
    """The pump and the sidebands with which to scatter."""

    steady: SteadyState
    sidebands: Truncation
    error_db: float  # the gain's change at the last raise; NaN if there was none


def signal_power(
    steady: SteadyState, sidebands: Truncation, signal: Floats, threads: int
) -> Floats:
    """Return |S|² between the ports at the signal frequency, [f, pair]."""
    system = Linearised(steady, sidebands, threads)
    ports = np.arange(len(system.network.port_numbers))
    centre = np.flatnonzero(~system.labels.any(axis=1))
    scattered, _, _ = scatter_rows(system, signal, Outputs(ports, centre, np.arange(1)), 0.0)
    between_ports = scattered.s[:, :, centre[0] :: len(system.labels)]
    return np.nan_to_num(abs(between_ports).reshape(len(signal), -1) ** 2)


def _spaced(values: Floats, count: int) -> Floats:
    """Return at most `count` of the values, evenly spaced by index."""
    indices = np.linspace(0, len(values) - 1, count).round().astype(int)
    return np.asarray(values[np.unique(indices)])


def _choose_probes(steady: SteadyState, signal: Floats, threads: int) -> Floats:
    """Half cover the grid, and half the band where a quick look finds the gain."""
    grid = np.unique(signal)
    if len(grid) <= _PROBES:
        return grid
    coarse = _spaced(grid, _SURVEY_POINTS)
    _, fewest = rungs(steady.problem)[0]
    sidebands = truncation_of(steady.problem, fewest, is_pump=False)
    power = signal_power(steady, sidebands, coarse, threads).max(axis=1)
    band = _spaced(coarse[power >= power.max() / _BAND_DEPTH], _PROBES // 2 - 1)
    return np.unique([*_spaced(grid, _PROBES // 2), *band, coarse[power.argmax()]])


def _change_db(before: Floats, after: Floats) -> float:
    """Return the largest change between two sets of |S|², in dB."""
    ratio = np.maximum(after, _FLOOR) / np.maximum(before, _FLOOR)
    return float(abs(10 * np.log10(ratio)).max())


def _finer_truncations(
    steady: SteadyState, free_harmonics: bool, sidebands: Truncation | None, threads: int
) -> Iterator[tuple[SteadyState, Truncation]]:
    """Yield ever finer truncations, raising all that is free at every rung."""
    problem, choices = steady.problem, rungs(steady.problem)
    if free_harmonics:
        solved = steady.modes.truncation.total
        reached = [harmonics for harmonics, _ in choices if harmonics <= solved]
        own = len(reached) - 1  # the index of the pump's own rung
        if sidebands is None:
            # Begin one rung under the pump's own, so that the first comparison costs no more.
            choices = choices[max(own - 1, 0) :]
        elif own == len(choices) - 1:
            # Nothing is left to raise, so the comparison is with fewer harmonics.
            fewer = truncation_of(problem, choices[-2][0], is_pump=True)
            yield solve_steady_state(problem, fewer, threads, steady), sidebands
            choices = choices[own:]
        else:
            choices = choices[max(own, 0) :]
    for harmonics, most in choices:
        if free_harmonics and harmonics > steady.modes.truncation.total:
            steady = _raised(steady, harmonics, threads)
        yield steady, sidebands or truncation_of(problem, most, is_pump=False)


def settle_gain(
    steady: SteadyState,
    free_harmonics: bool,
    sidebands: Truncation | None,
    signal: Floats,
    threads: int,
    report: Callable[[str], object],
) -> Choice:
    """Raise whatever was left free, until the gain at a few probe frequencies settles."""
    probes = _choose_probes(steady, signal, threads)
    previous, coarser, error = None, sidebands, np.nan
    for finer, kept in _finer_truncations(steady, free_harmonics, sidebands, threads):
        report(f"Trying {finer.modes.truncation.value} harmonics and {kept.value} sidebands")
        power = signal_power(finer, kept, probes, threads)
        if previous is not None:
            error = _change_db(previous, power)
            if error <= steady.problem.tolerance:
                break
        previous, coarser = power, kept
    if coarser and error < _NEGLIGIBLE * steady.problem.tolerance:
        kept = coarser
    return Choice(finer, kept, error)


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
    return _change_db(signal_power(steady, choice.sidebands, probes, threads), after)
