"""Raises a design's worst margin, by a sequence of linear programmes in a trust region.

The best designs lie along a narrow, curved valley, in which the pump stays matched. Each long step
is therefore followed by short ones back to the valley's floor (a second-order correction). A step
is counted in the variables' strides.
"""

from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import TwpaError
from pytwpa.solver.operating_point import steady_of
from pytwpa.studies.optimise.watch import Watch
from pytwpa.studies.search.margins import Gauge, Reading
from pytwpa.studies.search.programme import Place, best_step
from pytwpa.studies.search.slopes import Surveyor
from pytwpa.studies.search.space import Numbers, Space, Variable

_COARSE = 0.8  # strides: a whole number's least step past which its slope may mislead
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 1.5, 0.06, 4.0
_FRESH_RADIUS = 1.2  # at least, for new gradients; ripple, not curvature, fails shorter steps
_TURNING_TRUST, _TRIM_TRUST = 0.6, 2.0  # of the radius; the trims only follow the others
_ONWARDS = 2.0  # strides, at most, by which a run of steps is carried on
_TRIES, _CORRECTIONS = 4, 2  # steps with one set of gradients, and corrections of each
_SHRINK, _GROW = 2.0, 1.5  # the radius over a step's length, after it fails or succeeds
_WELL_KEPT = 0.5  # of the gain that a step promised, with which it needs no correction
_POORLY_KEPT = 0.3  # under which it calls for new gradients
_PROGRESS = 0.01  # dB, or this share of the miss: a step that gains less has stalled
# Stalls in a row that end a descent. On a long line the first gradients leave most variables out,
# and the trend takes a secant to each side.
_STALLS, _RIPPLED_STALLS = 2, 4


