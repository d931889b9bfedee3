"""A cheap sign of oscillation, for results whose stability is not checked. It misses many."""

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.units import show
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import Outputs, Scattered, Status, scatter_rows

APPEARS_TO_OSCILLATE = "The circuit appears to oscillate"
_LEAST_GAIN = 1.25  # 1 dB; a passive circuit's group delay can be negative too, but it has no gain
_SHIFT = 1e-8  # of the frequency: far narrower than any feature, and far wider than rounding
_LEAST_ADVANCE = 1e-10  # radians over that shift; less could be rounding


def oscillation_notes(
    system: Linearised, signal: Floats, outputs: Outputs, scattered: Scattered, status: Ints
) -> list[str]:
    """Return a warning if the highest gain on the grid has a negative group delay.

    Past the threshold a pole crosses into the right half plane, and the group delay of the gain
    that it makes turns negative.
    """
    modes = len(system.labels)
    centre = int(np.argmin(abs(system.labels).sum(axis=1)))
    centre_row = int(np.searchsorted(outputs.modes, centre))
    s = scattered.s[:, centre_row :: len(outputs.modes), centre::modes]  # [f, out port, in port]
    is_regular = status < Status.SIDEBAND_AT_ZERO
    power = np.where(is_regular[:, None, None], abs(s) ** 2, 0)
    at, out, into = np.unravel_index(power.argmax(), power.shape)
    if modes == 1 or power[at, out, into] < _LEAST_GAIN:
        return []
    row = Outputs(outputs.ports[[out]], np.array([centre]), np.arange(0))
    shifted, _, _ = scatter_rows(system, signal[[at]] * (1 + _SHIFT), row, 0.0)
    advance = np.angle(shifted.s[0, 0, into * modes + centre] / s[at, out, into])
    if not advance > _LEAST_ADVANCE:
        return []
    return [
        f"{APPEARS_TO_OSCILLATE}: its gain at {show(signal[at], 'Hz')} has a negative "
        "group delay, as it does past the threshold, where a small-signal result means nothing. "
        "Use `stability`, with a low `slowest` if the resonance is narrow, for a verdict."
    ]
