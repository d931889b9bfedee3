"""Raises the pump's harmonics until the tones themselves settle.

A rung is one (harmonics, sidebands) pair of a fixed, rising list. See "Truncation" in
docs/theory.md.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pytwpa.base.errors import ConvergenceError
from pytwpa.solver.model.tones import Order, Truncation
from pytwpa.solver.pump import rough
from pytwpa.solver.pump.equations import TINY, length, phasors
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.pump.state import Problem, SteadyState

SETTLED_DB = 0.05  # a change of gain smaller than a cryogenic measurement resolves
_PUMP_PER_DB = 0.04  # relative; 20 dB of gain moves by one or two decibels for this change
# On a long line one tone's high harmonics move the gain themselves, a hundred times more than they
# move the tone. Its first three rungs cost less than a look at the gain, and are held to this.
_HARMONICS_PER_DB, _CHEAP_RUNGS = 4e-4, 3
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
    is_long = len(problem.frequencies) == 1 and rough.suits(problem.network)
    for rung, order in enumerate(orders):
        per_db = _HARMONICS_PER_DB if is_long and rung < _CHEAP_RUNGS else _PUMP_PER_DB
        if order <= steady.modes.truncation.total or change < per_db * problem.tolerance:
            continue
        finer = raised(steady, order, threads)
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
            problem, truncation_of(problem, orders[0], is_pump=True), threads, start, is_rung=True
        )
    except ConvergenceError:
        return solve_steady_state(
            problem, truncation_of(problem, orders[1], is_pump=True), threads, is_rung=True
        )


def raised(steady: SteadyState, order: int, threads: int) -> SteadyState:
    # The lowest rung may fold only because it reflects its highest harmonic, so that is checked.
    is_doubtful = steady.fold is not None and steady.coarser is None
    truncation = truncation_of(steady.problem, order, is_pump=True)
    start = None if is_doubtful else steady
    finer = solve_steady_state(steady.problem, truncation, threads, start, is_rung=True)
    return replace(finer, steps=finer.steps + steady.steps, coarser=replace(steady, coarser=None))


def _pump_change(coarse: SteadyState, fine: SteadyState) -> float:
    changes = []
    for tone in range(len(fine.problem.frequencies)):
        before = phasors(coarse.x, coarse.modes)[:, coarse.modes.fundamental(tone)]
        after = phasors(fine.x, fine.modes)[:, fine.modes.fundamental(tone)]
        changes.append(length(after - before) / (length(after) + TINY))
    return max(changes)


def refinements(steady: SteadyState, threads: int) -> Iterator[SteadyState]:
    """Yield the same state with ever more harmonics, for as long as the list of rungs lasts."""
    for harmonics, _ in rungs(steady.problem):
        if harmonics > steady.modes.truncation.total:
            steady = raised(steady, harmonics, threads)
            yield steady
