"""Checks that a line's tables agree on what kind of line it is, and leave nothing out."""

from collections.abc import Iterable, Iterator, Sequence

from pytwpa.base.errors import InputError
from pytwpa.design.schema import SYNTHESIS_KEYS, SYNTHESIS_TABLES, Element, LineTable, Specification
from pytwpa.design.schema_built import CellKeys, ElementNumbers, PatternEntry

_OF_A_STRETCH = ("length", "impedance", "velocity")
_DISTRIBUTED_KEYS = {
    "pattern": (*_OF_A_STRETCH, "scaling_current", "quartic_current"),
    "modulation": (*_OF_A_STRETCH, "scaling_current", "phase"),
    "element": ("kind", "scaling_current", "quartic_current", "dc_current", "law", "order"),
}


def check_line(spec: Specification) -> None:
    if spec.line is None:
        return
    if spec.is_distributed:
        _check_distributed(spec, spec.line)
    elif not spec.line.cells:
        raise InputError("line.cells is missing. Add it.")
    elif spec.is_built:
        _check_built(spec, spec.line)
    elif spec.element is not None:
        spec.element.check_complete("element", {})


def refuse_overridden(spec: Specification, changed: Iterable[str]) -> None:
    """Refuse a change of [line] or [element] that [[pattern]] keeps from every cell."""
    if all(entry.end for entry in spec.pattern):
        return
    for key in changed:
        table, _, name = str(key).partition(".")
        name = name.partition(".")[0]
        if table not in ("line", "element") or name in ("cells", "length"):
            continue
        if table == "line" and name == "impedance":  # it also sets the ports
            continue
        entries = [entry for entry in spec.pattern if entry.element or table == "line"]
        if entries and all(name in entry.model_fields_set for entry in entries):
            remedy = ", or give them a flux_scale in place of a flux" * (name == "flux")
            raise InputError(
                f"{key} reaches no cell, since every entry of [[pattern]] has its own {name}. "
                f"Change theirs, as in pattern.0.{name}{remedy}."
            )


def _keys_given(spec: Specification) -> Iterator[tuple[str, str]]:
    """Yield each key of [[pattern]] and [[modulation]], after the entry that holds it."""
    for name in ("pattern", "modulation"):
        for rank, entry in enumerate(getattr(spec, name)):
            yield from ((f"{name}.{rank}", key) for key in sorted(entry.model_fields_set))


def _refuse_synthesis(spec: Specification, line: LineTable, keys: Sequence[str]) -> None:
    asked = [f"line.{key}" for key in keys if key in line.model_fields_set]
    asked += [f"[{name}]" for name in SYNTHESIS_TABLES if name in spec.model_fields_set]
    if asked:
        raise InputError(
            f"{asked[0]} asks for a synthesised line, and the file also states components, as for "
            "a chip as built. Keep one: line.ground_capacitance takes the place of line.impedance, "
            "and line.port_impedance sets the ports. `pytwpa export FILE --out chip.toml` turns a "
            "synthesised line into components."
        )


def _check_distributed(spec: Specification, line: LineTable) -> None:
    if line.length is None:
        raise InputError("line.length is missing. A line with a velocity needs it.")
    _refuse_synthesis(spec, line, [key for key in SYNTHESIS_KEYS if key != "impedance"])
    if lumped := line.model_fields_set & {"cell", *CellKeys.model_fields}:
        raise InputError(
            f"line.{min(lumped)} is for a line of cells, and line.length for a distributed one, "
            "whose impedance and velocity set its components. Keep one."
        )
    given = list(_keys_given(spec))
    if spec.element is not None:
        if spec.element.kind != "kinetic":
            raise InputError(
                f'element.kind: a distributed line is "kinetic". For "{spec.element.kind}", give '
                "line.cells and line.ground_capacitance in place of the length and the velocity."
            )
        given += [("element", key) for key in sorted(spec.element.model_fields_set)]
    for where, key in given:
        if key not in (allowed := _DISTRIBUTED_KEYS[where.partition(".")[0]]):
            raise InputError(
                f"{where}: {key} does not apply to a distributed line, whose impedance and "
                f"velocity set its components. The keys here are {', '.join(allowed)}."
            )
        if key.endswith("_current") and spec.element is None:
            raise InputError(f"{where}: {key} needs an [element], and there is none here.")
    for rank, entry in enumerate(spec.pattern or [PatternEntry(length=line.length)]):
        found = {"length": entry.length, "velocity": entry.velocity or line.velocity}
        if spec.element is not None:
            found["scaling_current"] = entry.scaling_current or spec.element.scaling_current
        for key in (key for key, value in found.items() if value is None):
            home = "element" if key == "scaling_current" else "line"
            where = f"pattern.{rank}" if spec.pattern else home
            raise InputError(f"{where}.{key} is missing. Add it.")


def _check_built(spec: Specification, line: LineTable) -> None:
    _refuse_synthesis(spec, line, SYNTHESIS_KEYS)
    for where, key in _keys_given(spec):
        if key in _OF_A_STRETCH:
            raise InputError(
                f"{where}: {key} is for a distributed line, which has line.length and "
                "line.velocity. A line of cells takes their components, and a period in cells."
            )
    # Cells that no entry covers take [line] and [element] as they are.
    entries = {f"pattern.{rank}": entry for rank, entry in enumerate(spec.pattern)}
    if all(entry.end for entry in spec.pattern):
        entries[""] = PatternEntry()
    stated = set()
    for where, entry in entries.items():
        numbers = entry.given(ElementNumbers)
        cell = line.model_copy(update=entry.given(CellKeys))
        _check_cell(cell, where or "line", spec.element if entry.element else None)
        if spec.element is not None and entry.element:
            spec.element.check_complete(where or "element", numbers)
            element = spec.element.with_numbers(numbers)
            if entry.flux_scale != 1 and not isinstance(element.flux, float):
                raise InputError(f"{where}: flux_scale needs a number in element.flux. Give one.")
            stated |= {key for key, value in element if value}
        elif numbers:
            raise InputError(
                f"{where}: {min(numbers)} is for an [element], and there is none here."
            )
        stated |= {key for key, value in cell if value}
    for modulation in spec.modulation:
        if absent := modulation.depths().keys() - stated:
            raise InputError(
                f"modulation: no cell has a value of {min(absent)} to modulate. Give it one, or "
                "remove its depth."
            )


def _check_cell(cell: LineTable, where: str, element: Element | None) -> None:
    if cell.ground_capacitance is None and cell.shunt is None:
        raise InputError(
            f"{where}: ground_capacitance is missing. Add it, or write 0 for cells that have none."
        )
    places = [network.elements() if network else 0 for network in (cell.series, cell.shunt)]
    if sum(places) > 1:
        raise InputError(f"{where}: element = true stands {sum(places)} times in a cell. Keep one.")
    if any(places) and element is None:
        raise InputError(f"{where}: element = true needs an [element], and there is none here.")
    if element is not None and places[element.branch == "series"]:
        raise InputError(
            f'{where}: element = true must stand in the branch that element.branch names, "'
            f'{element.branch}".'
        )
