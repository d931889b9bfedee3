"""Solves a pump whose harmonics lie among lossless resonances, by damping them for a while.

A harmonic near a band edge meets resonances that are dense and very narrow. A rising drive
sweeps them across it, which stalls Newton's method however faint that harmonic is. So the pump is
turned up with its high modes damped, and the damping is then taken away as far as it can be.
This is a homotopy in the loss tangent: see "Continuation" in docs/theory.md.
"""

import numpy as np

from pytwpa.base.arrays import Bools, Floats
from pytwpa.base.units import show
from pytwpa.solver.pump.equations import TINY, Equations, length, phasors
from pytwpa.solver.pump.newton import REACH, Newton, Solution

_FIRST_TANGENT = 0.03  # flattens a band edge's resonances, and barely moves the pump
MILD_TANGENT = 3e-3  # is enough for a faint product, where the line is known to need some
_LAST_TANGENT = 1e-5  # less than any chip has; the stage after it is no damping at all
_DAMPED_ABOVE = 1.5  # times the highest tone: modes under this keep their own loss
_USUAL_FALL = 0.1  # one decade a stage, tried once a single leap to no damping has failed
_BOLDER = 1.5  # the power of the fall after a success; under 2, so that a failure is not repeated
_SLOWEST_FALL = 0.6  # a stage must take the damping down to this share, or the path ends
_STAGE_STEPS = 7  # of Newton's method in one stage; one that needs more is cut shorter
STAGE_TOLERANCE = 1e-3  # a state that is still to be undamped only seeds the next
MOST_ADDITIONS = 3  # attempts with ever more damping of a few modes, before a costlier way is tried
_SUSPECT = 0.3  # of the most restless mode's step, each relative to that mode's own size
_UNSEEN = 1e-6  # an effect on the pump that moves no gain by 0.002 dB is not worth more stages
_UNSEEN_ERRORS = 5  # nor is one under this many times the solution's own tolerance


def first_damping(equations: Equations) -> Floats:
    """Return the loss tangent, by mode, with which to turn the pump up."""
    modes = equations.modes
    is_high = modes.frequencies > _DAMPED_ABOVE * max(modes.tones.frequencies)
    return np.where(is_high, _FIRST_TANGENT, 0.0)


def _culprits(equations: Equations, x: Floats, suspects: Bools) -> Bools:
    """Return the suspected modes that Newton's last step moved most, for their size in x."""
    step, size = (
        np.linalg.norm(phasors(a, equations.modes), axis=0) for a in (equations.last_step, x)
    )
    unrest = suspects * step / (size + TINY)
    return np.asarray(suspects & ~(unrest < _SUSPECT * unrest.max()))


def damp_culprits(equations: Equations, x: Floats) -> None:
    """After Newton's method has failed near x, damp the modes that are to blame ten times more."""
    most, now = first_damping(equations), equations.damping
    is_there = phasors(x, equations.modes).any(axis=0)
    more = np.minimum(np.maximum(now / _USUAL_FALL, MILD_TANGENT), most)
    equations.damp(np.where(_culprits(equations, x, is_there & (now < most)), more, now))


class Undamping:
    """Takes the damping away in stages, mode by mode. `equations` keeps what is left."""

    def __init__(self, equations: Equations, solution: Solution, most_steps: int) -> None:
        self.equations, self.solution = equations, solution
        self.newton, self.budget = Newton(equations), equations.steps + most_steps
        self.unseen = max(_UNSEEN, _UNSEEN_ERRORS * equations.tolerance)
        # The factor on each mode's tangent in the next stage. A mode that keeps its own has 1.
        self.fall = np.zeros(len(equations.damping))

    def run(self, *, is_known_hard: bool) -> Solution | None:
        """Return the solution with the least damping worth reaching.

        If the line is known to need some, then damping that does not matter is left as it is.
        """
        equations, is_final = self.equations, False
        if is_known_hard:
            self.fall[:] = _USUAL_FALL
        while equations.steps < self.budget:
            before, lower = equations.damping, equations.damping * self.fall
            lower[lower <= _LAST_TANGENT] = 0
            if not (lower < before).any():
                break
            if is_known_hard and effect_of_damping(equations, self.solution.x) < self.unseen:
                break
            is_last = not lower[self.fall < 1].any()
            equations.damp(lower)
            if self._follow(equations.tolerance if is_last else STAGE_TOLERANCE):
                self.fall, is_final = self.fall**_BOLDER, is_last
            else:
                equations.damp(before)
                self._slow_down(_culprits(equations, self.solution.x, lower < before))
                is_known_hard = equations.modes.is_selection
        for _ in range(MOST_ADDITIONS):
            if is_final or self._is_finished() or self._follow(equations.tolerance):
                return self.solution
            damp_culprits(equations, self.solution.x)
        return None

    def _is_finished(self) -> bool:
        """Return whether the last factors show that a selection needs no further step."""
        equations, x = self.equations, self.solution.x
        if not equations.modes.is_selection or equations.solve_again is None:
            return False
        step = equations.solve_again(equations.state(x, 1.0).residual)
        return self.newton.is_within(step, x, equations.tolerance)

    def _follow(self, tolerance: float) -> bool:
        found = self.newton.correct(self.solution.x, 1.0, tolerance, reach=REACH, most=_STAGE_STEPS)
        if found is None or found.sign != self.solution.sign:
            return False
        self.solution = found
        return True

    def _slow_down(self, culprits: Bools) -> None:
        """Lower their damping in shorter stages, or leave it if it does not matter."""
        equations = self.equations
        fall = np.maximum(self.fall**0.5, _USUAL_FALL)
        is_stuck = (fall > _SLOWEST_FALL) | (equations.damping * fall <= _LAST_TANGENT)
        if effect_of_damping(equations, self.solution.x, culprits) < self.unseen:
            is_stuck[:] = True
        self.fall[culprits] = np.where(is_stuck, 1.0, fall)[culprits]


def effect_of_damping(equations: Equations, x: Floats, chosen: Bools | bool = True) -> float:
    """Return how much the tones would change, to first order, if this damping were doubled."""
    modes = equations.modes
    no_currents = np.zeros((len(equations.offset), modes.size))
    change = equations.plan.node_currents(
        equations.loss(equations.damping * chosen), x, no_currents
    )
    if equations.solve_again is not None:
        step, sign = equations.solve_again(change), 1
    else:
        (step,), sign = equations.solve(equations.slope_at(x), change[None])
    tones = [modes.fundamental(tone) for tone in range(len(modes.tones.frequencies))]
    effect = length(phasors(step, modes)[:, tones]) / length(phasors(x, modes)[:, tones])
    return effect if sign else np.inf


def damping_note(equations: Equations, effect: float) -> str:
    damped = np.flatnonzero(equations.damping)
    lowest = show(equations.modes.frequencies[damped].min(), "Hz")
    if len(damped) > 1:
        subject = f"{len(damped)} harmonics, from {lowest} up, were"
    else:
        subject = f"the harmonic at {lowest} was"
    return (
        f"The pump meets resonances too narrow to solve, so {subject} given a further loss tangent "
        f"of up to {equations.damping.max():.1g}. Doubling that would change the pump by "
        f"{effect:.1g} of its size. To assume nothing, give the circuit its real loss."
    )
