"""A measured trace, whatever file it came from."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats

_SMALLEST = 1e-300  # keeps the logarithm of an exact zero finite


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve on its own grid. Points that the file lacks are left out, so all are finite."""

    name: str  # unique within its file
    frequency: Floats  # Hz
    db: Floats  # 20 log10 |S|
    s: Complexes | None = None  # None where the file has no phase
    ports: tuple[int, int] | None = None  # (out, in), from 1, where the name tells


def decibels(amplitude: Floats | Complexes) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(abs(amplitude), _SMALLEST)))
