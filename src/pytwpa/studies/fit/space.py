"""The keys that are fitted, as coordinates in a unit cube."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Array, Floats
from pytwpa.design.design import Design
from pytwpa.studies.ranges import Box

_OFFSET_UNITS = ("dB", "dBm", "rad", "Phi0", "V")  # such values shift; they do not scale


@dataclass(frozen=True, eq=False)
class Space:
    """Positive ranges are logarithmic, which makes a valley such as L·C = constant straight."""

    box: Box

    @property
    def keys(self) -> list[str]:
        return self.box.keys

    @property
    def is_log(self) -> Array:
        scales = np.array([unit not in _OFFSET_UNITS for unit in self.box.units])
        return np.asarray(scales & (self.box.low > 0))

    def _warped(self, numbers: Floats) -> Floats:
        return np.where(self.is_log, np.log(np.where(self.is_log, numbers, 1)), numbers)

    @property
    def widths(self) -> Floats:
        """Each range's width, as a logarithm where the range is logarithmic."""
        return self._warped(self.box.high) - self._warped(self.box.low)

    def numbers(self, x: Floats) -> Floats:
        warped = self._warped(self.box.low) + x * self.widths
        numbers = np.where(self.is_log, np.exp(np.where(self.is_log, warped, 0)), warped)
        return np.clip(numbers, self.box.low, self.box.high)

    def values(self, x: Floats) -> dict[str, float]:
        return dict(zip(self.keys, self.numbers(x).tolist(), strict=True))

    def rates(self, x: Floats) -> Floats:
        """Return the derivative of each value by its coordinate."""
        return self.widths * np.where(self.is_log, self.numbers(x), 1)

    def place(self, design: Design) -> Floats:
        """Return the nearest point to a design."""
        numbers = np.array(list(self.box.values(self.box.place(design)).values()))
        return np.clip((self._warped(numbers) - self._warped(self.box.low)) / self.widths, 0, 1)
