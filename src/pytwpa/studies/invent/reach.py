"""What the coupled-mode estimate says of a target's reach, and of the targets around it."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.base.units import show
from pytwpa.studies.invent.coupled_modes import forecast
from pytwpa.studies.invent.layouts import Layout, pump_range
from pytwpa.studies.invent.proposals import Brief, Proposal, propose
from pytwpa.studies.invent.sketch import Sketch
from pytwpa.studies.optimise.report import TradeOff
from pytwpa.studies.search.records import Outcome

OUT_OF_REACH_DB = 3.0  # of shortfall: a factor of two, which is more than the estimate errs by
WITHIN_REACH_DB = 0.5
_EASED = 1.5  # the factor by which each limit is eased, to see which one binds
_EASED_DB = 20 * np.log10(_EASED)
_WORTH_NAMING_DB = 0.2  # that easing a limit must gain; less is the estimate's own scatter
_HALVINGS = 5  # find the reachable gain to 3% of that asked for
_GAIN_STEPS = (-5.0, 0.0, 5.0)  # dB about the target's
_BAND_SHARES = (0.5, 1.0, 1.25)  # of its width, about the same centre
_PUMP_ROOM = 1.05  # over the lowest pump that a band allows, which leaves room for its notch
_MOST_RATIO = 2.0  # of estimated to simulated decibels; past it one line is no guide to others
_LOWEST_EDGE = 0.25  # of the band's own, past which it is not widened


@dataclass(frozen=True)
class Reach:
    gain: float  # the highest that the estimate reaches with the rest of the target
    limit: str  # a sentence on what binds


def best_of(brief: Brief, layouts: Sequence[Layout], seed: int = 0) -> Proposal:
    found = [propose(brief, layout, seed) for layout in layouts]
    return min(found, key=lambda proposal: proposal.shortfall)


def _eased_ranges(brief: Brief) -> Iterator[tuple[str, Brief]]:
    currents = [("process", name, "A") for name in ("critical_current", "scaling_current")]
    sizes = [(table, "inductance", "H") for table in ("process", "fabrication")]
    for table, name, unit in (*currents, *sizes, ("fabrication", "capacitance", "F")):
        if ends := getattr(getattr(brief, table), name):
            low, high = ends[0], ends[-1]
            for word, end, eased in (
                ("least", low, [low / _EASED, high]),
                ("most", high, [low, high * _EASED]),
            ):
                text = f"the {word} of {table}.{name}, {show(end, unit)}"
                yield text, brief.changed(table, **{name: eased})


def _eased(brief: Brief) -> Iterator[tuple[str, Brief]]:
    """Yield each limit's name, and the brief with that limit eased."""
    process, target = brief.process, brief.target
    cells = round(_EASED * process.most_cells)
    yield f"process.most_cells, {process.most_cells}", brief.changed("process", most_cells=cells)
    if tangent := process.loss_tangent:
        eased = brief.changed("process", loss_tangent=tangent / _EASED)
        yield f"process.loss_tangent, {tangent:g}", eased
    if plasma := process.plasma:
        eased = brief.changed(
            "process", plasma_frequency=_EASED * plasma, specific_capacitance=None
        )
        yield f"the junctions' plasma frequency, {show(plasma, 'Hz', 3)}", eased
    yield from _eased_ranges(brief)
    for name, unit, factor, shift in (
        ("peak_current", "", _EASED, 0.0),
        ("pump_distance", "Hz", 1 / _EASED, 0.0),
        ("pump_power", "dBm", 1.0, _EASED_DB),
        ("saturation_power", "dBm", 1.0, -_EASED_DB),
    ):
        if (value := getattr(target, name)) is not None:
            eased = brief.changed("target", **{name: factor * value + shift})
            yield f"target.{name}, {show(value, unit)}", eased


