"""The points of a sweep: lists, ranges and Sobol samples, crossed into a grid."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base import checks, units
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.limits import check_limit
from pytwpa.design.fields import flatten
from pytwpa.design.keys import plain

Read = Callable[[str, Any], tuple[Any, str]]  # (key, value as written) → (value, unit)
Rounds = Callable[[str], bool]  # whether to round a key's range that falls between whole numbers
_RANGE_KEYS = ("start", "stop", "points", "scale", "whole")


@dataclass(frozen=True)
class KeyColumn:
    key: str
    dimension: str
    values: list[Any]
    unit: str = ""
    scale: str = "linear"


@dataclass(frozen=True)
class Grid:
    """Columns that share a dimension move together. The last dimension runs fastest."""

    columns: list[KeyColumn]

    @property
    def sizes(self) -> dict[str, int]:
        return {column.dimension: len(column.values) for column in self.columns}

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def point(self, index: int) -> dict[str, Any]:
        place = {}
        for dimension, size in reversed(self.sizes.items()):
            index, place[dimension] = divmod(index, size)
        return {column.key: column.values[place[column.dimension]] for column in self.columns}


def read_written(_key: str, value: Any) -> tuple[Any, str]:
    """Read "2k", "30 %" or "100 pH" as a number in SI units. Anything else stays as it is."""
    if isinstance(value, str):
        with suppress(InputError):
            number, unit = units.read_parameter(value)
            return number, unit or ""
    return value, ""


def _check_one_unit(key: str, found: list[str]) -> None:
    if len(named := sorted(set(found) - {""})) > 1:
        raise InputError(f"sweep.{key} mixes the units {' and '.join(named)}. Correct one.")


def build_grid(over: Mapping[str, Any], read: Read, rounds: Rounds = lambda _key: True) -> Grid:
    """With `sobol = {samples, seed}`, the ranges that have no `points` are sampled together.

    `rounds` is asked only about a range whose ends are read as integers, and that has no `whole`.
    """
    if not isinstance(over, Mapping) or not over:
        raise InputError(
            'A sweep needs at least one key, as in "pump.current" = { start = "18 uA", stop = "24 '
            'uA", points = 25 }.'
        )
    entries = flatten(
        {key: value for key, value in over.items() if key != "sobol"},
        lambda table: any(
            not isinstance(table.get(name, []), Mapping | list) for name in _RANGE_KEYS
        ),
    )
    sampled = [
        key
        for key, entry in entries.items()
        if isinstance(entry, Mapping) and "points" not in entry
    ]
    samples, seed = _sobol_settings(over.get("sobol"), sampled)
    counts = [_count(key, entry) for key, entry in entries.items() if key not in sampled]
    check_limit("sweep points", math.prod(counts) * samples)
    unit_cube = _sobol(len(sampled), samples, seed) if sampled else None
    columns = []
    for key, entry in entries.items():
        if not isinstance(entry, Mapping):
            columns.append(_listed(key, plain(entry), read))
        elif unit_cube is not None and key in sampled:
            fractions = unit_cube[:, sampled.index(key)]
            columns.append(_ranged(key, "sample", entry, fractions, read, rounds))
        else:
            fractions = np.linspace(0, 1, entry["points"])
            columns.append(_ranged(key, key, entry, fractions, read, rounds))
    return Grid(columns)


def _sobol_settings(table: Any, sampled: list[str]) -> tuple[int, int]:
    if table is None and not sampled:
        return 1, 0
    if table is None:
        raise InputError(
            f"sweep.{sampled[0]} needs points. Or add sobol = {{ samples = 64 }} to sample it."
        )
    if not sampled or not isinstance(table, Mapping) or not set(table) <= {"samples", "seed"}:
        raise InputError(
            "sweep.sobol takes samples and seed, and needs a range that has no points."
        )
    return checks.whole(table.get("samples"), "sweep.sobol.samples", 1), checks.whole(
        table.get("seed", 0), "sweep.sobol.seed", 0
    )


def _sobol(keys: int, samples: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it prefers powers of two
        return np.asarray(qmc.Sobol(keys, seed=seed).random(samples))


def _count(key: str, entry: Any) -> int:
    if isinstance(entry, Mapping):
        return checks.whole(entry["points"], f"sweep.{key}.points", 1)
    if (
        isinstance(entry, str)
        or not hasattr(entry, "__len__")
        or not np.ndim(entry)
        or not len(entry)
    ):
        raise InputError(
            f"sweep.{key} must be a list of values, or {{ start, stop, points }}, not "
            f"{brief(entry)}."
        )
    return len(entry)


def _listed(key: str, entries: Any, read: Read) -> KeyColumn:
    entries = list(entries)
    # A long list of numbers is checked at its ends.
    is_long = len(entries) > 200 and all(type(entry) is float for entry in entries)
    found = [read(key, entry) for entry in ((min(entries), max(entries)) if is_long else entries)]
    _check_one_unit(key, [unit for _, unit in found])
    values = entries if is_long else [value for value, _ in found]
    kinds = {
        isinstance(value, str) if isinstance(value, str | int | float) else None for value in values
    }
    if len(kinds) > 1 or None in kinds or len(set(values)) < len(values):
        raise InputError(f"sweep.{key} must list distinct values: all numbers, or all words.")
    return KeyColumn(key, key, values, found[0][1])


def _ranged(
    key: str,
    dimension: str,
    entry: Mapping[str, Any],
    fractions: np.ndarray,
    read: Read,
    rounds: Rounds,
) -> KeyColumn:
    for name in set(entry) - set(_RANGE_KEYS):
        raise InputError(f"unknown key 'sweep.{key}.{name}'.{suggestion(name, _RANGE_KEYS)}")
    scale = entry.get("scale", "linear")
    checks.one_of(scale, f"sweep.{key}.scale", ("linear", "log"))
    if not {"start", "stop"} <= set(entry):
        raise InputError(f"sweep.{key} needs both start and stop.")
    (start, unit), (stop, other) = read(key, entry["start"]), read(key, entry["stop"])
    _check_one_unit(key, [unit, other])
    ends = [checks.real(end, f"sweep.{key}") for end in (start, stop)]
    if scale == "log" and ends[0] * ends[1] <= 0:
        raise InputError(f"sweep.{key}: a logarithmic range cannot reach or cross zero.")
    values = (
        start * (stop / start) ** fractions
        if scale == "log"
        else start + (stop - start) * fractions
    )
    values[fractions == 1] = stop
    whole = entry.get("whole")
    checks.one_of(whole, f"sweep.{key}.whole", (None, True, False))
    if whole is None and isinstance(start, int) and isinstance(stop, int):
        whole = np.allclose(values, values.round(), rtol=1e-14, atol=0) or rounds(key)
    if whole:
        if abs(values).max() >= 2.0**63:
            raise InputError(f"sweep.{key} is too large for whole numbers. Write its ends as 1e19.")
        values = values.round().astype(int)
    if dimension == key and len(np.unique(values)) < len(values):
        raise InputError(f"sweep.{key} repeats values. Use fewer points, or a wider range.")
    return KeyColumn(key, dimension, values.tolist(), unit, scale)
