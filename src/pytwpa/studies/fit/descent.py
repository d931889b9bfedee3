"""The way down to the nearest minimum, by SciPy's least squares."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.studies.fit.model import Model
from pytwpa.studies.fit.slopes import Slopes, difference
from pytwpa.studies.fit.views import Comparison, View

_BLURRED_STEP = 0.05  # over the number of windows: it strides over what is left of the ripple
_MOST_TRIALS = 30  # in one descent; a good start needs under ten
_FIRST_REACH = 0.2  # of the ranges: the longest first step
# A step that gains less has ended the descent: in χ², and as a share of a blurred view's cost.
_SMALL_GAIN, _SMALL_SHARE = 0.05, 0.02
_MISFIT_SHARE = 1e-3  # the same share, point by point, where the residual is more than noise
_SCAN_POINTS, _SCAN_HALVINGS = 12, 4  # across a range, and of that step: to 0.5% of the range
_WORTH_MOVING = 0.9  # of the cost; a scan leaves smaller gains to the descent
_SCALE_ROUNDS = 4  # of estimating the noise and descending, since each improves the other
_SCALE_SETTLED = 0.1  # per residual, in −2·ln(likelihood): the noise changed by under 5%

Extra = Callable[[Comparison], float]


class _Arrived(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Descent:
    """Trials of one model through one view."""

    model: Model
    slopes: Slopes
    view: View
    anchor: Floats  # where keys stay that the data do not move; its pull is that of one range
    is_late: Callable[[], bool]
    known: Collection[int] = ()  # keys that the sharp traces fix; blurred ones need not move them

    def trial(self, x: Floats) -> Comparison | None:
        predicted = self.model.predict(x, self.view.traces)
        return None if predicted is None else self.view.compare(x, predicted)

    def jacobian(self, base: Comparison) -> Floats:
        """Return the weighted residuals' derivatives, with the cables held."""
        return self._derivatives(base, None)

    def covariance(self, base: Comparison, jacobian: Floats) -> Floats:
        """Return the keys' rough covariance, from a Jacobian in which the cables follow."""
        trust = self.view.loss(base.residual**2)[1]
        return np.linalg.inv((jacobian.T * trust) @ jacobian + np.eye(len(base.x)))

    def sigmas(self, base: Comparison) -> Floats:
        """Return the keys' rough uncertainties, as shares of their ranges."""
        jacobian = self.view.projected(base, self.jacobian(base))
        return np.sqrt(np.diag(self.covariance(base, jacobian)))

    def _derivatives(self, base: Comparison, extra: Extra | None) -> Floats:
        """Return the Jacobian, and under it a row for `extra`, which sees blurred traces only."""
        view, size = self.view, len(base.raw)
        jacobian = np.zeros((size + bool(extra), len(base.x)))
        blurred = {channel.trace for channel in view.channels if channel.windows}
        known = dict(zip(view.traces, base.predicted, strict=True))
        if blurred:
            traces = [trace for trace in view.traces if trace in blurred]

            def change(x: Floats, predicted: list[Complexes]) -> Floats:
                moved = known | dict(zip(traces, predicted, strict=True))
                found = view.compare(x, list(moved.values()))
                more = [extra(found) - extra(base)] if extra else []
                return np.append((found.raw - base.raw) * view.weights, more)

            step = _BLURRED_STEP / view.windows
            for key in set(range(len(base.x))).difference(self.known):
                jacobian[:, key] = difference(self.model, traces, base.x, key, step, change)
        sharp = {trace: s for trace, s in known.items() if trace not in blurred}
        slopes = self.slopes.at(base.x, sharp)
        for channel in view.channels:
            if not channel.windows:
                weights = view.weights[channel.rows, None]
                jacobian[channel.rows] = -channel.part(slopes[channel.trace]) * weights
        return jacobian

    def descend(self, start: Comparison, extra: Extra | None = None) -> Comparison:
        """Return the best trial on the way down. `extra` gives one more residual."""
        view, size = self.view, len(start.residual)

        def residuals(found: Comparison) -> Floats:
            more = [extra(found)] if extra else []
            return np.concatenate([found.residual, more, found.x - self.anchor])

        def cost(found: Comparison) -> float:
            return float(view.loss(residuals(found) ** 2)[0].sum())

        best = start
        share = _SMALL_SHARE if view.windows else _MISFIT_SHARE * (not view.is_explained)
        telling = np.zeros(size, dtype=bool)  # the blurred residuals, if there are any
        for channel in view.channels:
            telling[channel.rows] = channel.windows or not view.windows

        # SciPy's first step is as long as its start, so the unknown is the move plus a constant.
        origin = np.full(len(start.x), _FIRST_REACH / np.sqrt(len(start.x)))

        def function(moved: Floats) -> Floats:
            nonlocal best
            x = np.clip(start.x + moved - origin, 0, 1)
            found = start if np.allclose(x, start.x, 0, 1e-9) else self.trial(x)
            if found is None:  # SciPy then shortens the step
                return np.full(len(residuals(start)), np.inf)
            gain = cost(best) - cost(found)
            small = max(share * view.loss(best.residual[telling] ** 2)[0].sum(), _SMALL_GAIN)
            if gain > 0:
                best = found
            if found is not start and (abs(gain) < small or self.is_late()):
                raise _Arrived
            return residuals(found)

        def derivatives(_moved: Floats) -> Floats:
            jacobian = self._derivatives(best, extra)
            projected = view.projected(best, jacobian[:size])
            return np.vstack([projected, jacobian[size:], np.eye(len(start.x))])

        with suppress(_Arrived):
            least_squares(
                function,
                origin,
                derivatives,
                bounds=(origin - start.x, origin + (1 - start.x)),
                loss=view.loss,
                max_nfev=_MOST_TRIALS,
                ftol=None,
                xtol=1e-10,
            )
        return best

    def scan(self, start: Comparison, keys: Sequence[int]) -> Comparison:
        """Move one key at a time to the best place in its range, using no derivatives.

        A resonance that is narrower than the frequency step makes derivatives useless until the
        model's lies on the chip's. Its place depends on few keys, so this finds it quickly.
        """

        def best_of(best: Comparison, key: int, places: Floats) -> Comparison:
            for place in places[(places >= 0) & (places <= 1)]:
                x = best.x.copy()
                x[key] = place
                found = None if self.is_late() else self.trial(x)
                if found is not None and found.cost < _WORTH_MOVING * best.cost:
                    best = found
            return best

        best = start
        for key in keys:
            best = best_of(best, key, (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS)
        for halvings in range(1, _SCAN_HALVINGS + 1):
            for key in np.flatnonzero(best.x != start.x).tolist():
                shift = 0.5**halvings / _SCAN_POINTS
                best = best_of(best, key, best.x[key] + np.array([-shift, shift]))
        return best

    def settle(self, start: Comparison) -> Comparison:
        """Descend point by point, with each trace weighted by the noise that is found in it."""
        found = self.view.reweigh(start)
        for _ in range(_SCALE_ROUNDS):
            before = self.view.surprise
            found = self.view.reweigh(self.descend(found))
            if before - self.view.surprise < _SCALE_SETTLED * len(found.raw) or self.is_late():
                break
        return found
