"""A cheap sign of oscillation, for results whose stability is not checked. It misses many."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.units import show
from pytwpa.solver.signal.outputs import Solved
from pytwpa.solver.signal.scattering import Outputs, Status, scatter_rows

APPEARS_TO_OSCILLATE = "The circuit appears to oscillate"
_LEAST_GAIN = 1.25  # 1 dB; a passive circuit's group delay can be negative too, but it has no gain
_SHIFT = 1e-8  # of the frequency: far narrower than any feature, and far wider than rounding
_LEAST_ADVANCE = 1e-10  # radians over that shift; less could be rounding


def oscillation_notes(solved: Solved, signal: Floats) -> list[str]:
    """Return a warning if the highest gain on the grid has a negative group delay.

    Past the threshold a pole crosses into the right half plane, and the group delay of the gain
    that it makes turns negative.
    """
    s = solved.between_ports()
    is_regular = solved.status < Status.SIDEBAND_AT_ZERO
    power = np.where(is_regular[:, None, None], abs(s) ** 2, 0)
    at, out, into = np.unravel_index(power.argmax(), power.shape)
    system, pair = solved.system, signal[at] * np.array([1, 1 + _SHIFT])
    if len(system.labels) == 1 or power[at, out, into] < _LEAST_GAIN:
        return []
    if solved.is_coupled is not None:
        system = system.only(np.flatnonzero(solved.is_coupled[at]))
    row = Outputs(solved.outputs.ports[[out]], np.array([system.centre]), np.arange(0))
    here, shifted = scatter_rows(system, pair, row, 0.0)[0].s[:, 0]
    column = into * len(system.labels) + system.centre
    advance = np.angle(shifted[column] / here[column])
    if not advance > _LEAST_ADVANCE:
        return []
    return [
        f"{APPEARS_TO_OSCILLATE}: its gain at {show(signal[at], 'Hz')} has a negative "
        "group delay, as it does past the threshold, where a small-signal result means nothing. "
        "Use `stability`, with a low `slowest` if the resonance is narrow, for a verdict."
    ]
