"""Solves the pump at one truncation: from nothing, or from a solution nearby."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError
from pytwpa.solver import backend
from pytwpa.solver.model.sampling import SPARING, pump_sampling
from pytwpa.solver.model.tones import DC_MODES, PumpModes, Truncation
from pytwpa.solver.pump import damping, diagnosis, rough
from pytwpa.solver.pump.condensing import CondensedEquations
from pytwpa.solver.pump.continuation import Continuation
from pytwpa.solver.pump.equations import TINY, Equations, length
from pytwpa.solver.pump.newton import REACH, Newton, Solution
from pytwpa.solver.pump.state import Problem, SteadyState, resampled
from pytwpa.solver.pump.warm_start import expected_amplitudes, warm_start

_DIRECT_STEPS = 24  # factorisations; a pump that needs more is nearly always on a resonance
_HARMLESS_DAMPING = 1e-3  # a change in the pump that moves 20 dB of gain by under 0.05 dB
_UNDAMPING_STEPS = 60  # factorisations: a dozen stages or more, after which the rest is reported
# The total order at which a long line is turned up, by (has several tones, has odd laws).
_SEED_ORDERS = {(False, True): 7, (False, False): 4, (True, True): 3, (True, False): 3}
_SEED_SAVING = 1.5  # times fewer modes; with less, the seed saves no time
# A rung's relative error for each dB of tolerance, by whether it has several tones. It is a tenth
# or less of the change between two rungs that counts as settled.
_RUNG_PER_DB = {False: 4e-5, True: 2e-3}
_LOOSEST_DB = 0.25  # a looser tolerance would save no step of Newton's method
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
    equations = quickest_equations(problem, modes, threads, start, is_rung=is_rung)
    is_raised = start is not None and start.problem is problem
    # A rung that had to keep some damping would fail again without it.
    if start is not None and not (start.damping.any() and (is_raised or modes.is_selection)):
        warm = warm_start(problem, equations, start, equations.tolerance)
        if warm is not None:
            return _finish(problem, equations, warm, start.fold)
    if len(problem.frequencies) == 1 and not is_raised:
        path = Continuation(equations, min(problem.most_steps, _DIRECT_STEPS), equations.tolerance)
        # A long line's harmonics cross many resonances on the way, which damping passes sooner.
        reached = path.in_one_stride() if equations.rough else path.while_easy()
        if reached.share == 1:
            return _finish(problem, equations, reached, None)
    return _through_damping(problem, equations, start)


def from_neighbour(problem: Problem, start: SteadyState, threads: int) -> SteadyState | None:
    """Solve a rung with the modes and the damping of `start`, if that is near enough."""
    equations = quickest_equations(problem, start.modes, threads, start, is_rung=True)
    equations.damp(start.damping)
    if (found := warm_start(problem, equations, start, equations.tolerance)) is None:
        return None
    return _with_damping_note(problem, equations, found, start.fold)


def quickest_equations(
    problem: Problem, modes: PumpModes, threads: int, start: SteadyState | None, *, is_rung: bool
) -> Equations:
    """Return the equations with rough factors where those suit, and as loose as a rung may be."""
    is_rough = rough.suits(problem.network)
    is_loose = is_rough and is_rung
    refinement = SPARING if is_loose else start.refinement if start else 0
    equations = equations_for(problem, modes, threads, refinement, is_rough=is_rough)
    if is_rough:
        equations.use_rough_factors(expected_amplitudes(problem, modes, start))
    if is_loose:
        per_db = _RUNG_PER_DB[len(problem.frequencies) > 1]
        equations.tolerance = max(per_db * min(problem.tolerance, _LOOSEST_DB), equations.tolerance)
    return equations


def _is_known_hard(equations: Equations, start: SteadyState | None) -> bool:
    """Return whether this is a selection of products, after one that had to keep some damping.

    Each attempt to do without it would then cost several large factorisations, and fail.
    """
    return start is not None and bool(start.damping.any()) and equations.modes.is_selection


def _dampings(problem: Problem, equations: Equations, start: SteadyState) -> Iterator[None]:
    """Damp the equations ever more, and yield each time: the new modes first, and all at last."""
    modes, everywhere = equations.modes, damping.first_damping(equations)
    if start.problem is problem or _is_known_hard(equations, start):
        known, places = start.modes.places_of(modes)
        added = np.minimum(everywhere, damping.MILD_TANGENT) if modes.is_selection else everywhere
        equations.damp(np.where(known, start.damping[places], added))
        for attempt in range(damping.MOST_ADDITIONS if modes.is_selection else 1):
            if attempt == 1:
                equations.damp(np.where(known, equations.damping, everywhere))
            if attempt:
                damping.damp_culprits(equations, resampled(start.x, start.modes, modes))
            if not np.array_equal(equations.damping, everywhere):
                yield
    equations.damp(everywhere)
    yield


def _damped_solution(
    problem: Problem, equations: Equations, start: SteadyState | None
) -> tuple[Solution, float | None]:
    """Damp the modes that `start` lacks, or else all the high ones. Also return any fold."""
    everywhere = damping.first_damping(equations)
    # With nothing to undamp, this solution is the last.
    tolerance = damping.STAGE_TOLERANCE if everywhere.any() else equations.tolerance
    if start is not None:
        for _ in _dampings(problem, equations, start):
            if (found := warm_start(problem, equations, start, tolerance)) is not None:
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
    undamping = damping.Undamping(equations, damped, most_steps)
    if (found := undamping.run(is_known_hard=_is_known_hard(equations, start))) is None:
        raise _failure(equations, damped.x, 1.0)
    may_retry = (left := equations.damping).any() and not equations.modes.is_selection
    if may_retry and damping.effect_of_damping(equations, found.x) > _HARMLESS_DAMPING:
        equations.damp(0 * left)
        direct, jump = Continuation(equations, most_steps, equations.tolerance).run()
        if direct.share == 1:
            return _finish(problem, equations, direct, jump)
        equations.damp(left)
    return _with_damping_note(problem, equations, found, fold)


def _with_damping_note(
    problem: Problem, equations: Equations, found: Solution, fold: float | None
) -> SteadyState:
    """Finish, and say what damping is left and how much it matters."""
    if not equations.damping.any():
        return _finish(problem, equations, found, fold)
    effect = damping.effect_of_damping(equations, found.x)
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
    if equations.refinement == SPARING:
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
        if found is None and equations.rough is not None:
            # So small a correction can only fail where a resonance is too sharp for rough factors.
            equations.use_exact_factors()
            found = Newton(equations).correct(x, 1.0, equations.tolerance, reach=REACH)
        if found is None:
            raise _failure(equations, x, 1.0)
        solution = found
