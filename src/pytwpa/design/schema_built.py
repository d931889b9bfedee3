"""The tables that state a chip's components. docs/as-built.md describes each key."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from pytwpa.design import fields as f
from pytwpa.design.fields import DesignTable, listed


class Resonator(DesignTable):
    """A parallel LC to ground, behind a coupling capacitor."""

    coupling: f.Capacitance
    capacitance: f.Capacitance
    inductance: f.Inductance


class PartTree(DesignTable):
    """Components that are joined as the key above them says: in series, or else in parallel."""

    element: bool = False
    inductance: f.Inductance | None = None
    capacitance: f.Capacitance | None = None
    resistance: f.Resistance | None = None
    series: Annotated[list["PartTree"], listed] = []
    parallel: Annotated[list["PartTree"], listed] = []

    def elements(self) -> int:
        """Count the places that it gives the nonlinear element."""
        return self.element + sum(inner.elements() for inner in (*self.series, *self.parallel))


class CellKeys(DesignTable):
    """The linear parts of a cell. [line] sets them for every cell, and [[pattern]] for some."""

    ground_capacitance: f.CapacitanceOrZero | None = None
    stub_inductance: f.InductanceOrZero | None = None
    resonator: Resonator | None = None
    series: PartTree | None = None
    shunt: PartTree | None = None


class ElementNumbers(DesignTable):
    """The keys of [element] that may differ from cell to cell."""

    inductance: f.Inductance | None = None
    scaling_current: f.PositiveCurrent | None = None
    quartic_current: f.PositiveCurrent | None = None
    critical_current: f.PositiveCurrent | None = None
    plasma_frequency: f.Frequency | None = None
    capacitance: f.Capacitance | None = None
    subgap_resistance: f.Resistance | None = None
    parasitic_inductance: f.InductanceOrZero | None = None
    beta: f.Positive | None = None
    ratio: f.Positive | None = None
    asymmetry: f.Number = 0.0
    count: f.Count | None = None
    harmonics: list[f.Number] | None = None
    coefficients: list[f.Number] | None = None
    flux: f.FluxOrKerrFree | None = None


class PatternEntry(CellKeys, ElementNumbers):
    cells: Annotated[f.Count, f.at_most("cells")] = 1
    end: Literal["input", "output"] | None = None
    element: bool = True
    element_scale: f.Positive = 1.0
    flux_scale: f.Number = 1.0
    length: f.Length | None = None
    impedance: f.Resistance | None = None
    velocity: f.Speed | None = None

    @model_validator(mode="after")
    def _one_capacitance(self) -> Self:
        self.at_most_one("plasma_frequency", "capacitance")
        return self

    def given(self, table: type[DesignTable]) -> dict[str, object]:
        """Return the values that it sets, among another table's keys."""
        keys = self.model_fields_set.intersection(table.model_fields)
        return {key: value for key in sorted(keys) if (value := getattr(self, key)) is not None}


class Modulation(DesignTable):
    """Each depth d multiplies its key by 1 + d·cos(2πn/period + phase), in cell n from 0."""

    period: f.Positive | None = None
    length: f.Length | None = None  # of a period, on a distributed line
    phase: f.Angle = 0.0
    ground_capacitance: f.Depth = 0.0
    stub_inductance: f.Depth = 0.0
    inductance: f.Depth = 0.0
    scaling_current: f.Depth = 0.0
    critical_current: f.Depth = 0.0
    capacitance: f.Depth = 0.0
    impedance: f.Depth = 0.0
    velocity: f.Depth = 0.0

    @model_validator(mode="after")
    def _modulates(self) -> Self:
        if not self.depths():
            raise ValueError('give a depth for some key, as in ground_capacitance = "3 %".')
        self.exactly_one("period", "length")
        if self.period is not None and self.period < 2:
            raise ValueError(f"period counts cells, and must be at least 2, not {self.period:g}.")
        return self

    def depths(self) -> dict[str, float]:
        keys = self.model_fields_set - {"period", "length", "phase"}
        return {key: getattr(self, key) for key in sorted(keys)}
