"""Turns the pump up from zero, and follows the state."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.pump.equations import Equations, length
from pytwpa.solver.pump.newton import FINAL_TOLERANCE, Newton, Solution

_PATH_TOLERANCE = 1e-3
_REACH = 0.6  # a larger first correction could be a jump to another branch
_AIM = 0.25
_LARGEST_TURN, _LARGEST_REST = 6.0, 0.5  # of a prediction
_SMALLEST_STRIDE = 2e-3
_EASY_STRIDE = 0.05  # of the share reached; shorter ones mean that something resonates
MOST_STEPS = 300


class Continuation:
    def __init__(self, equations: Equations, most_steps: int) -> None:
        self.equations = equations
        self.newton = Newton(equations)
        self.rotation = self.newton.rotation
        self.budget = equations.steps + most_steps

    def while_easy(self) -> Solution:
        """Return the furthest state that long strides reach."""
        return self._from_rest(_EASY_STRIDE)

    def _from_rest(self, smallest: float) -> Solution:
        equations = self.equations
        zero = np.zeros_like(equations.source)
        (linear,), self.sign = equations.solve(equations.rest_slope, equations.source[None])
        if self.sign == 0:
            return Solution(zero, 0.0, zero, 0, 0.0)
        if not len(equations.offset) or not linear.any():
            return Solution(linear, 1.0, linear, self.sign, 0.0)
        return self._climb(Solution(zero, 0.0, linear, self.sign, 0.0), smallest)

    def run(self) -> tuple[Solution, float | None]:
        """Return the furthest state, and the share at which it first had to jump, if it did."""
        equations, reached = self.equations, self._from_rest(_SMALLEST_STRIDE)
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
            tolerance = FINAL_TOLERANCE if share == 1 else _PATH_TOLERANCE
            found = self.newton.correct(guess, share, tolerance, reach=_REACH)
            if found is not None and found.sign == self.sign:
                reached = found
                stride *= float(np.clip(np.sqrt(_AIM / (found.first_step + 1e-9)), 0.7, 2.5))
                stride *= 1.25 if reached.share + 1.25 * stride >= 1 else 1
            else:
                stride *= 0.6 if reached.share == 0 else 0.4
                if stride < smallest * reached.share + 1e-9:
                    break
        return reached

    def _predict(self, reached: Solution, share: float) -> tuple[float, Floats]:
        """Extrapolate x/share, which a Kerr law changes in proportion to share².

        The share is lowered where the change would be too large to trust.
        """
        equations, start = self.equations, reached.share
        if start > 0:
            shape = reached.x / start
            rate = (reached.tangent - shape) / (2 * start**2)
        else:
            shape = reached.tangent
            # First-order perturbation of the linear wave, where the laws are still mild.
            swing = abs(equations.swing(shape)).max(axis=1) * equations.network.law_scale
            probe = min(share, 0.7 / (swing.max() + 1e-300))
            error = equations.state(probe * shape, probe).residual
            rate = equations.solve(equations.rest_slope, -error[None])[0][0] / probe**3
        angle, rest = self.rotation.split(shape, rate)
        turn = abs(angle[:, self.rotation.leaders]).max()
        most = 1 / max(turn / _LARGEST_TURN, self.newton.size(rest, shape) / _LARGEST_REST, 1e-300)
        share = min(share, float(np.sqrt(start**2 + most)))
        gain = share**2 - start**2
        return share, self.rotation.turn(share * (shape + gain * rest), gain * angle)

    def _round_fold(self, stalled: Solution) -> Solution | None:
        """Follow the curve of solutions by its arc length until the drive rises past the stall.

        The direction of travel is (tangent, 1) times the sign of the determinant.
        """
        point, arc = stalled, 0.03
        while self.equations.steps < self.budget and arc > 1e-4:
            scale = self._scale(point.x)
            speed = np.hypot(length(scale * self.equations.swing(point.tangent)), 1 / stalled.share)
            change = arc * point.sign * self.sign / speed
            guess = self.rotation.advance(point.x, change * point.tangent)
            found = self._project(guess, point.share + change, scale, stalled.share, arc)
            if found is None or self._reverses(point, found, scale, stalled.share):
                arc /= 2.5
                continue
            point, arc = found, min(arc * (1.8 if found.first_step < 0.1 * arc else 1), 0.3)
            if point.share <= 0:
                return None
            if point.sign == self.sign and point.share > min(stalled.share * 1.002, 1):
                if point.share < 1:
                    return point
                guess = self.rotation.advance(point.x, (1 - point.share) * point.tangent)
                end = self.newton.correct(guess, 1.0, FINAL_TOLERANCE, reach=_REACH)
                return end if end is not None and end.sign == self.sign else None
        return None

    def _scale(self, x: Floats) -> float:
        return 1 / (length(self.equations.swing(x)) + 1e-300)

    def _dot(self, a: Floats, b: Floats, scale: float) -> float:
        return (
            float(np.einsum("ij,ij", self.equations.swing(a), self.equations.swing(b))) * scale**2
        )

    def _reverses(self, before: Solution, after: Solution, scale: float, unit: float) -> bool:
        return (
            before.sign * after.sign * (self._dot(before.tangent, after.tangent, scale) + unit**-2)
            < 0
        )

    def _project(
        self, x: Floats, share: float, scale: float, unit: float, arc: float
    ) -> Solution | None:
        """Take the shortest Newton steps in (x, share) together, which exist at a fold too."""
        equations, sizes = self.equations, [arc]
        for _ in range(5):
            state = equations.state(x, share)
            (step, tangent), sign = equations.solve(
                state.slope, np.stack([-state.residual, equations.source])
            )
            change = -self._dot(tangent, step, scale) / (
                self._dot(tangent, tangent, scale) + unit**-2
            )
            step = step + change * tangent
            sizes.append(float(np.hypot(length(self.equations.swing(step)) * scale, change / unit)))
            if sign == 0 or not sizes[-1] < 0.6 * sizes[-2]:
                return None
            x, share = self.rotation.advance(x, step), share + change
            if sizes[-1] < 0.02 * arc:
                return Solution(x, share, tangent, sign, sizes[1])
        return None