def binding_limit(brief: Brief, layout: Layout) -> str:
    """Say which limit, once eased, brings the estimate nearest to the target."""
    missed = propose(brief, layout).shortfall
    gains = [(missed - propose(eased, layout).shortfall, name) for name, eased in _eased(brief)]
    (gain, name), *others = sorted(gains, reverse=True)
    if gain < _WORTH_NAMING_DB:
        return "No single limit of the process binds, so ease the band, the gain or the ripple."
    text = (
        f"The limit that binds is {name}: eased by a factor of {_EASED:g}, it makes up {gain:.1f} "
        f"dB of the {missed:.1f} dB by which the estimate misses."
    )
    if others and others[0][0] > max(gain / 2, _WORTH_NAMING_DB):
        text += f" Next comes {others[0][1]}, with {others[0][0]:.1f} dB."
    return text


def reach_of(brief: Brief, layouts: Sequence[Layout]) -> Reach | None:
    """Return what is within reach, unless the strongest pump brings the target itself near."""
    if (nearest := best_of(brief, layouts, seed=1)).shortfall <= OUT_OF_REACH_DB:
        return None
    low, high = 0.0, brief.target.gain
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_reached = (
            best_of(brief.changed("target", gain=middle), layouts).shortfall < WITHIN_REACH_DB
        )
        low, high = (middle, high) if is_reached else (low, middle)
    return Reach(low, binding_limit(brief, nearest.layout))


def _fewest_cells(brief: Brief, layout: Layout, numbers: Mapping[str, float]) -> float:
    lowest, highest = pump_range(layout, brief.target)
    if lowest >= highest:
        return math.inf
    held = {name: (numbers[name],) * 2 for name in ("size", "inductance", "shape")}
    held["drive"] = numbers["drive"] / 2, numbers["drive"]
    if not layout.is_pump_below:  # a higher pump gives more gain, so it moves only if it must
        held["pump"] = lowest, max(numbers["pump"], _PUMP_ROOM * lowest)
    found = propose(brief, layout, ranges=held, is_shortest=True)
    return found.numbers["cells"] if found.shortfall < WITHIN_REACH_DB else math.inf


def _calibration(
    brief: Brief, layout: Layout, numbers: Mapping[str, float], gain: float, ripple: float
) -> tuple[float, float | None]:
    """Return the estimate's gain over a line's simulated one, and the ripple to allow it."""
    arrays = {name: np.array([[value]], dtype=float) for name, value in numbers.items()}
    with np.errstate(all="ignore"):
        found = forecast(Sketch(brief.process, layout, arrays), brief.target.band)
    ratio = found.gain.item() / gain if gain > 0 else np.nan
    if not 1 / _MOST_RATIO < ratio < _MOST_RATIO:
        return 1.0, brief.target.ripple
    allowed = brief.target.ripple
    return ratio, allowed and allowed + max(found.ripple.item() - ripple, 0.0)


def trade_offs(brief: Brief, winner: Outcome, *, is_met: bool) -> list[TradeOff]:
    """Return the fewest cells for other gains and bands, with a line's own element and pump.

    The estimate is first corrected by its error for that line, which has been simulated.
    """
    layout, numbers = Layout(**winner.candidate.family), winner.candidate.numbers
    ratio, ripple = _calibration(brief, layout, numbers, winner.gain, winner.ripple)
    low, high = brief.target.band
    halves = [share * (high - low) / 2 for share in _BAND_SHARES] if high > low else [0.0]
    middle = (low + high) / 2
    bands = [(max(middle - half, _LOWEST_EDGE * low), middle + half) for half in halves]
    gains = [gain for step in _GAIN_STEPS if (gain := brief.target.gain + step) > 0]
    cells = np.zeros((len(bands), len(gains)))
    for (row, band), (column, gain) in itertools.product(enumerate(bands), enumerate(gains)):
        other = brief.changed("target", gain=ratio * gain, band=band, ripple=ripple)
        cells[row, column] = _fewest_cells(other, layout, numbers)
        if is_met and gain == brief.target.gain and np.allclose(band, (low, high)):
            cells[row, column] = min(cells[row, column], winner.cells)
    found = []
    for (row, band), (column, gain) in itertools.product(enumerate(bands), enumerate(gains)):
        fewest = cells[row:, column:].min()  # a line for a harder target serves this one too
        found.append(TradeOff(gain, band, int(fewest) if math.isfinite(fewest) else None))
    return found
