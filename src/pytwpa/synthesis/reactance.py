"""Frequency transformations s → λ(s), and their Foster forms (Malnou, appendix E).

s = jω is the frequency in units of the cutoff, and λ a reactance function. The forms are its
partial fractions (R. M. Foster, Bell Syst. Tech. J. 3, 259 (1924)).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pytwpa.base import checks
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError, SynthesisError
from pytwpa.base.units import show
from pytwpa.circuit.parts import Part, combine
from pytwpa.elements import capacitor, inductor

_COINCIDENT = 1e-12  # a pole and a zero this close, as a share of their frequency, are one, rounded


@dataclass(frozen=True)
class Reactance:
    """λ(s) = s^(±1)·Π(s² + zero²)/Π(s² + pole²), with frequencies in units of the cutoff."""

    zeros: tuple[float, ...] = ()
    poles: tuple[float, ...] = ()
    pole_at_dc: bool = False

    @classmethod
    def of(cls, zeros: Sequence[float], poles: Sequence[float], cutoff: float) -> "Reactance":
        """dc is the opposite of the lowest frequency given. A pole at 0 Hz alone is a high-pass."""
        marks = sorted(
            (checks.not_negative(f, f"a {kind}"), kind)
            for kind, given in (("zero", zeros), ("pole", poles))
            for f in given
        )
        for (low, first), (high, second) in zip(marks, marks[1:], strict=False):
            if first == second or high <= low * (1 + _COINCIDENT):
                other = "pole" if first == "zero" else "zero"
                insertion = f"Put a {other} between them, or drop one."
                raise SynthesisError(
                    f"Poles and zeros must alternate, and the {first} at {show(low, 'Hz', 7)} and "
                    f"the {second} at {show(high, 'Hz', 7)} do not. "
                    + (insertion if first == second else "Move them apart.")
                )
        # dc is a pole if the lowest mark is a zero above it, or is itself a pole at 0 Hz.
        pole_at_dc = bool(marks) and (marks[0][1] == "zero") == (marks[0][0] > 0)
        finite = [
            tuple(f / cutoff for f, kind in marks if kind == wanted and f > 0)
            for wanted in ("zero", "pole")
        ]
        return cls(finite[0], finite[1], pole_at_dc)

    def inverse(self) -> "Reactance":
        return Reactance(self.poles, self.zeros, not self.pole_at_dc)

    def residues(self) -> tuple[float, float, list[tuple[float, float]]]:
        """Return k0, k∞ and each (2k, pole) of λ = k0/s + k∞·s + Σ 2k·s/(s² + pole²)."""

        def ratio(square: float, without: float | None = None) -> float:
            poles = math.prod(p**2 + square for p in self.poles if p != without)
            return math.prod(z**2 + square for z in self.zeros) / poles

        degree = 2 * (len(self.zeros) - len(self.poles)) + (-1 if self.pole_at_dc else 1)
        resonances = [
            (ratio(-(p**2), p) / (-(p**2) if self.pole_at_dc else 1), p) for p in self.poles
        ]
        return ratio(0) if self.pole_at_dc else 0.0, float(degree == 1), resonances


def realise(reactance: Reactance, ohms: float, cutoff: float, form: int) -> Part:
    """Return the network of impedance ohms·λ, in series (form 1) or in parallel (form 2)."""
    omega = TWO_PI * cutoff
    in_series = form == 1
    # In form 2 the same expansion is made of the admittance, so L and C trade places.
    rising, falling = (inductor, capacitor) if in_series else (capacitor, inductor)
    level = ohms if in_series else 1 / ohms
    at_dc, at_infinity, resonances = (reactance if in_series else reactance.inverse()).residues()
    parts = [rising(level * at_infinity / omega)] if at_infinity else []
    parts += [falling(1 / (level * at_dc * omega))] if at_dc else []
    for residue, pole in resonances:
        pair = [rising(level * residue / (omega * pole**2)), falling(1 / (level * residue * omega))]
        parts.append(combine(pair, in_series=not in_series))
    return combine(parts, in_series=in_series)


def transformed(
    g: float, reactance: Reactance, impedance: float, cutoff: float, form: int, *, in_series: bool
) -> Part:
    """Return what a prototype's series inductor, or its shunt capacitor, becomes."""
    if in_series:
        return realise(reactance, g * impedance, cutoff, form)
    return realise(reactance.inverse(), impedance / g, cutoff, form)


def foster(
    g: float,
    cutoff: float,
    *,
    zeros: Sequence[float] = (),
    poles: Sequence[float] = (),
    branch: str = "series",
    form: int = 1,
    impedance: float = 50.0,
) -> Part:
    """Transform a prototype's series inductor or shunt capacitor `g`. Frequencies are in Hz.

    The line passes perfectly at a zero, and blocks at a pole.
    """
    checks.one_of(branch, "branch", ("series", "shunt"))
    checks.one_of(form, "form", (1, 2))
    if not all(
        isinstance(given, Sequence) or hasattr(given, "__array__") for given in (zeros, poles)
    ):
        raise InputError("zeros and poles are lists of frequencies.")
    reactance = Reactance.of(zeros, poles, checks.positive(cutoff, "cutoff"))
    return transformed(
        checks.positive(g, "g"),
        reactance,
        checks.positive(impedance, "impedance"),
        cutoff,
        form,
        in_series=branch == "series",
    )
