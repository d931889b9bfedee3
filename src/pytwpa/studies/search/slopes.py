"""The gradient of every margin, as it holds over a step of a useful size.

A variable such as the pump's frequency turns a long line's waves by many radians in one stride.
Its exact derivative, by the adjoint or by a short step, then belongs to the ripple: it is several
times the trend, and of either sign. The trend is itself a small remainder, once the pump's strength
and phase matching (the trims) have been set again. So only the trims are probed by a short step.
Every other variable takes a long one, together with the trims that hold the gain.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import TwpaError
from pytwpa.solver.operating_point import steady_of
from pytwpa.studies.optimise.watch import Watch
from pytwpa.studies.search.margins import Gauge
from pytwpa.studies.search.programme import PER_HARD, Place
from pytwpa.studies.search.space import Numbers, Space, Variable

_PROBE = 2e-3  # strides: it moves a ripple, or a growing mode, by a small part of their spacing
_ROUGH_PROBE, _SECANT = 0.06, 0.5  # long enough not to mistake a ripple for the trend
_ALONG = (0.6, 1.2)  # strides: the least and the most of a step along the valley
_TRIM_DAMPING = 1.0  # dB²: a trim that hardly moves the gain is not used to hold it
_TURNING = 1.5  # radians of the pump's phase in a stride, past which the ripple rules a derivative
_CLIFF = 1.0  # dB a stride: of two secants that differ by more, the steeper has met a narrow dip


class Surveyor:
    """Reads designs near a place. Its slopes are [margin, variable], with the growth last."""

    def __init__(self, space: Space, gauge: Gauge, watch: Watch | None) -> None:
        self.space, self.gauge, self.watch = space, gauge, watch
        self.turning: set[str] = set()  # the real variables that turn the waves quickly
        self._last: dict[Variable, Floats] = {}  # each one's slopes, as they were last found
        self._valley: dict[Variable, Floats] = {}  # and those with the gain held

    def read(self, numbers: Numbers, near: Place, *, is_probe: bool = False) -> Place | None:
        read = self.gauge.probe if is_probe else self.gauge.read
        with suppress(TwpaError):
            reading = read(self.space.design(numbers), near.reading)
            if reading.hard.shape == near.reading.hard.shape:
                return Place(numbers, reading)
        return None

    def slopes(self, place: Place, variables: list[Variable], sign: int, radius: float) -> Floats:
        """Step each variable to the side of `sign`. One that cannot move has slopes of NaN."""
        # A rough reading has few frequencies anyway, and does not know where its crests are.
        probed = None if self.gauge.is_rough else self.read(place.numbers, place, is_probe=True)
        slopes = np.full((len(place.reading.all) + 1, len(variables)), np.nan)
        # A mode cannot be followed over a long step, so a variable that needs one then rests.
        slopes[-1] = np.nan if place.growth else 0.0
        columns = dict(zip(variables, slopes.T, strict=True))
        trims = self.trims(variables)
        along = [v for v in variables if v not in trims] if trims and self._last else []
        for variable, column in columns.items():
            is_short = not self._needs_secant(variable) and variable not in along
            if probed and (is_short or (place.growth and not variable.unit)):
                self._probe(place, probed, variable, sign, column)
            if variable in along:
                column[:-1] = np.nan  # until the trims' slopes are known
            elif variable.name in self.turning and trims and variable not in self.space.first:
                column[:-1] = np.nan  # the first step only mends what the sifting left
            elif self._needs_secant(variable):
                column[:-1] = self._secant(place, variable, sign * _SECANT)
            elif not probed:
                column[:-1] = self._secant(place, variable, sign * _ROUGH_PROBE)
        for variable in along:
            if variable not in self._last:
                self._last[variable] = self._secant(place, variable, -sign * _SECANT)
            if np.isfinite(self._last[variable]).all():
                strides = sign * float(np.clip(radius / 2, *_ALONG))
                by_trims = {trim: columns[trim][:-1] for trim in trims}
                columns[variable][:-1] = self._along_valley(place, variable, strides, by_trims)
        self._last = {v: c[:-1].copy() for v, c in columns.items() if np.isfinite(c[:-1]).all()}
        return slopes

    def trims(self, variables: list[Variable]) -> list[Variable]:
        """Return those that set a long line's gain and keep it matched, as others move."""
        tuned = [v for v in variables if v in self.space.first and not self._needs_secant(v)]
        return tuned if self.gauge.is_rippled else []

    def _needs_secant(self, variable: Variable) -> bool:
        return bool(variable.unit) or variable.name in self.turning

    def _along_valley(
        self, place: Place, variable: Variable, strides: float, trims: dict[Variable, Floats]
    ) -> Floats:
        """Return slopes from a long step, in which the `trims` hold the gain's level and tilt.

        What is left of the slopes is then measured itself, and not as a small difference.
        """
        by_trims = np.nan_to_num(np.column_stack(list(trims.values())))
        gains = slice(len(place.reading.soft["gain"]))

        def held(slopes: Floats) -> Floats:
            """Return the trims' strides that undo one stride of the variable."""
            normal = by_trims[gains].T @ by_trims[gains] + _TRIM_DAMPING * np.eye(len(trims))
            return np.asarray(-np.linalg.solve(normal, by_trims[gains].T @ slopes[gains]))

        def trimmed(taken: float) -> dict[str, float]:
            steps = zip(trims, (taken * held(self._last[variable])).tolist(), strict=True)
            return {v.name: v.moved(place.numbers[v.name], step) for v, step in steps}

        if (found := self._beside(place, variable, strides, others=trimmed)) is None:
            return self._last[variable]
        near, taken = found
        steps = [v.strides(place.numbers[v.name], near.numbers[v.name]) for v in trims]
        slopes = (near.reading.all - place.reading.all - by_trims @ steps) / taken
        # The last such step went the other way, so its curvature is opposite.
        new = slopes + by_trims @ held(slopes)
        old, self._valley[variable] = self._valley.get(variable, new), new
        gentler = np.where(abs(old) < abs(new), old, new)
        mean = np.clip((old + new) / 2, gentler - _CLIFF, gentler + _CLIFF)
        return np.asarray(slopes + mean - new)

    def _beside(
        self,
        place: Place,
        variable: Variable,
        strides: float,
        *,
        is_probe: bool = False,
        others: Callable[[float], Numbers] = lambda _taken: {},
    ) -> tuple[Place, float] | None:
        """Return a place so far away, or else as far to the other side, and the step to it."""
        value = place.numbers[variable.name]
        if variable.unit:
            least = variable.strides(value, value + variable.unit)
            strides = math.copysign(max(abs(strides), least), strides)
        for step in (strides, -strides):
            moved = variable.moved(value, step)
            if abs(taken := variable.strides(value, moved)) < abs(step) / 4:
                continue
            numbers = {**place.numbers, **others(taken), variable.name: moved}
            if near := self.read(numbers, place, is_probe=is_probe):
                return near, taken
        return None

    def _secant(self, place: Place, variable: Variable, strides: float) -> Floats:
        if (found := self._beside(place, variable, strides)) is None:
            return np.full_like(place.reading.all, np.nan)
        return (found[0].reading.all - place.reading.all) / found[1]

    def _probe(
        self, place: Place, probed: Place, variable: Variable, sign: int, column: Floats
    ) -> None:
        """Fill in a variable's exact slopes, and note whether it turns the waves quickly."""
        if (found := self._beside(place, variable, sign * _PROBE, is_probe=True)) is None:
            return
        near, taken = found
        column[:-1] = (near.reading.all - probed.reading.all) / taken
        before, after = (steady_of(each.reading.points[0]) for each in (place, near))
        if self.gauge.is_rippled and before.x.shape == after.x.shape:
            change = np.linalg.norm(after.x - before.x)
            if change > _TURNING * abs(taken) * np.linalg.norm(before.x):
                self.turning.add(variable.name)
        if place.growth and self.watch:
            with suppress(TwpaError):
                growth = self.watch.follow(place.growth, after)
                column[-1] = (place.growth.excess - growth.excess) / PER_HARD / taken
