"""The frequencies that a run is about, which set its step, its record and its fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.transient.sources import Source

# With no tone, the circuit is taken to work at 5 GHz, unless that makes over so many cycles.
_USUAL_FREQUENCY, _MOST_ASSUMED_CYCLES = 5e9, 1e4
_LOWEST_IDLER = 1 / 4  # of the highest drive: where the band starts, if no tone is lower
_HIGHEST_HARMONIC = 6  # of the highest drive: fits reach this far
_HARMONICS_WEIGHT = 0.15  # in a fit, outside the band, where little power is
_GRID_POINTS = 60
_FAINT = 0.01  # of the strongest drive
FEWEST_STEPS = 3  # in a frame, so that a checking pass can have fewer


@dataclass(frozen=True)
class Band:
    low: float
    high: float
    strongest: float  # the tone with the most current, which is usually the pump
    tones: tuple[float, ...]
    three_waves: bool = False  # whether the circuit's laws have a quadratic term

    @property
    def centre(self) -> float:
        """Where a causal fit is made exact: amid the pump, the signals and their idlers.

        With four waves those lie about the pump, and with three about half of it.
        """
        has_signal = any(tone < self.strongest for tone in self.tones)
        return self.strongest / 2**0.5 if self.three_waves and has_signal else self.strongest

    @classmethod
    def of(cls, sources: Sequence[Source], duration: float, step: float | None) -> "Band":
        carried = [source for source in sources if source.frequency]
        tones = tuple(dict.fromkeys(source.frequency for source in carried))
        high, largest = max(tones, default=0.0), max((abs(s.phasor) for s in sources), default=0)
        for source in sources:
            # Neither a faint kick nor an edge too sharp for the given step sets the run's pace.
            top = source.frequency + source.spread
            if tones and abs(source.phasor) < _FAINT * largest:
                top = min(top, 2 * max(*tones, source.peak))
            high = max(high, min(top, 1 / (FEWEST_STEPS * step)) if step else top)
        if carried:
            strongest = max(carried, key=lambda source: abs(source.phasor)).frequency
        else:
            strongest = high = max(high, min(_USUAL_FREQUENCY, _MOST_ASSUMED_CYCLES / duration))
        return cls(min([*tones, _LOWEST_IDLER * high]), high, strongest, tones)

    @property
    def frame(self) -> float:
        """About a period of the highest drive, and a whole fraction of the strongest's.

        Steps and samples both divide it. The method's errors then repeat with the pump, and fall
        on its harmonics, not on a weak signal.
        """
        return 1 / (self.strongest * max(round(self.high / self.strongest), 1))

    @property
    def grid(self) -> Floats:
        """Frequencies across the band, at which a fit's error is reported."""
        return np.union1d(np.linspace(self.low, self.high, _GRID_POINTS), self.tones)

    def weighted_grid(self) -> tuple[Floats, Floats]:
        """Return frequencies from under the band to the drives' harmonics, and their weights."""
        frequency = np.geomspace(self.low / 2, _HIGHEST_HARMONIC * self.high, _GRID_POINTS)
        inside = (frequency >= self.low) & (frequency <= 1.5 * self.high)
        return frequency, np.where(inside, 1.0, _HARMONICS_WEIGHT)

    def tones_and_idlers(self) -> Floats:
        """Return the tones, and then the idlers that the strongest gives to the others."""
        others = np.array([tone for tone in self.tones if tone != self.strongest])
        idlers = abs(np.array([[2], [1]]) * self.strongest - others).ravel()
        return np.append(self.tones, idlers)
