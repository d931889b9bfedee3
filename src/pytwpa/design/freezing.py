"""A synthesised design, restated as a chip as built with the same components."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from pytwpa.base.errors import warn
from pytwpa.base.units import show
from pytwpa.circuit.kinds import UNIT, Kind
from pytwpa.circuit.parts import Cell, Group, Leaf, Part, in_parallel, in_series
from pytwpa.design import keys
from pytwpa.design.line import SynthesisedLine
from pytwpa.design.line_base import with_ends
from pytwpa.design.schema import SYNTHESIS_KEYS, SYNTHESIS_TABLES
from pytwpa.design.workings import Workings

Table = dict[str, Any]
_DIGITS = 15  # all that a double holds, less the last, which would show its rounding
_NAMES = {Kind.INDUCTOR: "inductance", Kind.CAPACITOR: "capacitance", Kind.RESISTOR: "resistance"}
# It stands for the element in a cell, and its value shows how the element was scaled there.
_MARK = Leaf(Kind.JUNCTION, (1e-9,))
_NO_GROUND = "0 F"


def frozen_tables(workings: Workings) -> Table:
    """Return the tables of a design in which nothing is left to synthesise or to search for."""
    tables = dict(workings.document.tables)
    if workings.spec.pump and workings.spec.pump[0].frequency == "auto":
        found = show(workings.pumping.frequency(), "Hz", _DIGITS)
        tables = keys.with_values(tables, {"pump.0.frequency": found})
    if workings.spec.line is None:
        return tables
    workings.device.circuit()  # refuses what cannot be built
    line = workings.device.line
    if not isinstance(line, SynthesisedLine):
        return tables
    tables = {name: table for name, table in tables.items() if name not in SYNTHESIS_TABLES}
    if line.element is not None and line.element.flux:
        tables["element"] = tables["element"] | {"flux": _plain_flux(line, tables["element"])}
    return _without_lost_studies(tables | _line_tables(line, tables["line"]))


def _plain_flux(line: SynthesisedLine, written: Table) -> Any:
    assert line.spec.element is not None and line.element is not None
    return written["flux"] if isinstance(line.spec.element.flux, float) else line.element.flux


def _line_tables(line: SynthesisedLine, written: Table) -> Table:
    cells, shape = line.skeleton(_MARK), line.shape
    if line.table.end_impedance is not None:  # then its two ends are not halves of one branch
        cells, shape = with_ends(cells, shape, repeats=False), "antimetric"
    distinct = {id(cell): cell for cell in cells}
    stated = {key: _cell_keys(cell, line) for key, cell in distinct.items()}
    entries = [stated[id(cell)] for cell in cells]
    shared = _shared_keys(entries)
    table = {key: value for key, value in written.items() if key not in (*SYNTHESIS_KEYS, "cell")}
    table |= {"cells": len(cells)} | ({"cell": shape} if shape != "antimetric" else {}) | shared
    if line.port_impedances != (50, 50) and not line.table.port_impedance:
        table["port_impedance"] = [show(ohms, "ohm", _DIGITS) for ohms in line.port_impedances]
    own = [{k: v for k, v in entry.items() if shared.get(k) != v} for entry in entries]
    return {"line": table} | ({"pattern": _pattern(own, line.period)} if any(own) else {})


def _shared_keys(entries: list[Table]) -> Table:
    """Return what belongs under [line]: the usual ground capacitance, and what all cells have."""
    shared = {
        key: value
        for key, value in entries[0].items()
        if not key.startswith("element") and all(entry.get(key) == value for entry in entries)
    }
    ground, count = Counter(entry["ground_capacitance"] for entry in entries).most_common(1)[0]
    return ({"ground_capacitance": ground} if 2 * count >= len(entries) else {}) | shared


def _pattern(entries: list[Table], period: int) -> list[Table]:
    """Return one period of the middle, between the cells at each end that do not follow it."""
    start = stop = max((len(entries) - period) // 2, 0)
    while start > 0 and entries[start - 1] == entries[start - 1 + period]:
        start -= 1
    while stop + period < len(entries) and entries[stop] == entries[stop + period]:
        stop += 1
    if start == stop:
        return _runs(entries, {})
    return [
        *_runs(entries[:start], {"end": "input"}),
        *_runs(entries[start : start + period], {}),
        *_runs(entries[stop + period :], {"end": "output"}),
    ]


def _runs(entries: list[Table], place: Table) -> list[Table]:
    return [place | {"cells": len(list(run))} | entry for entry, run in itertools.groupby(entries)]


def _cell_keys(cell: Cell, line: SynthesisedLine) -> Table:
    """Return a cell's keys, and use the plainest that can state it."""
    series, shunt = list(in_series(cell.series)), list(in_parallel(cell.shunt))
    scales: list[float] = []
    found = _take_ground(shunt) | _take_resonator(shunt)
    for name, members in (("series", series), ("shunt", shunt)):
        network = _network(members, name == "series", scales)
        network.pop("element", None)  # that is its usual place
        if network:
            found[name] = network
    if line.element is not None and not scales:
        found["element"] = False
    elif scales and (scale := float(show(scales[0], "", _DIGITS))) != 1:
        found["element_scale"] = scale
    return found


