"""The ripple of a line's two ends, which tells its own delay from that of the cables.

A wave that is reflected at both ends passes twice more, and adds ρ₁ρ₂·u² to ln S, where u is the
unit phasor of S. The cost therefore has a minimum at each fringe of that ripple, and no slope that
leads from one to the next. A periodogram finds the right one.
"""

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.studies.fit.cables import turns, usual_step
from pytwpa.studies.fit.noise import KNEE
from pytwpa.studies.fit.views import Channel, Comparison, View

_OVERSAMPLING = 8  # delays for each width of the periodogram's peak
_MOST_DELAYS = 2000  # on each side; times the points, it bounds the work
_LARGEST_SHIFT = 0.5  # of the line's delay; the blurred fit is never further off
# The periodogram of noise is exponential with a mean of 1, so a thousand independent delays reach
# this about once in a hundred fits.
_SIGNIFICANT = 11.5


def telling_channels(view: View) -> list[Channel]:
    """Return the channels of the one transmission trace whose ripple is read."""
    through = [c for c in view.channels if c.trace.ports[0] != c.trace.ports[1]]
    through = [c for c in through if not c.trace.is_ratio]
    if not through:
        return []
    best = max(through, key=lambda c: (not c.trace.is_pumped, c.trace.has_phase, len(c.trace.s)))
    return [channel for channel in through if channel.trace is best.trace]


def fringe(channel: Channel) -> float:
    """Return the change of delay that moves the ripple by one period."""
    return 1 / (2 * float(channel.trace.frequency.mean()))


def delay_of(frequency: Floats, s: Complexes) -> float:
    """Return the mean group delay, with little weight at the ends, where ripple would show."""
    steps = np.diff(frequency)
    turned = np.exp(1j * np.angle(turns(s))) * np.hanning(len(steps) + 2)[1:-1]
    step = usual_step(frequency)
    is_usual = abs(steps / step - 1) < 0.5
    return float(-np.angle(turned[is_usual].sum()) / (TWO_PI * steps[is_usual].mean()))


def missing_delay(channels: list[Channel], found: Comparison) -> float | None:
    """Return how much more delay the line needs to show the residual's ripple, if it has any."""
    frequency, s = channels[0].trace.frequency, found.predicted[channels[0].index]
    residual = np.zeros(len(s), dtype=complex)
    for channel in channels:
        clipped = np.clip(found.residual[channel.rows], -KNEE, KNEE)
        residual += 1j * clipped if channel.is_phase else clipped
    demodulated = residual * np.exp(-2j * np.angle(s))
    step = usual_step(frequency)
    own = delay_of(frequency, s) % (1 / step)
    spacing = 1 / (2 * _OVERSAMPLING * float(np.ptp(frequency)))
    count = int(min(_LARGEST_SHIFT * own / spacing, 1 / (4 * step * spacing), _MOST_DELAYS))
    shifts = spacing * np.arange(-count, count + 1)
    power = [abs(demodulated @ np.exp(2j * TWO_PI * frequency * tau)) ** 2 for tau in shifts]
    # The model's own ripple, if it is misplaced, makes a peak at no shift.
    power_elsewhere = np.where(abs(shifts) > _OVERSAMPLING * spacing, power, 0)
    if power_elsewhere.max() <= _SIGNIFICANT * (abs(residual) ** 2).sum():
        return None
    return float(shifts[power_elsewhere.argmax()])
