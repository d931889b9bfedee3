"""The table of components that a chip needs."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.constants import PHI0
from pytwpa.base.units import show
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import JOSEPHSON, UNIT, Kind
from pytwpa.design.schema import Fabrication


@dataclass(frozen=True)
class Component:
    """All the elements of one kind and value. A junction's value is its critical current."""

    name: str  # of the first
    kind: str
    value: float
    unit: str
    count: int
    detail: str = ""
    flag: str = ""  # says which fabrication limit it is outside


def principal_values(elements: Elements) -> tuple[np.ndarray, list[str]]:
    """Return each element's value as a foundry would state it, and its unit."""
    values = elements.values[:, 0].copy()
    junctions = elements.of_kind(*JOSEPHSON)
    values[junctions] = PHI0 / values[junctions]
    units = [("A" if kind in JOSEPHSON else UNIT[kind]) for kind in Kind]
    return values, [units[kind] for kind in elements.kinds.tolist()]


def limits_for(kind: Kind, fabrication: Fabrication) -> tuple[float, float] | None:
    if kind in JOSEPHSON:
        return fabrication.critical_current
    return {"H": fabrication.inductance, "F": fabrication.capacitance}.get(UNIT[kind])


def _detail(kind: Kind, values: list[float]) -> str:
    first, *rest = values
    if kind == Kind.CAPACITOR:
        return f"loss tangent {rest[0] / first:.3g}" if rest[0] else ""
    if kind == Kind.KINETIC:
        return ", ".join(
            f"{name} = {show(value, 'A', 6)}"
            for name, value in zip(("I*", "I4"), rest, strict=False)
        )
    if kind == Kind.CHAIN:
        return f"{rest[0]:g} in series"
    return (
        f"{'c' if kind == Kind.TAYLOR else 'a'} = {', '.join(f'{x:.7g}' for x in rest)}"
        if rest
        else ""
    )


def component_table(elements: Elements, fabrication: Fabrication) -> list[Component]:
    values, units = principal_values(elements)
    mantissa, exponent = np.frexp(elements.values)
    keys = np.column_stack([elements.kinds, np.ldexp(mantissa.round(9), exponent)])
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    table = []
    for row, count in sorted(zip(first.tolist(), counts.tolist(), strict=True)):
        kind, value, unit = Kind(elements.kinds[row]), float(values[row]), units[row]
        if kind == Kind.PORT:
            continue
        low, high = limits_for(kind, fabrication) or (-np.inf, np.inf)
        flag = (
            f"below {show(low, unit)}"
            if value < low * (1 - 1e-9)
            else f"above {show(high, unit)}"
            if value > high * (1 + 1e-9)
            else ""
        )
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
