"""The unknown cables: their delay, and the linear unknowns that are solved for at every trial.

In the logarithm of S a cable is a straight line against frequency, so its unknowns are found by
linear least squares, and the search never sees them. That is variable projection.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI

Loss = Callable[[Floats], Floats]
_LAG_GROWTH = 4  # each lag's delay must be good enough to unwrap the next one's phase
_LONGEST_DELAY = 1e-6  # seconds: 200 m of cable
_MOST_ALIASES = 64  # that are tried; more would mean steps of over 64 MHz
_REWEIGHTINGS = 30  # at most; about five are needed near the solution
_SETTLED = 1e-4  # standard deviations, of the change in any residual


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Linear unknowns that some of the residuals share."""

    cable: str
    is_phase: bool
    rows: Ints
    basis: Floats  # [row, unknown]

    def solve(self, values: Floats, weights: Floats, loss: Loss) -> Floats:
        """Return the coefficients that minimise the loss of `values`, which are all residuals."""
        basis, wanted = self.basis * weights[self.rows, None], (values * weights)[self.rows]
        trust, left = np.ones(len(wanted)), wanted + np.inf
        for _ in range(_REWEIGHTINGS):
            found = _least_squares(basis, wanted, trust)
            before, left = left, wanted - basis @ found
            if abs(left - before).max() < _SETTLED:
                break
            trust = loss(left**2)[1]
        return found

    def project(self, jacobian: Floats, weights: Floats, trust: Floats) -> None:
        """Take from a weighted Jacobian, in place, all that these unknowns would absorb."""
        basis = self.basis * weights[self.rows, None]
        jacobian[self.rows] -= basis @ _least_squares(basis, jacobian[self.rows], trust[self.rows])


def _least_squares(basis: Floats, wanted: Floats, trust: Floats) -> Floats:
    trusted = basis.T * trust
    return np.asarray(np.linalg.lstsq(trusted @ basis, trusted @ wanted, rcond=None)[0])


def turns(values: Complexes, lag: int = 1) -> Complexes:
    """Return numbers whose angles are the changes of phase over `lag` points."""
    return values[lag:] * values[:-lag].conj()


def usual_step(frequency: Floats) -> float:
    steps = np.diff(frequency)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def rough_delay(frequencies: Sequence[Floats], phasors: Sequence[Complexes]) -> float:
    """Return the delay τ of phasors that turn as exp(−iωτ), from neighbouring points alone.

    Even steps Δf cannot tell τ from τ + 1/Δf. Other steps can, and otherwise the least is taken.
    """
    steps = np.concatenate([np.diff(frequency) for frequency in frequencies])
    turned = np.concatenate([turns(phasor) for phasor in phasors])
    step = usual_step(frequencies[0])
    is_usual: Array = abs(steps / step - 1) < 0.01
    # Cables delay, so the turn is taken as backward unless it is only slightly forward.
    delay = ((-np.angle(turned[is_usual].sum()) / TWO_PI + 0.25) % 1 - 0.25) / step
    if is_usual.all():
        return float(delay)
    count = int(min(_LONGEST_DELAY * step, _MOST_ALIASES))
    aliases = delay + np.array([*range(count + 1), -1]) / step
    agreement = np.array([(turned @ np.exp(1j * TWO_PI * steps * tau)).real for tau in aliases])
    return float(aliases[np.argmax(agreement >= agreement.max() - 0.01 * abs(turned).sum())])


def align(frequencies: Sequence[Floats], phasors: Sequence[Complexes]) -> tuple[float, float]:
    """Return the phase and delay that best match phasors, however often their phase wraps."""
    delay, lag = rough_delay(frequencies, phasors), 1
    pairs = list(zip(frequencies, phasors, strict=True))
    while (lag := lag * _LAG_GROWTH) < max(map(len, frequencies)) * 0.7:
        spans = np.concatenate([f[lag:] - f[:-lag] for f, _ in pairs])
        turned = np.concatenate([turns(phasor, lag) for _, phasor in pairs])
        turned *= np.exp(1j * TWO_PI * spans * delay)
        if size := abs(turned) @ spans:
            delay -= np.angle(turned.sum()) * abs(turned).sum() / (TWO_PI * size)
    total = sum(phasor @ np.exp(1j * TWO_PI * f * delay) for f, phasor in pairs)
    return float(np.angle(total)), float(delay)
