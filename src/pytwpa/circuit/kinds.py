"""The kinds of element, what each one's values mean, and the register of nonlinear laws."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, SupportsIndex

from pytwpa.base.errors import InputError
from pytwpa.circuit import two_level
from pytwpa.circuit.laws.josephson import (
    HarmonicJunction,
    JosephsonLaw,
    JunctionsInSeries,
    SingleJunction,
    is_count,
)
from pytwpa.circuit.laws.kinetic import Kinetic
from pytwpa.circuit.laws.law import Law
from pytwpa.circuit.laws.taylor import Taylor

GROUND = -1
_SI_RANGE = 1e-60, 1e60  # of an R, L or C. Beyond it, products of a few of them overflow
_QUANTITY = {"ohm": "resistance", "F": "capacitance", "H": "inductance"}

# These tables grow as kinds are added, so read them when they are needed, and keep no copy.
KINDS: list["Kind"] = []
PREFIX: dict["Kind", str] = {}  # of the names of its rows
UNIT: dict["Kind", str] = {}  # of its first value
LAWS: dict["Kind", Law] = {}
LAW_WORDS: dict[str, "Kind"] = {}
JOSEPHSON: list["Kind"] = []


class _Listing(type):
    """Lets the class `Kind` be listed, counted and indexed by name, as an enumeration is."""

    def __iter__(cls) -> Iterator["Kind"]:
        return iter(KINDS)

    def __len__(cls) -> int:
        return len(KINDS)

    def __getitem__(cls, name: str) -> "Kind":
        return {kind.name: kind for kind in KINDS}[name]


class Kind(int, metaclass=_Listing):
    """A kind of element. It is like an IntEnum, but each law that is registered adds a member."""

    name: str

    PORT: ClassVar["Kind"]  # number, impedance, and 1 if its drives enter the second node
    RESISTOR: ClassVar["Kind"]  # R
    CAPACITOR: ClassVar["Kind"]  # C', C'' of C = C' − jC''; two_level.py adds three more
    SOURCE: ClassVar["Kind"]  # a dc current, into the first node and out of the second
    MUTUAL: ClassVar["Kind"]  # the coupling coefficient; its "nodes" are two inductors
    FLUX: ClassVar["Kind"]  # in flux quanta; its first "node" is the element whose phase it adds to
    INDUCTOR: ClassVar["Kind"]  # L
    # The laws that other code builds by name. Their classes say what their values mean.
    JUNCTION: ClassVar["Kind"]
    CHAIN: ClassVar["Kind"]
    HARMONIC: ClassVar["Kind"]
    TAYLOR: ClassVar["Kind"]
    KINETIC: ClassVar["Kind"]

    def __new__(cls, number: SupportsIndex) -> "Kind":
        if not 0 <= int(number) < len(KINDS):
            raise ValueError(f"No kind of element has the number {number}. Register its law.")
        return KINDS[number]

    def __repr__(self) -> str:
        return f"Kind.{self.name}"

    __str__ = int.__repr__


def _add_kind(name: str, prefix: str, unit: str) -> Kind:
    kind = int.__new__(Kind, len(KINDS))
    kind.name = name.upper()
    KINDS.append(kind)
    PREFIX[kind], UNIT[kind] = prefix, unit
    return kind


def register(law: Law) -> Kind:
    """Make a law known to rows, solvers, tables and exports, and return its kind."""
    needed = ("name", "word", "form", "value_counts", "kernel", "asymmetric_columns")
    if missing := [name for name in needed if not hasattr(law, name)]:
        raise TypeError(f"{type(law).__name__} must set {', '.join(missing)}.")
    if law.word in LAW_WORDS or any(kind.name == law.name.upper() for kind in KINDS):
        raise TypeError(f"{type(law).__name__} has the name or the word of another kind.")
    kind = _add_kind(law.name, law.prefix, law.units[0])
    LAWS[kind] = law
    if law.word is not None:
        LAW_WORDS[law.word] = kind
    if isinstance(law, JosephsonLaw):
        JOSEPHSON.append(kind)
    return kind


# The order matters: from INDUCTOR on, a kind superconducts, and after it, a kind is nonlinear.
Kind.PORT = _add_kind("port", "P", "")
Kind.RESISTOR = _add_kind("resistor", "R", "ohm")
Kind.CAPACITOR = _add_kind("capacitor", "C", "F")
Kind.SOURCE = _add_kind("source", "Idc", "A")
Kind.MUTUAL = _add_kind("mutual", "K", "")
Kind.FLUX = _add_kind("flux", "Flux", "Phi0")
Kind.INDUCTOR = _add_kind("inductor", "L", "H")
Kind.JUNCTION = register(SingleJunction())
Kind.CHAIN = register(JunctionsInSeries())
Kind.HARMONIC = register(HarmonicJunction())
Kind.TAYLOR = register(Taylor())
Kind.KINETIC = register(Kinetic())

FIRST_NONLINEAR = Kind.JUNCTION
REFERRING = (Kind.MUTUAL, Kind.FLUX)  # whose "nodes" are other elements


def has_two_levels(kind: Kind, values: Sequence[float]) -> bool:
    """Tell whether an element is a capacitor with loss from two-level systems."""
    return len(values) == two_level.COUNT and kind == Kind.CAPACITOR


def check_values(kind: Kind, values: Sequence[float]) -> None:
    """Refuse values that no passive element has."""
    if not all(map(math.isfinite, values)):
        raise InputError("its values must be finite.")
    law = LAWS.get(kind)
    if law is not None and not law.value_counts[0] <= len(values) <= law.value_counts[1]:
        raise InputError(f"it has {len(values)} values; write {law.form!r}.")
    first = values[0]
    if has_two_levels(kind, values):
        two_level.check(values)
    elif kind == Kind.CAPACITOR and first == 0 == values[1]:
        return
    if UNIT[kind] in _QUANTITY and not _SI_RANGE[0] < first < _SI_RANGE[1]:
        problem = "positive" if first <= 0 else "in SI units"
        raise InputError(f"its {_QUANTITY[UNIT[kind]]} must be {problem}, not {first:g}.")
    if law is not None:
        law.check(values)
    elif kind == Kind.CAPACITOR and values[1] < 0:
        raise InputError("its loss is negative, which is gain. Write C/(1+2e-4im), with a plus.")
    elif kind == Kind.MUTUAL and abs(first) > 1:
        raise InputError(f"the coupling coefficient must lie between -1 and 1, not at {first:g}.")
    elif kind == Kind.PORT and not is_count(first):
        raise InputError(f"a port's value is its number: 1, 2, ..., not {first:g}.")
