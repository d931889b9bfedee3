"""Raises a design's worst margin, by a sequence of linear programmes in a trust region.

It needs the gradient of every margin, and there are hundreds of margins and only a dozen variables.
The gradients are therefore taken by a short step in each variable, at the margins' own frequencies,
and not by the adjoint. A step is counted in the variables' strides.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import TwpaError
from pytwpa.solver.operating_point import steady_of
from pytwpa.studies.optimise.watch import Growth, Watch
from pytwpa.studies.search.margins import Gauge, Reading
from pytwpa.studies.search.space import Numbers, Space, Variable

GOAL = 0.12  # dB of margin that is enough: more than a finer grid and truncation take away
_AIM = 0.25  # dB: a step aims past the goal, so that it does not creep up on it
_PROBE = 2e-3  # strides: it moves a ripple, or a growing mode, by a small part of their spacing
_ROUGH_PROBE, _WHOLE_PROBE = 0.06, 0.4  # long enough not to mistake a ripple for the trend
_COARSE = 0.8  # strides: a whole number's least step past which its slope may mislead
_HARD_SLACK = 0.03  # dB inside a limit of the hardware, for what the linear model leaves out
_PER_HARD = 10.0  # dB of merit for each decibel by which such a limit is broken
_PER_STRIDE = 2e-3  # dB: of two steps that do equally well, the shorter is taken
_SPREAD = 0.1  # the weight in the merit of every check's own miss, beside the worst of all
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 1.5, 0.06, 5.0
_FRESH_RADIUS = 0.3  # at least, for new gradients; ripple, not curvature, fails shorter steps
_TRIES = 4  # steps with one set of gradients
_SHRINK, _GROW = 1.7, 1.5  # the radius over a step's length, after it fails or succeeds
_PROGRESS = 0.01  # dB, or this share of the miss: a step that gains less has stalled
_STALLS = 2  # in a row, which end a descent


@dataclass(frozen=True, eq=False)
class Place:
    numbers: Numbers
    reading: Reading
    growth: Growth | None = None

    @property
    def hard(self) -> Floats:
        return np.append(self.reading.hard, -self.growth.excess / _PER_HARD if self.growth else 0.0)

    @property
    def merit(self) -> float:
        worst = [min(float(margins.min()), _AIM) for margins in self.reading.soft.values()]
        misses = sum(min(margin, 0) for margin in worst)
        return min(worst) + _SPREAD * misses + _PER_HARD * float(np.minimum(self.hard, 0).sum())

    @property
    def is_met(self) -> bool:
        return self.merit >= GOAL and self.hard.min() >= 0


class Descent:
    def __init__(
        self, space: Space, gauge: Gauge, variables: list[Variable], watch: Watch | None = None
    ) -> None:
        self.space, self.gauge, self.watch = space, gauge, watch
        self.variables = [variable for variable in variables if variable.is_smooth]
        self.choices = [variable for variable in variables if not variable.is_smooth]
        self.radius = _FIRST_RADIUS
        self.has_stalled = False

    def watched(self, numbers: Numbers, reading: Reading) -> Place:
        """Return a place, with the fastest of the modes that are known to grow."""
        growth = self.watch.growth(steady_of(reading.points[0])) if self.watch else None
        return Place(numbers, reading, growth)

    def _read(self, numbers: Numbers, near: Place, *, is_probe: bool = False) -> Place | None:
        read = self.gauge.probe if is_probe else self.gauge.read
        with suppress(TwpaError):
            reading = read(self.space.design(numbers), near.reading)
            if reading.hard.shape == near.reading.hard.shape:
                return Place(numbers, reading)
        return None

    def _slopes(self, place: Place, sign: int) -> Floats:
        """Return [margin, variable]. A variable that cannot be probed has slopes of NaN."""
        slopes = np.full((len(place.reading.all) + 1, len(self.variables)), np.nan)
        # A rough reading has few frequencies anyway, and does not know where its crests are.
        probed = None if self.gauge.is_rough else self._read(place.numbers, place, is_probe=True)
        for k, variable in enumerate(self.variables):
            value, is_probe = place.numbers[variable.name], probed is not None and not variable.unit
            size, here = (_PROBE, probed) if probed and is_probe else (_ROUGH_PROBE, place)
            if variable.unit:
                size = max(_WHOLE_PROBE, variable.strides(value, value + variable.unit))
            for step in (sign * size, -sign * size):
                moved = variable.moved(value, step)
                if abs(taken := variable.strides(value, moved)) < size / 4:
                    continue
                near = self._read({**place.numbers, variable.name: moved}, place, is_probe=is_probe)
                if near is not None:
                    slopes[:-1, k] = (near.reading.all - here.reading.all) / taken
                    slopes[-1, k] = self._growth_change(place, near, is_probe=is_probe) / taken
                    break
        return slopes

    def _growth_change(self, place: Place, near: Place, *, is_probe: bool) -> float:
        if place.growth is None or self.watch is None:
            return 0.0
        if is_probe:  # the mode cannot be followed over a longer step, so such a variable rests
            with suppress(TwpaError):
                growth = self.watch.follow(place.growth, steady_of(near.reading.points[0]))
                return (place.growth.excess - growth.excess) / _PER_HARD
        return np.nan

    def _step(self, place: Place, slopes: Floats, radius: float, *, wholes_rest: bool) -> Numbers:
        """Return the numbers that the linear model likes best. Whole ones are rounded first."""
        bounds = []
        for variable, column in zip(self.variables, slopes.T, strict=True):
            value = place.numbers[variable.name]
            ends = [variable.strides(value, end) for end in (variable.low, variable.high)]
            rests = np.isnan(column).any() or (variable.unit and wholes_rest)
            bounds.append(np.clip(ends, -radius, radius) * (not rests))
        step = _best_step(place, np.nan_to_num(slopes), np.array(bounds))
        if not wholes_rest and any(variable.unit for variable in self.variables):
            for k, variable in enumerate(self.variables):
                if variable.unit:
                    value = place.numbers[variable.name]
                    bounds[k][:] = variable.strides(value, variable.moved(value, step[k]))
            step = _best_step(place, np.nan_to_num(slopes), np.array(bounds))
        moved = zip(self.variables, step.tolist(), strict=True)
        return {**place.numbers, **{v.name: v.moved(place.numbers[v.name], s) for v, s in moved}}

    def _strides(self, start: Place, end: Place) -> Floats:
        return np.array(
            [v.strides(start.numbers[v.name], end.numbers[v.name]) for v in self.variables]
        )

    def _learn(self, slopes: Floats, start: Place, end: Place) -> None:
        """Make the slopes agree with a step that was taken, by Broyden's update.

        At the band's edges a slope holds the ripple's phase, and is true of short steps alone.
        """
        if (step := self._strides(start, end)).any():
            error = end.reading.all - start.reading.all - np.nan_to_num(slopes[:-1]) @ step
            slopes[:-1] += np.outer(error, step) / (step @ step)

    def _if_better(self, trial: Place | None, place: Place) -> Place | None:
        if trial is None or trial.merit <= place.merit:
            return None
        with suppress(TwpaError):
            trial = self.watched(trial.numbers, trial.reading)
            return trial if trial.merit > place.merit else None
        return None

    def _corrected(self, trial: Place | None, slopes: Floats, radius: float) -> Place | None:
        """Return the better of a trial and a short step from it, which makes up for curvature."""
        if trial is None or trial.is_met or not self.variables:
            return trial
        again = self._read(self._step(trial, slopes, radius, wholes_rest=True), trial)
        return again if again is not None and again.merit > trial.merit else trial

    def _advance(self, place: Place, slopes: Floats) -> Place:
        """Take a few steps on one set of gradients, which costs as much as all of them."""
        failures = 0
        for _ in range(_TRIES if self.variables else 0):
            numbers = self._step(place, slopes, self.radius, wholes_rest=failures > 1)
            if place.is_met or numbers == place.numbers:
                break
            trial, length = self._read(numbers, place), self.radius
            if trial is not None:
                length = float(abs(self._strides(place, trial)).max())
                self._learn(slopes, place, trial)
                if trial.merit <= place.merit and not failures:
                    trial = self._corrected(trial, slopes, length / 2)
            if (better := self._if_better(trial, place)) is None:
                self.radius, failures = max(length / _SHRINK, _LEAST_RADIUS), failures + 1
                continue
            place, self.radius = better, min(max(self.radius, _GROW * length), _MOST_RADIUS)
            if failures:
                break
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
                numbers = {**place.numbers, variable.name: value}
                trial = self._corrected(self._read(numbers, place), slopes, _FIRST_RADIUS)
                place = self._if_better(trial, place) or place
        return place

    def run(self, place: Place, steps: int) -> Place:
        stalls = 0
        for count in range(steps):
            if place.is_met:
                break
            slopes, merit = self._slopes(place, (-1) ** count), place.merit
            enough = merit + _PROGRESS * max(1, -merit)
            place = self._advance(place, slopes)
            if place.merit < enough and not stalls:
                place = self._poll(place, slopes)
            self.radius = max(self.radius, _FRESH_RADIUS)
            stalls = 0 if place.merit >= enough else stalls + 1
            if stalls == _STALLS:
                self.has_stalled = True
                break
        return place


def _best_step(place: Place, slopes: Floats, bounds: Floats) -> Floats:
    """Solve the linear programme of `Place.merit`.

    Its unknowns are the step's rising and falling parts, the worst margin, each check's own miss,
    and each hard limit's breach.
    """
    from scipy.optimize import linprog

    soft, hard = place.reading.margins, place.hard
    sizes = [len(margins) for margins in place.reading.soft.values()]
    count, checks, rows = slopes.shape[1], len(sizes), len(soft)
    # A limit that a fixed part sits on is held, and not improved.
    wanted = np.where(hard < 0, _HARD_SLACK, np.minimum(hard, _HARD_SLACK))
    moves = np.vstack([slopes[:rows], slopes])
    others = np.zeros((len(moves), 1 + checks + len(hard)))
    others[:rows, 0] = 1
    others[rows + np.arange(rows), 1 + np.repeat(np.arange(checks), sizes)] = -1
    others[2 * rows :, 1 + checks :] = -np.eye(len(hard))
    room = np.concatenate([soft, soft, hard - wanted])
    costs = [*[_PER_STRIDE] * (2 * count), -1, *[_SPREAD] * checks, *[_PER_HARD] * len(hard)]
    limits = [*np.maximum(bounds, 0), *np.maximum(-bounds[:, ::-1], 0), (None, _AIM)]
    limits += [(0, None)] * (checks + len(hard))
    found = linprog(costs, A_ub=np.hstack([-moves, moves, others]), b_ub=room, bounds=limits).x
    return (
        np.zeros(count) if found is None else np.asarray(found[:count] - found[count : 2 * count])
    )
