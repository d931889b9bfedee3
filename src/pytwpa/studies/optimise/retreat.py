"""The way back from an oscillator to the nearest design that keeps the stability margin."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import TwpaError
from pytwpa.design.keys import is_pump_strength
from pytwpa.solver.stability.verdict import FINEST
from pytwpa.studies.optimise.objective import Objective

_SAMPLES = 8  # of the coarse search that are tried as a stable place; each may cost a verdict
_HALVINGS = 5  # of the way from there, which ends within 3% of it from the threshold
_LEAST_HALVINGS = 3  # even when the time is up, since the first stable place may have no gain


def _anchors(objective: Objective, x: Floats, samples: list[Floats]) -> Iterator[Floats]:
    """Yield places that may be stable: the same design with its weakest pump, then others."""
    weakest = x * [not is_pump_strength(key) for key in objective.box.keys]
    if (weakest != x).any():
        yield weakest
    yield from samples[:_SAMPLES]
    yield from samples[_SAMPLES:][-1:]  # the worst has the least gain, as a rule


def retreat(
    objective: Objective, x: Floats, samples: list[Floats], go_on: Callable[[], bool]
) -> list[Floats]:
    """Return stable places on a straight way towards x, the nearest to it first."""

    def holds(place: Floats) -> bool:
        with suppress(TwpaError):
            return objective.holds(objective.evaluate(place), FINEST)
        return False

    anchor = next(filter(holds, _anchors(objective, x, samples)), None)
    if anchor is None:
        return []
    stable = [anchor]
    for done in range(_HALVINGS):
        if done >= _LEAST_HALVINGS and not go_on():
            break
        middle = (stable[0] + x) / 2
        if holds(middle):
            stable.insert(0, middle)
        else:
            x = middle
    return stable
