"""Solves the pump at one truncation: from nothing, or from a solution nearby."""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import ConvergenceError
from pytwpa.solver import backend
from pytwpa.solver.model.sampling import pump_sampling
from pytwpa.solver.model.tones import DC_MODES, PumpModes, Truncation
from pytwpa.solver.pump import damping, diagnosis
from pytwpa.solver.pump.condensing import kind_of_equations
from pytwpa.solver.pump.continuation import Continuation
from pytwpa.solver.pump.equations import TINY, Equations, length, phasors
from pytwpa.solver.pump.newton import FINAL_TOLERANCE, REACH, Newton, Solution
from pytwpa.solver.pump.state import Problem, SteadyState

# How far d(ln amplitude)/d(ln drive) may lie from 1 in a warm start. It is 1 in a linear circuit,
# and diverges at a fold, where a second state appears.
_WARM_SENSITIVITY = 0.4
_FARTHEST_STRENGTH = 2  # times the old drive; the tangent says nothing useful beyond that
_DIRECT_STEPS = 24  # factorisations; a pump that needs more is nearly always on a resonance
_HARMLESS_DAMPING = 1e-3  # a change in the pump that moves 20 dB of gain by under 0.05 dB
_UNDAMPING_STEPS = 60  # factorisations: a dozen stages or more, after which the rest is reported
_MOST_REFINEMENTS = 6  # of the sampling; a waveform that still aliases is close to a discontinuity
_ALIASING_ONE_TONE = 1e-10  # of the currents; as small as Newton's own tolerance
_ALIASING_MANY_TONES = 1e-7  # looser, since each tone multiplies the number of samples


def equations_for(
    problem: Problem, modes: PumpModes, threads: int, refinement: int = 0
) -> Equations:
    Equations.check_size(problem.network, modes)
    source = problem.source(modes)
    return kind_of_equations(problem.network)(
        problem.network, modes, source, problem.dc_state.phase, threads, refinement=refinement
    )


def solve_steady_state(
    problem: Problem, truncation: Truncation, threads: int, start: SteadyState | None = None
) -> SteadyState:
    """Try the cheap ways first: from `start`, then in long strides, then with damping."""
    if not problem.pumps:
        x = np.zeros((problem.network.size, 1))
        equations = equations_for(problem, DC_MODES, threads)
        return _finish(problem, equations, Solution(x, 1.0, x, 1, 0.0), None)
    modes = PumpModes.choose(problem.frequencies, truncation, odd=problem.odd, dc=problem.dc)
    equations = equations_for(problem, modes, threads, start.refinement if start else 0)
    if start is not None and (warm := _warm_start(problem, equations, start)) is not None:
        return _finish(problem, equations, warm, start.fold)
    is_raised = start is not None and start.problem is problem
    if len(problem.frequencies) == 1 and not is_raised:
        reached = Continuation(equations, min(problem.most_steps, _DIRECT_STEPS)).while_easy()
        if reached.share == 1:
            return _finish(problem, equations, reached, None)
    return _through_damping(problem, equations, start)


def _through_damping(
    problem: Problem, equations: Equations, start: SteadyState | None
) -> SteadyState:
    """Solve with the high modes damped, undamp them, and report any damping that is left."""
    equations.damp(damping.first_damping(equations))
    found = _warm_start(problem, equations, start) if start else None
    fold = start.fold if start and found else None
    if found is None:
        found, fold = Continuation(equations, problem.most_steps).run()
    if found.share < 1:
        raise _failure(equations, found.x, found.share, singular=found.sign == 0)
    most_steps = min(problem.most_steps, _UNDAMPING_STEPS)
    found = damping.Undamping(equations, found, most_steps).run()
    if not (left := equations.damping).any():
        return _finish(problem, equations, found, fold)
    if (effect := damping.effect_of_damping(equations, found.x)) > _HARMLESS_DAMPING:
        equations.damp(0 * left)
        direct, jump = Continuation(equations, most_steps).run()
        if direct.share == 1:
            return _finish(problem, equations, direct, jump)
        equations.damp(left)
    steady = _finish(problem, equations, found, fold)
    return replace(
        steady,
        notes=(*steady.notes, damping.damping_note(equations, effect)),
        is_sound=steady.is_sound and effect <= _HARMLESS_DAMPING,
    )


def _failure(
    equations: Equations, x: Floats, share: float, *, singular: bool = False
) -> ConvergenceError:
    if singular:
        cause = (
            "A pump harmonic falls exactly on a lossless resonance that no port reaches. "
            "Move the pump's frequency, or add loss."
        )
    else:
        cause = diagnosis.likely_cause(equations, x)
    return ConvergenceError(
        f"The pump did not converge past {share:.1%} of the drive. {cause}", share
    )


