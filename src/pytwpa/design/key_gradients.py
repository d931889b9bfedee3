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
from pytwpa.design.schema import LINE_TABLES, Specification
from pytwpa.design.schema_built import PatternEntry
from pytwpa.design.workings import Workings

# Of the key's size: near the cube root of a double's precision, where a central difference's
# rounding and truncation errors balance.
_KEY_STEP = 1e-5
_SIZE_OF_ZERO = 1e-2  # for a key at zero with no range; such keys are mostly shares or fluxes
_SIZE_OF_NO_CURRENT = 1e-6  # A: about the least critical current


def _inherited(spec: Specification, key: str) -> Any:
    """Return a key's value. One that an entry of [[pattern]] leaves out is the whole line's."""
    value = lookup(spec, key)
    if not key.startswith("pattern."):
        return value
    place, _, name = key.rpartition(".")
    entry = lookup(spec, place)
    if not isinstance(entry, PatternEntry) or name in entry.model_fields_set:
        return value
    return getattr(spec.line, name, getattr(spec.element, name, value))


def number_at(spec: Specification, key: str) -> float:
    """Return the value of a key that can vary smoothly."""
    value = _inherited(spec, key)
    is_parameter = key.startswith("parameters.")
    if is_parameter and isinstance(value, str):
        return read_parameter(value)[0]
    if value is None and key.endswith(".flux") and spec.element and spec.element.kind == "dc_squid":
        return 0.0  # its default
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
    if spec.process is not None and spec.process.grid and key.split(".")[0] in LINE_TABLES:
        raise InputError(
            f"{key} has no gradient, since process.grid rounds the components. Set process.grid "
            "to 0 for this."
        )
    value = number_at(spec, key)
    size_of_zero = _SIZE_OF_NO_CURRENT if key.endswith("current") else _SIZE_OF_ZERO
    size = min(abs(value), scale or np.inf) or scale or size_of_zero
    step = _KEY_STEP * size
    rates, failures = [], []
    for shift in (step, -step):
        try:
            with collected_warnings():
                rates.append(change(key, value + shift) / shift)
        except TwpaError as error:  # at a bound, one side is enough
            failures.append(error)
        if rates and not central:
            break
    if not rates:
        raise InputError(f"{key}: {failures[0]}")
    return float(np.mean(rates))


def key_gradient(
    workings: Workings, keys: Iterable[str], signal: Any, weights: Any, threads: int | None
) -> dict[str, float]:
    """Do the work of `Design.gradient`."""
    grid = checks.frequency_grid(workings.document.signal() if signal is None else signal)
    fixed = workings  # a pump that was searched for stays where it is
    if workings.spec.pump:
        fixed = workings.with_values({"pump.0.frequency": workings.pumping.frequency()})
    keys = list(keys)
    if workings.spec.is_built:
        # A flux or a bias of zero has its place in the circuit only once the file states it.
        with workings.document.named():
            biases = [key for key in keys if key.endswith((".flux", ".dc_current"))]
            fixed = fixed.with_values({key: number_at(fixed.spec, key) for key in biases})
    found = gradient(
        operating_point(fixed, threads),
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
