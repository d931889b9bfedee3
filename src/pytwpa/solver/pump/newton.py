"""Newton's method with a line search, at one drive strength."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.pump.equations import Equations, State, length, phasors
from pytwpa.solver.pump.rotation import Rotation

FINAL_TOLERANCE = 1e-10
_NOISE_FLOOR = 1e-7  # rounding may stop the steps from shrinking below this
_STRAIGHT = 1e-4  # a step this small gains nothing from being applied as a rotation
_REUSE_WITHIN, _SLOWEST, _FAINT = 0.05, 0.25, 1e-5


@dataclass(frozen=True, eq=False)
class Solution:
    x: Floats
    share: float
    tangent: Floats  # dx/d(share)
    sign: int  # of the Jacobian's determinant; it flips at a fold
    first_step: float  # how far the start was off, relative to x


class Newton:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.rotation = Rotation(equations)

    def size(self, step: Floats, x: Floats) -> float:
        """Return a step relative to x: the larger of that at the nodes and across the elements."""
        equations = self.equations
        at_nodes = length(phasors(step, equations.modes)) / (
            length(phasors(x, equations.modes)) + 1e-300
        )
        # Where the elements carry no pump at all, their swing is rounding noise.
        return max(at_nodes, length(equations.swing(step)) / (length(equations.swing(x)) + 1e-6))

    def correct(
        self, x: Floats, share: float, tolerance: float, *, reach: float, most: int = 10
    ) -> Solution | None:
        """Iterate from x. Give up if x is further off than `reach`, or the steps stop shrinking."""
        equations = self.equations
        state = equations.state(x, share)
        sizes: list[float] = []
        follows_newton = False
        for _ in range(most):
            (step, tangent), sign = equations.solve(
                state.slope, np.stack([-state.residual, equations.source])
            )
            size = self.size(step, state.x)
            if sign == 0 or not size < reach:
                return None
            # Quadratic convergence: the error after this step is about size·(size/last)².
            ratio = size / sizes[-1] if sizes else 1.0
            sizes.append(size)
            error = size * min(ratio, 1) ** 2 if follows_newton else size
            small = size < 100 * np.sqrt(tolerance) and error < tolerance
            if small or (size < _NOISE_FLOOR and ratio > 0.5 and len(sizes) > 1):
                return Solution(self._moved(state.x, step, size), share, tangent, sign, sizes[0])
            if len(sizes) > 2 and size > 0.9 * max(sizes[-3:-1]):
                return None
            stepped = self._search(state, step, size)
            state, found = self._reuse_factors(stepped, size, tolerance)
            follows_newton = state is stepped
            if found is not None:
                return Solution(found, share, tangent, sign, sizes[0])
        return None

    def _reuse_factors(
        self, state: State, size: float, tolerance: float
    ) -> tuple[State, Floats | None]:
        """Go on with the last Jacobian, for as long as each step is a small part of the one before.

        Such a step costs a fraction of a factorisation. Return the last state, and the solution if
        it was reached. That the steps shrink also shows that the determinant's sign still holds.
        """
        equations, slowest, error = self.equations, 0.0, np.inf
        # Intermodulation products are read off at a millionth of the pump, and need digits too.
        is_faint = len(equations.modes.tones.frequencies) > 1 and tolerance <= FINAL_TOLERANCE
        while equations.solve_again is not None and 0 < size < _REUSE_WITHIN:
            step = equations.solve_again(-state.residual)
            last, size = size, self.size(step, state.x)
            if not size < _SLOWEST * last:
                break
            slowest = max(slowest, size / last)
            moved = self._moved(state.x, step, size)
            # Linear convergence; the first ratio is half of the later ones.
            if (error := 2 * slowest * size) < (_FAINT * tolerance if is_faint else tolerance):
                return state, moved
            state = equations.state(moved, state.share)
        return state, state.x if error < tolerance else None

    def _moved(self, x: Floats, step: Floats, size: float) -> Floats:
        return x + step if size < _STRAIGHT else self.rotation.advance(x, step)

    def _search(self, state: State, step: Floats, size: float) -> State:
        """Halve the step while it makes the residual much worse.

        A good step may raise the residual somewhat: along a line, an error of a radian in the
        pump's phase leaves almost no current at any one node.
        """
        allowed = length(state.residual) * 4 if size > 1e-3 else np.inf
        for _ in range(4):
            trial = self.equations.state(self.rotation.advance(state.x, step), state.share)
            if length(trial.residual) < allowed:
                break
            step = step / 2
        return trial
