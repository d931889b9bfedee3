"""Types for the design file's values, and plain messages for what pydantic finds."""

import re
import typing
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    model_validator,
)

from pytwpa.base import checks, units
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.limits import check_limit


class NumberWithUnit(float):
    """A number that remembers its unit, for labels."""

    unit: str = ""


class DesignTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _respell_words(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        words = _words_by_key(cls)
        return {
            key: respelt(value, words[key]) if key in words else value
            for key, value in given.items()
        }

    def check_keys(self, required: Iterable[str], optional: Iterable[str]) -> None:
        kind, allowed = self.__dict__["kind"], [*required, *optional]
        if extra := self.model_fields_set - {"kind", *allowed}:
            raise ValueError(
                f"{min(extra)} does not apply to kind = {kind!r}, which takes {', '.join(allowed)}."
            )
        if missing := [key for key in required if getattr(self, key) is None]:
            raise ValueError(f"kind = {kind!r} needs {' and '.join(missing)}.")

    def at_most_one(self, *keys: str) -> None:
        if len(given := [key for key in keys if getattr(self, key) is not None]) > 1:
            raise ValueError(f"both {given[0]} and {given[1]} are given. Keep one.")

    def exactly_one(self, *keys: str) -> None:
        self.at_most_one(*keys)
        if all(getattr(self, key) is None for key in keys):
            raise ValueError(f"one of {' or '.join(keys)} is needed.")


def respelt(value: Any, words: Iterable[str]) -> Any:
    """Return the word that is meant, in any letter case and with "-" or " " for "_"."""
    if isinstance(value, list | tuple):
        return [respelt(item, words) if isinstance(item, str) else item for item in value]
    if not isinstance(value, str):
        return value
    plain = re.sub("[- ]", "_", value.strip().lower())
    return next((word for word in words if word.lower() == plain), value)


def _words_in(annotation: Any) -> list[str]:
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        return [word for word in arguments if isinstance(word, str)]
    return [word for inner in arguments for word in _words_in(inner)]


@cache
def _words_by_key(table: type[DesignTable]) -> dict[str, list[str]]:
    found = {key: _words_in(field.annotation) for key, field in table.model_fields.items()}
    return {key: words for key, words in found.items() if words}


def _read(
    value: Any, unit: str, least: float, most: float, usual: str, zero: bool = False
) -> NumberWithUnit:
    """`usual` is the unit that was probably meant when a value is far out of range."""
    number = NumberWithUnit(units.parse(value, unit))
    number.unit = unit
    if least <= number <= most or (zero and not number):
        return number
    if number <= 0 <= least:
        raise ValueError(
            f"{brief(value)} must be {'at least 0' if zero or least == 0 else 'positive'}."
        )
    if not usual or str(value).endswith(f" {usual}"):
        raise ValueError(
            f"{brief(value)} must lie between {least:g} and {most:g} {unit}".strip() + "."
        )
    digits = "".join(c for c in str(value) if c in "0123456789.-") if "e" not in str(value) else "9"
    raise ValueError(
        f"{brief(value)} means {number:g} {unit}, which is surely not intended. "
        f'Give the unit, as in "{digits} {usual}"; m is milli and M is mega.'
    )


def _quantity(
    unit: str,
    least: float,
    most: float,
    usual: str = "",
    *,
    zero: bool = False,
    word: str | None = None,
) -> PlainValidator:
    def read(value: Any) -> Any:
        if word and isinstance(value, str) and respelt(value, [word]) == word:
            return word
        return _read(value, unit, least, most, usual, zero)

    return PlainValidator(read)


def _whole(value: Any, least: int) -> int:
    number = units.parse(value, "") if isinstance(value, str) else value
    return checks.whole(
        int(number) if isinstance(number, float) and number.is_integer() else number,
        "the value",
        least,
    )


def _orders(value: Any) -> int | tuple[int, ...]:
    return (
        tuple(_whole(order, 0) for order in value)
        if isinstance(value, list | tuple)
        else _whole(value, 0)
    )


def _temperatures(value: Any) -> float | dict[int, float]:
    if isinstance(value, Mapping):
        return {_whole(port, 1): _read(kelvin, "K", 0, 1e4, "") for port, kelvin in value.items()}
    return _read(value, "K", 0, 1e4, "")


def _frequencies(value: Any) -> list[float]:
    """A number is in hertz, whatever its size, as in `simulate`; a string has a unit."""
    given = value if isinstance(value, list | tuple) else [value]
    numbers = [
        _read(item, "Hz", 1e3, 1e13, "GHz", zero=True)
        if isinstance(item, str)
        else checks.real(item, "each frequency")
        for item in given
    ]
    return [float(number) for number in checks.frequency_grid(numbers, "the frequencies")]


def _file_or_rows(value: Any) -> str | list[Any]:
    if not isinstance(value, str | list):
        raise ValueError("give a file's name in quotes, or a list of rows.")
    return value


def _below_one(value: float) -> float:
    if value > 1:
        raise ValueError(f"{value:g} must be at most 1.")
    return value


def at_most(what: str) -> AfterValidator:
    def check(count: int) -> int:
        check_limit(what, count)
        return count

    return AfterValidator(check)


def flatten(
    table: Mapping[str, Any], is_leaf: Callable[[Any], object] = lambda _: False, prefix: str = ""
) -> dict[str, Any]:
    """Undo TOML's nesting of dotted keys that were written without quotes."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not is_leaf(value):
            flat |= flatten(value, is_leaf, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _respell_scales(axes: Any) -> Any:
    if not isinstance(axes, Mapping):
        return axes
    return {
        key: respelt(inner, ("linear", "log")) if key == "scale" else _respell_scales(inner)
        for key, inner in axes.items()
    }


scales_respelt = BeforeValidator(_respell_scales)
dotted = BeforeValidator(lambda value: flatten(value) if isinstance(value, Mapping) else value)
listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
below_one = AfterValidator(_below_one)

Frequency = Annotated[float, _quantity("Hz", 1e6, 1e13, "GHz")]
FrequencyOrDc = Annotated[float, _quantity("Hz", 1e3, 1e13, "GHz", zero=True)]
FrequencyOrAuto = Annotated[Any, _quantity("Hz", 1e6, 1e13, "GHz", word="auto")]
Span = Annotated[float, _quantity("Hz", 1e3, 1e13, "GHz")]
Inductance = Annotated[float, _quantity("H", 1e-18, 1e-3, "pH")]
Capacitance = Annotated[float, _quantity("F", 1e-21, 1e-4, "fF")]
InductanceOrZero = Annotated[float, _quantity("H", 1e-18, 1e-3, "pH", zero=True)]
CapacitanceOrZero = Annotated[float, _quantity("F", 1e-21, 1e-4, "fF", zero=True)]
Resistance = Annotated[float, _quantity("ohm", 1e-6, 1e12, "ohm")]
Current = Annotated[float, _quantity("A", -0.5, 0.5, "uA")]
Amplitude = Annotated[float, _quantity("A", 0, 0.5, "uA")]
PositiveCurrent = Annotated[float, _quantity("A", 1e-12, 0.5, "uA")]
Voltage = Annotated[float, _quantity("V", 1e-12, 1, "uV")]
Length = Annotated[float, _quantity("m", 1e-9, 20, "mm")]
Speed = Annotated[float, _quantity("m/s", 1e3, 3e8, "c")]
Time = Annotated[float, _quantity("s", 1e-16, 1e-4, "ns")]
TimeOrZero = Annotated[float, _quantity("s", 1e-16, 1e-4, "ns", zero=True)]
Power = Annotated[float, _quantity("dBm", -250, 20)]
Decibels = Annotated[float, _quantity("dB", 0, 200)]
PositiveDecibels = Annotated[float, _quantity("dB", 1e-6, 20)]
SignedDecibels = Annotated[float, _quantity("dB", -200, 200)]
Angle = Annotated[float, _quantity("rad", -1e3, 1e3)]
FluxOrKerrFree = Annotated[Any, _quantity("Phi0", -100, 100, word="kerr_free")]
Temperature = Annotated[float, _quantity("K", 0, 1e4)]
TemperatureByPort = Annotated[Any, PlainValidator(_temperatures)]
Number = Annotated[float, _quantity("", -1e12, 1e12)]
Positive = Annotated[float, _quantity("", 1e-12, 1e12)]
NotNegative = Annotated[float, _quantity("", 0, 1e12)]
Share = Annotated[float, _quantity("", 0, 1)]
Depth = Annotated[float, _quantity("", -1, 1)]
Count = Annotated[int, BeforeValidator(lambda value: _whole(value, 1))]
Whole = Annotated[int, BeforeValidator(lambda value: _whole(value, 0))]
Frequencies = Annotated[Any, PlainValidator(_frequencies)]
FileOrRows = Annotated[Any, PlainValidator(_file_or_rows)]
Orders = Annotated[Any, PlainValidator(_orders)]

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails


def _table_in(annotation: Any) -> type[DesignTable] | None:
    if isinstance(annotation, type) and issubclass(annotation, DesignTable):
        return annotation
    return next(
        (found for inner in typing.get_args(annotation) if (found := _table_in(inner))), None
    )


def keys_of(table: type[DesignTable]) -> dict[str, type[DesignTable] | None]:
    """Return a table's keys as they are written, each with the table that it holds, if any."""
    return {
        field.alias or name: _table_in(field.annotation)
        for name, field in table.model_fields.items()
    }


def explain(error: ValidationError, root: type[DesignTable], data: Mapping[str, Any]) -> InputError:
    """A misspelt key also leaves one missing, so unknown keys are named first."""
    details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    return InputError(_describe(details[0], root, data))


def _describe(detail: "ErrorDetails", root: type[DesignTable], data: Any) -> str:
    path: list[str] = []
    table = parent = root
    for step in detail["loc"]:
        if isinstance(step, str):
            parent, table = table, keys_of(table).get(step) or table
            data = data.get(step) if isinstance(data, Mapping) else None
        elif isinstance(data, list | tuple) and step < len(data):
            data = data[step]
        elif not isinstance(data, list | tuple):
            continue  # one value was given where a list may stand
        path.append(str(step))
    key, kind = ".".join(path), detail["type"]
    if kind == "extra_forbidden":
        homes = [
            name for name, inner in keys_of(root).items() if inner and path[-1] in keys_of(inner)
        ]
        # A key in one entry of an inner list describes that entry, and has not strayed from afar.
        is_in_entry = len(path) > 3 and path[-2].isdigit()
        hint = suggestion(path[-1], keys_of(parent)) or (
            f" It belongs under [{homes[0]}]." if homes and not is_in_entry else ""
        )
        return (
            "unknown key "
            f"{brief(key)}.{hint or ' The keys here are ' + ', '.join(keys_of(parent)) + '.'}"
        )
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "value_error":
        return f"{key + ': ' if key else ''}{detail['ctx']['error']}"
    wanted = (
        "should be a table"
        if kind == "model_type"
        else detail["msg"]
        .removeprefix("Input ")
        .replace("tuple", "list")
        .replace("Tuple", "the list")
    )
    return f"{key}: {wanted}, not {brief(detail['input'])}."
