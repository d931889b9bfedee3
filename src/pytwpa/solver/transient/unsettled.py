"""Finds a strong wave that is still changing, and so leaks into a weak one that is being read.

A fit or a window keeps out a steady pump. But a pump that drifts by a thousandth has sidebands that
may outweigh the signal. They beat with it, so the reading then depends on when it is taken.
"""

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.units import show
from pytwpa.solver.transient.band import SAME
from pytwpa.solver.transient.filters import fit_tones

STRONGER = 3.0  # a wave counts as strong if it is this many times the one that is read
_PART = 0.9  # of a window: its first and last such parts are compared
_ROUNDING = 1e-8  # of the strongest line: the step's check reaches no lower
# A strong line is blamed only if it moves by this share of the weak one's movement. If it moves
# less, the weak one is changing of itself, as a pulse or an oscillation does.
_BLAMED = 0.5
_HARMONICS = np.arange(2, 30)  # more than a record usually holds
_REMEDY = "Read it later in a longer run, or start the run from the steady state."


def movement_in_window(time: Floats, wave: Floats, lines: Floats) -> Floats:
    """Return how far each line's fitted phasor moves from early in the window to late in it."""
    count = int(_PART * len(time))
    early = fit_tones(time[:count], wave[None, :count], lines)[0]
    late = fit_tones(time[-count:], wave[None, -count:], lines)[0]
    return np.asarray(abs(early - late))


def leak_note(lines: Floats, phasors: Complexes, moved: Floats, own: int, tolerance: float) -> str:
    """Return why the line `own` is in doubt, or "" if it is not. `tolerance` is a share."""
    sizes = abs(phasors)
    if moved[own] <= max(tolerance * sizes[own], _ROUNDING * sizes.max()):
        return ""
    # A harmonic is made by its line, and rightly changes with it.
    is_source = np.isclose(np.outer(lines, _HARMONICS), lines[own], rtol=SAME, atol=0).any(axis=1)
    suspects = np.where((sizes > STRONGER * sizes[own]) & ~is_source, moved, 0)
    if suspects.max() < _BLAMED * moved[own]:
        return ""
    share = moved[own] / max(sizes[own], _ROUNDING * sizes.max())
    return (
        f"The wave at {show(lines[suspects.argmax()], 'Hz')} has not settled, and may leak into "
        f"the reading at {show(lines[own], 'Hz')}, which moves by {share:.1%}. {_REMEDY}"
    )
