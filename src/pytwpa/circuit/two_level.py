"""Loss from the two-level systems in a capacitor's dielectric, as a circuit holds it.

Beside any constant loss, a tone of frequency f and peak voltage V across the capacitor sees

    tan δ = tan δ0 · tanh(hf/2kT) / √(1 + (V/Vc)²).

This is the standard tunnelling model; see O'Connell et al., Appl. Phys. Lett. 92, 112903 (2008),
and Pappas et al., IEEE Trans. Appl. Supercond. 21, 871 (2011). Such a capacitor has five values:
C' and C'' as any other, then tan δ0, Vc and T.
"""

from collections.abc import Sequence

from pytwpa.base.errors import InputError
from pytwpa.base.units import show

TANGENT, VOLTAGE, TEMPERATURE = 2, 3, 4  # places among the capacitor's values
COUNT = 5  # of its values
WORD = "tls"  # that starts its row's value
FORM = "tls C, loss tangent, critical voltage[, temperature]"
_LEAST_VOLTAGE = 1e-12  # V; under any dielectric's, and (V/Vc)² stays far from overflow


class UnstatedTemperature(float):
    """A loss temperature that nobody gave: 0 K, or else that of a circuit's two-level systems."""


UNSTATED = UnstatedTemperature(0.0)


def check(values: Sequence[float]) -> None:
    """Refuse a capacitor's five values if no dielectric has them."""
    tangent, voltage, temperature = values[TANGENT:]
    if not 0 <= tangent <= 1:
        raise InputError(
            f"its two-level systems' loss tangent must lie between 0 and 1, not at {tangent:g}."
        )
    if voltage < _LEAST_VOLTAGE:
        raise InputError(f"its critical voltage must be at least 1 pV, not {voltage:g} V.")
    if temperature < 0:
        raise InputError(f"its temperature must not be negative, and is {temperature:g} K.")


def describe(values: Sequence[float]) -> str:
    """Describe a capacitor's two-level systems, for the table of components."""
    tangent, voltage, temperature = values[TANGENT:]
    return (
        f"two-level loss tangent {tangent:.3g}, critical voltage {show(voltage, 'V')}, "
        f"at {show(temperature, 'K')}"
    )
