"""Finds ports and modes, as users name them, on the axes of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pytwpa.base.arrays import Array, Floats
from pytwpa.base.errors import InputError
from pytwpa.base.stored import Variable
from pytwpa.solver.model.tones import Label, Order, Truncation, as_label


def as_order(value: Any) -> Order:
    """Return a stored truncation as users give it."""
    return int(value) if np.ndim(value) == 0 else tuple(int(order) for order in value)


class Axes:
    def __init__(self, variables: Mapping[str, Variable], attributes: Mapping[str, Any]) -> None:
        self._variables, self._attributes = variables, attributes
        self._sidebands = as_order(attributes["sidebands"])

    def _values(self, name: str) -> Array:
        return self._variables[name].values

    def tones(self) -> Floats:
        """Return the frequencies of the strong tones."""
        return (
            self._values("tone_frequency") if "tone_frequency" in self._variables else np.zeros(0)
        )

    def idler(self) -> Label:
        """Return the main idler."""
        from pytwpa.solver.signal.scattering import idler_of  # defers SciPy

        tones = len(self.tones())
        if not tones:
            raise InputError("There is no pump, so there is no idler.")
        return idler_of(tones, odd=bool(self._attributes["odd_laws"]))

    def port_numbers(self, out_port: int | None, in_port: int | None) -> tuple[int, int]:
        """Return the numbers of (output, input), with the defaults for those left out."""
        inputs, outputs = self._values("in_port").tolist(), self._values("out_port").tolist()
        first = int(self._attributes.get("signal_in_port", inputs[0]))
        second = int(self._attributes.get("signal_out_port", inputs[min(1, len(inputs) - 1)]))
        default = second if second in outputs else outputs[0]
        return default if out_port is None else out_port, first if in_port is None else in_port

    def ports(self, out_port: int | None, in_port: int | None) -> tuple[int, int]:
        """Return the indices of (output, input)."""
        indices = []
        for name, number in zip(
            ("out_port", "in_port"), self.port_numbers(out_port, in_port), strict=True
        ):
            if number not in (known := self._values(name).tolist()):
                raise InputError(f"{name} is {number!r}, and this result has {known}.")
            indices.append(known.index(number))
        return indices[0], indices[1]

    def mode(self, mode: Order, name: str) -> int | None:
        """Return a mode's index among the inputs, or None if symmetry keeps it from the signal."""
        tones = self.tones()
        label = as_label(mode, len(tones), name)
        if not len(tones):
            return 0
        if (exact := (self._values("sideband_order") == label).all(axis=1)).any():
            return int(exact.argmax())
        if Truncation.parse(self._sidebands, len(tones), "sidebands", 0).holds(label):
            same = abs(self._values("sideband_offset") - tones @ label) < 1e-11 * tones.max()
            return int(same.argmax()) if same.any() else None
        raise InputError(f"{name} {mode} was not kept: sidebands is {self._sidebands}. Raise it.")

    def among(self, axis: str, index: int, mode: Order) -> int:
        """Return where the input mode of this index lies on an axis that keeps only some."""
        if not (matches := self._values(axis) == self._values("in_mode")[index]).any():
            raise InputError(f"That was not computed for mode {mode}. Name the mode in out_modes.")
        return int(matches.argmax())
