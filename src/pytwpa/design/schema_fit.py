"""The tables of [fit]. docs/fitting.md describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from pytwpa.base import units
from pytwpa.design import fields as f
from pytwpa.design.fields import DesignTable, listed


def _any_quantity(value: Any) -> f.NumberWithUnit:
    amount, unit = units.split(value) if isinstance(value, str) else (units.parse(value, ""), "")
    number = f.NumberWithUnit(amount)
    number.unit = unit or ""
    return number


def _name_or_false(value: Any) -> str | bool:
    if not isinstance(value, str | bool):
        raise ValueError("give a name in quotes, or false for data with no cables left in.")
    return value


Quantity = Annotated[float, PlainValidator(_any_quantity)]


class Control(DesignTable):
    """Something that the laboratory sets, which makes key = scale × (setting − zero)."""

    key: str
    scale: Quantity
    zero: Quantity = 0.0


class FitData(DesignTable):
    file: str
    trace: Annotated[list[str], listed] = []
    columns: list[str] = []
    pump: bool | None = None
    ratio: bool | None = None
    set: Annotated[dict[str, Any], f.dotted] = {}
    rows: Annotated[dict[str, str], f.dotted] = {}
    band: tuple[f.Frequency, f.Frequency] | None = None
    use: Literal["both", "magnitude", "phase"] = "both"
    cable: Annotated[Any, PlainValidator(_name_or_false)] = True
    in_port: f.Count | None = None
    out_port: f.Count | None = None

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.band is not None and self.band[0] >= self.band[1]:
            raise ValueError("band lists its lower edge first.")
        if self.ratio and self.pump is False:
            raise ValueError("an on/off ratio needs the pump. Remove pump = false, or ratio.")
        if self.ratio and "cable" in self.model_fields_set and self.cable is not False:
            raise ValueError("the cables cancel in an on/off ratio. Remove cable.")
        return self


class FitTable(DesignTable):
    vary: Annotated[dict[str, tuple[Any, Any]], f.dotted, Field(min_length=1)]
    data: Annotated[list[FitData], listed, Field(min_length=1)]
    controls: dict[str, Control] = {}
