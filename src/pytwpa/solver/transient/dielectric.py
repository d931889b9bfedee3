"""A causal, passive stand-in for a constant loss tangent.

A capacitor C' − jC'' becomes C' + C''·χ(s), with χ(s) = instant + Σ strength·pole/(s + pole): four
Debye relaxations (compare Djordjević and others, IEEE Trans. Electromagn. Compat. 43, 662, 2001).
Positive strengths make it passive. Causality makes C' drift by about (2/π)·tan δ for each factor
of e in frequency, and `instant` cancels that drift at the centre of the band.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.method import STAGES


@dataclass(frozen=True, eq=False)
class Dielectric:
    poles: Floats  # in rad/s; one for each lane of the kernel
    strengths: Floats
    instant: float

    def relaxing(self, s: Complexes) -> Complexes:
        """Return χ(s) without its instant part."""
        return np.asarray((self.strengths * self.poles / (s[..., None] + self.poles)).sum(axis=-1))

    def error(self, frequency: Floats) -> Complexes:
        """Return χ + j: the drift of C' over C'', and minus j times the loss's relative error."""
        return self.instant + self.relaxing(1j * TWO_PI * frequency) + 1j


LOSSLESS = Dielectric(np.ones(STAGES), np.zeros(STAGES), 0.0)


@lru_cache(maxsize=16)
def fit_dielectric(band: Band) -> Dielectric:
    from scipy.optimize import least_squares  # defers a heavy import

    frequency, weight = band.weighted_grid()

    def misfit(logarithms: Floats) -> Floats:
        poles, strengths = np.exp(logarithms).reshape(2, -1)
        ratio = frequency[:, None] / poles
        return np.asarray(weight * ((strengths * ratio / (1 + ratio**2)).sum(axis=1) - 1))

    guess = np.log(np.append(np.geomspace(frequency[0], frequency[-1], STAGES), np.ones(STAGES)))
    # No pole strays far from its place, so none becomes a conductance or a huge capacitance.
    found = least_squares(misfit, guess, bounds=(guess - 3, guess + 1)).x
    poles, strengths = np.exp(found).reshape(2, -1)
    drift = (strengths / (1 + (band.centre / poles) ** 2)).sum()
    return Dielectric(TWO_PI * poles, strengths, -float(drift))
