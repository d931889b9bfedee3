"""What every kind of line offers, whether it is synthesised or stated as built."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import SynthesisError
from pytwpa.base.limits import check_memory
from pytwpa.circuit.bias import linearised
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.ladder import biased_ladder
from pytwpa.circuit.parts import Cell, Group, Leaf, Part, scaled_impedance
from pytwpa.design.nonlinear import Nonlinear
from pytwpa.design.schema import Specification

if TYPE_CHECKING:
    from pytwpa.synthesis.loading import Loading

_BYTES_PER_CELL = 3000  # a rough size of one cell's Python objects, for the memory check
_LOW_FREQUENCY = 1e8  # Hz: under the resonances of a chip, so that a cell is a plain L and C


class Line(ABC):
    element: Nonlinear | None  # for phase matching; the mean, where cells differ
    dc_current: float  # that the circuit must supply
    period: int  # in cells
    cutoff: float  # Hz, at which a cell's series reactance equals the line's impedance
    loading: "Loading | None" = None

    def __init__(self, spec: Specification) -> None:
        assert spec.line is not None
        self.spec, self.table, self.kelvin = spec, spec.line, spec.noise.loss_temperature
        check_memory(_BYTES_PER_CELL * self.table.cells, "This line", "Use fewer cells.")
        self.host = int(spec.element is not None and spec.element.branch == "shunt")
        if self.host and spec.element and spec.element.dc_current:
            raise SynthesisError(
                "element.dc_current flows through series branches only. Bias a shunt element by "
                "flux."
            )
        given = self.table.port_impedance or [50.0]
        self.port_impedances = given[0], given[-1]

    @cached_property
    @abstractmethod
    def cells(self) -> list[Cell]:
        """Every cell, from the input to the output."""

    @cached_property
    @abstractmethod
    def supercell(self) -> list[Cell]:
        """One period, as it is away from the ends."""

    @abstractmethod
    def host_branch(self, factor: float) -> Part:
        """Return the commonest branch that holds the element, made linear and times `factor`."""

    def circuit(self) -> Circuit:
        element = self.spec.element
        is_stated = element and element.law == "exact" and "dc_current" in element.model_fields_set
        has_source = self.dc_current or (is_stated and self.spec.is_built)
        return biased_ladder(
            self.cells, self.port_impedances, self.dc_current if has_source else None
        )

    def measure(self) -> None:
        """Set `cutoff` and `table.impedance` from the components, as the mean cell has them."""
        omega = TWO_PI * _LOW_FREQUENCY
        series, shunt = 0j, 0j
        for cell in self.supercell:
            if cell.series is not None:
                series += _impedance(linearised(cell.series, self.dc_current), omega)
            if cell.shunt is not None:
                shunt += 1 / _impedance(linearised(cell.shunt), omega)
        # A branch of resistors alone has no reactance.
        reactance = (abs(series.imag) or abs(series)) / self.period
        susceptance = (abs(shunt.imag) or abs(shunt)) / self.period
        phase = math.sqrt(reactance * susceptance)  # across one cell
        self.cutoff = _LOW_FREQUENCY * (phase if series.imag < 0 else 1 / phase)
        self.table = self.table.model_copy(update={"impedance": math.sqrt(reactance / susceptance)})


def _impedance(part: Part, omega: float) -> complex:
    """Return the impedance of a linear part."""
    if isinstance(part, Group):
        each = [_impedance(member, omega) for member in part.members]
        return sum(each) if part.in_series else 1 / sum(1 / value for value in each)
    assert isinstance(part, Leaf)
    if part.kind == Kind.CAPACITOR:
        return 1 / (1j * omega * complex(part.values[0], -part.values[1]))
    return part.values[0] * (1 if part.kind == Kind.RESISTOR else 1j * omega)


def with_ends(cells: list[Cell], shape: str | None, *, repeats: bool = True) -> list[Cell]:
    """Return the cells with "tee" or "pi" ends.

    A symmetric line ends in half of the branch that it would go on with: that from its other end
    if it `repeats`, and else the nearest.
    """

    def scaled(part: Part | None, factor: float) -> Part | None:
        return None if part is None else scaled_impedance(part, factor)

    first, last = cells[0], cells[-1]
    if shape == "tee":
        closing = scaled((first if repeats else last).series, 0.5)
        return [Cell(scaled(first.series, 0.5), first.shunt), *cells[1:], Cell(closing, None)]
    if shape == "pi":
        opening = scaled((last if repeats else first).shunt, 2)
        return [Cell(None, opening), *cells[:-1], Cell(last.series, scaled(last.shunt, 2))]
    return cells
