"""Turns the pump up from zero, and follows the state.

`share` is the fraction of the full drive's amplitude. It rises by predictor–corrector continuation,
and a fold is rounded by arc length with Gauss–Newton (Moore–Penrose) corrections. See E. L.
Allgower and K. Georg, Numerical Continuation Methods (Springer, 1990), and "Continuation" in
docs/theory.md.

The constants steer the path, and so its cost. Where it ends is decided by the tolerance.
"""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.pump.equations import TINY, Equations, length
from pytwpa.solver.pump.newton import REACH, Newton, Solution

MOST_STEPS = 300  # factorisations; enough to round a few folds, and a bound on the wait for failure

# Strides in the share.
_PATH_TOLERANCE = 1e-3  # a state on the way only seeds the next prediction, which is far rougher
_AIM = 0.25  # the first correction that a stride aims for: safely under REACH
_STRIDE_CHANGE = 0.7, 2.5  # least and most after a success, so one odd stride cannot mislead
_STRETCH = 1.25  # a stride grows by this if it then reaches the end, which saves a short last one
_FIRST_RETREAT = 0.6  # after a failure from rest, where the error falls as a high power of share
_RETREAT = 0.4  # after a later failure, where it falls only as the stride's square
_SMALLEST_STRIDE = 2e-3  # of the share reached; a path that needs less has met a fold
_EASY_STRIDE = 0.05  # of the share reached; shorter ones mean that something resonates
_NEGLIGIBLE = 1e-9  # a stride or a correction that counts as none

# Predictions.
_LARGEST_TURN = 6.0  # radians; the error of the turn grows with it, and must stay within REACH
_LARGEST_REST = 0.5  # the change that is not a turn, relative to x; first order fails beyond it
_MILD_SWING = 0.7  # in units of a law's own scale; its lowest nonlinear term still leads here

# Steps along the arc, which is measured relative to the state and the share at the stall.
_EXACT_SIZE = 40  # unknowns of a node; with more, exact factors would take minutes to round a fold
_FIRST_ARC = 0.03  # short, since the curve is known to bend sharply here
_LONGEST_ARC = 0.3  # half of REACH, so that a step cannot cross to another branch
_SHORTEST_ARC = 1e-4  # a bend this sharp would use up the budget of steps
_ARC_GROWTH, _ARC_CUT = 1.8, 2.5  # the cut is the larger, so that a failed arc is not tried again
_NEARLY_STRAIGHT = 0.1  # a first correction under this share of the arc lets the arc grow
_PAST_STALL = 1.002  # one smallest stride beyond the stall, so that the same fold is not met again
_PROJECTION_STEPS = 5  # a shorter arc is cheaper than more corrections
_CONTRACTION = 0.6  # each correction must be under this share of the one before
_ON_CURVE = 0.02  # of the arc; the next step's own error is larger than this


