"""Carries a long line's state to another power of its signal, in short and roughly solved strides.

A strong signal sweeps its products across the line's resonances, and from far off Newton's method
wanders among them. A short stride takes one step. See "Choosing the products" in docs/theory.md.
"""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.pump.damping import MILD_TANGENT
from pytwpa.solver.pump.equations import TINY, phasors
from pytwpa.solver.pump.newton import Newton
from pytwpa.solver.pump.solve import quickest_equations
from pytwpa.solver.pump.state import Problem, SteadyState

# The signal's first rise, as a share of the strongest pump's power. The state changes by three to
# five times this, on the lines that were tried.
_FIRST_RISE = 0.01
_WORTH_STRIDES = 2  # a rise of fewer first strides than this is quicker in one leap
_TOLERANCE = 0.01  # lets a single step of up to 0.045 end a stride
_AIM = 0.035  # the first correction that a stride aims for
_REACH = 0.15  # from further off, a shorter stride is quicker than more steps
_MOST_STEPS = 3  # of Newton's method in one stride
_STRIDE_CHANGE = 0.7, 2.0  # least and most after a success, so one odd stride cannot mislead
_STRETCH = 1.25  # a stride grows by this if it then reaches the end, which saves a short last one
_MOST_STRIDES = 24  # failed ones too; a path that needs more has probably met a fold
_MOST_FAILURES = 3  # in a row, each of which halves the stride
_DAMPED_AFTER = 2  # failures in all; a single one is usually a stride that was too long
_HIGH = 4.0  # times the highest tone: past the comb about its third harmonic


def with_signal_at(problem: Problem, dbm: float) -> Problem:
    """Return the problem with its last drive at this power."""
    *pumps, signal = problem.pumps
    return replace(problem, pumps=(*pumps, replace(signal, power_dbm=dbm)))


def with_high_products_damped(steady: SteadyState) -> SteadyState | None:
    """Damp those that a lossless line traps. Return None if they have that damping already.

    The next truncation lowers it until it does not matter, and reports what is left.
    """
    modes = steady.modes
    damping = MILD_TANGENT * (modes.frequencies > _HIGH * modes.tones.frequencies.max())
    if (damping <= steady.damping).all():
        return None
    return replace(steady, damping=np.maximum(steady.damping, damping))


def _signal_share(steady: SteadyState) -> float:
    """Return the signal's highest power along the line, over that of the strongest pump."""
    modes, frequencies = steady.modes, steady.problem.frequencies
    tones = [modes.fundamental(tone) for tone in range(len(frequencies))]
    *pumps, signal = abs(phasors(steady.x, modes)[:, tones]).max(axis=0) * frequencies
    return float(signal / max(pumps)) ** 2 if any(pumps) else 0.0


def approach(start: SteadyState, dbm: float, threads: int) -> SteadyState:
    """Return a start for solving at this higher power: a guess at it, or the nearest one reached.

    Powers are counted in units of the signal's in `start`.
    """
    modes, lowest = start.modes, start.problem.pumps[-1].power_dbm
    assert lowest is not None
    goal, stride = 10 ** ((dbm - lowest) / 10), _FIRST_RISE / (_signal_share(start) + TINY)
    if goal - 1 < _WORTH_STRIDES * stride or start.fold is not None:
        return start

    def problem_at(power: float) -> Problem:
        return with_signal_at(start.problem, lowest + 10 * np.log10(power))

    def scaled(x: Floats, ratio: float) -> Floats:
        """Scale the signal and its products, as in a linear amplifier, by this ratio of powers."""
        result = x.copy()
        phasors(result, modes)[:] *= np.where(modes.labels[:, -1] != 0, ratio**0.5, 1.0)
        return result

    equations = quickest_equations(problem_at(goal), modes, threads, start, is_rung=True)
    equations.damp(start.damping)
    newton = Newton(equations)
    newton.known_tangent = start.tangent
    # `shape` is the state scaled back to the first power, and `rate` is its secant by the power.
    reached, shape, rate, failures = 1.0, start.x, np.zeros(1), 0
    setbacks = 0
    for _ in range(_MOST_STRIDES):
        if reached + _STRETCH * stride >= goal:
            guess = scaled(shape + (goal - reached) * rate, goal)
            return replace(start, problem=with_signal_at(start.problem, dbm), x=guess)
        power = reached + stride
        equations.source = problem_at(power).source(modes)
        guess = scaled(shape + stride * rate, power)
        found = newton.correct(guess, 1.0, _TOLERANCE, reach=_REACH, most=_MOST_STEPS)
        if found is None or found.sign != start.sign:
            stride, failures, setbacks = stride / 2, failures + 1, setbacks + 1
            if setbacks == _DAMPED_AFTER:
                start = with_high_products_damped(start) or start
                equations.damp(start.damping)
            if failures == _MOST_FAILURES:
                break
            continue
        guess = scaled(found.x, 1 / power)
        reached, shape, rate, failures = power, guess, (guess - shape) / stride, 0
        stride *= float(np.clip(np.sqrt(_AIM / (found.first_step + TINY)), *_STRIDE_CHANGE))
    return replace(start, problem=problem_at(reached), x=scaled(shape, reached))
