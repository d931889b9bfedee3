"""Transmission lines in the time domain: a delay, after a causal and passive fit of their loss."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.method import rates
from pytwpa.solver.transient.state_space import StateSpace

_SHELVES = 10  # first-order sections in a line's loss: two or three for each decade
_BEYOND = 4.0  # their poles reach this far past the fitted frequencies, on both sides


@dataclass(frozen=True, eq=False)
class LineModel:
    loss: StateSpace
    delay: float
    error: float  # the largest in the transmitted wave, over the band


@lru_cache(maxsize=64)
def fit_line(line: TransmissionLine, band: Band) -> LineModel:
    """Fit the loss in decibels, and then choose the delay that is right at the strongest tone.

    A loss that depends on frequency must also delay the wave, which harmonic balance leaves out.
    """
    loss = StateSpace.constant(np.ones((1, 1)))
    if not line.lossy:
        return LineModel(loss, line.delay, 0.0)
    lag = 0.0
    for pole, floor in zip(*_shelves(line, band), strict=True):
        # (floor·s + pole)/(s + pole) passes 1 at dc and `floor` at high frequencies.
        parts = (-TWO_PI * pole, TWO_PI * pole, 1 - floor, floor)
        loss = loss.then(StateSpace(*(np.full((1, 1), part) for part in parts)))
        lag += np.arctan(band.strongest / pole) - np.arctan(floor * band.strongest / pole)
    delay = max(line.delay - lag / (TWO_PI * band.strongest), line.delay / 10)
    fitted = loss.response(band.grid)[:, 0, 0] * np.exp(-1j * TWO_PI * band.grid * delay)
    return LineModel(loss, delay, float(abs(fitted - line.s(band.grid)[:, 1, 0]).max()))


def _shelves(line: TransmissionLine, band: Band) -> tuple[Floats, Floats]:
    """Return each section's pole, in Hz, and its gain at high frequencies."""
    from scipy.optimize import least_squares  # defers a heavy import

    frequency, weight = band.weighted_grid()
    poles = np.geomspace(frequency[0] / _BEYOND, frequency[-1] * _BEYOND, _SHELVES)
    squared, wanted = (frequency[:, None] / poles) ** 2, abs(line.s(frequency)[:, 1, 0])

    def misfit(floors: Floats) -> Floats:
        gain = np.sqrt(((1 + floors**2 * squared) / (1 + squared)).prod(axis=1))
        return np.asarray(weight * (gain - wanted) / (1 - wanted.min() + 1e-12))

    guess = np.full(_SHELVES, np.clip(wanted.min() ** (1 / _SHELVES), 0.1, 1 - 1e-9))
    return poles, least_squares(misfit, guess, bounds=(0, 1)).x


def short_delay(delay: float) -> StateSpace:
    """Return the Padé approximant of a delay that is shorter than a step. It loses nothing.

    Its poles are those of a Gauss step of that length, so it is more exact than the step itself.
    """
    system = StateSpace.constant(np.ones((1, 1)))
    poles: Complexes = rates(delay)
    for pole in poles:
        # (s² − 2as + r²)/(s² + 2as + r²), for a pole of size r and real part a.
        size, damping = abs(pole), 2 * pole.real
        section = StateSpace(
            np.array([[-damping, -size], [size, 0]]),
            np.array([[damping], [0]]),
            np.array([[-2.0, 0]]),
            np.ones((1, 1)),
        )
        system = system.then(section)
    return system
