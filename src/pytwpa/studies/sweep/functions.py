"""A function as the source of a sweep: the points that it is given, and how it is recognised."""

import inspect
import types
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pytwpa.base.errors import InputError, TwpaError, collected_warnings
from pytwpa.circuit.circuit import elements_of
from pytwpa.circuit.drives import split_drives
from pytwpa.studies.sweep.axes import Grid, build_grid, read_written
from pytwpa.studies.sweep.folder import digest
from pytwpa.studies.sweep.jobs import FunctionSource


def rounded_grid(over: Mapping[str, Any]) -> Grid | None:
    """Return the grid with every range between integers rounded, unless that repeats values."""
    try:
        return build_grid(over, read_written)
    except InputError:
        return None


def _accepts(source: FunctionSource, values: dict[str, Any]) -> bool:
    try:
        with collected_warnings():
            source.function(**values)
    except (TypeError, IndexError, KeyError, ValueError):
        return False
    return True


def function_grid(source: FunctionSource, over: Mapping[str, Any]) -> Grid:
    """A range between integers is rounded only if the function refuses a fraction there."""
    open_keys: list[str] = []

    def leave_open(key: str) -> bool:
        open_keys.append(key)
        return False

    grid = build_grid(over, read_written, leave_open)
    ends = [grid.point(0), grid.point(len(grid) - 1)]
    wholes = [end | {key: round(end[key]) for key in open_keys} for end in ends]
    refused = set()
    for column in grid.columns:
        if column.key in open_keys:
            fraction = {column.key: max(column.values, key=lambda value: value % 1)}
            usable = [whole for whole in wholes if _accepts(source, whole)]
            if usable and not any(_accepts(source, whole | fraction) for whole in usable):
                refused.add(column.key)
    return build_grid(over, read_written, refused.__contains__) if refused else grid


def _described(value: Any, depth: int = 0) -> Any:
    """Describe a function by its code and the plain values that it closes over or names."""
    if isinstance(value, str | int | float | complex | None):
        return repr(value)
    if isinstance(value, list | tuple):
        return [_described(item, depth) for item in value]
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, _described(value.co_consts, depth)]
    if not inspect.isfunction(value) or depth > 3:
        return type(value).__name__
    seen = inspect.getclosurevars(value)
    named = {
        name: _described(item, depth + 1)
        for name, item in {**seen.globals, **seen.nonlocals}.items()
        if not isinstance(item, list)
    }
    return [_described(value.__code__), _described(value.__defaults__), named]


def identify(source: FunctionSource, grid: Grid) -> tuple[Any, int]:
    """A function is known by its code, and by what it builds at the first and last points.

    Stored folders depend on this staying as it is. `resuming` checks the points in between.
    """
    built, size = [], 1
    for index in (0, len(grid) - 1):
        with suppress(TwpaError), collected_warnings():
            case = source.case(grid.point(index), 1)
            built.append(
                digest(
                    case.circuit.to_rows(),
                    repr(split_drives(case.drives)),
                    case.ports,
                    dict(case.options),
                )
            )
            size = max(size, len(elements_of(case.circuit).names))
    return [_described(source.function), built], size
