"""How near each nonlinear element comes to its limit, over the pump's period."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.model import graph
from pytwpa.solver.model.sampling import Sampling
from pytwpa.solver.pump.state import SteadyState


def peak_shares(
    steady: SteadyState,
    sampling: Sampling,
    parameters: Floats | None = None,
    offset: Floats | None = None,
) -> Floats:
    """Return `Law.peak_share`, such as a junction's |I|/Ic, as [element, sample].

    The laws' parameters and the elements' dc phases are the state's own, unless they are given.
    """
    network = steady.problem.network
    parameters = network.law_parameters if parameters is None else parameters
    offset = steady.problem.dc_state.phase if offset is None else offset
    swing = graph.across(steady.x, network.nonlinear_nodes)
    phase = np.einsum("ei,is->es", swing, sampling.synthesis) + offset[:, None]
    return network.laws.peak_shares(parameters, abs(phase))
