"""Raises the numbers of harmonics and sidebands until the answer settles.

A rung is one (harmonics, sidebands) pair of a fixed, rising list. The error of a rung is estimated
by the change on going to the next. See "Truncation" in docs/theory.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.settling import rungs, truncation_of
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import Outputs, scatter_rows

_NEGLIGIBLE = 0.2  # of the tolerance; such a raise is undone, as sidebands cost their cube
_FLOOR = 0.25  # |S|² below this is no gain, and its decibels are not held to the bound
_PROBES = 16  # frequencies at which rungs are compared: few, and a multiple of every build's lanes
_SURVEY_POINTS = 96  # of the quick look for the gain; it finds a band that is 1% of the grid
_BAND_DEPTH = 4  # the band is where |S|² is within this factor, 6 dB, of its peak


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
            steady = settling.raised(steady, harmonics, threads)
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
