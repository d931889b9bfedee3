"""Josephson junctions. The first value is Lj = φ0/Ic, where Ic is the critical current."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import PHI0
from pytwpa.base.errors import InputError
from pytwpa.circuit.laws.law import (
    MOST_VALUES,
    NO_COLUMNS,
    Kernel,
    Law,
    Program,
    Refusal,
    listed,
)


def is_count(value: float) -> bool:
    return 1 <= value < 2**31 and value == int(value)


class JosephsonLaw(Law):
    """A law that is periodic in phase, and so has a critical current and more than one well."""

    principal_unit = "A"

    def principal_value(self, inductance: Floats) -> Floats:
        return PHI0 / inductance

    @abstractmethod
    def steepest_slope(self, parameters: Floats) -> Floats:
        """Return a bound on each element's |1/L| over all phases."""

    def overdrive(self, values: Floats, parameters: Floats, extremes: Floats) -> None:
        """The law holds at any phase. Whether a junction slips depends on the whole circuit."""
        return


class SineLaw(JosephsonLaw):
    """I = Ic·Σ a_k·sin(kφ/n), for n like junctions in series whose harmonics k have weights a_k.

    The parameters are (n, a_1/Lj, a_2/Lj, …).
    """

    kernel = Kernel.SINE
    asymmetric_columns = NO_COLUMNS

    @abstractmethod
    def harmonics(self, values: Floats) -> Floats:
        """Return the weights a_k along the last axis, for one element's values or for many."""

    def sine_terms(self, values: Sequence[float]) -> tuple[float, list[float]]:
        """Return one element's n and its amplitudes a_k/Lj."""
        row = np.array(values, dtype=float)
        return float(self.in_series(row)), (self.harmonics(row) / row[0]).tolist()

    def current_series(self, values: Sequence[float], phase: float, order: int) -> Floats:
        count, amplitudes = self.sine_terms(values)
        powers = np.arange(order + 1)
        derivatives = np.zeros(order + 1)
        for k, amplitude in enumerate(amplitudes, 1):
            angle = k * phase / count + powers * np.pi / 2  # each derivative is a quarter turn
            derivatives += amplitude * (k / count) ** powers * np.sin(angle)
        factorials = np.array([float(math.factorial(power)) for power in powers])
        return np.asarray(derivatives / factorials)

    def parameters(self, values: Floats, counts: Ints) -> Floats:
        count = np.broadcast_to(self.in_series(values), len(values))
        return np.column_stack([count, self.harmonics(values) / values[:, :1]])

    def scale(self, parameters: Floats) -> Floats:
        return np.asarray(1 / parameters[:, 0])

    def steepest_slope(self, parameters: Floats) -> Floats:
        orders = np.arange(1, parameters.shape[1])
        return np.asarray(abs(parameters[:, 1:]) @ orders / parameters[:, 0])

    def value_sizes(self, values: Floats, reach: Floats) -> Floats:
        """A weight may be zero, so it is measured against 1."""
        sizes = np.ones_like(values)
        sizes[:, 0] = values[:, 0]
        return sizes

    def peak_share(self, parameters: Floats, phase: Floats) -> Floats:
        """|I|/Ic, continued past π/2 as a straight line so that an optimiser is led back."""
        own = phase / parameters[:, :1]
        return np.asarray(np.sin(np.minimum(own, np.pi / 2)) + np.maximum(own - np.pi / 2, 0))

    def spice_current(self, values: Sequence[float], phase: str) -> str:
        count, amplitudes = self.sine_terms(values)
        return "+".join(
            f"({PHI0 * amplitude!r})*sin({k / count!r}*{phase})"
            for k, amplitude in enumerate(amplitudes, 1)
        )

    def josim_harmonics(self, values: Sequence[float]) -> list[float]:
        """Return the weights for JoSIM's `cpr`, or none for its default, a pure sine."""
        return [float(a) for a in self.harmonics(np.array(values, dtype=float))]

    def refusal(self, program: Program, values: Sequence[float]) -> Refusal | None:
        if program == "julia":
            return Refusal("a junction with harmonics", 'Use law = "taylor".')
        if program == "josim" and self.sine_terms(values)[0] == 1:
            return None
        return super().refusal(program, values)


class SingleJunction(SineLaw):
    """I = Ic·sin φ (Josephson, Phys. Lett. 1, 251, 1962)."""

    name, prefix, form = "junction", "Lj", "Lj"
    word: ClassVar[str | None] = None
    value_counts = (1, 1)

    def check(self, values: Sequence[float]) -> None:
        """Any positive inductance will do."""

    def harmonics(self, values: Floats) -> Floats:
        return np.ones_like(values[..., :1])

    def detail(self, values: Sequence[float]) -> str:
        return ""

    def josim_harmonics(self, values: Sequence[float]) -> list[float]:
        return []

    def refusal(self, program: Program, values: Sequence[float]) -> Refusal | None:
        return None


class JunctionsInSeries(SingleJunction):
    """I = Ic·sin(φ/n). The values are each junction's Lj, and their number n.

    For programs that know only single junctions, the writers unroll it into those.
    """

    name, prefix, form = "chain", "NL", "chain Lj, count"
    word = "chain"
    value_counts = (2, 2)

    def check(self, values: Sequence[float]) -> None:
        if not is_count(values[1]):
            raise InputError(f"the number of junctions must be a whole number, not {values[1]:g}.")

    def in_series(self, values: Floats) -> Floats:
        return values[..., 1]

    def value_sizes(self, values: Floats, reach: Floats) -> Floats:
        """The number of junctions is whole, and has no derivative."""
        sizes = np.zeros_like(values)
        sizes[:, 0] = values[:, 0]
        return sizes

    def detail(self, values: Sequence[float]) -> str:
        return f"{values[1]:g} in series"


class HarmonicJunction(SineLaw):
    """I = Ic·Σ a_k·sin kφ (Golubov et al., Rev. Mod. Phys. 76, 411, 2004)."""

    name, word, form = "harmonic", "cpr", "cpr Lj, a1, a2, ..."
    value_counts = (2, MOST_VALUES)

    def check(self, values: Sequence[float]) -> None:
        if sum(k * a for k, a in enumerate(values[1:], 1)) <= 0:
            raise InputError(
                "its current must rise with phase at zero: the sum of n*a_n is not positive."
            )

    def harmonics(self, values: Floats) -> Floats:
        return values[..., 1:]

    def detail(self, values: Sequence[float]) -> str:
        return listed("a", values[1:])
