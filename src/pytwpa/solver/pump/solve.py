"""Solves the pump at one truncation: from nothing, or from a solution nearby."""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import ConvergenceError
from pytwpa.solver import backend
from pytwpa.solver.model.sampling import pump_sampling
from pytwpa.solver.model.tones import DC_MODES, PumpModes, Truncation
from pytwpa.solver.pump import damping, diagnosis, rough
from pytwpa.solver.pump.condensing import CondensedEquations
from pytwpa.solver.pump.continuation import Continuation
from pytwpa.solver.pump.equations import TINY, Equations, length, phasors
from pytwpa.solver.pump.newton import REACH, Newton, Solution
from pytwpa.solver.pump.state import Problem, SteadyState

# How far d(ln amplitude)/d(ln drive) may lie from 1 in a warm start. It is 1 in a linear circuit,
# and diverges at a fold, where a second state appears.
_WARM_SENSITIVITY = 0.4
_FARTHEST_STRENGTH = 2  # times the old drive; the tangent says nothing useful beyond that
_DIRECT_STEPS = 24  # factorisations; a pump that needs more is nearly always on a resonance
_HARMLESS_DAMPING = 1e-3  # a change in the pump that moves 20 dB of gain by under 0.05 dB
_UNDAMPING_STEPS = 60  # factorisations: a dozen stages or more, after which the rest is reported
# The total order at which a long line is turned up, by (has several tones, has odd laws).
_SEED_ORDERS = {(False, True): 7, (False, False): 4, (True, True): 3, (True, False): 2}
_SEED_SAVING = 1.5  # times fewer modes; with less, the seed saves no time
_RUNG_PER_DB = 4e-5  # a rung's relative error, which moves the gain by a tenth of the tolerance
_SPARING = -1  # the refinement of a rung's sampling, which aliases far less than is truncated
_MOST_REFINEMENTS = 6  # of the sampling; a waveform that still aliases is close to a discontinuity
_ALIASING_ONE_TONE = 1e-10  # of the currents; as small as Newton's own tolerance
_ALIASING_MANY_TONES = 1e-7  # looser, since each tone multiplies the number of samples


def equations_for(
    problem: Problem, modes: PumpModes, threads: int, refinement: int = 0, *, is_rough: bool = False
) -> Equations:
    Equations.check_size(problem.network, modes, rough=is_rough)
    source = problem.source(modes)
    return CondensedEquations(
        problem.network, modes, source, problem.dc_state.phase, threads, refinement=refinement
    )


def solve_steady_state(
    problem: Problem,
    truncation: Truncation,
    threads: int,
    start: SteadyState | None = None,
    *,
    is_rung: bool = False,
) -> SteadyState:
    """Solve at this truncation.

    `is_rung` says that the state will be compared with one at another truncation. That shows any
    error of sampling too, so a long line is then solved only as finely as the comparison needs.
    """
    if not problem.pumps:
        x = np.zeros((problem.network.size, 1))
        equations = equations_for(problem, DC_MODES, threads)
        return _finish(problem, equations, Solution(x, 1.0, x, 1, 0.0), None)
    modes = PumpModes.choose(problem.frequencies, truncation, odd=problem.odd, dc=problem.dc)
    if start is None and (seed := _seed(problem, modes, threads)) is not None:
        steady = solve_modes(problem, modes, threads, seed, is_rung=is_rung)
        return replace(steady, steps=steady.steps + seed.steps)
    return solve_modes(problem, modes, threads, start, is_rung=is_rung)


def _seed(problem: Problem, modes: PumpModes, threads: int) -> SteadyState | None:
    """Turn a long line's pump up with a few of these modes. Return None unless that goes well."""
    is_low = abs(modes.labels).sum(axis=1) <= _SEED_ORDERS[len(problem.frequencies) > 1, modes.odd]
    if not rough.suits(problem.network) or is_low.sum() * _SEED_SAVING > len(is_low):
        return None
    fewer = replace(modes, labels=modes.labels[is_low])
    try:
        seed = solve_modes(problem, fewer, threads, None, is_rung=True)
    except ConvergenceError:
        return None
    return seed if seed.is_sound else None


def solve_modes(
    problem: Problem, modes: PumpModes, threads: int, start: SteadyState | None, *, is_rung: bool
) -> SteadyState:
    """Try the cheap ways first: from `start`, then in long strides, then with damping."""
    is_rough = rough.suits(problem.network)
    is_loose = is_rough and is_rung
    refinement = _SPARING if is_loose else start.refinement if start else 0
    equations = equations_for(problem, modes, threads, refinement, is_rough=is_rough)
    if is_rough:
        equations.use_rough_factors()
    if is_loose:
        equations.tolerance = _RUNG_PER_DB * min(problem.tolerance, 1.0)
    is_raised = start is not None and start.problem is problem
    # A rung that had to keep some damping would fail again without it.
    if start is not None and not (is_raised and start.damping.any()):
        warm = _warm_start(problem, equations, start, equations.tolerance)
        if warm is not None:
            return _finish(problem, equations, warm, start.fold)
    if len(problem.frequencies) == 1 and not is_raised:
        path = Continuation(equations, min(problem.most_steps, _DIRECT_STEPS), equations.tolerance)
        # A long line's harmonics cross many resonances on the way, which damping passes sooner.
        reached = path.in_one_stride() if is_rough else path.while_easy()
        if reached.share == 1:
            return _finish(problem, equations, reached, None)
    return _through_damping(problem, equations, start)


