"""Which parameters an inline netlist uses."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

# A number comes first, so that the exponent of "2e3Lj" is not taken for the start of a name.
_NUMBER_OR_NAME = re.compile(r"[\d.]+(?:[eE][-+]?\d+)?|([^\W\d]\w*)")


def used_names(rows: Sequence[Any], parameters: Mapping[str, Any]) -> set[str]:
    """Return the names in the rows' values, and in the parameters that those lead to."""
    waiting = [row[-1] for row in rows if isinstance(row, list | tuple) and row]
    used: set[str] = set()
    while waiting:
        if isinstance(text := waiting.pop(), str):
            names = set(_NUMBER_OR_NAME.findall(text)) - used - {""}
            used |= names
            waiting += [parameters.get(name) for name in names]
    return used
