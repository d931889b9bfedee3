"""Lines built from cells."""

from collections import Counter
from collections.abc import Iterable, Sized

from pytwpa.base import checks
from pytwpa.base.errors import InputError
from pytwpa.base.limits import check_limit
from pytwpa.circuit.bias import conducts_dc
from pytwpa.circuit.builder import Builder, Entry
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.kinds import PREFIX, Kind
from pytwpa.circuit.parts import Cell, Group, Leaf, Part

_IN, _OUT, _GROUND = "<in>", "<out>", "0"


def ladder(
    cells: Iterable[Cell],
    *,
    impedance: float | tuple[float, float] = 50.0,
    dc_current: float = 0.0,
) -> Circuit:
    """Chain cells between port 1 and port 2.

    `impedance` is that of both ports, or a pair. `dc_current` flows through the series branches
    from port 1 to port 2, as from ideal bias tees. Element k of a kind in cell n is named like
    "C2_n", with k left out for the first.
    """
    return biased_ladder(cells, impedance, checks.real(dc_current, "dc_current") or None)


def biased_ladder(
    cells: Iterable[Cell], impedance: float | tuple[float, float], dc_current: float | None
) -> Circuit:
    """Do the work of `ladder`. A current of zero keeps its source, so that it has a gradient."""
    check_limit("cells", len(cells) if isinstance(cells, Sized) else 0)
    listed = list(cells) if isinstance(cells, Iterable) else []
    if not listed or not all(isinstance(cell, Cell) for cell in listed):
        raise InputError("A ladder needs a list of at least one Cell.")
    pair = (
        impedance
        if isinstance(impedance, tuple | list) and len(impedance) == 2
        else (impedance, impedance)
    )
    first, last = (checks.positive(value, "impedance") for value in pair)
    builder = Builder()
    builder.add("P1", Kind.PORT, "in", "0", (1, first))
    templates: dict[int, list[Entry]] = {}
    node = "in"
    for number, cell in enumerate(listed, 1):
        if id(cell) not in templates:
            templates[id(cell)] = cell_entries(cell)
        ends = {_IN: node, _OUT: str(number) if cell.series is not None else node, _GROUND: "0"}
        suffix = f"_{number}"
        builder.entries += [
            (name + suffix, kind, ends.get(a) or a + suffix, ends.get(b) or b + suffix, values)
            for name, kind, a, b, values in templates[id(cell)]
        ]
        node = ends[_OUT]
    if node == "in":
        raise InputError("A ladder needs at least one series branch between its ports.")
    builder.add("P2", Kind.PORT, node, "0", (2, last))
    if dc_current is not None:
        distinct = {id(cell): cell for cell in listed}.values()
        blocking = [cell for cell in distinct if not _passes_dc(cell)]
        if blocking and dc_current:
            raise InputError(
                f"dc_current cannot pass {blocking[0]!r}: it needs inductive series branches and "
                "no inductive shunts. Bias the loops by flux instead."
            )
        if not blocking:
            builder.add("Idc", Kind.SOURCE, "in", node, (dc_current,))
    return Circuit(builder.finish())


def _passes_dc(cell: Cell) -> bool:
    return not conducts_dc(cell.shunt) and (cell.series is None or conducts_dc(cell.series))


def cell_entries(cell: Cell) -> list[Entry]:
    entries: list[Entry] = []
    used: Counter[str] = Counter()

    def fresh(prefix: str) -> str:
        used[prefix] += 1
        return prefix + (str(used[prefix]) if used[prefix] > 1 else "")

    def place(part: Part | None, a: str, b: str) -> None:
        if isinstance(part, Leaf):
            name = fresh(PREFIX[part.kind])
            entries.append((name, part.kind, a, b, part.values))
            if part.flux or part.keeps_flux:
                entries.append((fresh("Flux"), Kind.FLUX, name, _GROUND, (part.flux,)))
        elif isinstance(part, Group) and part.in_series:
            nodes = [a, *(fresh("x") for _ in part.members[1:]), b]
            for member, start, end in zip(part.members, nodes, nodes[1:], strict=False):
                place(member, start, end)
        elif isinstance(part, Group):
            for member in part.members:
                place(member, a, b)

    place(cell.series, _IN, _OUT)
    place(cell.shunt, _OUT, _GROUND)
    return entries
