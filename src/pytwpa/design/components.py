"""The table of components that a chip needs."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pytwpa.base.units import show
from pytwpa.circuit import two_level
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import JOSEPHSON, LAWS, UNIT, Kind, has_two_levels
from pytwpa.design.drawing import Drawing
from pytwpa.design.schema import Fabrication

_DIGITS = 9  # values that agree to this many are one component: synthesis leaves only rounding
_ROUNDING = 10.0**-_DIGITS  # a value this little outside a limit is on it


@dataclass(frozen=True)
class Component:
    """All the elements of one kind and value.

    Attributes:
        name: the name of the first of them.
        kind: what they are, such as "capacitor" or "junction".
        value: in SI units. A junction's value is its critical current.
        unit: the unit of `value`.
        count: how many the circuit holds.
        detail: any further values, as text.
        flag: the fabrication limit that the value is outside, or "" if there is none.
    """

    name: str
    kind: str
    value: float
    unit: str
    count: int
    detail: str = ""
    flag: str = ""


@dataclass(frozen=True)
class DrawnComponent(Component):
    """A component of a design with a [process]. Its sizes are None where that gives no area.

    Attributes:
        area: of one junction or capacitor, in square metres.
        width, height: of its rectangle, in metres.
    """

    area: float | None = None
    width: float | None = None
    height: float | None = None


def principal_values(elements: Elements) -> tuple[np.ndarray, list[str]]:
    """Return each element's value as a foundry would state it, and its unit."""
    values = elements.values[:, 0].copy()
    for kind, law in LAWS.items():
        rows = elements.of_kind(kind)
        values[rows] = law.principal_value(values[rows])
    units = [LAWS[kind].principal_unit if kind in LAWS else UNIT[kind] for kind in Kind]
    return values, [units[kind] for kind in elements.kinds.tolist()]


def limits_for(kind: Kind, fabrication: Fabrication) -> tuple[float, float] | None:
    if kind in JOSEPHSON:
        return fabrication.critical_current
    return {"H": fabrication.inductance, "F": fabrication.capacitance}.get(UNIT[kind])


def _detail(kind: Kind, values: list[float]) -> str:
    if kind in LAWS:
        return LAWS[kind].detail(values)
    losses = []
    if kind == Kind.CAPACITOR and values[1]:
        losses.append(f"loss tangent {values[1] / values[0]:.3g}")
    if has_two_levels(kind, values):
        losses.append(two_level.describe(values))
    return "; ".join(losses)


def _flag(value: float, unit: str, limits: tuple[float, float] | None) -> str:
    low, high = limits or (-np.inf, np.inf)
    if value < low * (1 - _ROUNDING):
        return f"below {show(low, unit)}"
    if value > high * (1 + _ROUNDING):
        return f"above {show(high, unit)}"
    return ""


def component_table(elements: Elements, fabrication: Fabrication) -> list[Component]:
    values, units = principal_values(elements)
    mantissa, exponent = np.frexp(elements.values)
    keys = np.column_stack([elements.kinds, np.ldexp(mantissa.round(_DIGITS), exponent)])
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    table = []
    for row, count in sorted(zip(first.tolist(), counts.tolist(), strict=True)):
        kind, value, unit = Kind(elements.kinds[row]), float(values[row]), units[row]
        if kind == Kind.PORT:
            continue
        flag = _flag(value, unit, limits_for(kind, fabrication))
        table.append(
            Component(
                elements.names[row],
                kind.name.lower(),
                value,
                unit,
                count,
                _detail(kind, elements.values_of(row)),
                flag,
            )
        )
    return table


def with_areas(table: list[Component], elements: Elements, drawing: Drawing) -> list[Component]:
    """Add each junction's and capacitor's size. A junction's own capacitance is not drawn."""
    rows = {name: row for row, name in enumerate(elements.names)}
    barriers = {tuple(pair) for pair in elements.nodes[elements.of_kind(*JOSEPHSON)].tolist()}
    found: list[Component] = []
    for component in table:
        row, layer = rows[component.name], None
        if elements.kinds[row] in JOSEPHSON:
            layer = drawing.junctions
        elif elements.kinds[row] == Kind.CAPACITOR:
            is_own = drawing.has_own_capacitor and tuple(elements.nodes[row].tolist()) in barriers
            layer = None if is_own else drawing.capacitors
        sizes: dict[str, Any] = {}
        if layer is not None and component.value > 0:
            width, height = layer.sides(component.value)
            sizes = {"area": width * height, "width": width, "height": height}
        found.append(DrawnComponent(**asdict(component), **sizes))
    return found
