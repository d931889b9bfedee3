"""How much of each margin the spread of [yield] takes, from a few chips with retuned pumps.

A yield itself is too slow and too coarse to steer by. A search aims this far inside each limit.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from pytwpa.base.errors import TwpaError
from pytwpa.circuit.circuit import Circuit
from pytwpa.design.design import Design, workings_of
from pytwpa.studies.ranges import Corner
from pytwpa.studies.search.margins import SATURATION, Gauge, Reading
from pytwpa.studies.search.minimax import Descent
from pytwpa.studies.search.programme import Place
from pytwpa.studies.search.space import KeySpace

_CHIPS = 6  # give a standard deviation to about 30%
_FIRST_CHIP = 1_000_000  # far from those of the final check, which must not have been aimed at
_RETUNING_STEPS = 1
_SHARES = (0.5, 0.99)  # the yields between which the normal distribution is believed


@dataclass(frozen=True, eq=False)
class _Chip(Corner):
    index: int = 0

    def circuit(self, design: Design) -> Circuit:
        return workings_of(design).device.once(
            f"chip {self.index}", lambda: design.chip(self.index)
        )


def _retuned(design: Design, gauge: Gauge, nominal: Reading, index: int) -> Reading:
    table = workings_of(design).document.needs("yield_")
    gauge = replace(gauge, corners=[_Chip(index=index)])
    near = replace(nominal, points=nominal.points[:1])
    reading = gauge.read(design, near)
    if not table.retune:
        return reading
    pumps = KeySpace(design, table.retune)
    place = Place(pumps.own_numbers(), reading)
    return Descent(pumps, gauge, pumps.variables).run(place, _RETUNING_STEPS).reading


def taken_by_spread(design: Design, gauge: Gauge, nominal: Reading) -> dict[str, float]:
    """Return, by the check's name, the loss in dB that the target's share of chips stays under."""
    chips = []
    for index in range(_FIRST_CHIP, _FIRST_CHIP + _CHIPS):
        with suppress(TwpaError):
            chips.append(_retuned(design, gauge, nominal, index))
    if len(chips) < 2:
        return {}
    deviations = NormalDist().inv_cdf(float(np.clip(gauge.target.yield_ or 0.0, *_SHARES)))
    found = {}
    for name, margins in nominal.soft.items():
        losses = margins.min() - np.array([chip.soft[name].min() for chip in chips])
        if name != SATURATION:
            found[name] = float(losses.mean() + deviations * losses.std(ddof=1))
    return found
