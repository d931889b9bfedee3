"""Gradients by a design's keys.

The adjoint gives the derivatives by every element and drive. How those move with a key comes from
finite differences of the synthesis alone, which is cheap and smooth. The chain rule joins the two.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pytwpa.analysis.gradients import change_on_grid, change_to, gradient
from pytwpa.base import checks
from pytwpa.base.errors import InputError, TwpaError, collected_warnings
from pytwpa.base.units import read_parameter
from pytwpa.design.keys import lookup
from pytwpa.design.running import operating_point
from pytwpa.design.schema import Specification
from pytwpa.design.workings import Workings

# Of the key's size: near the cube root of a double's precision, where a central difference's
# rounding and truncation errors balance.
_KEY_STEP = 1e-5
_SIZE_OF_ZERO = 1e-2  # for a key at zero with no range; such keys are mostly shares or fluxes


def number_at(spec: Specification, key: str) -> float:
    """Return the value of a key that can vary smoothly."""
    value = lookup(spec, key)
    is_parameter = key.startswith("parameters.")
    if is_parameter and isinstance(value, str):
        return read_parameter(value)[0]
    if not isinstance(value, float) and not (is_parameter and isinstance(value, int)):
        raise InputError(
            f"{key} is {value!r}. Only keys that hold a real number have a gradient; sweep over "
            "the others."
        )
    return checks.real(value, key)


def along_key(
    spec: Specification,
    key: str,
    change: Callable[[str, float], float],
    *,
    scale: float = 0.0,
    central: bool = True,
) -> float:
    """Return the derivative of change(key, value), which is zero at the key's present value.

    scale: the width of the key's range, if it has one.
    """
    value = number_at(spec, key)
    size = min(abs(value), scale or np.inf) or scale or _SIZE_OF_ZERO
    step = _KEY_STEP * size
    rates = []
    for shift in (step, -step):
        try:
            with collected_warnings():
                rates.append(change(key, value + shift) / shift)
        except TwpaError as error:  # at a bound, one side is enough
            failure = error
        if rates and not central:
            break
    if not rates:
        raise InputError(f"{key}: {failure}")
    return float(np.mean(rates))


def key_gradient(
    workings: Workings, keys: Iterable[str], signal: Any, weights: Any, threads: int | None
) -> dict[str, float]:
    """Do the work of `Design.gradient`."""
    grid = checks.frequency_grid(workings.document.signal() if signal is None else signal)
    fixed = workings  # a pump that was searched for stays where it is
    if workings.spec.pump:
        fixed = workings.with_values({"pump.0.frequency": workings.pumping.frequency()})
    found = gradient(
        operating_point(workings, threads),
        grid,
        weights=weights or {workings.device.signal_ports(): 1 / len(grid)},
        sidebands=workings.spec.solver.sidebands,
        threads=threads,
    )

    def change(key: str, value: float) -> float:
        near = fixed.with_values({key: value})
        if not key.startswith("signal."):
            return change_to(found, near.device.circuit(), near.pumping.drives())
        is_used = np.array_equal(fixed.document.signal(), found.result.frequency)
        return change_on_grid(found, near.document.signal()) if is_used else 0.0

    with workings.document.named():
        return {key: along_key(fixed.spec, key, change) for key in keys}
