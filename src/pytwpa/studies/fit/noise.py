"""A loss that forgives spikes, and the noise of a trace as its residuals show it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from pytwpa.base.arrays import Floats

# In standard deviations: where Cauchy's loss halves a point's weight. At 3 it costs under 3% of
# the precision when the noise is Gaussian.
KNEE = 3.0
_MAD_TO_SIGMA = 1.4826  # the standard deviation of a Gaussian over its median absolute value
_LEAST_NOISE = 1e-5  # nepers or radians; keeps the weights of noiseless data finite
_TRIFLE = 1e-3  # nepers or radians, about 0.01 dB: a misfit that no measurement resolves
# A point this noisy is near the analyser's floor, where its logarithm is biased.
_DROWNED = 0.35
_FLOOR_SHARES = (0.0, *np.logspace(-5, 2, 8))  # of additive to relative variance, at mid-level
_RUN = 9  # points; spikes are shorter than half of this, and a missed feature is longer
_WILD = 4.0  # standard deviations, which the median of a run never reaches by chance


def cauchy(squares: Floats) -> Floats:
    """Return the loss and its first two derivatives by the squared residual, for SciPy.

    The second is given as zero, which makes each step one of reweighted least squares. The true
    one is negative for far points, and stalls the steps.
    """
    share = squares / KNEE**2
    return np.array([KNEE**2 * np.log1p(share), 1 / (1 + share), 0 * share])


def soft(squares: Floats) -> Floats:
    """Like `cauchy`, but growing as the residual's size, so that far points still pull."""
    root = np.sqrt(1 + squares)
    return np.array([2 * (root - 1), 1 / root, 0 * root])


def spread(values: Floats) -> float:
    """Return a standard deviation about zero that spikes do not move."""
    return _MAD_TO_SIGMA * float(np.median(abs(values)))


@dataclass(frozen=True, eq=False)
class Noise:
    """The scatter of one trace's magnitude or phase about the model."""

    weights: Floats  # 1/σ at each point, and zero where the signal is lost
    excess: float  # the residual over its point-to-point noise; 1 where the model is right
    missed: float  # the share of the points that lie in runs far from the model
    surprise: float  # −2·ln(likelihood) but for a constant, to compare fits of different noise

    @classmethod
    def of(cls, residual: Floats, amplitude: Floats) -> "Noise":
        """Fit σ² = a² + (b/amplitude)²: drift that is relative, and a floor that is additive."""
        faintness = (np.median(amplitude) / amplitude) ** 2
        candidates = []
        for share in _FLOOR_SHARES:
            shape = np.sqrt(1 + share * faintness)
            sigma = max(spread(residual / shape), _LEAST_NOISE) * shape
            loss = cauchy((residual / sigma) ** 2)[0]
            candidates.append((float((2 * np.log(sigma) + loss).sum()), sigma))
        surprise, sigma = min(candidates, key=lambda pair: pair[0])
        # Where the whole trace is far from the model, its best points must still count.
        is_seen = sigma <= max(_DROWNED, 2 * float(np.quantile(sigma, 0.25)))
        scaled = (residual / sigma)[is_seen]
        trifle = _TRIFLE / float(np.median(sigma[is_seen]))
        white = max(spread(np.diff(scaled)) / np.sqrt(2), trifle)
        runs = abs(median_filter(scaled, _RUN, mode="mirror")) > _WILD * max(trifle, 1)
        return cls(is_seen / sigma, spread(scaled) / white, float(runs.mean()), surprise)
