"""Dotted keys such as "pump.current" or "filter.poles.0", in a design's tables."""

import copy
from collections.abc import Mapping, MutableMapping, MutableSequence
from typing import Any

from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.design.fields import DesignTable
from pytwpa.design.parameters import used_names

_RIVALS = ({"current", "power"}, {"upper_edge", "lower_edge", "width"})
# A grid is a list or a range, and setting a key of one form drops those of the other.
_DISPLACED = {
    "signal.frequencies": ("start", "stop", "points"),
    "signal.start": ("frequencies",),
    "signal.stop": ("frequencies",),
}


def _index(items: Any, steps: list[str], key: str) -> int:
    """Take an index from the steps. A list of one needs none."""
    if steps and steps[0].isdecimal() and int(steps[0]) < len(items):
        return int(steps.pop(0))
    if len(items) == 1 and not (steps and steps[0].isdecimal()):
        return 0
    raise InputError(
        f"{brief(key)} must pick one of {len(items)} entries, counted from 0, as in "
        "stopband.0.width."
    )


def assign(tables: Any, key: str, value: Any) -> None:
    """Set a key in plain tables, or in a tomlkit document, in place."""
    steps = key.split(".")
    holder: Any = tables
    place: Any = steps.pop(0)
    while True:
        inner = holder[place] if isinstance(holder, MutableSequence) else holder.get(place)
        is_list = isinstance(inner, MutableSequence)
        if steps == ["0"] and not is_list:
            steps = []
        if not steps and not (is_list and len(inner) == 1 and not isinstance(value, list | tuple)):
            break
        if is_list:
            holder, place = inner, _index(inner, steps, key)
        elif inner is None or isinstance(inner, MutableMapping):
            steps = steps[1:] if steps[0] == "0" else steps
            if inner is None:
                holder[place] = {}
            holder, place = holder[place], steps.pop(0)
        else:
            raise InputError(f"{brief(key)} is not a key of the design.")
    if not key.startswith("parameters."):
        for rival in {name for group in _RIVALS if place in group for name in group} - {place}:
            holder.pop(rival, None)
    for other in _DISPLACED.get(key, ()):
        holder.pop(other, None)
    holder[place] = value


def with_values(tables: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(tables)
    for name in {str(key).split(".")[0] for key in values} & set(changed):
        changed[name] = copy.deepcopy(changed[name])
    for key, value in values.items():
        assign(changed, str(key), value)
    _refuse_new_unused_parameters(tables, changed)
    return changed


def _refuse_new_unused_parameters(old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """A netlist in a file has its own check. Here a file may hold spare ones, and gain none."""
    rows, parameters, known = new.get("netlist"), new.get("parameters"), old.get("parameters") or {}
    if not isinstance(rows, list | tuple) or not isinstance(parameters, Mapping):
        return
    if not (added := [name for name in parameters if name not in known]):
        return
    used = used_names(rows, parameters)
    for name in added:
        if name not in used:
            hint = suggestion(str(name), sorted(used & set(parameters)))
            raise InputError(f"the netlist has no parameter {brief(name)}.{hint}")


def lookup(spec: DesignTable, key: str) -> Any:
    """Return a key's validated value."""
    steps = key.split(".")
    found: Any = spec
    while steps or (isinstance(found, list) and len(found) == 1):
        if isinstance(found, list | tuple):
            found = found[_index(found, steps, key)]
            continue
        step = steps.pop(0)
        entries = found.__dict__ if isinstance(found, DesignTable) else found
        if not isinstance(entries, Mapping) or not {step, step + "_"} & set(entries):
            raise InputError(f"{brief(key)} is not a key of the design.")
        found = entries.get(step, entries.get(step + "_"))
    return found


def written_at(tables: Mapping[str, Any], key: str) -> Any:
    """Return the value of a key that `assign` has set, as it was written."""
    steps = key.split(".")
    found: Any = tables
    while steps or isinstance(found, list):
        if isinstance(found, list):
            found = found[_index(found, steps, key)]
        elif (step := steps.pop(0)) != "0":
            found = found[step]
    return found


def plain(value: Any) -> Any:
    """Copy tables as dicts and lists of Python's own numbers."""
    if isinstance(value, Mapping):
        return {str(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return value.tolist() if hasattr(value, "tolist") else value


def is_pump_strength(key: str) -> bool:
    """Return whether a higher value of this key is a stronger pump, and nothing else."""
    parts = key.split(".")
    return parts[0] == "pump" and parts[-1] in ("current", "power")
