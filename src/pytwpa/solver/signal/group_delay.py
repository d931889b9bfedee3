"""Tells an amplifier from an oscillator, whose small-signal "gain" means nothing."""

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.units import show
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import Outputs, Scattered, Status, scatter_rows

_LEAST_GAIN = 1.25
_SHIFT = 1e-8


def oscillation_notes(
    system: Linearised, signal: Floats, outputs: Outputs, scattered: Scattered, status: Ints
) -> list[str]:
    """Past the threshold a pole crosses into the right half plane, and the group delay of the gain
    that it makes turns negative. This looks only at the highest gain on the grid.
    """
    modes = len(system.labels)
    centre = int(np.argmin(abs(system.labels).sum(axis=1)))
    s = scattered.s[
        :, int(np.searchsorted(outputs.modes, centre)) :: len(outputs.modes), centre::modes
    ]
    power = np.where((status < Status.SIDEBAND_AT_ZERO)[:, None, None], abs(s) ** 2, 0)
    at, out, into = np.unravel_index(power.argmax(), power.shape)
    if modes == 1 or power[at, out, into] < _LEAST_GAIN:
        return []
    row = Outputs(outputs.ports[[out]], np.array([centre]), np.arange(0))
    beside = scatter_rows(system, signal[[at]] * (1 + _SHIFT), row, 0.0)[0].s[
        0, 0, into * modes + centre
    ]
    if not np.angle(beside / s[at, out, into]) > 1e-10:
        return []
    return [
        f"The circuit appears to oscillate: its gain at {show(signal[at], 'Hz')} has a negative "
        "group delay, as it does past the threshold, where a small-signal result means nothing. "
        "Lower the pump, or match the ends better."
    ]
