"""The frequencies that a run is about, which set its step, its record and its fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.model.tones import Truncation, labels_within
from pytwpa.solver.transient.sources import Source

# With no tone, the circuit is taken to work at 5 GHz, unless that makes over so many cycles.
_USUAL_FREQUENCY, _MOST_ASSUMED_CYCLES = 5e9, 1e4
_LOWEST_IDLER = 1 / 4  # of the highest drive: where the band starts, if no tone is lower
_HIGHEST_HARMONIC = 6  # of the highest drive: fits reach this far
_HARMONICS_WEIGHT = 0.15  # in a fit, outside the band, where little power is
_GRID_POINTS = 60
_FAINT = 0.01  # of the strongest drive
_PUMP_SHARE = 0.3  # a steady tone with this share of the strongest's current makes idlers too
_PUMP_ORDERS = {1: 7, 2: 5}  # by their number, the order up to which the pumps' products are known
# The multiple of the pump up to which its waves matter. The usual one holds the sidebands of
# the pump's third harmonic, where long lines tend to oscillate. The other is for a rich pump.
USUAL_REACH, WIDE_REACH = 4, 8
SAME = 1e-9  # frequencies that differ by this share are one
FEWEST_STEPS = 3  # in a frame, so that a checking pass can have fewer


@dataclass(frozen=True)
class Band:
    low: float
    high: float
    strongest: float  # the tone with the most current, which is usually the pump
    tones: tuple[float, ...]
    pumps: tuple[float, ...] = ()  # the strongest, and any tone that is nearly as strong
    is_broadband: bool = False  # whether a waveform has no carrier and a wide spectrum
    watched: tuple[float, ...] = ()  # further frequencies, whose envelopes are recorded
    mixes: bool = False  # whether the circuit is nonlinear
    is_odd: bool = True  # whether only products of odd order arise
    three_waves: bool = False  # whether the circuit's laws have a quadratic term that matters
    reach: int = USUAL_REACH
    detail: int = 0  # how many times the fit of the loss tangents is refined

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
        most = max((abs(source.phasor) for source in carried), default=0)
        strong = [
            s.frequency for s in carried if s.is_steady and abs(s.phasor) > _PUMP_SHARE * most
        ]
        pumps = tuple(dict.fromkeys([strongest, *strong])) if carried else ()
        is_broadband = any(s.spread and not s.frequency and not s.peak for s in sources)
        return cls(min([*tones, _LOWEST_IDLER * high]), high, strongest, tones, pumps, is_broadband)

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

    def waves(self) -> tuple[Floats, Floats]:
        """Return the frequencies of the tones and their idlers, and those of lesser products."""
        own = _distinct(np.array([*self.tones, *self.watched]))
        if not self.mixes or not self.pumps:
            return own, np.zeros(0)
        pumps = np.array(self.pumps if len(self.pumps) in _PUMP_ORDERS else self.pumps[:1])
        signals = np.setdiff1d(own, pumps)
        sums = np.add.outer(pumps, pumps).ravel()
        if self.three_waves:
            sums = np.append(pumps, sums if (signals > pumps.max()).any() else [])
        offsets = signals % (spacing := pumps[0] * (2 if self.is_odd else 1))
        multiples = np.arange(-self.reach - 2, self.reach + 2)
        sidebands = np.add.outer(multiples * spacing, offsets).ravel()
        sidebands = sidebands[abs(sidebands) < (self.reach + 1) * pumps[0]]
        # Even a tone far above the pump has an idler below it.
        idlers = np.append(np.subtract.outer(sums, signals), sidebands[abs(sidebands) < pumps[0]])
        main = _distinct(np.append(own, idlers))
        order, parity = _PUMP_ORDERS[len(pumps)], 1 if self.is_odd else None
        products = labels_within(Truncation((order,) * len(pumps), order), parity) @ pumps
        lesser = _distinct(np.append(products, sidebands))
        return main, lesser[abs(lesser[:, None] / main - 1).min(axis=1) > SAME]


def _distinct(frequencies: Floats) -> Floats:
    """Return their sizes in order, each once, and without dc."""
    sizes = np.sort(abs(frequencies))
    return np.asarray(sizes[np.diff(sizes, prepend=0) > SAME * sizes.max(initial=0)])
