"""An inductance given as a power series in the phase."""

import math
from collections.abc import Sequence

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import PHI0
from pytwpa.circuit.laws.law import MOST_VALUES, Kernel, Law, Program, Refusal, listed
from pytwpa.circuit.laws.series import reciprocal_series

# The series for 1/L may be this far from the reciprocal of that for L before a warning. By then
# the terms that were cut are as large as the nonlinearity that makes the gain.
_TOLERANCE = 0.1
_LARGEST_SHOWN = 9.99  # a greater error is shown as 999%


def taylor_slope(values: Floats) -> Floats:
    """Return the series of 1/L(φ) from (L0, c1, c2, …), cut after the last coefficient given."""
    series = values.copy()
    series[..., 0] = 1
    result: Floats = reciprocal_series(series) / values[..., :1]
    return result


class Taylor(Law):
    """L(φ) = L0·(1 + c1·φ + c2·φ² + …), whose reciprocal is cut at the same order.

    The parameters are the p_k of I/φ0 = Σ p_k·φ^(k+1).
    """

    name, word, form = "taylor", "poly", "poly L0, c1, c2, ..."
    value_counts = (1, MOST_VALUES)
    kernel = Kernel.POLYNOMIAL
    asymmetric_columns = slice(1, None, 2)

    def check(self, values: Sequence[float]) -> None:
        """Any coefficients will do."""

    def current_series(self, values: Sequence[float], phase: float, order: int) -> Floats:
        current = np.polynomial.Polynomial(taylor_slope(np.array(values, dtype=float))).integ()
        return np.array([current.deriv(p)(phase) / math.factorial(p) for p in range(order + 1)])

    def parameters(self, values: Floats, counts: Ints) -> Floats:
        powers = np.arange(1, values.shape[1] + 1)
        return np.asarray(taylor_slope(values) / powers * (powers <= counts[:, None]))

    def scale(self, parameters: Floats) -> Floats:
        """That of the first term of 1/L to grow as large as the constant one."""
        powers = np.arange(1, parameters.shape[1])
        relative = abs(parameters[:, 1:] / parameters[:, :1] * (powers + 1))
        return np.asarray((relative ** (1 / powers)).max(axis=1))

    def value_sizes(self, values: Floats, reach: Floats) -> Floats:
        """A coefficient may be zero, so its size is set by its effect."""
        sizes = reach[:, None] ** -np.arange(values.shape[1])
        sizes[:, 0] = values[:, 0]
        return np.asarray(sizes)

    def peak_share(self, parameters: Floats, phase: Floats) -> Floats:
        """|I|/I* of the kinetic inductor that has the same φ² coefficient, to first order."""
        return np.asarray(phase * np.sqrt(abs(3 * parameters[:, 2:3] / parameters[:, :1])))

    def overdrive(
        self, values: Floats, parameters: Floats, extremes: Floats
    ) -> tuple[int, str] | None:
        relative_inductance, slope = np.zeros((2, *extremes.shape))
        for k in reversed(range(values.shape[1])):  # Horner's rule
            relative_inductance = relative_inductance * extremes + (values[:, k, None] if k else 1)
            slope = slope * extremes + (k + 1) * parameters[:, k, None]
        error = abs(relative_inductance * values[:, :1] * slope - 1).max(axis=1)
        worst = int(error.argmax())
        if not error[worst] > _TOLERANCE:
            return None
        return worst, (
            f"The Taylor law of {{where}} is outside its range: at "
            f"{abs(extremes[worst]).max():.2f} rad its series for 1/L is off by "
            f"{min(error[worst], _LARGEST_SHOWN):.0%}. Lower the drive, give more coefficients, or "
            "use an exact law."
        )

    def dc_failure(self, where: str) -> str:
        return (
            f"The Taylor law of {where}, is outside its range. Lower the bias, or use an exact law."
        )

    def detail(self, values: Sequence[float]) -> str:
        return listed("c", values[1:])

    def spice_current(self, values: Sequence[float], phase: str) -> str:
        slopes = taylor_slope(np.array(values, dtype=float)).tolist()
        current = "0"
        for power in range(len(slopes), 0, -1):  # Horner's rule
            current = f"{phase}*(({PHI0 * slopes[power - 1] / power!r})+{current})"
        return current

    def refusal(self, program: Program, values: Sequence[float]) -> Refusal | None:
        return None if program == "julia" else super().refusal(program, values)
