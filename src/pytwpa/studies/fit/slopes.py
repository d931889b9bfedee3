"""The derivatives of the predicted traces by each key, from finite differences.

One adjoint solve gives the derivatives of a single sum over the frequencies, and costs about eight
simulations. Least squares needs them at every frequency, which differences give for one simulation
a key.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Floats
from pytwpa.studies.fit.data import Measurement
from pytwpa.studies.fit.model import Model, Rung

# Of a key's range. The first moves a phase of 1000 rad by milliradians, and stands far above the
# solvers' rounding. A central difference can afford the second.
_STEP, _CENTRAL_STEP = 2e-6, 1e-5
# Derivatives are used again until a key has moved by this share of its range, or ln S by this much.
# They are then still good to a few percent, even for ripple, and a descent needs no more.
_STALE_MOVE, _STALE_CHANGE = 0.01, 0.03


def difference(
    model: Model,
    traces: Sequence[Measurement],
    x: Floats,
    key: int,
    step: float,
    change: Callable[[Floats, list[Complexes]], Array],
    *,
    central: bool = False,
) -> Array | float:
    """Return the derivative by one key of change(x, predictions), which is zero at x.

    A side that is out of range or cannot be simulated is left out. With neither, it is zero.
    """
    rates = []
    for shift in (step, -step):
        near = x.copy()
        near[key] += shift
        if 0 <= near[key] <= 1 and (predicted := model.predict(near, traces)) is not None:
            rates.append(change(near, predicted) / shift)
            if not central:
                break
    return np.asarray(np.mean(rates, axis=0)) if rates else 0.0


@dataclass(frozen=True, eq=False)
class _Taken:
    x: Floats
    s: Complexes
    rung: Rung
    slopes: Complexes

    def holds_at(self, x: Floats, s: Complexes, rung: Rung) -> bool:
        is_near = rung == self.rung and abs(x - self.x).max() < _STALE_MOVE
        return bool(is_near and np.quantile(abs(np.log(s / self.s)), 0.95) < _STALE_CHANGE)


@dataclass(frozen=True, eq=False)
class Slopes:
    """Remembers each trace's last derivatives, since a descent's last steps are short."""

    model: Model
    taken: dict[Measurement, _Taken] = field(default_factory=dict)

    def at(
        self, x: Floats, predicted: Mapping[Measurement, Complexes]
    ) -> dict[Measurement, Complexes]:
        """Return d(ln S)/dx as [frequency, key], for traces with these predictions at x."""
        stale = {
            trace: s
            for trace, s in predicted.items()
            if trace not in self.taken
            or not self.taken[trace].holds_at(x, s, self.model.rung_of(trace))
        }
        self.take(x, stale, central=False)
        return {trace: self.taken[trace].slopes for trace in predicted}

    def take(self, x: Floats, predicted: Mapping[Measurement, Complexes], *, central: bool) -> None:
        """Find these traces' derivatives anew."""
        if not (traces := list(predicted)):
            return
        base = np.concatenate(list(predicted.values()))

        def change(_near: Floats, moved: list[Complexes]) -> Complexes:
            return np.asarray(np.log(np.concatenate(moved) / base))

        slopes = np.zeros((len(base), len(x)), dtype=complex)
        step = _CENTRAL_STEP if central else _STEP
        for key in range(len(x)):
            slopes[:, key] = difference(self.model, traces, x, key, step, change, central=central)
        ends = np.cumsum([len(trace.s) for trace in traces])[:-1]
        for trace, part in zip(traces, np.split(slopes, ends), strict=True):
            self.taken[trace] = _Taken(x, predicted[trace], self.model.rung_of(trace), part)
