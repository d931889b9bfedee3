"""The nonlinear elements, sampled over the period of the tones."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import Sampling, pump_sampling
from pytwpa.solver.model.tones import DC_MODES


def sample_laws(
    network: Network,
    offset: Floats,
    x: Floats,
    sampling: Sampling,
    threads: int,
    extremes: bool = False,
    parameters: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    return network.pump_plan.sample_laws(
        backend.instruction_set(),
        network.law,
        network.law_parameters if parameters is None else parameters,
        offset,
        x,
        sampling.synthesis,
        sampling.current_analysis,
        sampling.slope_analysis,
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
