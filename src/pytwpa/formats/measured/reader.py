"""Measured traces, from Touchstone or from CSV as analysers and people save it."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pytwpa.base.errors import InputError, brief, warn
from pytwpa.base.files import PathLike, read_text
from pytwpa.formats.measured.column_names import key, meaning_of
from pytwpa.formats.measured.csv_traces import parse_traces
from pytwpa.formats.measured.trace import Trace, decibels
from pytwpa.formats.touchstone.reader import parse_scattering

_TOUCHSTONE_SUFFIX = re.compile(r"\.([syzhg](\d+|n)p|ts)", re.IGNORECASE)
_OPTION_LINE = re.compile(r"^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syzhg][ \t]+(ri|ma|db)\b", re.I | re.M)


def read_traces(path: PathLike, columns: Sequence[str] = ()) -> list[Trace]:
    """Return every trace of a file, each with a name of its own.

    columns: a name for each column of a CSV file, in place of its header.
    """
    text = read_text(path)
    if _TOUCHSTONE_SUFFIX.fullmatch(Path(path).suffix) or _OPTION_LINE.search(text):
        if columns:
            raise InputError(f"{path} is a Touchstone file, which needs no columns. Remove them.")
        return _from_touchstone(text, str(path))
    try:
        traces, doubts = parse_traces(text, columns)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in doubts:
        warn(f"{path}: {doubt}")
    return traces


def _from_touchstone(text: str, name: str) -> list[Trace]:
    frequency, s, impedances, _ = parse_scattering(text, name)
    joint = "_" if len(impedances) > 9 else ""  # S111 could be either of two
    return [
        Trace(
            f"S{i + 1}{joint}{j + 1}", frequency, decibels(s[:, i, j]), s[:, i, j], (i + 1, j + 1)
        )
        for i, j in np.ndindex(s.shape[1:])
    ]


def pick(traces: list[Trace], name: str, path: PathLike) -> Trace:
    """Find a trace by its name, or else by that name in any format, or else by its ports."""
    asked = meaning_of(name)
    found = [trace for trace in traces if trace.name == name]
    found = found or [t for t in traces if key(meaning_of(t.name).subject) == key(asked.subject)]
    if not found and re.fullmatch(r"s[\d_]+", name, re.IGNORECASE) and asked.ports:
        found = [trace for trace in traces if trace.ports == asked.ports]
    if len(found) != 1:
        names = [trace.name for trace in found or traces]
        problem = "several curves like" if found else "no curve"
        raise InputError(f"{path} has {problem} {brief(name)}. It has {names}.")
    return found[0]
