"""Each nonlinear law as one short power series, which the kernel sums far faster than the law.

The series is the Chebyshev interpolant over the widest range in which it is right. An element whose
phase leaves that range is given its exact law, so the series changes no answer.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Floats
from pytwpa.circuit.laws.law import Kernel
from pytwpa.solver.model.laws import laws_in_time
from pytwpa.solver.model.network import Network

TERMS = 16  # as in src/cpp/plan/transient_plan.hpp
_ERROR = 2e-9  # of the current at the end of the range
_NARROWING = 0.8  # of the range, at each try
_MOST_TRIES = 40
_WIDEST = 1e3  # radians, for a law that is linear
_QUADRATIC = 0.05  # a slope that changes by this share, over its scale, mixes three waves
_NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_TRIALS = np.array([-1, -0.55, -0.2, 0.2, 0.55, 1])  # near the extremes of the first term left out
_TO_SERIES = np.linalg.inv(np.vander(_NODES, increasing=True))


@dataclass(frozen=True, eq=False)
class Series:
    """An element's current at the phase offset + reach·u is Σ terms[n]·uⁿ, for |u| ≤ 1."""

    reach: Floats
    terms: Floats  # [element, power]
    slope: Floats  # at the offset
    steepest: Floats  # the largest size of the slope within the limit
    limit: Floats  # the change of phase past which it has slipped, or left its law's range


def expand_laws(network: Network, offset: Floats) -> Series:
    # A junction's scale is a radian, so it has slipped after π. A Taylor law fails at its scale.
    span = 1 / np.maximum(network.law_scale, 1 / _WIDEST)
    span = span * np.where(network.law == Kernel.SINE, np.pi, 1.0)
    is_bounded = np.isin(network.law, [Kernel.SINE, Kernel.POLYNOMIAL]) & (network.law_scale > 0)
    at_rest, slope = laws_in_time(network, offset)
    steepest = abs(laws_in_time(network, offset[:, None] + span[:, None] * _NODES)[1])
    reach = span
    for _ in range(_MOST_TRIES):
        phase = offset[:, None] + reach[:, None] * np.append(_NODES, _TRIALS)
        current = laws_in_time(network, phase)[0] - at_rest[:, None]
        terms = current[:, :TERMS] @ _TO_SERIES.T
        error = terms @ np.vander(_TRIALS, TERMS, increasing=True).T - current[:, TERMS:]
        is_rough = abs(error).max(axis=1) > _ERROR * abs(current).max(axis=1)
        if not is_rough.any():
            break
        reach = np.where(is_rough, _NARROWING * reach, reach)
    # A weak wave must see the exact law, and an odd law must stay odd.
    terms[:, 0], terms[:, 1] = at_rest, slope * reach
    if network.odd_laws and not offset.any():
        terms[:, ::2] = 0
    steepest = np.maximum(steepest.max(axis=1), abs(slope))
    # A junction beside a stiffer inductor has one well, so it cannot slip however far it swings.
    is_held = (_stiffness_beside(network) > network.by_mixer(steepest))[network.mixer_of]
    is_bounded &= ~(is_held & (network.law == Kernel.SINE))
    return Series(reach, terms, slope, steepest, np.where(is_bounded, span, np.inf))


def _stiffness_beside(network: Network) -> Floats:
    """Return the 1/L across each mixer, of one inductor and of two in series."""
    pairs, inverse = network.edge_nodes % (network.size + 1), network.edge_values[:, 0]
    pairs, inverse = pairs[inverse > 0], inverse[inverse > 0]
    both_ways = np.vstack([pairs, pairs[:, ::-1]]).T
    links = scipy.sparse.coo_array(
        (np.tile(inverse, 2), tuple(both_ways)), (network.size + 1,) * 2
    ).tocsr()
    near, far = (links[ends] for ends in (network.mixer_nodes % (network.size + 1)).T)
    in_series = near.multiply(far).multiply((near + far).power(-1))
    return np.asarray(network.mixer_inverse_inductance + in_series.sum(axis=1))


def mixes_three_waves(network: Network, offset: Floats) -> bool:
    """Return whether the elements, with those beside them, have a quadratic term that matters."""
    nudge = 1e-3 / np.maximum(network.law_scale, 1 / _WIDEST)
    below, above = (laws_in_time(network, offset + side * nudge)[1] for side in (-1, 1))
    curvature = abs(network.by_mixer((above - below) / (2 * nudge))).sum()
    return bool(curvature > _QUADRATIC * abs(above * network.law_scale).sum())
