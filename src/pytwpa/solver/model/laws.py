"""The nonlinear elements' currents and slopes, from the compiled laws: in harmonics, or in time."""

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Floats
from pytwpa.solver import backend
from pytwpa.solver.model import graph, transforms
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import Sampling, pump_sampling
from pytwpa.solver.model.tones import DC_MODES

_INSTANTS_AT_ONCE = 256  # so that the samples of a batch of elements stay in cache


def sample_laws(
    network: Network,
    offset: Floats,
    x: Floats,
    sampling: Sampling,
    threads: int,
    extremes: bool = False,
    parameters: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    """Return the harmonics of each element's current, over φ0, and the moments of its slope.

    `x` holds the nodes' harmonics, and `offset` a constant phase for each element. With `extremes`,
    the third array holds each element's least phase, greatest phase and least slope.
    """
    return network.pump_plan.sample_laws(
        backend.instruction_set(),
        network.law,
        network.law_parameters if parameters is None else parameters,
        offset,
        x,
        sampling.to_samples,
        sampling.to_current,
        sampling.to_slope,
        extremes,
        threads,
    )


def laws_at(
    network: Network, phase: Floats, parameters: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return each nonlinear element's current, over φ0, and its slope, at a constant phase."""
    at_rest, sampling = np.zeros((network.size, 1)), pump_sampling(DC_MODES, 0)
    current, slope, _ = sample_laws(network, phase, at_rest, sampling, 1, parameters=parameters)
    return current[:, 0], slope[:, 0]


def laws_in_time(network: Network, phase: Floats, *, threads: int = 1) -> tuple[Floats, Floats]:
    """Return each nonlinear element's current, over φ0, and its slope, at any phases.

    `phase` is [element, ...], with the dc phase and the flux included. Both results have its shape.
    """
    count = len(network.nonlinear)
    if phase.shape[:1] != (count,):
        raise ValueError(f"The phases need a row for each of {count} elements, not {phase.shape}.")
    current, slope = np.zeros((2, *phase.shape))
    if not phase.size:
        return current, slope
    # The sampler does this if each element has a node to itself and the transforms are identities.
    own_nodes = np.tile(graph.grounded(np.arange(count)), 2)
    plan = _core.PumpPlan(count, own_nodes[:0], own_nodes, np.zeros(1, dtype=np.int32))
    instants = phase.reshape(count, -1)
    for start in range(0, instants.shape[1], _INSTANTS_AT_ONCE):
        chosen = slice(start, start + _INSTANTS_AT_ONCE)
        phases = instants[:, chosen]
        given = transforms.identity(phases.shape[1], synthesises=True)
        taken = transforms.identity(phases.shape[1], synthesises=False)
        currents, slopes, _ = plan.sample_laws(
            backend.instruction_set(),
            network.law,
            network.law_parameters,
            np.zeros(count),
            phases,
            given,
            taken,
            taken,
            False,
            threads,
        )
        current.reshape(count, -1)[:, chosen] = currents
        slope.reshape(count, -1)[:, chosen] = slopes
    return current, slope
