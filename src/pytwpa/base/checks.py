"""Checks on the arguments of public functions."""

import math
import numbers
from typing import Any

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError, brief
from pytwpa.base.limits import check_limit


def real(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, float | numbers.Real) and not isinstance(value, bool)
    if not is_number or not abs(value) < 1e300:
        raise InputError(f"{name} must be a finite number in SI units, not {brief(value)}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    if (number := real(value, name)) <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    return number


def not_negative(value: Any, name: str) -> float:
    if (number := real(value, name)) < 0:
        raise InputError(f"{name} must not be negative, and is {number:g}.")
    return number


def whole(value: Any, name: str, least: float = -math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        bound = f" of at least {least}" if least > -math.inf else ""
        raise InputError(f"{name} must be a whole number{bound}, not {brief(value)}.")
    return int(value)


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, not {brief(value)}.")


def frequency_grid(values: Any, name: str = "the signal frequencies") -> Floats:
    if hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0:
        check_limit("frequencies", len(values))
    try:
        if np.iscomplexobj(values):
            raise TypeError
        grid = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be real numbers in Hz, not {brief(values)}.") from None
    if grid.ndim != 1 or grid.size == 0:
        raise InputError(f"{name} must be a flat list of at least one frequency.")
    if not (good := (grid >= 0) & (grid < 1e16)).all():
        raise InputError(f"{name} must be finite and not negative; one is {grid[~good][0]:g} Hz.")
    return grid