def _damped_solution(
    problem: Problem, equations: Equations, start: SteadyState | None
) -> tuple[Solution, float | None]:
    """Damp the modes that `start` lacks, or else all the high ones. Also return any fold."""
    everywhere = damping.first_damping(equations)
    # With nothing to undamp, this solution is the last.
    tolerance = damping.STAGE_TOLERANCE if everywhere.any() else equations.tolerance
    if start is not None:
        known, places = start.modes.places_of(equations.modes)
        inherited = (
            np.where(known, start.damping[places], everywhere) if known.any() else everywhere
        )
        is_milder = start.problem is problem and not np.array_equal(inherited, everywhere)
        for tangents in [inherited, everywhere] if is_milder else [everywhere]:
            equations.damp(tangents)
            if (found := _warm_start(problem, equations, start, tolerance)) is not None:
                return found, start.fold
    equations.damp(everywhere)
    found, fold = Continuation(equations, problem.most_steps, tolerance).run()
    if found.share < 1:
        raise _failure(equations, found.x, found.share, singular=found.sign == 0)
    return found, fold


def _through_damping(
    problem: Problem, equations: Equations, start: SteadyState | None
) -> SteadyState:
    """Solve with the high modes damped, undamp them, and report any damping that is left."""
    damped, fold = _damped_solution(problem, equations, start)
    if not damping.first_damping(equations).any():
        return _finish(problem, equations, damped, fold)
    most_steps = min(problem.most_steps, _UNDAMPING_STEPS)
    held = np.zeros(len(equations.damping), dtype=bool)
    if (found := damping.Undamping(equations, damped, most_steps).run(held)) is None:
        raise _failure(equations, damped.x, 1.0)
    if not (left := equations.damping).any():
        return _finish(problem, equations, found, fold)
    if (effect := damping.effect_of_damping(equations, found.x)) > _HARMLESS_DAMPING:
        equations.damp(0 * left)
        direct, jump = Continuation(equations, most_steps, equations.tolerance).run()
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
    if equations.refinement == _SPARING:
        equations.refine()
        extremes = equations.sample(solution.x, equations.sampling.currents_alone, extremes=True)[2]
    else:
        solution, extremes = _without_aliasing(equations, solution, notes)
    x = solution.x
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


def _without_aliasing(
    equations: Equations, solution: Solution, notes: list[str]
) -> tuple[Solution, Floats]:
    """Return the solution on a grid that a finer one confirms, and the elements' extremes."""
    modes = equations.modes
    allowed = _ALIASING_ONE_TONE if len(modes.tones.frequencies) < 2 else _ALIASING_MANY_TONES
    while True:
        x, grid = solution.x, pump_sampling(modes, equations.refinement + 1)
        current = equations.sample(x, equations.sampling.currents_alone)[0]
        finer, _, extremes = equations.sample(x, grid.currents_alone, extremes=True)
        aliasing = length(finer - current) / (length(finer) + TINY)
        if aliasing < allowed:
            return solution, extremes
        if equations.refinement == _MOST_REFINEMENTS:
            notes.append(
                f"The pump's waveform is too sharp to sample: it aliases by {aliasing:.1e}. Lower "
                "the drive."
            )
            return solution, extremes
        equations.refine()
        found = Newton(equations).correct(x, 1.0, equations.tolerance, reach=REACH)
        if found is None:
            raise _failure(equations, x, 1.0)
        solution = found


def _warm_start(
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
    guess = _resampled(start.x, start.modes, equations.modes)
    newton = Newton(equations)
    if not same_problem:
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


def _resampled(x: Floats, old: PumpModes, new: PumpModes) -> Floats:
    """Carry a state to another set of modes. Those that it lacks start at zero."""
    result = np.zeros((len(x), new.size))
    if old.dc and new.dc:
        result[:, 0] = x[:, 0]
    known, places = old.places_of(new)
    phasors(result, new)[:, known] = phasors(x, old)[:, places[known]]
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
    is_rough = rough.suits(problem.network)
    equations = equations_for(problem, modes, 1, is_rough=is_rough)
    if is_rough:
        equations.use_rough_factors()
    (x,), _ = equations.solve(equations.rest_slope, equations.source[None])
    return phasors(x, modes)[:, _fundamentals(problem, modes)]
