"""A call of a design's method, written as the tables of a design that repeats it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pytwpa.base.arrays import Floats
from pytwpa.base.origin import Origin
from pytwpa.design import keys
from pytwpa.solver.provenance import signal_table

Keywords = Mapping[str, Mapping[str, Any]]  # by the name of a design's method

# The table that can hold each keyword of a method.
_HOMES = {
    "simulate": dict.fromkeys(("harmonics", "sidebands", "max_order", "dc", "tolerance"), "solver")
    | dict.fromkeys(("port_temperature", "loss_temperature"), "noise"),
    "compress": {"harmonics": "compress", "max_order": "compress"}
    | dict.fromkeys(("dc", "tolerance"), "solver"),
}
# Keywords that choose what is computed, and that no table holds.
_KEYWORDS = {
    "simulate": ("out_ports", "out_modes", "noise", "check_truncation"),
    "compress": ("in_port", "out_port", "spacing"),
}


def with_recorded(keywords: Keywords, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Add the recorded keywords to a call's. Iterators become lists, to be recorded in turn."""
    recorded = keywords.get(method, {})
    given = {key: recorded[key] for key in _KEYWORDS[method] if key in recorded} | dict(options)
    for key in given.keys() & _KEYWORDS[method]:
        if isinstance(given[key], Iterable):
            given[key] = list(given[key])
    return given


def worth_keeping(options: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the options that bear on a result's numbers."""
    incidental = ("start", "threads", "progress")
    return {key: keys.plain(value) for key, value in options.items() if key not in incidental}


@dataclass(frozen=True, eq=False)
class DesignRun:
    """Holds references only. Calling it writes the options into a copy of the tables."""

    tables: Mapping[str, Any]
    files: Mapping[str, str]
    keywords: Keywords
    pump_frequency: float | None  # that "auto" found, and that a later search might not
    method: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    signal: Floats | None = None  # if the call gave its own

    def __call__(self) -> Origin:
        tables = dict(self.tables)
        if self.pump_frequency is not None:
            tables = keys.with_values(tables, {"pump.0.frequency": self.pump_frequency})
        for key, home in _HOMES.get(self.method, {}).items():
            if key in self.options:
                table = {**tables.get(home, {}), key: keys.plain(self.options[key])}
                tables[home] = {name: value for name, value in table.items() if value is not None}
        if self.signal is not None:
            old = tables.get("signal") or {}
            ports = {key: old[key] for key in ("in_port", "out_port") if key in old}
            tables["signal"] = signal_table(self.signal) | ports
        keywords = dict(self.keywords)
        if self.method:
            names = _KEYWORDS[self.method]
            keywords[self.method] = {key: self.options[key] for key in names if key in self.options}
        return Origin(tables, self._convention(), self.files, keywords)

    def _convention(self) -> str:
        """Return the convention that the netlist was read with: the key's, or else its file's."""
        given, name = self.tables.get("convention"), self.tables.get("netlist")
        suffix = Path(name).suffix.lower() if isinstance(name, str) else ""
        if given is None and suffix == ".py":
            given = "josephsoncircuits"
        elif given is None and suffix == ".json":
            given = json.loads(self.files[str(name)]).get("convention")
        return str(given or "spice").strip().lower()