def _is(part: Part, kind: Kind) -> bool:
    return isinstance(part, Leaf) and part.kind == kind


def _written(part: Part) -> str:
    assert isinstance(part, Leaf)
    return show(part.values[0], UNIT[part.kind], _DIGITS)


def _pair(part: Part) -> tuple[Part, Part] | None:
    """Return the capacitor of a group of two, and then the other member."""
    if not isinstance(part, Group) or len(part.members) != 2:
        return None
    capacitor, other = sorted(part.members, key=lambda member: not _is(member, Kind.CAPACITOR))
    return (capacitor, other) if _is(capacitor, Kind.CAPACITOR) else None


def _take_ground(shunt: list[Part]) -> Table:
    """Remove a plain capacitor from the parts to ground, or else a stub, and return its keys."""
    for part in shunt:
        if _is(part, Kind.CAPACITOR):
            shunt.remove(part)
            return {"ground_capacitance": _written(part)}
    for part in shunt:
        if (pair := _pair(part)) and _is(pair[1], Kind.INDUCTOR):
            shunt.remove(part)
            return {"ground_capacitance": _written(pair[0]), "stub_inductance": _written(pair[1])}
    return {"ground_capacitance": _NO_GROUND}


def _take_resonator(shunt: list[Part]) -> Table:
    for part in shunt:
        if (pair := _pair(part)) and (tank := _pair(pair[1])) and _is(tank[1], Kind.INDUCTOR):
            shunt.remove(part)
            names = "coupling", "capacitance", "inductance"
            return {"resonator": dict(zip(names, map(_written, (pair[0], *tank)), strict=True))}
    return {}


def _network(members: list[Part], is_series: bool, scales: list[float]) -> Table:
    """Return the table of parts that are joined in one way, and note the element's scale."""
    table: Table = {}
    inner: dict[str, list[Table]] = {}
    for part in members:
        if isinstance(part, Group):
            joined = _network(list(part.members), part.in_series, scales)
            inner.setdefault("series" if part.in_series else "parallel", []).append(joined)
            continue
        assert isinstance(part, Leaf)
        if part.kind == _MARK.kind:
            table["element"] = True
            scales.append(part.values[0] / _MARK.values[0])
        elif (name := _NAMES[part.kind]) not in table:
            table[name] = _written(part)
        else:  # a second of its kind
            inner.setdefault("series" if is_series else "parallel", []).append(
                {name: _written(part)}
            )
    return table | {key: found[0] if len(found) == 1 else found for key, found in inner.items()}


def _is_lost(key: str) -> bool:
    table, *rest = key.split(".")
    return table in SYNTHESIS_TABLES or (table == "line" and bool(set(rest) & {*SYNTHESIS_KEYS}))


def _kept(ranges: Mapping[str, Any], lost: list[str], prefix: str = "") -> Table:
    """Return the ranges of keys that are still there, and list the others in `lost`."""
    found = {}
    for key, value in ranges.items():
        if _is_lost(prefix + key):
            lost.append(prefix + key)
        elif key != "line" or prefix or not isinstance(value, Mapping):
            found[key] = value
        elif inner := _kept(value, lost, "line."):  # a dotted key without quotes nests
            found[key] = inner
    return found


def _without_lost_studies(tables: Table) -> Table:
    """Drop the ranges of keys that only a synthesised line has."""
    lost: list[str] = []
    tables = dict(tables)
    if (axes := _kept(tables.pop("sweep", {}), lost)).keys() - {"sobol"}:
        tables["sweep"] = axes
    for name, key in (("target", "vary"), ("target", "robust"), ("fit", "vary")):
        if key in (tables.get(name) or {}):
            tables[name] = tables[name] | {key: _kept(tables[name][key], lost)}
    if lost:
        warn(
            f"A chip as built has no {', '.join(dict.fromkeys(lost))}, so the frozen file leaves "
            "those ranges out. Vary its components instead."
        )
    return tables
