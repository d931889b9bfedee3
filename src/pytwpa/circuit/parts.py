"""Two-terminal networks that combine with `+` (in series) and `|` (in parallel)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from pytwpa.base.errors import InputError
from pytwpa.base.units import show
from pytwpa.circuit.kinds import LAWS, PREFIX, UNIT, Kind, check_values


class Part:
    """One element, or several, between two terminals.

    Build parts with the functions in `pytwpa.elements`. `a + b` puts two in series, and `a | b`
    puts them in parallel.
    """

    def __add__(self, other: "Part") -> "Part":
        return combine([self, other], in_series=True)

    def __or__(self, other: "Part") -> "Part":
        return combine([self, other], in_series=False)


@dataclass(frozen=True, repr=False)
class Leaf(Part):
    kind: Kind
    values: tuple[float, ...]
    flux: float = 0.0  # flux quanta that add to this element's phase
    keeps_flux: bool = False  # a circuit lists the flux even at zero, so that it has a gradient

    def __post_init__(self) -> None:
        try:
            check_values(self.kind, self.values)
        except InputError as error:
            raise InputError(f"{self.kind.name.lower()}: {error}") from None

    def __repr__(self) -> str:
        return f"{PREFIX[self.kind]}({show(self.values[0], UNIT[self.kind])})"


@dataclass(frozen=True, repr=False)
class Group(Part):
    in_series: bool
    members: tuple[Part, ...]

    def __repr__(self) -> str:
        return f"({(' + ' if self.in_series else ' | ').join(map(repr, self.members))})"


def combine(parts: list[Part], *, in_series: bool) -> Part:
    members: list[Part] = []
    for part in parts:
        if not isinstance(part, Part):
            raise InputError(
                f"A part combines only with another part, not a {type(part).__name__}."
            )
        members += (
            part.members if isinstance(part, Group) and part.in_series == in_series else [part]
        )
    return members[0] if len(members) == 1 else Group(in_series, tuple(members))


def in_parallel(part: Part | None) -> tuple[Part, ...]:
    """Return what lies directly across a part's terminals."""
    if isinstance(part, Group) and not part.in_series:
        return part.members
    return () if part is None else (part,)


def in_series(part: Part | None) -> tuple[Part, ...]:
    """Return what carries the whole of a part's current."""
    if isinstance(part, Group) and part.in_series:
        return part.members
    return () if part is None else (part,)


def leaves(part: Part | None) -> Iterator[Leaf]:
    if isinstance(part, Leaf):
        yield part
    elif isinstance(part, Group):
        for member in part.members:
            yield from leaves(member)


def map_leaves(part: Part, change: Callable[[Leaf], Part]) -> Part:
    if isinstance(part, Group):
        return combine(
            [map_leaves(member, change) for member in part.members], in_series=part.in_series
        )
    assert isinstance(part, Leaf)
    return change(part)


def scaled_impedance(part: Part, factor: float) -> Part:
    """Return the part with its impedance multiplied by `factor`, and the same response to phase."""

    def change(leaf: Leaf) -> Leaf:
        first, *rest = leaf.values
        if leaf.kind == Kind.CAPACITOR:
            return replace(leaf, values=(first / factor, rest[0] / factor, *rest[1:]))
        if leaf.kind in LAWS:
            return replace(leaf, values=LAWS[leaf.kind].scaled_impedance(leaf.values, factor))
        return replace(leaf, values=(first * factor, *rest))

    return part if factor == 1 else map_leaves(part, change)


@dataclass(frozen=True)
class Cell:
    """A series branch, then a shunt branch to ground. Either may be left out."""

    series: Part | None = None
    shunt: Part | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(part, Part | None) for part in (self.series, self.shunt)):
            raise InputError("A cell's branches are parts from pytwpa.elements, or None.")
