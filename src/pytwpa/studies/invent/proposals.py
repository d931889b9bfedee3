"""Proposals: the best line of each architecture, by the coupled-mode estimate.

Each is found by differential evolution (Storn and Price, J. Global Optim. 11, 341 (1997)), which
needs no gradient, takes whole numbers in its stride, and estimates a population at a time.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.design.schema import Fabrication, Specification, Target
from pytwpa.design.schema_process import ProcessTable
from pytwpa.studies.invent.coupled_modes import doubt, forecast, shortfall
from pytwpa.studies.invent.layouts import Layout, spacings_of, variables_of
from pytwpa.studies.invent.sketch import Sketch

_DRAWN, _TUNINGS = 500, 3  # random lines to start from, and rounds of correcting each by formula
_POPULATION, _GENERATIONS = 96, 36  # the best then lies within a few tenths of a decibel
_ELITE = 12  # of the population, towards which the others move
_CROSSOVER = 0.9  # the share of a trial's numbers that are new; they are strongly coupled
LINES_PER_PROPOSAL = _DRAWN + _POPULATION * _GENERATIONS
# A line with no gain is flat, matched and quiet, and would draw the search to itself. So each
# decibel of missing gain counts for this many more.
_PER_LOST_GAIN = 2.0
_HOPELESS = 1e6  # dB, for a line whose estimate is not finite


@dataclass(frozen=True)
class Brief:
    """What is asked for, and what can be made."""

    process: ProcessTable
    target: Target
    fabrication: Fabrication

    @classmethod
    def of(cls, spec: Specification) -> "Brief":
        assert spec.process is not None and spec.target is not None
        return cls(spec.process, spec.target, spec.fabrication)

    def changed(self, table: str, **values: object) -> "Brief":
        return replace(self, **{table: getattr(self, table).model_copy(update=values)})


@dataclass(frozen=True)
class Proposal:
    layout: Layout
    numbers: dict[str, float]
    shortfall: float  # dB
    cost: float  # the shortfall, and all else that counts against it
    gain: float  # the least in the band
    ripple: float


def _corrections(sketch: Sketch, target: Target) -> dict[str, Floats]:
    """Return the factors on the numbers that give each line its gain and match its pump.

    They follow from G = cosh²(g0·N) and Δk = 0, as a designer would find them by hand.
    """
    found, layout = forecast(sketch, target.band), sketch.layout
    photons, cells = layout.waves - 2, sketch.cells[:, 0]
    needed = np.arccosh(10 ** (max(target.gain, 1) / 20)) / found.growth
    length = np.minimum(needed, sketch.process.most_cells)
    factors = {"cells": length / cells, "drive": (needed / length) ** (1 / photons)}
    if layout.matching != "none":
        more = np.clip(1 + found.mismatch / (photons * sketch.pull()[:, 0]), 1 / 4, 4)
        factors |= {"pull": more} if layout.has_resonators else {"depth": np.sqrt(more)}
    return factors


def propose(
    brief: Brief,
    layout: Layout,
    seed: int = 0,
    *,
    most_drive: float = 1.0,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    is_shortest: bool = False,
) -> Proposal:
    """Return the best line that the estimate finds, with a pump of at most this share.

    ranges: in place of the usual ones, by the number's name.
    is_shortest: of the lines that meet the target, prefer the shortest, and not the safest.
    """
    process, target = brief.process, brief.target
    variables = [*variables_of(layout, process, target), *spacings_of(layout)]
    names = [variable.name for variable in variables]
    ends = {variable.name: (variable.low, variable.high) for variable in variables}
    ends["drive"] = ends["drive"][0], most_drive
    low, high = np.log([(ranges or {}).get(name, ends[name]) for name in names]).T

    def sketched(places: Floats) -> Sketch:
        values = np.exp(low + places * (high - low))
        return Sketch(process, layout, dict(zip(names, values.T[:, :, None], strict=True)))

    def costs_of(places: Floats) -> Floats:
        sketch = sketched(places)
        found = forecast(sketch, target.band)
        total = shortfall(sketch, found, target, brief.fabrication)
        total += _PER_LOST_GAIN * np.maximum(target.gain - (found.gain + found.peak) / 2, 0)
        if is_shortest:
            total += np.log(sketch.cells[:, 0])
        else:
            total += doubt(sketch, found, target)
        return np.where(np.isfinite(total), total, _HOPELESS)

    def tuned(places: Floats) -> Floats:
        moved = places.copy()
        for name, factor in _corrections(sketched(places), target).items():
            k = names.index(name)
            moved[:, k] += np.nan_to_num(np.log(factor) / (high[k] - low[k]))
        return np.asarray(np.clip(moved, 0, 1))

    random = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        drawn: Floats = random.random((_DRAWN, len(names)))
        for _ in range(_TUNINGS):
            drawn = tuned(drawn)
        best = _evolved(costs_of, drawn[np.argsort(costs_of(drawn))[:_POPULATION]], random)[None]
        sketch = sketched(best)
        found = forecast(sketch, target.band)
        missed = shortfall(sketch, found, target, brief.fabrication)
        figures = np.nan_to_num([missed, costs_of(best), found.gain, found.ripple], nan=_HOPELESS)
    numbers = sketch.numbers | {"cells": sketch.cells}
    spacings = [variable.name for variable in spacings_of(layout)]
    kept = {name: float(value.item()) for name, value in numbers.items() if name not in spacings}
    return Proposal(layout, kept, *figures.ravel().tolist())


def _evolved(
    costs_of: Callable[[Floats], Floats], places: Floats, random: np.random.Generator
) -> Floats:
    """Return the best place in the unit cube."""
    costs = costs_of(places)
    for _ in range(_GENERATIONS):
        leaders = places[random.choice(np.argsort(costs)[:_ELITE], _POPULATION)]
        first, second = places[random.integers(_POPULATION, size=(2, _POPULATION))]
        reach = random.uniform(0.4, 0.9, (_POPULATION, 1))
        moved = np.clip(places + reach * (leaders - places + first - second), 0, 1)
        trials = np.where(random.random(places.shape) < _CROSSOVER, moved, places)
        trial_costs = costs_of(trials)
        better = trial_costs < costs
        places[better], costs[better] = trials[better], trial_costs[better]
    return np.asarray(places[costs.argmin()])
