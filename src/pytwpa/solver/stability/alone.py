"""Looks for oscillation under each of several pumps alone, since together they get no verdict."""

from dataclasses import replace

from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.base.units import show
from pytwpa.solver.pump import progress
from pytwpa.solver.pump.settling import settle_pump
from pytwpa.solver.pump.state import Problem
from pytwpa.solver.stability.verdict import SLOWEST, judge


def oscillation_under_one_pump(problem: Problem, threads: int) -> str | None:
    """Describe the first pump that makes the circuit oscillate by itself, if there is one."""
    for done, frequency in enumerate(problem.frequencies):
        progress.report("Checking each pump for oscillation", done / len(problem.frequencies))
        pumps = tuple(pump for pump in problem.pumps if pump.frequency == frequency)
        try:
            steady = settle_pump(replace(problem, pumps=pumps), threads, None)
        except (ConvergenceError, InputError):  # InputError: past the limit on modes or memory
            continue
        if modes := judge(steady, SLOWEST, threads, most=1).modes:
            return (
                f"The pump at {show(frequency, 'Hz')} alone makes the circuit oscillate. "
                f"{modes[0]} Unless the other tones damp that mode, there is no small-signal gain "
                "to find, and `pytwpa transient` shows whether they do."
            )
    return None
