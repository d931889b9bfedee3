"""The numbers that a search may move, and the design that they stand for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pytwpa.base.errors import InputError
from pytwpa.base.units import parse, show
from pytwpa.design.bias_keys import warn_if_chip_follows
from pytwpa.design.design import Design, workings_of
from pytwpa.design.keys import is_pump_strength, lookup, written_at
from pytwpa.studies.sweep.runner import read_key

Numbers = Mapping[str, float]
_STRIDES_PER_RANGE = 10  # where nothing is known of a key but its range
_DIGITS = 9  # that are written: enough to place a pump beside a narrow resonance
_FEW_VALUES = 16  # a whole number with no more is a choice, and has no useful slope


@dataclass(frozen=True)
class Variable:
    """A stride is a step of a size that matters, and is a share of the value if `is_relative`."""

    name: str
    low: float
    high: float
    stride: float
    is_relative: bool = False
    unit: int = 0  # a whole number is a multiple of this
    is_smooth: bool = True

    def moved(self, value: float, strides: float) -> float:
        """Return the allowed value that is nearest to so many strides from another."""
        step = strides * self.stride
        value = value * math.exp(step) if self.is_relative else value + step
        low, high = self.low, self.high
        if self.unit:
            value = round(value / self.unit) * self.unit
            low, high = math.ceil(low / self.unit) * self.unit, high // self.unit * self.unit
        return float(min(max(value, low), high))

    def strides(self, start: float, end: float) -> float:
        return (math.log(end / start) if self.is_relative else end - start) / self.stride


class Space(ABC):
    variables: list[Variable]
    first: list[Variable]  # those that are tuned when many designs are sifted
    strength: str | None  # the one that makes the pump stronger, and does nothing else

    @abstractmethod
    def design(self, numbers: Numbers) -> Design:
        """Return the design to simulate, which changes smoothly with the real numbers."""

    @abstractmethod
    def final(self, numbers: Numbers) -> Design:
        """Return the design as it will be written and made."""

    @abstractmethod
    def pump_space(self, design: Design, numbers: Numbers) -> "KeySpace":
        """Return what can still be tuned once a final design's chip is drawn."""

    @abstractmethod
    def values(self, design: Design) -> dict[str, Any]:
        """Return the keys or tables that turn the user's file into a final design."""

    def weakened(self, numbers: Numbers, strides: float) -> dict[str, float]:
        """Return the numbers with the pump's strength moved by so many strides."""
        variable = next(v for v in self.variables if v.name == self.strength)
        return {**numbers, variable.name: variable.moved(numbers[variable.name], strides)}

    def completed(self, design: Design, numbers: Numbers) -> Design:
        """Return a final design with whatever else its studies need."""
        return design


def without_grid(design: Design) -> Design:
    process = workings_of(design).spec.process
    return design.with_values({"process.grid": 0}) if process and process.grid else design


def has_whole_numbers(design: Design, ranges: Mapping[str, Sequence[Any]]) -> bool:
    return any(type(read_key(design, key, ends[0])[0]) is int for key, ends in ranges.items())


class KeySpace(Space):
    """Keys of a design, each in a range."""

    def __init__(
        self, design: Design, ranges: Mapping[str, Sequence[Any]], *, keeps_grid: bool = False
    ) -> None:
        self.given, self.ranges = design, ranges
        self._last = design if keeps_grid else without_grid(design)
        self.variables, self.units = [], {}
        for key, ends in ranges.items():
            (low, self.units[key]), (high, _) = (read_key(design, key, end) for end in ends)
            if type(low) not in (int, float) or type(high) is not type(low) or low >= high:
                raise InputError(
                    f"target.vary.{key} must be a number's range, lower end first. Sweep over "
                    "words."
                )
            stride = (high - low) / _STRIDES_PER_RANGE
            if isinstance(low, int):
                is_smooth = high - low >= _FEW_VALUES
                variable = Variable(key, low, high, max(stride, 1), unit=1, is_smooth=is_smooth)
            else:
                variable = Variable(key, low, high, stride)
            self.variables.append(variable)
        warn_if_chip_follows(workings_of(design).spec, ranges)
        self.first = [v for v in self.variables if v.name.startswith(("pump.", "bias."))]
        self.strength = next(filter(is_pump_strength, ranges), None)

    def own_numbers(self) -> dict[str, float]:
        """Return the nearest place to the design. A key that it leaves out is put in the middle."""
        numbers = {}
        for variable in self.variables:
            try:
                value = lookup(workings_of(self.given).spec, variable.name)
            except InputError:
                value = None
            if not isinstance(value, int | float):
                value = (variable.low + variable.high) / 2
            numbers[variable.name] = variable.moved(value, 0)
        return numbers

    def design(self, numbers: Numbers) -> Design:
        values = {v.name: (int if v.unit else float)(numbers[v.name]) for v in self.variables}
        # Going on from the last design lets those that differ only in drives share a circuit.
        self._last = self._last.with_values(values)
        return self._last

    def final(self, numbers: Numbers) -> Design:
        def written(variable: Variable) -> str | float:
            value, unit = numbers[variable.name], self.units[variable.name]
            if variable.unit:
                return int(value)
            return show(value, unit, _DIGITS) if unit else parse(show(value, "", _DIGITS), "")

        return self.given.with_values({v.name: written(v) for v in self.variables})

    def pump_space(self, design: Design, numbers: Numbers) -> "KeySpace":
        ranges = {variable.name: self.ranges[variable.name] for variable in self.first}
        return KeySpace(design, ranges, keeps_grid=True)

    def values(self, design: Design) -> dict[str, Any]:
        return {key: written_at(workings_of(design).document.tables, key) for key in self.ranges}
