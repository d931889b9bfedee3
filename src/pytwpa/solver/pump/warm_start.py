"""Starts Newton's method from a solution nearby: of other drives, values or modes."""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.solver.model.tones import PumpModes, Truncation
from pytwpa.solver.pump import rough
from pytwpa.solver.pump.condensing import CondensedEquations
from pytwpa.solver.pump.equations import TINY, Equations, length, phasors
from pytwpa.solver.pump.newton import REACH, Newton, Solution
from pytwpa.solver.pump.state import Problem, SteadyState, resampled

# How far d(ln amplitude)/d(ln drive) may lie from 1 in a warm start. It is 1 in a linear circuit,
# and diverges at a fold, where a second state appears.
_WARM_SENSITIVITY = 0.4
_FARTHEST_STRENGTH = 2  # times the old drive; the tangent says nothing useful beyond that


def warm_start(
    problem: Problem, equations: Equations, start: SteadyState, tolerance: float
) -> Solution | None:
    """Return the solution near `start`, if it is safely the one that a cold start would reach."""
    old, new = start.problem.network, problem.network
    same_graph = old is new or (
        old.size == new.size and np.array_equal(old.nonlinear_nodes, new.nonlinear_nodes)
    )
    same_problem = start.problem is problem
    if not same_graph or len(start.problem.frequencies) != len(problem.frequencies):
        return None
    if start.fold is not None and not same_problem:
        return None
    guess = resampled(start.x, start.modes, equations.modes)
    newton = Newton(equations)
    if same_problem:
        newton.known_tangent = resampled(start.tangent, start.modes, equations.modes)
    else:
        guess = _shifted(guess, start, problem, newton)
    found = newton.correct(guess, 1.0, tolerance, reach=REACH) if guess.any() else None
    if found is None or found.sign != start.sign:
        return None
    if same_problem:
        return found
    # Where the amplitude is far from proportional to the drive, there may be two states.
    swing = phasors(equations.swing(found.x), equations.modes)
    rate = phasors(equations.swing(found.tangent), equations.modes)
    exponent = (swing.conj() * rate).real.sum() / (length(swing) ** 2 + TINY)
    return found if abs(exponent - 1) < _WARM_SENSITIVITY else None


def _shifted(guess: Floats, start: SteadyState, problem: Problem, newton: Newton) -> Floats:
    """Scale and turn the old state as the linear wave scales and turns between the problems."""
    modes = newton.equations.modes
    before, after = _tone_drives(start.problem, start.modes), _tone_drives(problem, modes)
    ratio = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    # The strongest tone sets the nonlinearity: follow the tangent in its strength.
    strength = float(ratio[before.argmax()])
    if 0 < strength < _FARTHEST_STRENGTH:
        tangent = resampled(start.tangent, start.modes, modes)
        # A Kerr law changes x/strength in proportion to strength².
        step = (tangent - guess) * (strength**2 - 1) / 2
        guess = strength * newton.rotation.advance(guess, step)
        ratio /= strength
    orders = abs(modes.labels)
    if modes.is_selection:  # the far teeth of a comb rise far more slowly than their orders say
        orders = np.minimum(orders, 1)
    phasors(guess, modes)[:] *= (ratio**orders).prod(axis=1)
    if _without_strength(problem) == _without_strength(start.problem):
        return guess
    delay = newton.rotation.delay_between(_linear_waves(start.problem), _linear_waves(problem))
    return newton.rotation.turn(guess, delay)


def _fundamentals(problem: Problem, modes: PumpModes) -> list[int]:
    return [modes.fundamental(tone) for tone in range(len(problem.frequencies))]


def _tone_drives(problem: Problem, modes: PumpModes) -> Floats:
    """Return each tone's incident current, summed in size over the ports."""
    by_mode = abs(problem.incident(modes)).sum(axis=0)
    return np.asarray(by_mode[_fundamentals(problem, modes)])


def expected_amplitudes(problem: Problem, modes: PumpModes, start: SteadyState | None) -> Floats:
    """Return each tone's expected size in the line: its drive, times its gain in `start`."""
    drives = _tone_drives(problem, modes)
    if start is None or len(start.problem.frequencies) != len(drives) or len(drives) < 2:
        return drives
    waves = phasors(start.x, start.modes)[:, _fundamentals(start.problem, start.modes)]
    sizes = np.linalg.norm(waves, axis=0) * start.problem.frequencies
    before = _tone_drives(start.problem, start.modes)
    return np.asarray(sizes * np.divide(drives, before, out=np.ones_like(drives), where=before > 0))


def _without_strength(problem: Problem) -> object:
    """Return all that defines a problem, but for how strong its pumps are."""
    pumps = [replace(pump, current=0.0, power_dbm=None) for pump in problem.pumps]
    return problem.network, pumps, problem.biases


def _linear_waves(problem: Problem) -> Complexes:
    """Return the [node, tone] phasors that the drives would make if the circuit were linear."""
    tones_alone = Truncation((1,) * len(problem.frequencies), 1)
    modes = PumpModes.choose(problem.frequencies, tones_alone, odd=True, dc=False)
    source, offset = problem.source(modes), problem.dc_state.phase
    equations = CondensedEquations(problem.network, modes, source, offset, 1)
    if rough.suits(problem.network):
        equations.use_rough_factors(_tone_drives(problem, modes))
    (x,), _ = equations.solve(equations.rest_slope, equations.source[None])
    return phasors(x, modes)[:, _fundamentals(problem, modes)]
