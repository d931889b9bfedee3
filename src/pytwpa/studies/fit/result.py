"""What `fit` returns."""

import math
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Array, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.units import parse, show
from pytwpa.design.design import Design
from pytwpa.studies.fit.views import GIGAHERTZ, Comparison, View

_DB_PER_NEPER = 20 / math.log(10)
_DIGITS = 9  # that are written: enough to keep a phase of thousands of radians


@dataclass(frozen=True)
class Cable:
    """What lay between the analyser and the chip. A part that no trace shows is NaN."""

    loss_db: float  # at 0 Hz; a gain is negative
    slope_db_per_ghz: float  # of the loss
    delay: float  # in seconds
    phase: float  # in radians, at 0 Hz


@dataclass(frozen=True, eq=False)
class FittedTrace:
    """A trace with its cables taken out, beside the model. A part that was not fitted is None."""

    name: str
    on_off: bool  # whether it is the ratio of pump on to pump off
    frequency: Floats
    data_db: Floats | None
    model_db: Floats
    data_phase: Floats | None  # in radians, on the same turn as the model's
    model_phase: Floats  # unwrapped
    used: Array  # False where it is lost in the noise

    @property
    def residual_db(self) -> float:
        """The root mean square of the data less the model, spikes included."""
        return self._rms(self.data_db, self.model_db)

    @property
    def residual_phase(self) -> float:
        """The same for the phase, in radians."""
        return self._rms(self.data_phase, self.model_phase)

    def _rms(self, data: Floats | None, model: Floats) -> float:
        if data is None:
            return math.nan
        return float(np.sqrt(np.mean((data - model)[self.used] ** 2)))


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted design, and how far to trust it."""

    design: Design
    values: dict[str, float]  # in SI units, dB and dBm
    uncertainties: dict[str, float]  # one standard deviation; infinite if the data leave it open
    units: dict[str, str]
    correlation: Floats  # [key, key], in the order of `values`
    undetermined: list[tuple[str, ...]]  # groups of keys that the data cannot tell apart
    cables: dict[str, Cable]
    traces: list[FittedTrace]
    explained: bool  # whether the residual is noise alone
    notes: list[str]  # the warnings that were given

    def __repr__(self) -> str:
        listed = (f"{key} = {with_uncertainty(self, key)}" for key in self.values)
        return f"<Fit: {'; '.join(listed)}>"


def written(values: dict[str, float], units: dict[str, str]) -> dict[str, str | float]:
    """Return values as they go into a design file."""
    texts = {key: show(value, units[key], _DIGITS) for key, value in values.items()}
    return {key: text if units[key] else parse(text, "") for key, text in texts.items()}


def with_uncertainty(result: Fit, key: str) -> str:
    """Write a value to the digits that its uncertainty allows."""
    value, sigma, unit = result.values[key], result.uncertainties[key], result.units[key]
    if math.isinf(sigma):
        return "not determined"
    size = max(abs(value), sigma)
    number, _, prefixed = show(size, unit, 12).partition(" ")
    scale = float(number) / size
    places = max(1 - math.floor(math.log10(sigma * scale)), 0)
    return f"{value * scale:.{places}f} ± {sigma * scale:.{places}f} {prefixed}".strip()


def cables_of(found: Comparison) -> dict[str, Cable]:
    cables, unknown = {}, np.full(2, np.nan)
    for name, _ in found.lines:
        loss, slope = (-_DB_PER_NEPER * found.lines.get((name, False), unknown)).tolist()
        phase, turning = found.lines.get((name, True), unknown).tolist()
        delay = -turning / (TWO_PI * GIGAHERTZ)
        cables[name] = Cable(loss, slope, delay, (phase + math.pi) % TWO_PI - math.pi)
    return cables


def traces_of(view: View, found: Comparison) -> list[FittedTrace]:
    channels = {(channel.trace, channel.is_phase): channel for channel in view.channels}
    traces = []
    for trace, s in zip(view.traces, found.predicted, strict=True):
        db, phase = _DB_PER_NEPER * np.log(abs(s)), np.unwrap(np.angle(s))
        size, angle = channels.get((trace, False)), channels.get((trace, True))
        weights = [view.weights[channel.rows] for channel in (size, angle) if channel]
        fitted = FittedTrace(
            name=trace.name,
            on_off=trace.is_ratio,
            frequency=trace.frequency,
            data_db=None if size is None else db + _DB_PER_NEPER * found.left[size.rows],
            model_db=db,
            data_phase=None if angle is None else phase + found.left[angle.rows],
            model_phase=phase,
            used=np.all(weights, axis=0),
        )
        traces.append(fitted)
    return traces
