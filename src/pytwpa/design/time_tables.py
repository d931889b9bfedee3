"""The design file's [transient] and [readout] tables. docs/transient.md describes each key."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from pytwpa.design import fields as f
from pytwpa.design.fields import DesignTable, listed


class ToneTable(DesignTable):
    """A pulse if it has a length, and otherwise a tone that comes on with the pump."""

    frequency: f.Frequency
    current: f.Amplitude | None = None
    power: f.Power | None = None
    port: f.Count | None = None
    phase: f.Angle = 0.0
    start: f.TimeOrZero | None = None
    length: f.Time | None = None
    rise: f.TimeOrZero | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.exactly_one("current", "power")
        if self.length is None and (self.start, self.rise) != (None, None):
            raise ValueError("start and rise belong to a pulse. Add its length, or remove them.")
        return self


class WaveformTable(DesignTable):
    time: list[f.TimeOrZero]
    current: list[f.Current]
    port: f.Count | None = None
    frequency: f.Frequency | None = None
    interpolation: Literal["linear", "cubic"] = "linear"


class TransientTable(DesignTable):
    duration: f.Time = 100e-9
    rise: f.TimeOrZero | None = None
    start: Literal["rest", "steady"] = "rest"
    tolerance: f.Decibels = 0.05
    step: f.Time | None = None
    bandwidth: f.Frequency | None = None
    envelopes: Annotated[list[f.FrequencyOrDc], listed] = []
    smoothing: f.Time | None = None
    snapshots: f.Whole = 200
    tone: Annotated[list[ToneTable], listed] | None = None
    waveform: Annotated[list[WaveformTable], listed] | None = None


class ReadoutTable(DesignTable):
    frequencies: Annotated[list[f.Frequency], listed]
    power: Annotated[list[f.Power], listed]
    phase: Annotated[list[f.Angle], listed] = [0.0]
    near: f.Span = 10e6
    window: f.Time | None = None
    tolerance: f.Decibels = 0.05

    @model_validator(mode="after")
    def _one_for_each(self) -> Self:
        for key in ("power", "phase"):
            if (count := len(getattr(self, key))) not in (1, len(self.frequencies)):
                raise ValueError(
                    f"{key} has {count} values for {len(self.frequencies)} frequencies. Give one "
                    "for all, or one for each."
                )
        return self
