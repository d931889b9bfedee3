"""A quick estimate of the gain, from the few modes that matter most.

The coupled-mode equations are solved on the circuit itself, cell by cell, and not in closed form.
So they hold the loss of every wave, the pump's fading coupling and Kerr shift, the Bloch
impedance, the mismatch at the ports, and whatever is wired around the line. Their one assumption
is that higher harmonics and sidebands do not matter, and solving with a few more tests it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError
from pytwpa.base.units import show
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Bias, Pump
from pytwpa.solver.api import quick_gain_db

# (harmonics, sidebands), rough then fine, by the number of waves that mix. The rough pair is the
# least that holds the pump's first overtone, without which the examples are 2 to 7 dB off.
_TRUNCATIONS = {4: ((3, 4), (5, 6)), 3: ((2, 2), (4, 4))}
_AGREED_DB = 3.0  # a factor of two: the most that the finer modes may change an estimate
_BLOCKED_DB = -20.0  # under this both say "blocked", and their difference is of no interest
_NEWTON_STEPS = 60  # several times what a pump takes that is not near a fold


@dataclass(frozen=True, eq=False)
class Estimate:
    gain_db: Floats  # NaN where it is withheld
    peak_db: float = math.nan  # NaN if it may lie where the gain is withheld
    doubt: str = ""  # why it is withheld, if anywhere


def estimate_gain(
    circuit: Circuit,
    drives: Sequence[Pump | Bias],
    signal: Floats,
    ports: tuple[int, int],
    *,
    waves: int,
    dc: bool | None,
) -> Estimate:
    nothing = np.full(len(signal), np.nan)
    if len({drive.frequency for drive in drives if isinstance(drive, Pump)}) > 1:
        return Estimate(
            nothing, doubt="it holds for one pump frequency, and this design has several."
        )

    def gain_db(harmonics: int, sidebands: int) -> Floats:
        options = {"harmonics": harmonics, "sidebands": sidebands, "max_order": None, "dc": dc}
        return quick_gain_db(circuit, list(drives), signal, ports, options, _NEWTON_STEPS)

    try:
        rough, fine = (gain_db(*truncation) for truncation in _TRUNCATIONS[waves])
    except ConvergenceError as error:
        return Estimate(nothing, doubt=f"it needs a sound steady state, and found none. {error}")
    change = abs(np.maximum(fine, _BLOCKED_DB) - np.maximum(rough, _BLOCKED_DB))
    unsettled = change > _AGREED_DB
    highest = np.nan_to_num(np.maximum(rough, fine), nan=-np.inf).argmax()
    peak = math.nan if unsettled[highest] else float(np.fmax.reduce(fine[~unsettled]))
    if not unsettled.any():
        return Estimate(fine, peak)
    worst = np.nanargmax(change)
    return Estimate(
        np.where(unsettled, np.nan, fine),
        peak,
        f"higher harmonics and sidebands change it by over {_AGREED_DB:g} dB at "
        f"{unsettled.sum()} of {len(signal)} frequencies, and by {change[worst]:.1f} dB at "
        f"{show(signal[worst], 'Hz')}.",
    )
