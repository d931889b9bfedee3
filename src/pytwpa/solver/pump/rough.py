"""Factors of the Jacobian in single precision, which are ten times quicker on a long line.

They only steer Newton's method. The residual is still found in double precision, so the solution
is as precise as with exact factors. See "Rough factors" in docs/theory.md.
"""

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import Sampling
from pytwpa.solver.model.tones import PumpModes

ROUGH_ERROR = 0.02  # of a solution; 1e-5 is usual, and standing waves cost the rest
_LEAST_NODES = 100  # under this, Python's own time hides that of exact factors
_PADDING = 8  # floats in the kernels' vectors


def suits(network: Network) -> bool:
    """Return whether rough factors are worth trying."""
    is_line = network.size >= _LEAST_NODES and network.pump_plan.narrow
    is_plain = len(network.nonlinear) > 0 and network.two_level is None
    return is_line and is_plain and not backend.sparse_forced()


def rough_bytes(network: Network, modes: PumpModes) -> float:
    size = modes.size + modes.dc
    blocks, _ = network.pump_plan.rough_cost()
    return 4.0 * blocks * size * (size + _PADDING)


class RoughFactors:
    def __init__(self, network: Network, sampling: Sampling) -> None:
        assert sampling.moments is not None
        self._plan = network.pump_plan
        self._core = _core.Rough(
            self._plan,
            backend.instruction_set(),
            sampling.signed_moment,
            2 * len(sampling.moments),
            sampling.dc,
            network.typical_inductance,
        )
        self._linear: Complexes | None = None

    def factorise(self, linear: Complexes, moments: Floats) -> int:
        """Return the sign of the determinant."""
        if linear is not self._linear:
            self._core.set_linear(linear)
            self._linear = linear
        self._core.set_slope(moments)
        return self._core.factorise()

    def solve(self, right_side: Floats) -> Floats:
        return self._core.solve(right_side)

    def are_adequate(self, right_side: Floats) -> bool:
        """Return whether a solution comes back when it is multiplied out and solved for again."""
        assert self._linear is not None
        x = self.solve(right_side)
        again = self.solve(self._plan.node_currents(self._linear, x, self._core.mix(x)))
        return bool(np.isfinite(again).all() and abs(again - x).max() <= ROUGH_ERROR * abs(x).max())
