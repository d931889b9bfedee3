"""The windows over which envelopes are taken.

A plain window parts two lines only if it lasts 6.5 cycles of their difference, which may be longer
than a pulse. But the lines are known, and a mean over one cycle of a difference removes that line
exactly. So a short pulse gets a shorter window, with such a mean for each line that it lets in. The
result is still positive everywhere, so it cannot overshoot.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.transient.band import SAME
from pytwpa.solver.transient.filters import ENVELOPE_LOBE, envelope_window
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.sources import Source

NOTICEABLE = 0.01  # of a pulse's height, or 0.09 dB
_KEPT = 0.998  # of a pulse's height, by a window that is shortened for it
_LONGEST = 0.5  # of the run, where tones are too close for a shorter window
_SHORTER = 0.85  # the plain part's length, at each try
_FEWEST_FRAMES = 8  # in the plain part, which must still keep out the harmonics
_POINTS = 256  # across a window, in smoothing a pulse's shape


@dataclass(frozen=True)
class Smoothing:
    plain: float  # the length of the plain window
    notches: tuple[
        tuple[float, ...], ...
    ]  # for each envelope, the distances that it removes, in Hz

    @classmethod
    def of_length(cls, length: float, envelopes: int) -> "Smoothing":
        return cls(length, ((),) * envelopes)

    @property
    def length(self) -> float:
        """That of the longest window."""
        return self.plain + max((sum(1 / gap for gap in each) for each in self.notches), default=0)

    def height_kept(self, pulse: Source, envelope: int) -> float:
        """Return the share of a pulse's height that is left in an envelope."""
        assert pulse.envelope is not None
        time = np.linspace(-0.5, 0.5, _POINTS + 1) * self.length
        weights = envelope_window(time, self.plain, self.notches[envelope])
        middle = (pulse.corners[0] + pulse.corners[-1]) / 2
        return float(weights @ pulse.envelope(middle + time))


def pulses_behind(problem: Problem, frequency: float) -> list[Source]:
    """Return the pulses at a frequency, or those whose idler it is. Other drives leave none."""
    pump, sources = problem.band.strongest, problem.start.sources
    found = [each for each in sources if abs(each.frequency - frequency) <= SAME * frequency]
    found = found or [
        each
        for each in sources
        for order in (1, 2)
        if abs(abs(order * pump - each.frequency) - frequency) < SAME * frequency
    ]
    return found if all(each.is_pulse for each in found) else []


def choose_smoothing(problem: Problem, frequencies: Floats) -> Smoothing:
    """Just part the nearest two lines, unless that lowers a pulse which a notched window keeps."""
    band = problem.band
    lines = np.unique(np.concatenate([frequencies, band.tones_and_idlers(), [0]]))
    gaps = [np.sort(row[row > SAME * band.high]) for row in abs(frequencies[:, None] - lines)]
    nearest = min([band.high, *(row[0] for row in gaps if len(row))])
    length = min(ENVELOPE_LOBE / nearest, _LONGEST * problem.duration)
    usual = Smoothing.of_length(length, len(frequencies))
    pulses = [
        (pulse, k)
        for k, frequency in enumerate(frequencies)
        for pulse in pulses_behind(problem, frequency)
        if pulse.phasor
    ]

    def kept_by(smoothing: Smoothing) -> float:
        return min((smoothing.height_kept(*pulse) for pulse in pulses), default=1.0)

    if kept_by(usual) >= _KEPT:
        return usual
    best, plain = usual, length
    while (plain := _SHORTER * plain) >= _FEWEST_FRAMES * band.frame:
        notched = Smoothing(plain, tuple(_notches(row, plain) for row in gaps))
        if notched.length > _LONGEST * problem.duration:
            continue
        if (kept := kept_by(notched)) >= _KEPT:
            return notched
        if kept >= max(1 - NOTICEABLE, kept_by(best)):
            best = notched
    return best


def _notches(gaps: Floats, plain: float) -> tuple[float, ...]:
    """A mean over one cycle of a distance also removes its multiples."""
    found: list[float] = []
    for gap in gaps[gaps * plain < ENVELOPE_LOBE].tolist():
        if not any(abs(gap - other * round(gap / other)) < 1e3 * SAME * gap for other in found):
            found.append(gap)
    return tuple(found)