class Continuation:
    """One path from rest. `sign` is that of det J at rest, which every accepted state shares."""

    def __init__(self, equations: Equations, most_steps: int, tolerance: float) -> None:
        self.equations, self.tolerance = equations, tolerance
        self.newton = Newton(equations)
        self.rotation = self.newton.rotation
        self.budget = equations.steps + most_steps

    def while_easy(self) -> Solution:
        """Return the furthest state that long strides reach."""
        return self._from_rest(_EASY_STRIDE)

    def in_one_stride(self) -> Solution:
        """Return the state at the full drive if one stride reaches it, or else that at rest."""
        return self._from_rest(None)

    def _from_rest(self, smallest: float | None) -> Solution:
        equations = self.equations
        zero = np.zeros_like(equations.source)
        (linear,), self.sign = equations.solve(equations.rest_slope, equations.source[None])
        self._steps_at_rest = equations.steps  # until this changes, the factors are those at rest
        if self.sign == 0:
            return Solution(zero, 0.0, zero, 0, 0.0)
        if equations.is_linear or not linear.any():
            return Solution(linear, 1.0, linear, self.sign, 0.0)
        at_rest = Solution(zero, 0.0, linear, self.sign, 0.0)
        if smallest is not None:
            return self._climb(at_rest, smallest)
        share, guess = self._predict(at_rest, 1.0)
        found = self.newton.correct(guess, 1.0, self.tolerance, reach=REACH) if share == 1 else None
        return found if found is not None and found.sign == self.sign else at_rest

    def run(self) -> tuple[Solution, float | None]:
        """Return the furthest state, and the share at which it first had to jump, if it did."""
        equations, reached = self.equations, self._from_rest(_SMALLEST_STRIDE)
        if 0 < reached.share < 1 and equations.rough and equations.modes.size <= _EXACT_SIZE:
            # J is nearly singular at a fold, where rough factors lose the direction of the curve.
            equations.use_exact_factors()
            reached = (
                self.newton.correct(reached.x, reached.share, _PATH_TOLERANCE, reach=REACH)
                or reached
            )
        fold = None
        while 0 < reached.share < 1 and equations.steps < self.budget:
            beyond = self._round_fold(reached)
            if beyond is None:
                break
            fold = reached.share if fold is None else fold
            reached = self._climb(beyond, _SMALLEST_STRIDE)
        return reached, fold

    def _climb(self, reached: Solution, smallest: float) -> Solution:
        """Raise the drive in strides that the corrector can take, until the end or a stall."""
        stride = 1.0
        while reached.share < 1 and self.equations.steps < self.budget:
            share, guess = self._predict(reached, min(reached.share + stride, 1.0))
            stride = share - reached.share
            tolerance = self.tolerance if share == 1 else _PATH_TOLERANCE
            found = self.newton.correct(guess, share, tolerance, reach=REACH)
            if found is not None and found.sign == self.sign:
                reached = found
                # The prediction's error goes as the square of the stride.
                change = np.sqrt(_AIM / (found.first_step + _NEGLIGIBLE))
                stride *= float(np.clip(change, *_STRIDE_CHANGE))
                if reached.share + _STRETCH * stride >= 1:
                    stride *= _STRETCH
            else:
                stride *= _FIRST_RETREAT if reached.share == 0 else _RETREAT
                if stride < smallest * reached.share + _NEGLIGIBLE:
                    break
        return reached

    def _predict(self, reached: Solution, share: float) -> tuple[float, Floats]:
        """Extrapolate x/share, which a Kerr law changes in proportion to share².

        The share is lowered where the change would be too large to trust.
        """
        start = reached.share
        # `shape` is x/share, and `rate` is its derivative by share².
        if start > 0:
            shape = reached.x / start
            rate: Floats = (reached.tangent - shape) / (2 * start**2)
        else:
            shape = reached.tangent
            rate = self._rate_at_rest(shape, share)
        angle, rest = self.rotation.split(shape, rate)
        turn = abs(angle).max()
        reshaping = self.newton.size(rest, shape)
        most_rise = 1 / max(turn / _LARGEST_TURN, reshaping / _LARGEST_REST, TINY)
        share = min(share, float(np.sqrt(start**2 + most_rise)))
        rise = share**2 - start**2
        return share, self.rotation.turn(share * (shape + rise * rest), rise * angle)

    def _rate_at_rest(self, wave: Floats, share: float) -> Floats:
        """Return the first-order perturbation of the linear wave, per share³."""
        equations = self.equations
        swing = abs(equations.swing(wave)).max(axis=1) * equations.network.law_scale
        probe = min(share, _MILD_SWING / (swing.max(initial=0) + TINY))
        error = equations.state(probe * wave, probe).residual
        if equations.solve_again is not None and equations.steps == self._steps_at_rest:
            correction = equations.solve_again(-error)
        else:
            (correction,), _ = equations.solve(equations.rest_slope, -error[None])
        return np.asarray(correction / probe**3)

    def _round_fold(self, stalled: Solution) -> Solution | None:
        """Follow the curve of solutions by its arc length until the drive rises past the stall.

        The direction of travel is (tangent, 1) times the sign of the determinant. Lengths are
        relative: the elements' swing is multiplied by `scale`, and the share divided by `unit`.
        """
        point, arc, unit = stalled, _FIRST_ARC, stalled.share
        while self.equations.steps < self.budget and arc > _SHORTEST_ARC:
            scale = 1 / (length(self.equations.swing(point.x)) + TINY)
            speed = np.hypot(length(scale * self.equations.swing(point.tangent)), 1 / unit)
            change = arc * point.sign * self.sign / speed
            guess = self.rotation.advance(point.x, change * point.tangent)
            found = self._project(guess, point.share + change, scale, unit, arc)
            if found is None or self._reverses(point, found, scale, unit):
                arc /= _ARC_CUT
                continue
            point = found
            if found.first_step < _NEARLY_STRAIGHT * arc:
                arc = min(arc * _ARC_GROWTH, _LONGEST_ARC)
            if point.share <= 0:
                return None
            if point.sign == self.sign and point.share > min(stalled.share * _PAST_STALL, 1):
                return point if point.share < 1 else self._back_to_full_drive(point)
        return None

    def _back_to_full_drive(self, beyond: Solution) -> Solution | None:
        guess = self.rotation.advance(beyond.x, (1 - beyond.share) * beyond.tangent)
        end = self.newton.correct(guess, 1.0, self.tolerance, reach=REACH)
        return end if end is not None and end.sign == self.sign else None

    def _dot(self, a: Floats, b: Floats, scale: float) -> float:
        """Return the inner product of two changes of state, taken across the elements."""
        product = np.einsum("ij,ij", self.equations.swing(a), self.equations.swing(b))
        return float(product) * scale**2

    def _reverses(self, before: Solution, after: Solution, scale: float, unit: float) -> bool:
        """Return whether the directions of travel oppose, as after a jump across a hairpin."""
        alignment = self._dot(before.tangent, after.tangent, scale) + unit**-2
        return before.sign * after.sign * alignment < 0

    def _project(
        self, x: Floats, share: float, scale: float, unit: float, arc: float
    ) -> Solution | None:
        """Take the shortest Newton steps in (x, share) together, which exist at a fold too."""
        equations, sizes = self.equations, [arc]
        for _ in range(_PROJECTION_STEPS):
            state = equations.state(x, share)
            (step, tangent), sign = equations.solve(
                state.slope, np.stack([-state.residual, equations.source])
            )
            # Every (step + change·tangent, change) solves the linearised equations. The shortest
            # is at right angles to the curve's direction (tangent, 1).
            tangent_squared = self._dot(tangent, tangent, scale) + unit**-2
            change = -self._dot(tangent, step, scale) / tangent_squared
            step = step + change * tangent
            size = float(np.hypot(length(equations.swing(step)) * scale, change / unit))
            if sign == 0 or not size < _CONTRACTION * sizes[-1]:
                return None
            sizes.append(size)
            x, share = self.rotation.advance(x, step), share + change
            if size < _ON_CURVE * arc:
                return Solution(x, share, tangent, sign, sizes[1])
        return None
