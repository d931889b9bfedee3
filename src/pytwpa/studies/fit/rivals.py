"""Looks for other values that fit about as well, which the Jacobian at one point cannot show.

The Jacobian misses a neighbouring fringe of the ripple, and a mirror image such as the impedances
Z and (50 Ω)²/Z, which have the same S21. Both lie along the floor of a valley.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import gaussian_filter1d

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.studies.fit import ripple
from pytwpa.studies.fit.descent import Descent
from pytwpa.studies.fit.views import GIGAHERTZ, Comparison

PLAUSIBLE = 16.0  # in χ²: four standard deviations
_HOPELESS = 100.0  # in χ², by the smooth part of the data alone
_RIDGE = 3.0  # times the best cost; a guess at the mirror image that is worse is no minimum
_RETURNED = 0.25  # of the rise in cost with no bend; a guess that rose more is on the same slope
_PARALLEL = 0.5  # cos² between a parabola's two terms; the residuals cannot return if it is less
_FIRST_STEP = 5.0  # standard deviations: where the cost is a parabola, this ends the walk at once
_GROWTH = 1.6  # of the steps of a walk
_LONGEST_STEP = 0.1  # of a range, so that a curved valley is not left
_CORRECTIONS = 3  # at most, back to the valley's floor after each step
_SMOOTHING = 1 / 24  # of a trace's length: wider than ripple, and narrower than dispersion
_MOST_VALLEYS = 4  # that are walked, the flattest first; each costs at least two trials


@dataclass(eq=False)
class Rivals:
    """Trials near and far from a minimum, all seen with its weights."""

    descent: Descent
    best: Comparison
    jacobian: Floats  # at the minimum, with the cables following
    tried: list[Comparison] = field(default_factory=list)

    def explore(self) -> list[Comparison]:
        """Return the trials that fit about as well as the minimum, or better."""
        self._try_fringes()
        variances, directions = np.linalg.eigh(self.descent.covariance(self.best, self.jacobian))
        for rank in range(len(variances))[-_MOST_VALLEYS:]:
            direction, step = directions[:, rank], _FIRST_STEP * np.sqrt(variances[rank])
            ahead, behind = self._walk(direction, step), self._walk(-direction, step)
            if ahead is not None and behind is not None:
                self._try_mirror(direction, ahead, behind)
        return [trial for trial in self.tried if trial.cost < self.best.cost + PLAUSIBLE]

    def _smooth_jacobian(self) -> Floats:
        smooth = self.jacobian.copy()
        for channel in self.descent.view.channels:
            width = _SMOOTHING * len(channel.trace.s)
            smooth[channel.rows] = gaussian_filter1d(smooth[channel.rows], width, axis=0)
        return smooth

    def _on_floor(self, x: Floats, jacobian: Floats, held: Floats | None) -> Comparison | None:
        """Correct a point by Newton steps with a fixed Jacobian, none of them along `held`."""
        if x.min() < 0 or x.max() > 1 or self.descent.is_late():
            return None
        found = self.descent.trial(x)
        free = np.eye(len(x)) if held is None else np.eye(len(x)) - np.outer(held, held)
        for _ in range(_CORRECTIONS):
            if found is None:
                return None
            moves = jacobian @ free
            trusted = moves.T * self.descent.view.loss(found.residual**2)[1]
            pull = trusted @ found.residual
            step = np.linalg.solve(trusted @ moves + np.eye(len(x)), -pull)
            if -pull @ step < max(0.5, 0.05 * (found.cost - self.best.cost)):
                break
            moved = self.descent.trial(np.clip(found.x + free @ step, 0, 1))
            if moved is None or moved.cost >= found.cost:
                break
            found = moved
        if found is not None:
            self.tried.append(found)
        return found

    def _walk(self, direction: Floats, step: float) -> Comparison | None:
        """Follow the valley while it is plausible, and return the first trial."""
        path, heading = [self.best], direction
        while path[-1].cost < self.best.cost + PLAUSIBLE:
            step = min(step, _LONGEST_STEP)
            found = self._on_floor(path[-1].x + step * heading, self.jacobian, direction)
            if found is None or (moved := (found.x - path[-1].x) @ direction) < step / 2:
                break
            heading, step = (found.x - path[-1].x) / moved, step * _GROWTH
            path.append(found)
        return path[1] if len(path) > 1 else None

    def _try_mirror(self, direction: Floats, ahead: Comparison, behind: Comparison) -> None:
        """Go to where the residuals, as a parabola a·d + b·d² through three trials, come back."""
        best = self.best
        distances = np.array([(trial.x - best.x) @ direction for trial in (ahead, behind)])
        changes = np.array([trial.residual - best.residual for trial in (ahead, behind)])
        root = np.sqrt(self.descent.view.loss(best.residual**2)[1])
        parabola = (np.linalg.solve(np.c_[distances, distances**2], changes) * root).T
        others = root[:, None] * self.jacobian @ null_space(direction[None])
        a, b = (parabola - others @ np.linalg.lstsq(others, parabola, rcond=None)[0]).T
        if (a @ b) ** 2 <= _PARALLEL * (a @ a) * (b @ b):
            return
        distance = -(a @ b) / (b @ b)
        x = best.x + distance * direction
        if abs(x - np.clip(x, 0, 1)).max() > _LONGEST_STEP:
            return
        found = self._on_floor(np.clip(x, 0, 1), self._smooth_jacobian(), direction)
        if found is None or found.cost > _RIDGE * best.cost:
            return
        if found.cost - best.cost < _RETURNED * (a @ a) * distance**2:
            self.tried.append(self.descent.descend(found))

    def _delay_rates(self) -> tuple[Floats, float] | None:
        """Return the line's delay's derivative by each key, and the delay of one fringe."""
        if not (channels := ripple.telling_channels(self.descent.view)):
            return None
        trace, s = channels[0].trace, self.best.predicted[channels[0].index]
        slopes = self.descent.slopes.at(self.best.x, {trace: s})[trace]
        turning = np.polynomial.polynomial.polyfit(trace.frequency / GIGAHERTZ, slopes.imag, 1)[1]
        return -turning / (TWO_PI * GIGAHERTZ), ripple.fringe(channels[0])

    def _try_fringes(self) -> None:
        if (delays := self._delay_rates()) is None or not delays[0].any():
            return
        rates, smooth = delays[0] / delays[1], self._smooth_jacobian()
        covariance = self.descent.covariance(self.best, smooth)
        variance = rates @ covariance @ rates  # of the delay, in fringes
        hop, held = covariance @ rates / variance, rates / np.linalg.norm(rates)
        for sign in (1, -1):
            last, done, hops = self.best, 0, 1
            while hops**2 < _HOPELESS * variance and last.cost < self.best.cost + 2 * PLAUSIBLE:
                x = last.x + sign * (hops - done) * hop
                # The next fringe has the same Jacobian. Further off, only its smooth part holds.
                found = self._on_floor(x, smooth, held)
                if found is not None and hops == 1:
                    found = self._on_floor(found.x, self.jacobian, None)
                if found is None:
                    break
                last, done, hops = found, hops, max(hops + 1, round(hops * _GROWTH))