class Descent:
    def __init__(
        self, space: Space, gauge: Gauge, variables: list[Variable], watch: Watch | None = None
    ) -> None:
        self.surveyor, self.watch = Surveyor(space, gauge, watch), watch
        self.variables = [variable for variable in variables if variable.is_smooth]
        self.choices = [variable for variable in variables if not variable.is_smooth]
        self.wholes = {variable.name for variable in self.variables if variable.unit}
        self.radius = _FIRST_RADIUS
        self.has_stalled = False

    def watched(self, numbers: Numbers, reading: Reading) -> Place:
        """Return a place, with the fastest of the modes that are known to grow."""
        growth = self.watch.growth(steady_of(reading.points[0])) if self.watch else None
        return Place(numbers, reading, growth)

    def _moved(self, place: Place, step: Floats) -> Numbers:
        moved = zip(self.variables, step.tolist(), strict=True)
        return {**place.numbers, **{v.name: v.moved(place.numbers[v.name], s) for v, s in moved}}

    def _step(
        self, place: Place, slopes: Floats, radius: float, resting: Collection[str]
    ) -> tuple[Numbers, float]:
        """Return the numbers that the linear model likes best, and the merit that it expects."""
        ends = np.zeros((len(self.variables), 2))
        for k, variable in enumerate(self.variables):
            value = place.numbers[variable.name]
            if variable.name not in resting and not np.isnan(slopes[:, k]).any():
                ends[k] = [variable.strides(value, end) for end in (variable.low, variable.high)]
        trust = self._trust()
        slopes, ends = np.nan_to_num(slopes) * trust, ends / trust[:, None]
        step, merit = best_step(place, slopes, ends, radius)
        is_whole = np.array([variable.name in self.wholes for variable in self.variables])
        if step[is_whole].any():  # they are rounded, and the others chosen again
            rounded = self._strides(place.numbers, self._moved(place, step))
            ends[is_whole] = rounded[is_whole, None]
            step, merit = best_step(
                place, slopes, ends, max(radius, 1.01 * float(np.linalg.norm(rounded[is_whole])))
            )
        return self._moved(place, step * trust), merit

    def _trust(self) -> Floats:
        """Return each variable's reach, as a share of the radius."""
        shares = dict.fromkeys(self.surveyor.turning, _TURNING_TRUST)
        shares |= {variable.name: _TRIM_TRUST for variable in self.surveyor.trims(self.variables)}
        return np.array([shares.get(variable.name, 1.0) for variable in self.variables])

    def _length(self, start: Numbers, end: Numbers) -> float:
        return float(np.linalg.norm(self._strides(start, end) / self._trust()))

    def _strides(self, start: Numbers, end: Numbers) -> Floats:
        return np.array([v.strides(start[v.name], end[v.name]) for v in self.variables])

    def _learn(self, slopes: Floats, start: Place, end: Place) -> None:
        """Make the slopes agree with a step that was taken, by Broyden's update."""
        if (step := self._strides(start.numbers, end.numbers)).any():
            error = end.reading.all - start.reading.all - np.nan_to_num(slopes[:-1]) @ step
            slopes[:-1] += np.outer(error, step) / (step @ step)

    def _if_better(self, trial: Place | None, place: Place) -> Place | None:
        if trial is None or trial.merit <= place.merit:
            return None
        with suppress(TwpaError):
            trial = self.watched(trial.numbers, trial.reading)
            return trial if trial.merit > place.merit else None
        return None

    def _corrected(
        self, trial: Place | None, slopes: Floats, radius: float, bar: float, enough: float
    ) -> Place | None:
        """Return a trial after short steps, taken while they promise a merit over `bar`.

        Variables that would turn the ripple rest, since they would bring new errors.
        """
        for _ in range(_CORRECTIONS if self.variables else 0):
            if trial is None or trial.is_met or trial.merit >= enough:
                break
            numbers, merit = self._step(trial, slopes, radius, self.wholes | self.surveyor.turning)
            if merit < max(bar, trial.merit + _PROGRESS):
                break
            again = self.surveyor.read(numbers, trial)
            if again is None or again.merit <= trial.merit:
                break
            trial, radius = again, radius / _SHRINK
        return trial

    def _advance(self, place: Place, slopes: Floats) -> Place:
        """Take a few steps on one set of gradients, which costs as much as all of them."""
        failures = 0
        for _ in range(_TRIES if self.variables else 0):
            resting = self.wholes if failures > 1 else ()
            numbers, merit = self._step(place, slopes, self.radius, resting)
            promised, length = merit - place.merit, self.radius
            if place.is_met or numbers == place.numbers:
                break
            if (trial := self.surveyor.read(numbers, place)) is not None:
                length = self._length(place.numbers, numbers)
                if not self.surveyor.turning:  # or else the error is the ripple's
                    self._learn(slopes, place, trial)
                enough = place.merit + _WELL_KEPT * promised
                trial = self._corrected(trial, slopes, length / _SHRINK, place.merit, enough)
            if (better := self._if_better(trial, place)) is None:
                self.radius, failures = max(length / _SHRINK, _LEAST_RADIUS), failures + 1
                continue
            gained, place = better.merit - place.merit, better
            if gained > _WELL_KEPT * promised:
                self.radius = min(max(self.radius, _GROW * length), _MOST_RADIUS)
            if failures or gained < _POORLY_KEPT * promised:
                break
        return place

    def _onwards(self, earlier: Place, place: Place, slopes: Floats) -> Place:
        """Go on as the last steps went. Their errors have cancelled, and left the valley's way."""
        while not place.is_met:
            if (length := self._length(earlier.numbers, place.numbers)) < _FRESH_RADIUS:
                break
            share = min(1.0, _ONWARDS / length)
            step, length = share * self._strides(earlier.numbers, place.numbers), share * length
            trial = self.surveyor.read(self._moved(place, step), place)
            trial = self._corrected(trial, slopes, length / _SHRINK, place.merit, np.inf)
            if (better := self._if_better(trial, place)) is None:
                break
            earlier, place = place, better
        return place

    def _poll(self, place: Place, slopes: Floats) -> Place:
        """Try each whole number's neighbours, and retune the real ones for each."""
        for variable in (*self.choices, *(v for v in self.variables if v.unit)):
            value = place.numbers[variable.name]
            if variable.is_smooth and variable.strides(value, value + variable.unit) < _COARSE:
                continue
            for sign in (1, -1):
                value = place.numbers[variable.name] + sign * variable.unit
                if not variable.low <= value <= variable.high or place.is_met:
                    continue
                trial = self.surveyor.read({**place.numbers, variable.name: value}, place)
                trial = self._corrected(trial, slopes, _FIRST_RADIUS, place.merit, np.inf)
                place = self._if_better(trial, place) or place
        return place

    def run(self, place: Place, steps: int, goes_on: Callable[[], bool] = lambda: True) -> Place:
        stalls, trail = 0, [place]
        for count in range(steps):
            if place.is_met or not goes_on():
                break
            slopes = self.surveyor.slopes(place, self.variables, (-1) ** count, self.radius)
            enough = place.merit + _PROGRESS * max(1, -place.merit)
            place = self._advance(place, slopes)
            if count and place is not trail[-1]:
                place = self._onwards(trail[-2], place, slopes)
            if place.merit < enough and not stalls:
                place = self._poll(place, slopes)
            trail.append(place)
            self.radius = max(self.radius, _FRESH_RADIUS)
            stalls = 0 if place.merit >= enough else stalls + 1
            if stalls == (_RIPPLED_STALLS if self.surveyor.gauge.is_rippled else _STALLS):
                self.has_stalled = True
                break
        return place
