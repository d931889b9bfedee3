"""The text of a designed line's file: the user's own, with the new tables explained."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

_WIDTH, _COLUMN = 100, 30  # of a line, and where a key's comment begins
_TABLES = {
    "line": "The ladder of cells.",
    "element": "The nonlinear element of each cell.",
    "filter": "Resonators, which keep the pump in step with the signal and the idler.",
    "stopband": "A stopband, opened by varying the capacitors along the line.",
    "loading": "The pattern in which they vary.",
    "taper": "Larger elements towards the ends, which bring the nonlinearity in gently.",
    "pump": "The pump, as it arrives at the chip.",
    "signal": "The frequencies that `pytwpa run` and `pytwpa yield` simulate.",
    "fabrication": "The range of parts that the design was kept to.",
}
_KEYS = {
    "line.impedance": "without the pump, which shifts it",
    "line.cell": "half a capacitor at each end, which reflects least",
    "line.cutoff": "leaves a linear inductor in series with each element",
    "element.plasma_frequency": "sets each junction's own capacitance",
    "element.dc_current": "through the line, for three-wave mixing",
    "element.beta": "the loop's inductance over the junction's",
    "element.ratio": "the small junction over a large one",
    "element.flux": "in flux quanta, or where four-wave mixing vanishes",
    "filter.poles": "where the line blocks",
    "filter.zeros": "the nearer to the pole, the weaker the resonator",
    "filter.every": "cells for each resonator",
    "filter.position": "which of them holds it",
    "loading.supercell": "cells in one period",
    "loading.apodise": "cells at each end over which it fades",
    "taper.cells": "at each end",
    "taper.edge": "the end elements' inductance over the middle ones'",
    "pump.current": "the peak of the incoming wave",
}


def _comment(paragraphs: Sequence[str]) -> str:
    lines = [line for text in paragraphs for line in textwrap.wrap(text, _WIDTH - 2) or [""]]
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)


def _table_text(name: str, table: Mapping[str, Any], *, is_repeated: bool) -> str:
    import tomlkit

    lines = [f"[[{name}]]" if is_repeated else f"[{name}]"]
    for key, value in table.items():
        line, remark = tomlkit.dumps({key: value}).strip(), _KEYS.get(f"{name}.{key}")
        lines.append(f"{line:<{_COLUMN}} # {remark}" if remark else line)
    return "\n" + _comment([_TABLES[name]]) + "\n".join(lines) + "\n"


def completed_text(text: str, values: Mapping[str, Any], heading: Sequence[str]) -> str:
    """Return a design file with new tables after its own, and new keys in those that it has."""
    import tomlkit

    document, added = tomlkit.parse(text), []
    for name, value in values.items():
        if name not in document:
            tables = value if isinstance(value, list) else [value]
            added += [_table_text(name, t, is_repeated=tables is value) for t in tables]
            continue
        own: Any = document[name]
        for key, inner in value.items():
            if isinstance(inner, dict) and not own.get(key):
                own[key] = tomlkit.inline_table()
                own[key].update(inner)
            elif key not in own:
                own[key] = inner
    return f"{_comment(heading)}\n{tomlkit.dumps(document).strip()}\n{''.join(added)}"
