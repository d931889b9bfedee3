"""Solves a pump whose harmonics lie among lossless resonances, by damping them for a while.

A harmonic near a band edge meets resonances that are dense and very narrow. A rising drive
sweeps them across it, which stalls Newton's method however faint that harmonic is. So the pump is
turned up with its high modes damped, and the damping is then taken away as far as it can be.
This is a homotopy in the loss tangent: see "Continuation" in docs/theory.md.
"""

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.units import show
from pytwpa.solver.pump.equations import TINY, Equations, length, phasors
from pytwpa.solver.pump.newton import FINAL_TOLERANCE, REACH, Newton, Solution

_FIRST_TANGENT = 0.03  # flattens a band edge's resonances, and barely moves the pump
_LAST_TANGENT = 1e-5  # less than any chip has; the stage after it is no damping at all
_DAMPED_ABOVE = 1.5  # times the highest tone: modes under this keep their own loss
_FAINT = 1e-4  # of the strongest mode's amplitude; damping such a mode changes nothing that counts
_USUAL_FALL = 0.1  # one decade a stage, tried once a single leap to no damping has failed
_BOLDER = 1.5  # the power of the fall after a success; under 2, so that a failure is not repeated
_SLOWEST_FALL = 0.6  # a stage must take the damping down to this share, or the path ends
_STAGE_STEPS = 5  # of Newton's method in one stage; one that needs more is cut shorter


def first_damping(equations: Equations) -> Floats:
    """Return the loss tangent, by mode, with which to turn the pump up."""
    modes = equations.modes
    is_high = modes.frequencies > _DAMPED_ABOVE * max(modes.tones.frequencies)
    return np.where(is_high, _FIRST_TANGENT, 0.0)


class Undamping:
    """Takes the damping away from the strongest modes first. `equations` keeps what is left."""

    def __init__(self, equations: Equations, solution: Solution, most_steps: int) -> None:
        self.equations, self.solution = equations, solution
        self.newton, self.budget = Newton(equations), equations.steps + most_steps
        swing = abs(phasors(equations.swing(solution.x), equations.modes)).max(axis=0, initial=0)
        self.strength = swing / (swing.max() + TINY)

    def run(self) -> Solution:
        """Return the solution with the least damping that could be reached."""
        damped = np.flatnonzero(self.equations.damping)
        if not len(damped) or self._lower(damped, 0.0):
            return self.solution
        damped = damped[np.argsort(-self.strength[damped])]
        strong = damped[self.strength[damped] > _FAINT]
        self._free(strong, is_known_hard=len(strong) == len(damped))
        return self.solution

    def _lower(self, modes: Ints, tangent: float) -> bool:
        """Try a lower damping for these modes, and keep it if the solution follows."""
        equations, before = self.equations, self.equations.damping
        if equations.steps >= self.budget:
            return False
        lower = before.copy()
        lower[modes] = tangent
        equations.damp(lower)
        found = self.newton.correct(
            self.solution.x, 1.0, FINAL_TOLERANCE, reach=REACH, most=_STAGE_STEPS
        )
        if found is None or found.sign != self.solution.sign:
            equations.damp(before)
            return False
        self.solution = found
        return True

    def _free(self, modes: Ints, *, is_known_hard: bool = False) -> None:
        """Lower the damping in stages. Where they stall, halve the set to find what stalls them."""
        tangent = float(self.equations.damping[modes].max(initial=0))
        fall = _USUAL_FALL if is_known_hard else 0.0  # the factor on the tangent in the next stage
        while tangent:
            lower = tangent * fall if tangent * fall > _LAST_TANGENT else 0.0
            if self._lower(modes, lower):
                tangent, fall = lower, fall**_BOLDER
            elif fall >= _USUAL_FALL and len(modes) > 1:
                for half in np.array_split(modes, 2):
                    self._free(half)
                return
            else:
                fall = max(fall**0.5, _USUAL_FALL)
                if fall > _SLOWEST_FALL or tangent * fall <= _LAST_TANGENT:
                    return


def effect_of_damping(equations: Equations, x: Floats) -> float:
    """Return how much the tones would change, to first order, if the damping were doubled."""
    modes, damping = equations.modes, equations.damping
    state = equations.state(x, 1.0)
    equations.damp(2 * damping)
    change = equations.state(x, 1.0).residual - state.residual
    equations.damp(damping)
    step = equations.solve(state.slope, change[None])[0][0]
    tones = [modes.fundamental(tone) for tone in range(len(modes.tones.frequencies))]
    return length(phasors(step, modes)[:, tones]) / length(phasors(x, modes)[:, tones])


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
