"""The kinds of element, and what each one's values mean."""

import math
from collections.abc import Sequence
from enum import IntEnum

from pytwpa.base.errors import InputError

GROUND = -1
MOST_VALUES = 32


class Kind(IntEnum):
    PORT = 0  # number, impedance, and 1 if its drives enter the second node
    RESISTOR = 1  # R
    CAPACITOR = 2  # C', C'' of C = C' − jC''
    SOURCE = 3  # a dc current, into the first node and out of the second
    MUTUAL = 4  # k; its "nodes" are two inductors
    FLUX = 5  # in flux quanta; its first "node" is the element whose phase it adds to
    INDUCTOR = 6  # L
    JUNCTION = 7  # φ0/Ic
    CHAIN = 8  # φ0/Ic of each junction, their number
    HARMONIC = 9  # φ0/Ic, a1, a2, … of I = Ic·Σ a_n·sin nφ
    TAYLOR = 10  # L0, c1, c2, …
    KINETIC = 11  # L0, I*, and optionally I4 of L = L0(1 + I²/I*² + I⁴/I4⁴)


FIRST_NONLINEAR = Kind.JUNCTION
JOSEPHSON = (Kind.JUNCTION, Kind.CHAIN, Kind.HARMONIC)
REFERRING = (Kind.MUTUAL, Kind.FLUX)

LAW_WORDS = {
    "poly": Kind.TAYLOR,
    "kinetic": Kind.KINETIC,
    "chain": Kind.CHAIN,
    "cpr": Kind.HARMONIC,
}
PREFIX = {
    Kind.PORT: "P",
    Kind.RESISTOR: "R",
    Kind.CAPACITOR: "C",
    Kind.SOURCE: "Idc",
    Kind.MUTUAL: "K",
    Kind.FLUX: "Flux",
    Kind.INDUCTOR: "L",
    Kind.JUNCTION: "Lj",
} | dict.fromkeys(LAW_WORDS.values(), "NL")
UNIT = {Kind.RESISTOR: "ohm", Kind.CAPACITOR: "F", Kind.SOURCE: "A", Kind.FLUX: "Phi0"}
UNIT |= {Kind.PORT: "", Kind.MUTUAL: ""} | {kind: "H" for kind in Kind if kind >= Kind.INDUCTOR}

_FORMS = {
    Kind.TAYLOR: (1, MOST_VALUES, "poly L0, c1, c2, ..."),
    Kind.KINETIC: (2, 3, "kinetic L0, I*[, I4]"),
    Kind.CHAIN: (2, 2, "chain Lj, count"),
    Kind.HARMONIC: (2, MOST_VALUES, "cpr Lj, a1, a2, ..."),
}
_QUANTITY = {"ohm": "resistance", "F": "capacitance", "H": "inductance"}


def check_values(kind: Kind, values: Sequence[float]) -> None:
    """Refuse values that no passive element has."""
    if not all(map(math.isfinite, values)):
        raise InputError("its values must be finite.")
    if kind in _FORMS and not _FORMS[kind][0] <= len(values) <= _FORMS[kind][1]:
        raise InputError(f"it has {len(values)} values; write {_FORMS[kind][2]!r}.")
    first = values[0]
    if kind == Kind.CAPACITOR and first == 0 == values[1]:
        return
    if UNIT[kind] in _QUANTITY and not 1e-60 < first < 1e60:
        problem = "positive" if first <= 0 else "in SI units"
        raise InputError(f"its {_QUANTITY[UNIT[kind]]} must be {problem}, not {first:g}.")
    if kind == Kind.CAPACITOR and values[1] < 0:
        raise InputError("its loss is negative, which is gain. Write C/(1+2e-4im), with a plus.")
    if kind == Kind.MUTUAL and abs(first) > 1:
        raise InputError(f"the coupling coefficient must lie between -1 and 1, not at {first:g}.")
    if kind == Kind.KINETIC and min(values[1:]) <= 1e-30:
        raise InputError("its scaling currents must be positive.")
    if kind == Kind.CHAIN and not _is_count(values[1]):
        raise InputError(f"the number of junctions must be a whole number, not {values[1]:g}.")
    if kind == Kind.PORT and not _is_count(first):
        raise InputError(f"a port's value is its number: 1, 2, ..., not {first:g}.")
    if kind == Kind.HARMONIC and sum(n * a for n, a in enumerate(values[1:], 1)) <= 0:
        raise InputError(
            "its current must rise with phase at zero: the sum of n*a_n is not positive."
        )


def _is_count(value: float) -> bool:
    return 1 <= value < 2**31 and value == int(value)
