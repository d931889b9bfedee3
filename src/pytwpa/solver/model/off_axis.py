"""The linear stamps at complex frequency s = σ + jω, for waves that grow at the rate σ.

Lumped elements and lossless lines are exact. A constant loss tangent is not causal, so it has no
continuation that holds on both sides of ω = 0: each sideband is continued from its own side, which
`sign` gives. A tabulated block is known only at σ = 0, and decays with its mean delay from there.
Two-level systems have the loss tangent of ω itself, whatever σ is. Their tanh, if it were
continued, would put poles among the growing modes.
"""

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.solver.model.network import Network


def wave_matrices(
    network: Network, s: Complexes, sign: Floats, *, transposed: bool = False
) -> list[Complexes]:
    """Return each N-port's S for voltage waves, [..., sideband, out, in]."""
    # In this frequency a wave on its own side of the axis has a positive real part.
    frequency = np.where(sign > 0, s, s.conj()) / (1j * TWO_PI)
    matrices = [nport.continued(frequency) for nport in network.elements.nports]
    is_positive = (sign > 0)[:, None, None]
    return network.for_voltages([np.where(is_positive, m, m.conj()) for m in matrices], transposed)


def stamp_values(network: Network, s: Complexes, sign: Floats) -> Complexes:
    """Return current per flux, s·Y(s), as [stamp, sideband]. The dc stamps carry none."""
    inverse, conductance, capacitance, loss = network.edge_values.T[:, :, None]
    loss = sign * loss
    if two_level := network.two_level:
        loss = loss + two_level.edge_loss[:, None] * two_level.polarisation(s.imag, sign)
    rows = [
        inverse + s * conductance + s**2 * (capacitance - 1j * loss),
        s * network.port_conductance[:, None],
        network.wave_stamps(s, wave_matrices(network, s, sign)),
        network.couplings[1][:, None] + 0 * s,
        np.zeros((len(network.dc_edges[1]), len(s))),
    ]
    return np.vstack(rows)
