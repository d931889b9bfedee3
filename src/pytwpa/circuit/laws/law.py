"""What the rest of the package may ask of a nonlinear law.

A law gives an element's current I against its phase φ, which is its flux over φ0 = ħ/2e. Currents
are divided by φ0, so that their slope against phase is 1/inductance.

An element's "values" are the numbers in its row. The first is always an inductance. Its
"parameters" are what the compiled kernel takes. As `Floats`, both are [element, column], padded
with zeros; as a `Sequence`, they belong to one element.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import ClassVar, Literal, NamedTuple

from pytwpa.base.arrays import Floats, Ints

MOST_VALUES = 32  # in a row. Every row is padded to the longest, so this bounds the memory
NO_COLUMNS = slice(0)

Program = Literal["ngspice", "josim", "julia"]


class Kernel(IntEnum):
    """The codes of the laws that exist in src/cpp/kernels/laws.hpp."""

    SINE = 0
    POLYNOMIAL = 1
    KINETIC = 2


class Refusal(NamedTuple):
    """Why another program cannot take an element."""

    what: str  # the element is "a kinetic inductor", say
    remedy: str


class Law(ABC):
    """All that Python knows of one law. What has no safe default is abstract, or left unset."""

    name: ClassVar[str]  # in tables, messages and exported files
    prefix: ClassVar[str] = "NL"  # of the names of its rows
    word: ClassVar[str | None]  # that starts its row's value; None if that is a bare number
    form: ClassVar[str]  # how to write that value, for error messages
    value_counts: ClassVar[tuple[int, int]]  # the fewest and the most
    units: ClassVar[tuple[str, ...]] = ("H",)  # of the first values; the rest are plain numbers
    kernel: ClassVar[int]  # its code in src/cpp/kernels/laws.hpp
    # The values that change sign when the element is turned round. While they are all zero the
    # law is odd, I(−φ) = −I(φ), and a pump alone makes only odd harmonics.
    asymmetric_columns: ClassVar[slice]
    principal_unit: ClassVar[str] = "H"  # of `principal_value`

    # One element, in rows and in synthesis.

    @abstractmethod
    def check(self, values: Sequence[float]) -> None:
        """Raise InputError for impossible values. Their count and the first are checked already."""

    @abstractmethod
    def current_series(self, values: Sequence[float], phase: float, order: int) -> Floats:
        """Return the coefficients of I(phase + δ)/φ0 in powers of δ, up to δ**order."""

    def scaled_impedance(self, values: Sequence[float], factor: float) -> tuple[float, ...]:
        """Return the values of an element that carries 1/factor of the current at every phase."""
        by_unit = {"H": lambda x: x * factor, "A": lambda x: x / factor, "": lambda x: x}
        with_units = [by_unit[unit](x) for unit, x in zip(self.units, values, strict=False)]
        return (*with_units, *values[len(with_units) :])

    # Many elements at once, in the solvers.

    @abstractmethod
    def parameters(self, values: Floats, counts: Ints) -> Floats:
        """Return the kernel's parameters. `counts` says how many values each element has."""

    @abstractmethod
    def scale(self, parameters: Floats) -> Floats:
        """Return the reciprocal of the phase at which each element becomes strongly nonlinear."""

    @abstractmethod
    def value_sizes(self, values: Floats, reach: Floats) -> Floats:
        """Return, for each value, a change that would alter the current by about its own size.

        The adjoint steps by a small share of this; 0 marks a value that has no derivative. `reach`
        is about the largest phase that each element sees.
        """

    @abstractmethod
    def peak_share(self, parameters: Floats, phase: Floats) -> Floats:
        """Return |I| as a share of the most that the element can bear, at |φ| [element, sample]."""

    @abstractmethod
    def overdrive(
        self, values: Floats, parameters: Floats, extremes: Floats
    ) -> tuple[int, str] | None:
        """Return the element that is furthest outside the law's range, if any is, and a warning.

        `extremes` holds each element's least and greatest phase. "{where}" in the warning stands
        for the element's name and place.
        """

    def dc_failure(self, where: str) -> str:
        """Explain why the dc state was lost at this element."""
        return f"The {self.name} law of {where}, is outside its range. Lower the bias."

    def in_series(self, values: Floats) -> Floats | float:
        """Return how many times the first value the whole element's inductance is."""
        return 1.0

    # Tables, drawings and other programs.

    def principal_value(self, inductance: Floats) -> Floats:
        """Turn first values into what a foundry would state."""
        return inductance

    @abstractmethod
    def detail(self, values: Sequence[float]) -> str:
        """Describe the values after the first, for the table of components."""

    @abstractmethod
    def spice_current(self, values: Sequence[float], phase: str) -> str:
        """Return the current in amperes as a SPICE expression, given one for the phase."""

    def refusal(self, program: Program, values: Sequence[float]) -> Refusal | None:
        """Say why a program cannot take this element. Only ngspice takes any formula."""
        if program == "ngspice":
            return None
        return Refusal(f"a {self.name} inductor", "Export for ngspice instead.")


def listed(symbol: str, values: Sequence[float]) -> str:
    """Write coefficients as a detail, such as "c = 0.1, 0.2"."""
    return f"{symbol} = {', '.join(f'{x:.7g}' for x in values)}" if values else ""
