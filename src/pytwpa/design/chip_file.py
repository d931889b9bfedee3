"""Writes a design as the file of a chip as built."""

import json
from collections.abc import Mapping
from typing import Any

from pytwpa.base.errors import warn
from pytwpa.base.files import PathLike, as_path, write_text
from pytwpa.design.design_file import moved_text
from pytwpa.design.freezing import frozen_tables
from pytwpa.design.workings import Workings

_HEADING = "# A chip as built: its components are stated, and none follows the flux or the bias.\n"


def write_chip(workings: Workings, path: PathLike) -> None:
    """Write the design with its line frozen. The files that it names stay in reach."""
    import tomlkit

    tables, files = _without_none(frozen_tables(workings)), workings.document.files
    pattern = tables.pop("pattern", [])
    # The pattern may be long, so it comes last.
    entries = map(_entry_text, pattern if isinstance(pattern, list) else [pattern])
    head = moved_text(tomlkit.dumps(_cells_inline(tables)), files.folder, as_path(path))
    if absent := [name for name in files.contents if not (files.folder / name).exists()]:
        warn(f"{path} names {', '.join(absent)}, which must be put back before it will run.")
    write_text(path, "\n".join([_HEADING if workings.spec.line else "", head, *entries]).lstrip())


def _without_none(value: Any) -> Any:
    """TOML has no None. A key that a mapping sets to it is one that a file leaves out."""
    if isinstance(value, Mapping):
        return {key: _without_none(inner) for key, inner in value.items() if inner is not None}
    return [_without_none(inner) for inner in value] if isinstance(value, list) else value


def _cells_inline(tables: dict[str, Any]) -> dict[str, Any]:
    """Keep each network of [line] on one line, as it is in the pattern."""
    import tomlkit

    if "line" not in tables:
        return tables
    line = tomlkit.parse("[line]\n" + _lines(tables["line"]))["line"]
    return tables | {"line": line}


def _entry_text(entry: Mapping[str, Any]) -> str:
    return "[[pattern]]\n" + _lines(entry)


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_inline(value)}\n" for key, value in table.items())


def _inline(value: Any) -> str:
    """The keys are the schema's, and need no quotes. JSON spells the other values as TOML does."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_inline(inner)}' for key, inner in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value, ensure_ascii=False)
