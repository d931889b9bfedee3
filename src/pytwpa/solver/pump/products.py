"""Chooses the mixing products of several tones by how much they act back on the tones.

A bound on the order keeps many products that carry nothing, and cuts off the few that are phase
matched. See "Choosing the products" in docs/theory.md.
"""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.solver.model import graph
from pytwpa.solver.model.laws import sample_laws
from pytwpa.solver.model.sampling import SPARING, pump_sampling
from pytwpa.solver.model.tones import PumpModes, Tones, Truncation, labels_within
from pytwpa.solver.pump.equations import TINY, phasors
from pytwpa.solver.pump.rough import unmixed_factors
from pytwpa.solver.pump.state import SteadyState, resampled

_AT_ONCE = 4  # modes in one solve of the unmixed line, which fill one of the kernels' vectors
_SMOOTHING = 1e-3  # a loss tangent, so that an estimate does not hang on one narrow resonance
_RELATED_ORDER = 15  # products of up to this order that share a frequency are found to be one
_LINKS = 2  # how far beyond the kept products to look; a comb gains a tooth with each link


def with_labels(modes: PumpModes, labels: Ints) -> PumpModes:
    """Return the modes that these products make, whatever their signs and repeats."""
    tones = modes.tones
    labels = np.unique(np.where((labels @ tones.frequencies < 0)[:, None], -labels, labels), axis=0)
    labels = labels[(labels @ tones.basis).any(axis=1)]
    labels = tones.distinct(labels[np.argsort(abs(labels).sum(axis=1), kind="stable")])
    total = int(abs(labels).sum(axis=1).max())
    bounds = Truncation((total,) * labels.shape[1], total)
    return replace(modes, truncation=bounds, labels=labels, is_selection=True)


def up_to_order(modes: PumpModes, order: int) -> Ints:
    """Return all the products of these modes' tones, up to a total order."""
    return labels_within(
        Truncation((order,) * modes.labels.shape[1], order), 1 if modes.odd else None
    )


def _open_to_more(steady: SteadyState) -> PumpModes:
    """Return the state's modes, with every relation between the tones that a product could meet."""
    modes, problem = steady.modes, steady.problem
    if modes.is_selection:
        return modes
    bounds = Truncation((_RELATED_ORDER,) * len(problem.frequencies), _RELATED_ORDER)
    tones = Tones.relate(problem.frequencies, bounds)
    reaches_dc = (
        not tones.independent
        and not (up_to_order(modes, _RELATED_ORDER) @ tones.basis).any(axis=1).all()
    )
    return replace(modes, tones=tones, dc=modes.dc or (reaches_dc and problem.dc is not False))


def strongest(steady: SteadyState, count: int, threads: int) -> PumpModes:
    """Return the state's modes, and the products that matter most beside them: `count` in all."""
    modes = own = with_labels(_open_to_more(steady), steady.modes.labels)
    x = resampled(steady.x, steady.modes, modes)
    for _ in range(_LINKS):
        wider = with_labels(modes, _neighbours(modes))
        x = resampled(x, modes, wider)
        drive, mean_slope = _estimate(steady, wider, x, ~modes.places_of(wider)[0], threads)
        weight = _weights(steady, wider, x, drive, mean_slope)
        weight[own.places_of(wider)[0]] = np.inf
        modes = with_labels(wider, wider.labels[np.argsort(-weight, kind="stable")[:count]])
        x = resampled(x, wider, modes)
    return modes


def _neighbours(modes: PumpModes) -> Ints:
    """Return the products within two photons of those kept."""
    tones = modes.labels.shape[1]
    steps = labels_within(Truncation((2,) * tones, 2), 0 if modes.odd else None)
    return np.asarray((modes.labels[:, None] + steps).reshape(-1, tones))


def _estimate(
    steady: SteadyState, modes: PumpModes, x: Floats, is_new: Bools, threads: int
) -> tuple[Complexes, Floats]:
    """Fill in x's new modes, each as if it mixed with no other.

    Return each element's drive, and its mean slope. The drive is the part of its current that the
    mean slope does not explain.
    """
    network = steady.problem.network
    sampling = pump_sampling(modes, SPARING).with_mean_slope
    current, mean, _ = sample_laws(network, steady.problem.dc_state.phase, x, sampling, threads)
    swing = graph.across(phasors(x, modes), network.nonlinear_nodes)
    drive = phasors(current, modes) - mean[:, :1] * swing
    into_nodes = graph.incidence(network.size, network.nonlinear_nodes).T
    unmixed = unmixed_factors(network, _AT_ONCE)
    unmixed.set_slope(np.hstack([mean, 0 * mean]))
    new = np.flatnonzero(is_new)
    for first in range(0, len(new), _AT_ONCE):
        chosen = np.resize(new[first : first + _AT_ONCE], _AT_ONCE)
        linear = network.stamp_values(modes.frequencies[chosen])
        loss = _SMOOTHING * (TWO_PI * modes.frequencies[chosen]) ** 2 * network.edge_values[:, 2:3]
        linear[: len(loss)] += 1j * loss
        unmixed.set_linear(linear)
        unmixed.factorise()
        side = np.ascontiguousarray(-(into_nodes @ drive[:, chosen])).view(float)
        phasors(x, modes)[:, chosen] = np.nan_to_num(unmixed.solve(side)).view(complex)
    return drive, mean[:, :1]


def _weights(
    steady: SteadyState, modes: PumpModes, x: Floats, drive: Complexes, mean_slope: Floats
) -> Floats:
    """Return how far each product turns or depletes the tones, up to a common factor.

    A product holds the energy |drive·swing|, which goes as the n-th power of a tone's energy if n
    is its order in that tone. The tone feels the derivative of the one by the other.
    """
    swing = abs(graph.across(phasors(x, modes), steady.problem.network.nonlinear_nodes))
    tones = np.array([modes.fundamental(tone) for tone in range(modes.labels.shape[1])])
    stored = (abs(mean_slope) * swing**2).sum(axis=0) + TINY
    energy, strong = (abs(drive) * swing).sum(axis=0), stored[tones].argmax()
    # A phase-matched product is large with little drive, and mixes as readily as the tones do.
    energy += stored * energy[tones[strong]] / stored[tones[strong]]
    orders = abs(modes.labels)
    orders[:, strong] **= 2  # a weak tone feels the second derivative by the strong one's energy
    return np.asarray(energy * (orders / stored[tones]).sum(axis=1))
