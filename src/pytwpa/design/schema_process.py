"""The table that says what a foundry can make. docs/process.md describes each key."""

import math
import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from pytwpa.base import units
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import brief
from pytwpa.design import fields as f
from pytwpa.design.fields import DesignTable, NumberWithUnit, listed

_AREA = re.compile(r"\s*([nuμmc]?)m(?:\^|\*\*)?2\s*")
_METRES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0}
_COARSEST_GRID = 1e-5  # m: wider than a junction, so a larger number has lost its unit
_FEWEST_CELLS = 20  # a shorter line is under a wavelength, and no traveling-wave amplifier


def _per_area(unit: str, least: float, most: float, example: str) -> PlainValidator:
    """Read a quantity such as "1 uA/um2" or "100 A/cm²". A bare number is per square metre."""

    def read(value: Any) -> float:
        amount, square_metres = value, 1.0
        if isinstance(value, str):
            amount, _, area = unicodedata.normalize("NFKC", value).partition("/")
            if (found := _AREA.fullmatch(area)) is None:
                raise ValueError(f'{brief(value)} needs an area in its unit, as in "{example}".')
            square_metres = _METRES[found[1]] ** 2
        number = NumberWithUnit(units.parse(amount, unit) / square_metres)
        if not least <= number <= most:
            raise ValueError(
                f"{brief(value)} means {number:g} {unit}/m2, which is surely not intended. Write "
                f'it as in "{example}".'
            )
        return number

    return PlainValidator(read)


def _grid(value: Any) -> float:
    number = NumberWithUnit(units.parse(value, "m"))
    number.unit = "m"
    if number and not 1e-12 <= number <= _COARSEST_GRID:
        raise ValueError(f'{brief(value)} must be a length under 10 um, such as "10 nm", or 0.')
    return number


def _rises(ends: list[float]) -> list[float]:
    if ends[0] > ends[-1]:
        raise ValueError("a range lists its lower end first.")
    return ends


_ONE_OR_TWO, _RISING = Field(min_length=1, max_length=2), AfterValidator(_rises)
Currents = Annotated[list[f.PositiveCurrent], listed, _ONE_OR_TWO, _RISING]
Inductances = Annotated[list[f.Inductance], listed, _ONE_OR_TWO, _RISING]
Numbers = Annotated[list[f.Positive], listed, _ONE_OR_TWO, _RISING]
CurrentDensity = Annotated[float, _per_area("A", 1e3, 1e11, "1 uA/um2")]
SpecificCapacitance = Annotated[float, _per_area("F", 1e-6, 1.0, "45 fF/um2")]

_BARRIER = ("current_density", "specific_capacitance", "plasma_frequency")
_SHARED = ("mixing", "loss_tangent", "most_cells", "dielectric_capacitance", "grid")
_KEYS = {  # required, optional
    "junction": (("critical_current",), ("count", *_BARRIER)),
    "kinetic": (("inductance", "scaling_current"), ()),
    "rf_squid": (("critical_current",), ("beta", *_BARRIER)),
    "snail": (("critical_current",), ("ratio", "count", *_BARRIER)),
}


class ProcessTable(DesignTable):
    kind: Literal["junction", "kinetic", "rf_squid", "snail"]
    critical_current: Currents | None = None
    inductance: Inductances | None = None
    scaling_current: Currents | None = None
    beta: Numbers | None = None
    ratio: Numbers | None = None
    count: f.Count | None = None
    mixing: Annotated[list[Literal[3, 4]], listed, _ONE_OR_TWO] | None = None
    current_density: CurrentDensity | None = None
    specific_capacitance: SpecificCapacitance | None = None  # of a junction's barrier
    plasma_frequency: f.Frequency | None = None
    dielectric_capacitance: SpecificCapacitance | None = None  # of the line's capacitors
    loss_tangent: f.Share = 1e-4  # a good dielectric's; with none, most long lines oscillate
    most_cells: Annotated[f.Count, f.at_most("cells")] = 5000
    grid: Annotated[float, PlainValidator(_grid)] = 0.0

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        required, optional = _KEYS[self.kind]
        self.check_keys(required, (*optional, *_SHARED))
        self.at_most_one("specific_capacitance", "plasma_frequency")
        if self.specific_capacitance and not self.current_density:
            raise ValueError(
                "specific_capacitance needs current_density, which gives a junction's area."
            )
        if self.grid and not (self.current_density or self.dielectric_capacitance):
            raise ValueError(
                "grid rounds areas, so it needs current_density or dielectric_capacitance."
            )
        smallest = self.grid**2 * (self.current_density or 0)
        if self.critical_current and smallest > self.critical_current[-1] * (1 + 1e-9):
            raise ValueError(
                f"one square of the grid is a junction of {units.show(smallest, 'A')}, which is "
                "over critical_current. Give a finer grid."
            )
        if self.most_cells < _FEWEST_CELLS:
            raise ValueError(f"most_cells must be at least {_FEWEST_CELLS}.")
        return self

    @model_validator(mode="after")
    def _has_no_hysteresis(self) -> Self:
        if self.beta and self.beta[-1] >= 1:
            raise ValueError("beta must be under 1, or the SQUID is hysteretic.")
        if self.kind == "snail" and self.count == 1:
            raise ValueError("a SNAIL's count must be at least 2.")
        count = self.count or 3
        if self.ratio and not 1 / count**3 < self.ratio[0] <= self.ratio[-1] < 1 / count:
            raise ValueError(
                f"ratio must lie between {1 / count**3:.3g} and {1 / count:.3g}, where a SNAIL "
                f"of {count} large junctions has a Kerr-free flux and no hysteresis."
            )
        return self

    @property
    def plasma(self) -> float | None:
        """A junction's plasma frequency in Hz, which does not depend on its area."""
        if self.current_density and self.specific_capacitance:
            return math.sqrt(self.current_density / (PHI0 * self.specific_capacitance)) / TWO_PI
        return self.plasma_frequency
