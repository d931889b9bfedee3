"""The ranges that keys may vary in, and the corners of a stated spread."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pytwpa.base import units
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.design.bias_keys import warn_if_chip_follows
from pytwpa.design.chips import GROUPS, scaled
from pytwpa.design.design import Design, workings_of
from pytwpa.design.key_gradients import number_at
from pytwpa.studies.sweep.runner import read_key

_MOST_SPREADS = 5  # n spreads have 2ⁿ corners, and every trial simulates them all


@dataclass(frozen=True, eq=False)
class Box:
    """Ranges of keys, mapped onto the unit cube."""

    keys: list[str]
    units: list[str]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, design: Design, ranges: Mapping[str, tuple[Any, Any]], where: str) -> "Box":
        ends = [[read_key(design, key, end) for end in pair] for key, pair in ranges.items()]
        for key, ((low, _), (high, _)) in zip(ranges, ends, strict=True):
            if not isinstance(low, float) or not isinstance(high, float) or low >= high:
                raise InputError(
                    f"{where}.{key} must be a real number's range, lower end first. Sweep over "
                    "whole numbers and words."
                )
        warn_if_chip_follows(workings_of(design).spec, ranges)
        low, high = np.array([[value for value, _ in pair] for pair in ends]).T
        return cls(list(ranges), [pair[0][1] for pair in ends], low, high)

    def values(self, x: Floats) -> dict[str, float]:
        return dict(
            zip(
                self.keys,
                (self.low + np.clip(x, 0, 1) * (self.high - self.low)).tolist(),
                strict=True,
            )
        )

    def place(self, design: Design) -> Floats:
        """Return the nearest point to a design. A key that it leaves out is put in the middle."""
        values = (self.low + self.high) / 2
        for k, key in enumerate(self.keys):
            try:
                values[k] = number_at(workings_of(design).spec, key)
            except InputError:
                continue
        return np.asarray(np.clip((values - self.low) / (self.high - self.low), 0, 1))


@dataclass(frozen=True, eq=False)
class Corner:
    """One extreme of the stated spread. Shifts are (relative, absolute)."""

    shifts: dict[str, tuple[float, float]] = field(default_factory=dict)

    def design(self, nominal: Design) -> Design:
        moved = {
            key: number_at(workings_of(nominal).spec, key) * (1 + a) + b
            for key, (a, b) in self.shifts.items()
            if key not in GROUPS
        }
        return nominal.with_values(moved) if moved else nominal

    def circuit(self, design: Design) -> Circuit:
        circuit = design.circuit()
        if not (groups := set(self.shifts) & set(GROUPS)):
            return circuit
        factors = np.ones(len(elements_of(circuit).names))
        for name in groups:
            factors[elements_of(circuit).of_kind(*GROUPS[name])] += self.shifts[name][0]
        return scaled(circuit, factors)


def corners_of(design: Design, spreads: Mapping[str, Any]) -> list[Corner]:
    """Return the nominal design, then every combination of each spread's two ends."""
    if len(spreads) > _MOST_SPREADS:
        raise InputError(
            f"target.robust takes at most {_MOST_SPREADS} spreads, since every corner is simulated."
        )
    sizes = {}
    for key, spread in spreads.items():
        is_text = isinstance(spread, str)
        if key in GROUPS or (is_text and units.suffix_of(spread) == "%"):
            sizes[key] = units.parse(spread, ""), 0.0
        elif key.startswith("parameters."):
            read_key(design, key, spread)  # refuses a wrong unit
            sizes[key] = 0.0, units.read_parameter(spread)[0]
        else:
            number, unit = units.split(spread) if is_text else (units.parse(spread, ""), None)
            wanted = read_key(design, key, number_at(workings_of(design).spec, key))[1]
            sizes[key] = (
                0.0,
                number if (unit, wanted) == ("dB", "dBm") else units.parse(spread, wanted),
            )
        if not 0 <= sizes[key][0] < 1:
            raise InputError(f'target.robust.{key} must be a share under 100%, such as "2 %".')
    warn_if_chip_follows(workings_of(design).spec, spreads)
    signs = itertools.product((1, -1), repeat=len(sizes)) if sizes else ()
    corners = [
        Corner({key: (s * a, s * b) for (key, (a, b)), s in zip(sizes.items(), row, strict=True)})
        for row in signs
    ]
    for corner in corners[:1]:
        corner.design(design)
    return [Corner(), *corners]