def _finish(
    problem: Problem, equations: Equations, solution: Solution, fold: float | None
) -> SteadyState:
    """Sample more finely until nothing aliases, then look for overdriven elements."""
    modes, notes = equations.modes, list(problem.dc_state.notes)
    is_single = len(problem.frequencies) < 2
    allowed = _ALIASING_ONE_TONE if is_single else _ALIASING_MANY_TONES
    while True:
        x = solution.x
        current = equations.sample(x)[0]
        finer, _, extremes = equations.sample(
            x, sampling=pump_sampling(modes, equations.refinement + 1), extremes=True
        )
        aliasing = length(finer - current) / (length(finer) + TINY)
        if aliasing < allowed:
            break
        if equations.refinement == _MOST_REFINEMENTS:
            notes.append(
                f"The pump's waveform is too sharp to sample: it aliases by {aliasing:.1e}. Lower "
                "the drive."
            )
            break
        equations.refine()
        found = Newton(equations).correct(x, 1.0, FINAL_TOLERANCE, reach=REACH)
        if found is None:
            raise _failure(equations, x, 1.0)
        solution = found
    notes += diagnosis.findings(equations, x, extremes)
    if fold is not None:
        notes.append(
            f"The pump is bistable: on the way up it jumps at {fold:.1%} of the drive, and the "
            "result is for the state after the jump. Lower the drive or move its frequency to "
            "avoid hysteresis."
        )
    solver = backend.SPARSE if equations.is_sparse else backend.BLOCK
    return SteadyState(
        problem,
        modes,
        x,
        solution.tangent,
        equations.refinement,
        equations.steps,
        solver,
        solution.sign,
        fold,
        tuple(notes),
        equations.damping,
        is_sound=len(notes) == len(problem.dc_state.notes),
    )


def _warm_start(problem: Problem, equations: Equations, start: SteadyState) -> Solution | None:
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
    guess = _resampled(start.x, start.modes, equations.modes)
    newton = Newton(equations)
    if not same_problem:
        guess = _shifted(guess, start, problem, newton)
    found = newton.correct(guess, 1.0, FINAL_TOLERANCE, reach=REACH) if guess.any() else None
    if found is None or found.sign != start.sign:
        return None
    # Where the amplitude is far from proportional to the drive, there may be two states.
    swing = phasors(equations.swing(found.x), equations.modes)
    rate = phasors(equations.swing(found.tangent), equations.modes)
    exponent = (swing.conj() * rate).real.sum() / (length(swing) ** 2 + TINY)
    return found if same_problem or abs(exponent - 1) < _WARM_SENSITIVITY else None


def _resampled(x: Floats, old: PumpModes, new: PumpModes) -> Floats:
    """Carry a state to another set of modes. Those that it lacks start at zero."""
    result = np.zeros((len(x), new.size))
    if old.dc and new.dc:
        result[:, 0] = x[:, 0]
    for index, label in enumerate(new.labels.tolist()):
        if (found := old.find(tuple(label))) is not None:
            phasors(result, new)[:, index] = phasors(x, old)[:, found]
    return result


def _shifted(guess: Floats, start: SteadyState, problem: Problem, newton: Newton) -> Floats:
    """Scale and turn the old state as the linear wave scales and turns between the problems."""
    modes = newton.equations.modes
    before, after = _tone_drives(start.problem, start.modes), _tone_drives(problem, modes)
    ratio = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    # The strongest tone sets the nonlinearity: follow the tangent in its strength.
    strength = float(ratio[before.argmax()])
    if 0 < strength < _FARTHEST_STRENGTH:
        tangent = _resampled(start.tangent, start.modes, modes)
        # A Kerr law changes x/strength in proportion to strength².
        step = (tangent - guess) * (strength**2 - 1) / 2
        guess = strength * newton.rotation.advance(guess, step)
        ratio /= strength
    phasors(guess, modes)[:] *= (ratio ** abs(modes.labels)).prod(axis=1)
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


def _without_strength(problem: Problem) -> object:
    """Return all that defines a problem, but for how strong its pumps are."""
    pumps = [replace(pump, current=0.0, power_dbm=None) for pump in problem.pumps]
    return problem.network, pumps, problem.biases


def _linear_waves(problem: Problem) -> Complexes:
    """Return the [node, tone] phasors that the drives would make if the circuit were linear."""
    tones_alone = Truncation((1,) * len(problem.frequencies), 1)
    modes = PumpModes.choose(problem.frequencies, tones_alone, odd=True, dc=False)
    equations = equations_for(problem, modes, 1)
    (x,), _ = equations.solve(equations.rest_slope, equations.source[None])
    return phasors(x, modes)[:, _fundamentals(problem, modes)]
