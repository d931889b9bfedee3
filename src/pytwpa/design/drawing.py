"""Junctions and capacitors as they are drawn: rectangles whose sides lie on the process's grid."""

import math
from dataclasses import dataclass, replace

from pytwpa.base.constants import PHI0
from pytwpa.circuit.kinds import JOSEPHSON, Kind
from pytwpa.circuit.parts import Cell, Group, Leaf, Part, combine, scaled_impedance
from pytwpa.design.schema import Specification

_ON_LIMIT = 1e-9  # a value this little outside a limit, relatively, is on it
_NARROWER = 3  # widths that are tried under the square's; they make the steps in area much finer


def sides(area: float, grid: float, limits: tuple[float, float] | None = None) -> list[float]:
    """Return the width and height of the nearly square rectangle on the grid nearest to an area.

    An area that is inside `limits` stays inside them, if a rectangle beside it does.
    """
    if not grid:
        return [math.sqrt(area)] * 2
    squares = area / grid**2
    widest = math.ceil(math.sqrt(squares) * (1 + _ON_LIMIT))
    # A rectangle that this returned must be found again, whichever width it has.
    widths = range(max(widest - 1 - _NARROWER, math.ceil(widest / 2), 1), widest + 1)
    found = [
        sorted((width, max(rounded(squares / width), 1)))
        for width in reversed(widths)
        for rounded in (math.floor, math.ceil)
    ]
    low, high = limits or (0, math.inf)

    def is_inside(size: float) -> bool:
        return low * (1 - _ON_LIMIT) <= size <= high * (1 + _ON_LIMIT)

    if is_inside(area):
        found = [pair for pair in found if is_inside(math.prod(pair) * grid**2)] or found
    return [grid * side for side in min(found, key=lambda pair: abs(math.prod(pair) - squares))]


@dataclass(frozen=True)
class Layer:
    """What turns an area into a value: a current density, or a specific capacitance."""

    per_area: float
    grid: float
    limits: tuple[float, float] | None  # of the value

    def sides(self, value: float) -> list[float]:
        limits = self.limits and (self.limits[0] / self.per_area, self.limits[1] / self.per_area)
        return sides(value / self.per_area, self.grid, limits)

    def drawn(self, value: float) -> float:
        return math.prod(self.sides(value)) * self.per_area


@dataclass(frozen=True)
class Drawing:
    junctions: Layer | None
    capacitors: Layer | None
    has_own_capacitor: bool  # whether the first capacitor across the element is its barrier

    @classmethod
    def of(cls, spec: Specification) -> "Drawing":
        process, element = spec.process, spec.element
        assert process is not None
        junctions = capacitors = None
        if process.current_density and (currents := process.critical_current):
            junctions = Layer(process.current_density, process.grid, (currents[0], currents[-1]))
        if process.dielectric_capacitance:
            limits = spec.fabrication.capacitance
            capacitors = Layer(process.dielectric_capacitance, process.grid, limits)
        has_own = element is not None and bool(element.capacitance or element.plasma_frequency)
        return cls(junctions, capacitors, has_own)

    def part(self, part: Part) -> Part:
        """Return a part with every junction and capacitor rounded to the grid."""
        if isinstance(part, Leaf):
            return self._leaf(part)
        assert isinstance(part, Group)
        members = [self.part(member) for member in part.members]
        junctions, capacitors = _places(part, *JOSEPHSON), _places(part, Kind.CAPACITOR)
        if self.has_own_capacitor and junctions and capacitors and not part.in_series:
            growth = _stiffness(members, junctions) / _stiffness(list(part.members), junctions)
            members[capacitors[0]] = scaled_impedance(part.members[capacitors[0]], 1 / growth)
        return combine(members, in_series=part.in_series)

    def _leaf(self, leaf: Leaf) -> Part:
        first, *rest = leaf.values
        if leaf.kind in JOSEPHSON and self.junctions:
            return replace(leaf, values=(PHI0 / self.junctions.drawn(PHI0 / first), *rest))
        if leaf.kind == Kind.CAPACITOR and self.capacitors and first:
            return scaled_impedance(leaf, first / self.capacitors.drawn(first))
        return leaf


def _places(group: Group, *kinds: Kind) -> list[int]:
    return [k for k, part in enumerate(group.members) if getattr(part, "kind", None) in kinds]


def _stiffness(members: list[Part], places: list[int]) -> float:
    """Return Σ 1/Lj over junctions in parallel, to which their capacitance is proportional."""
    leaves = [leaf for k in places if isinstance(leaf := members[k], Leaf)]
    return sum(
        1 / (leaf.values[0] * (leaf.values[1] if leaf.kind == Kind.CHAIN else 1)) for leaf in leaves
    )


def on_grid(cells: list[Cell], spec: Specification) -> list[Cell]:
    """Return the cells as they are drawn. Without a grid they are the same."""
    if spec.process is None or not spec.process.grid:
        return cells
    drawing = Drawing.of(spec)

    def drawn(cell: Cell) -> Cell:
        return Cell(*(part and drawing.part(part) for part in (cell.series, cell.shunt)))

    # Cells that were one object stay so, since a ladder builds each distinct cell once.
    made = {key: drawn(cell) for key, cell in {id(cell): cell for cell in cells}.items()}
    return [made[id(cell)] for cell in cells]
