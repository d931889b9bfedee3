"""Newton's method with a backtracking line search, at one drive strength.

Near the solution it becomes the chord method, which keeps the last Jacobian. See C. T. Kelley,
Iterative Methods for Linear and Nonlinear Equations (SIAM, 1995), and "Newton's method" in
docs/theory.md. The size of a step is always relative to the state: see `Newton.size`.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.pump import progress
from pytwpa.solver.pump.equations import FINAL_TOLERANCE, TINY, Equations, State, length, phasors
from pytwpa.solver.pump.rotation import Rotation
from pytwpa.solver.pump.rough import ROUGH_ERROR

REACH = 0.6  # a larger correction could be a jump to another branch
_NOISE_FLOOR = 1e-7  # rounding may stop the steps from shrinking below this
_NOISY_RATIO = 0.5  # steps that small which no longer halve are rounding; true ones fall far faster
_STALLED = 0.9  # a step this near the larger of the last two shows that there is no progress
_TRUSTED = 100  # times √tolerance: the largest last step whose estimate of the error is believed
_CURVATURE = 5  # a step of size s leaves an error under this times s², on the lines that were tried
_STRAIGHT = 1e-4  # a step this small gains nothing from being applied as a rotation
_NO_SWING = 1e-6  # radians; where the elements carry no pump, their swing is rounding under this
_FIRST_DIGIT = 0.3  # progress is counted from a step of this size
_ROUNDING = 1e-12  # of the whole state; a weak tone cannot be found more finely than this

# The chord method.
_CHORD_WITHIN = 0.05  # after a step this small, the Jacobian has changed by only a few percent
_SLOWEST_CHORD = 0.25  # of the step before; if it converges more slowly, factoring anew is quicker
# Intermodulation products are read off at a millionth of the pump, and need digits of their own.
_FAINT_PRODUCTS = 1e-5  # of the tolerance

# The line search.
_SEARCH_ABOVE = 1e-3  # a smaller step is in the linear range, and is always taken whole
_RESIDUAL_RISE = 4  # the factor by which a good step may raise the residual; see `_search`
_SEARCH_TRIALS = 4  # down to an eighth of the step; beyond that, a shorter stride does better


@dataclass(frozen=True, eq=False)
class Solution:
    """A state x that balances the currents at this share of the full drive."""

    x: Floats
    share: float
    tangent: Floats  # dx/d(share)
    sign: int  # of the Jacobian's determinant; it flips at a fold
    first_step: float  # how far the start was off, relative to x


class Newton:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.rotation = Rotation(equations)
        self.known_tangent: Floats | None = (
            None  # one near enough, which saves rough factors a solve
        )

    def size(self, step: Floats, x: Floats) -> float:
        """Return a step relative to x: the larger of that at the nodes and across the elements."""
        norms = self.equations.plan.norms
        (step_at_nodes, step_across), (at_nodes, across) = norms(step), norms(x)
        return max(step_at_nodes / (at_nodes + TINY), step_across / (across + _NO_SWING))

    def _tone_sizes(self, x: Floats) -> Floats:
        modes = self.equations.modes
        tones = [modes.fundamental(tone) for tone in range(len(modes.tones.frequencies))]
        return np.asarray(np.linalg.norm(phasors(x, modes)[:, tones], axis=0))

    def _unrest(self, step: Floats, x: Floats, size: float, tolerance: float) -> float:
        """Return `size`, or the step of a weak tone relative to that tone, if it is larger.

        Exact factors find a weak tone in one step, but rough ones must be seen to converge.
        """
        if self.equations.rough is None or len(self.equations.modes.tones.frequencies) < 2:
            return size
        steps, waves = self._tone_sizes(step), self._tone_sizes(x)
        floor = _ROUNDING / tolerance * waves.max() + TINY
        return max(size, float((steps / (np.maximum(waves, steps) + floor)).max()))

    def is_within(self, step: Floats, x: Floats, tolerance: float) -> bool:
        """Return whether this step is too small to be worth taking, for every tone."""
        return self._unrest(step, x, self.size(step, x), tolerance) < tolerance

    def _aim(self, tolerance: float) -> float:
        """Return the error to which the chord method goes on, while it converges."""
        has_products = len(self.equations.modes.tones.frequencies) > 1
        is_faint = has_products and tolerance <= FINAL_TOLERANCE
        return _FAINT_PRODUCTS * tolerance if is_faint else tolerance

    def correct(
        self, x: Floats, share: float, tolerance: float, *, reach: float, most: int = 10
    ) -> Solution | None:
        """Iterate from x. Give up if x is further off than `reach`, or the steps stop shrinking."""
        if (rough := self.equations.rough) is not None:
            rough.negligible = tolerance * float(self._tone_sizes(x).min())
        found = self._iterate(x, share, tolerance, reach, most)
        if found is None and self.equations.gives_up_rough_factors():
            return self._iterate(x, share, tolerance, reach, most)
        return found

    def _iterate(
        self, x: Floats, share: float, tolerance: float, reach: float, most: int
    ) -> Solution | None:
        equations = self.equations
        state = equations.state(x, share)
        sizes: list[float] = []
        follows_newton, first = False, 0.0
        for _ in range(most):
            # Exact factors give the tangent for nothing. With rough ones it waits until the end.
            residual = state.residual
            sides = residual[None] if equations.rough else np.array([residual, equations.source])
            (step, *tangent), sign = equations.solve(state, sides)
            step *= -1
            equations.last_step, size = step, self.size(step, state.x)
            if sign == 0 or not size < reach:
                return None
            first = first or size
            unrest = self._unrest(step, state.x, size, tolerance)
            # Quadratic convergence: the error after this step is about size·(size/last)².
            ratio = unrest / sizes[-1] if sizes else 1.0
            sizes.append(unrest)
            self._report(share, unrest, tolerance)
            error = unrest * min(ratio, 1) ** 2 if follows_newton else unrest
            if equations.modes.is_selection:  # here one more step, to make sure, would take seconds
                error = min(error, _CURVATURE * unrest**2)
            is_converged = unrest < _TRUSTED * np.sqrt(tolerance) and error < tolerance
            if equations.rough and ROUGH_ERROR * unrest > self._aim(tolerance):
                is_converged = False
            is_noise = unrest < _NOISE_FLOOR and ratio > _NOISY_RATIO and len(sizes) > 1
            if is_converged or is_noise:
                return self._solution(self._moved(state.x, step, size), share, tangent, sign, first)
            if len(sizes) > 2 and unrest > _STALLED * max(sizes[-3:-1]):
                return None
            state = stepped = self._search(state, step, size)
            del sides, residual, step  # on a long line, each is megabytes
            state, found = self._chord_steps(stepped, size, unrest, tolerance)
            follows_newton = state is stepped
            del stepped
            if found is not None:
                return self._solution(found, share, tangent, sign, first)
        return None

    def _report(self, share: float, size: float, tolerance: float) -> None:
        """Report the share of the drive or, at the full drive, that of the digits to be gained."""
        modes = self.equations.modes
        kind = "products" if len(modes.tones.frequencies) > 1 else "harmonics"
        if share < 1:
            progress.report(f"Turning the pump up, with {len(modes.labels)} {kind}", share)
            return
        # Each step about doubles the digits, so it is their logarithm that grows evenly.
        digits = -np.log10(np.clip([size, tolerance], TINY, _FIRST_DIGIT))
        gained, wanted = np.log(digits / -np.log10(_FIRST_DIGIT))
        progress.report(f"Solving the pump, with {len(modes.labels)} {kind}", gained / wanted)

    def _solution(
        self, x: Floats, share: float, tangent: list[Floats], sign: int, first_step: float
    ) -> Solution:
        equations = self.equations
        if not tangent and self.known_tangent is not None:
            tangent = [self.known_tangent]
        if not tangent:
            assert equations.solve_again is not None
            tangent = [equations.solve_again(equations.source)]
        return Solution(x, share, tangent[0], sign, first_step)

    def _chord_steps(
        self, state: State, size: float, unrest: float, tolerance: float
    ) -> tuple[State, Floats | None]:
        """Go on with the last Jacobian, for as long as each step is a small part of the one before.

        Such a step costs a fraction of a factorisation. Return the last state, and the solution if
        it was reached. That the steps shrink also shows that the determinant's sign still holds.
        """
        equations, slowest, error = self.equations, 0.0, np.inf
        while equations.solve_again is not None and 0 < size < _CHORD_WITHIN:
            step = equations.solve_again(-state.residual)
            size = self.size(step, state.x)
            last, unrest = unrest, self._unrest(step, state.x, size, tolerance)
            if not unrest < _SLOWEST_CHORD * last:
                if self._is_idle(step, state.x, size, tolerance):
                    return state, state.x
                break
            slowest = max(slowest, unrest / last)
            moved = self._moved(state.x, step, size)
            # Linear convergence; the first ratio is half of the later ones.
            error = 2 * slowest * unrest
            if error < self._aim(tolerance):
                return state, moved
            state = equations.state(moved, state.share)
        return state, state.x if error < tolerance else None

    def _is_idle(self, step: Floats, x: Floats, size: float, tolerance: float) -> bool:
        """Return whether all that is left to a selection is in faint products, which move no tone.

        Those on a narrow resonance converge slowly. They act back as the square of their error.
        """
        if not self.equations.modes.is_selection or _CURVATURE * size**2 > tolerance / 4:
            return False
        return bool((self._tone_sizes(step) < tolerance * self._tone_sizes(x)).all())

    def _moved(self, x: Floats, step: Floats, size: float) -> Floats:
        return x + step if size < _STRAIGHT else self.rotation.advance(x, step)

    def _search(self, state: State, step: Floats, size: float) -> State:
        """Halve the step while it makes the residual much worse.

        A good step may raise the residual somewhat: along a line, an error of a radian in the
        pump's phase leaves almost no current at any one node.
        """
        allowed = length(state.residual) * _RESIDUAL_RISE if size > _SEARCH_ABOVE else np.inf
        for _ in range(_SEARCH_TRIALS):
            trial = self.equations.state(self.rotation.advance(state.x, step), state.share)
            if length(trial.residual) < allowed:
                break
            step = step / 2
        return trial
