"""Raises the pump's harmonics until the tones themselves settle.

A rung is one (harmonics, sidebands) pair of a fixed, rising list. See "Truncation" in
docs/theory.md.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pytwpa.base.errors import ConvergenceError
from pytwpa.solver.model.tones import Order, Truncation
from pytwpa.solver.pump import products, rough
from pytwpa.solver.pump.equations import TINY, length, phasors
from pytwpa.solver.pump.solve import solve_modes, solve_steady_state
from pytwpa.solver.pump.state import Problem, SteadyState

SETTLED_DB = 0.05  # a change of gain smaller than a cryogenic measurement resolves
_PUMP_PER_DB = 0.04  # relative; 20 dB of gain moves by one or two decibels for this change
_HARMONICS_PER_DB = (
    4e-4  # a long line's high harmonics move its gain far more than they move the tone
)
# The numbers of products that are kept of several tones, on a long line. Each has a third more.
_PRODUCTS = (16, 22, 30, 40, 52, 68, 88, 112, 144)
_CHEAP_PRODUCTS = 40  # fewer are solved in well under a second
_LEAST_GROWTH = 1.2  # a rung with fewer times the modes of the last would confirm little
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


def is_affordable_in_full(problem: Problem, harmonics: Order, sidebands: Order) -> bool:
    """Return whether a result's highest orders may be given as a truncation.

    With several tones, orders past the last rung are those of a selection, and all the products up
    to them would be several times as many.
    """
    most, widest = rungs(problem)[-1]
    is_listed = np.max(harmonics) <= most and np.max(sidebands) <= widest
    return len(problem.frequencies) == 1 or bool(is_listed)


def truncation_of(problem: Problem, order: int, *, is_pump: bool) -> Truncation:
    """Return the truncation at this total order. `max_order` bounds only the pump's."""
    max_order = problem.max_order if is_pump else None
    return Truncation.parse(order, len(problem.frequencies), "order", 0, max_order)


def selects_products(problem: Problem) -> bool:
    """Return whether the rungs keep the products that matter, in place of all up to an order."""
    is_free = len(problem.frequencies) > 1 and problem.max_order is None
    return is_free and rough.suits(problem.network)


def settle_pump(problem: Problem, threads: int, start: SteadyState | None) -> SteadyState:
    """Raise the harmonics until the tones themselves stop changing."""
    steady = _first_solution(
        problem, [harmonics for harmonics, _ in rungs(problem)], threads, start
    )
    if not len(problem.network.nonlinear):
        return steady
    change = np.inf
    for finer in refinements(steady, threads):
        steady, change = finer, pump_change(steady, finer)
        if change < _allowed_per_db(steady) * problem.tolerance:
            break
    if change < _PUMP_PER_DB * problem.tolerance:
        return steady
    kept = f"{steady.modes.truncation.value} harmonics"
    if steady.modes.is_selection:
        kept = f"{len(steady.modes.labels)} mixing products"
    note = (
        f"The pump has not settled: it changed by {change:.1%} on going to {kept}. Lower the "
        "drive, give the circuit its real loss, or follow it in time with `transient`."
    )
    return replace(steady, notes=(*steady.notes, note), is_sound=False)


def _allowed_per_db(steady: SteadyState) -> float:
    """Ask more of a long line's first rungs, since they cost less than a look at its gain."""
    problem, modes = steady.problem, steady.modes
    if modes.is_selection:
        return _PUMP_PER_DB / 2 if len(modes.labels) < _CHEAP_PRODUCTS else _PUMP_PER_DB
    is_second = len(problem.frequencies) == 1 and modes.truncation.total == rungs(problem)[1][0]
    return _HARMONICS_PER_DB if is_second and rough.suits(problem.network) else _PUMP_PER_DB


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
    truncation = truncation_of(steady.problem, order, is_pump=True)
    finer = solve_steady_state(steady.problem, truncation, threads, steady, is_rung=True)
    return _after(steady, finer)


def _after(steady: SteadyState, finer: SteadyState) -> SteadyState:
    return replace(finer, steps=finer.steps + steady.steps, coarser=replace(steady, coarser=None))


def pump_change(coarse: SteadyState, fine: SteadyState) -> float:
    """Return the largest relative change of any tone's wave along the line."""
    changes = []
    for tone in range(len(fine.problem.frequencies)):
        before = phasors(coarse.x, coarse.modes)[:, coarse.modes.fundamental(tone)]
        after = phasors(fine.x, fine.modes)[:, fine.modes.fundamental(tone)]
        changes.append(length(after - before) / (length(after) + TINY))
    return max(changes)


def refinements(steady: SteadyState, threads: int) -> Iterator[SteadyState]:
    """Yield the same state with ever more modes, for as long as the list of rungs lasts."""
    problem = steady.problem
    if not selects_products(problem):
        for harmonics, _ in rungs(problem):
            if harmonics > steady.modes.truncation.total:
                steady = raised(steady, harmonics, threads)
                yield steady
        return
    for count in _PRODUCTS:
        if count >= _LEAST_GROWTH * len(steady.modes.labels):
            modes = products.strongest(steady, count, threads)
            finer = solve_modes(problem, modes, threads, steady, is_rung=True)
            steady = _after(steady, finer)
            yield steady
