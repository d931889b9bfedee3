"""The gains with which the phasors of `saturation.py` follow a voltage.

With gains g, the share of a wave at ω that phasor k takes for its own is

    H = (g_k/j(ω − ω_k)) / (1 + Σ g_i/j(ω − ω_i)).

Real gains make close phasors fight over a wave, so they must be small. Complex ones can put the
poles of H at jω_k − rate_k for any rates: they are the residues of Π(1 + rate_i/j(ω − ω_i)).
"""

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI

# A hole's half-width is at most this share of the strongest tone's frequency. A narrower one
# disturbs other waves less, but takes longer to form.
_WIDEST = 0.01
# Nor is it more than a share of the distance to the next hole. These are tried in turn with complex
# gains. The last resort has real gains, which suit any number of holes.
_OF_GAP, _SAFE_OF_GAP = (1.0, 0.7, 0.5), 0.25
_CROWDED = 0.5  # of a real gain: about the rate at which a phasor settles among close ones
# Between the holes, no more than this share of the loss may be given back, even if every tone
# saturates fully. Over 1 it is a slight gain; a pump, a signal and an idler need 1.3.
_MOST_RETURNED = 1.35
_PROBES = np.array([-3.1, -2.1, -1.3, -0.6, -0.3, 0.3, 0.6, 1.3, 2.1, 3.1])  # in half-widths


def rates_and_gains(frequencies: Floats, strongest: float) -> tuple[Floats, Complexes]:
    """Return the rate at which each phasor settles, and its gain, both in 1/s."""
    omega, widest = TWO_PI * frequencies, TWO_PI * _WIDEST * strongest
    gaps = np.diff(omega, prepend=0, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    safe = np.minimum(_SAFE_OF_GAP * nearest, widest)
    if (safe == widest).all():
        return safe, safe.astype(complex)
    distance = omega[:, None] - omega
    np.fill_diagonal(distance, np.inf)
    for share in _OF_GAP:
        rates = np.minimum(share * nearest, widest)
        gains = rates * np.prod(1 - 1j * (rates / distance), axis=1)
        if all(_returned(omega + x * rates, omega, gains) <= _MOST_RETURNED for x in _PROBES):
            return rates, gains
    return _CROWDED * safe, safe.astype(complex)


def _returned(probes: Floats, omega: Floats, gains: Complexes) -> float:
    """Return the largest share of the loss that the phasors could give back at any probe."""
    distance = probes[:, None] - omega
    terms = gains / (1j * distance[distance.all(axis=1)])
    shares = terms / (1 + terms.sum(axis=1, keepdims=True))
    return float(np.maximum(shares.real, 0).sum(axis=1).max(initial=0))
