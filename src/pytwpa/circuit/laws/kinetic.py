"""The kinetic inductance of a superconducting wire."""

import math
from collections.abc import Sequence

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import PHI0
from pytwpa.base.errors import InputError
from pytwpa.base.units import show
from pytwpa.circuit.laws.law import NO_COLUMNS, Kernel, Law, Program, Refusal
from pytwpa.circuit.laws.series import reciprocal_series

_LEAST_CURRENT = 1e-30  # A. Anything smaller is a mistake, and its powers would overflow
_NEWTON_STEPS = 100  # far above the root, each step shrinks u by a fifth; a few are the rule


class Kinetic(Law):
    """L = L0·(1 + I²/I*² + I⁴/I4⁴) (Zmuidzinas, Annu. Rev. Condens. Matter Phys. 3, 169, 2012).

    The values are L0, the scaling current I*, and optionally I4. With u = I/I*, s = φ0/(L0·I*) and
    q = (I*/I4)⁴, the phase obeys s·φ = u + u³/3 + q·u⁵/5. The parameters are (1/L0, s, q).
    """

    name, word, form = "kinetic", "kinetic", "kinetic L0, I*[, I4]"
    value_counts = (2, 3)
    units = ("H", "A", "A")
    kernel = Kernel.KINETIC
    asymmetric_columns = NO_COLUMNS

    def check(self, values: Sequence[float]) -> None:
        if min(values[1:]) <= _LEAST_CURRENT:
            raise InputError("its scaling currents must be positive.")

    def current_series(self, values: Sequence[float], phase: float, order: int) -> Floats:
        """As du/dφ = s/(1 + u² + q·u⁴), each pass integrates one more term (Picard iteration)."""
        inductance, scaling = values[:2]
        s = PHI0 / (inductance * scaling)
        q = (scaling / values[2]) ** 4 if len(values) > 2 else 0.0
        u = 2 * math.sinh(math.asinh(1.5 * s * phase) / 3)  # the cubic's root, exact for q = 0
        for _ in range(_NEWTON_STEPS if q else 0):
            u -= (u + u**3 / 3 + q * u**5 / 5 - s * phase) / (1 + u**2 + q * u**4)
        series = np.array([u])
        for n in range(1, order + 1):
            square = np.convolve(series, series)[:n]
            bracket = square + q * np.convolve(square, square)[:n]
            bracket[0] += 1
            series = np.append(series, s * reciprocal_series(bracket)[-1] / n)
        return np.asarray(series * scaling / PHI0)

    def parameters(self, values: Floats, counts: Ints) -> Floats:
        inductance, scaling, quartic = values[:, :3].T
        ratio = np.divide(scaling, quartic, out=np.zeros_like(scaling), where=quartic > 0)
        return np.column_stack([1 / inductance, PHI0 / (inductance * scaling), ratio**4])

    def scale(self, parameters: Floats) -> Floats:
        return parameters[:, 1]

    def value_sizes(self, values: Floats, reach: Floats) -> Floats:
        return values

    def peak_share(self, parameters: Floats, phase: Floats) -> Floats:
        """|I|/I*, without the quartic term."""
        return np.asarray(2 * np.sinh(np.arcsinh(1.5 * parameters[:, 1:2] * phase) / 3))

    def overdrive(
        self, values: Floats, parameters: Floats, extremes: Floats
    ) -> tuple[int, str] | None:
        _, s, q = parameters[:, :3].T
        excess = abs(extremes).max(axis=1) * s / (4 / 3 + q / 5)  # over the phase at u = 1
        worst = int(excess.argmax())
        if not excess[worst] > 1:
            return None
        return worst, (
            f"The current in {{where}} passes its scaling current of {values[worst, 1] * 1e6:.4g} "
            "uA, which is above a real wire's critical current. Lower the drive."
        )

    def detail(self, values: Sequence[float]) -> str:
        named = zip(("I*", "I4"), values[1:], strict=False)
        return ", ".join(f"{name} = {show(value, 'A', 6)}" for name, value in named)

    def spice_current(self, values: Sequence[float], phase: str) -> str:
        inductance, scaling = values[:2]
        return f"{2 * scaling!r}*sinh(asinh({1.5 * PHI0 / (inductance * scaling)!r}*{phase})/3)"

    def refusal(self, program: Program, values: Sequence[float]) -> Refusal | None:
        if program == "julia":
            return Refusal("an exact kinetic inductor", 'Use law = "taylor".')
        if program == "ngspice" and len(values) > 2:  # a quintic has no root in closed form
            return Refusal("a kinetic inductor with a quartic term", 'Use law = "taylor".')
        return super().refusal(program, values)
