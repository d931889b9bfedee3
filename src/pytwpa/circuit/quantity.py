"""Numbers that keep their units through a netlist's arithmetic, so that a wrong one is caught."""

from typing import NamedTuple

from pytwpa.base import units

Powers = tuple[float, ...]  # of the ohm, the second and the ampere
_POWERS: dict[str, Powers] = {
    "ohm": (1, 0, 0),
    "H": (1, 1, 0),
    "F": (-1, 1, 0),
    "s": (0, 1, 0),
    "Hz": (0, -1, 0),
    "A": (0, 0, 1),
    "V": (1, 0, 1),
    "W": (1, 0, 2),
}
_NONE: Powers = (0, 0, 0)
# A number without a unit may stand for an impedance or a flux quantum, as in L/50^2. Factors up to
# this, and down to its inverse, are taken for pure numbers: 2 and 2π are, and 50 is not.
_LARGEST_PURE_FACTOR = 20.0


class Dimensioned(NamedTuple):
    value: complex
    unit: str | None = None  # as written; arithmetic keeps only `powers`
    powers: Powers | None = None  # None if no unit went into it
    factor: float = 1.0  # the size of all that multiplied it and had no unit
    source: str = ""  # the written value that its unit comes from, for messages
    parameter: str = ""  # the one that holds that value

    @property
    def is_sure(self) -> bool:
        """Whether its units are known."""
        is_pure = 1 / _LARGEST_PURE_FACTOR <= self.factor <= _LARGEST_PURE_FACTOR
        return self.powers is not None and is_pure

    @property
    def origin(self) -> str:
        return f"{self.parameter} = {self.source}" if self.parameter else self.source


def written(number: float, unit: str | None, source: str) -> Dimensioned:
    if unit is None:
        return Dimensioned(number)
    return Dimensioned(number, unit, _POWERS.get(unit), source=source)


def _derived(value: complex, powers: Powers, factor: float, origin: Dimensioned) -> Dimensioned:
    powers = tuple(round(power, 6) for power in powers)
    if powers == _NONE:
        return Dimensioned(value)
    return Dimensioned(value, None, powers, factor, origin.source, origin.parameter)


def negate(a: Dimensioned) -> Dimensioned:
    return a._replace(value=0 - a.value)


def add(a: Dimensioned, b: Dimensioned) -> Dimensioned:
    value = a.value + b.value
    if a.is_sure and b.is_sure and a.powers != b.powers:
        # It fits no element, whichever of the two is wrong.
        return Dimensioned(value, "mixed", (9, 9, 9), source=f"{a.origin} and {b.origin}")
    known = a if a.is_sure or b.powers is None else b
    return _derived(value, known.powers or _NONE, known.factor, known)


def multiply(a: Dimensioned, b: Dimensioned, *, divide: bool = False) -> Dimensioned:
    value = a.value / b.value if divide else a.value * b.value
    if a.powers is None and b.powers is None:
        return Dimensioned(value)
    sign = -1 if divide else 1
    powers = [p + sign * q for p, q in zip(a.powers or _NONE, b.powers or _NONE, strict=True)]
    first, second = (x.factor if x.powers else abs(x.value) for x in (a, b))
    factor = first * second**sign if second else 0.0
    return _derived(value, tuple(powers), factor, a if a.powers else b)


def _raised(a: Dimensioned, exponent: float, value: complex) -> Dimensioned:
    if a.powers is None:
        return Dimensioned(value)
    factor = a.factor**exponent if a.factor else 0.0
    return _derived(value, tuple(p * exponent for p in a.powers), factor, a)


def power(a: Dimensioned, b: Dimensioned) -> Dimensioned:
    is_real = not a.value.imag and not b.value.imag
    value = a.value.real**b.value.real if is_real else a.value**b.value
    return _raised(a, b.value.real, value)


def root(a: Dimensioned, degree: int, value: complex) -> Dimensioned:
    return _raised(a, 1 / degree, value)


def mismatch(found: Dimensioned, unit: str) -> str | None:
    """Say what is wrong if a quantity is known not to be in `unit`."""
    if found.unit == "mixed":
        return f"{found.origin} are added, and have different units. Correct one."
    if found.unit is not None:
        # A fraction is a flux too, of so many quanta.
        if found.unit == unit or (found.unit, unit) == ("", "Phi0"):
            return None
        what = f"{found.origin} is {units.describe(found.unit or '%')}"
    elif found.is_sure and found.powers != _POWERS.get(unit):
        named = [units.describe(name) for name, p in _POWERS.items() if p == found.powers]
        what = f"with {found.origin} the value is {named[0] if named else 'in other units'}"
    else:
        return None
    return f"{what}, and {units.describe(unit)} is needed. Correct the unit."
