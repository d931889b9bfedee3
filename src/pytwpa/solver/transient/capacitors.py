"""A circuit's capacitors in the time domain: their causal models, and the kernel's arrays."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.circuit.kinds import GROUND
from pytwpa.solver.model import graph
from pytwpa.solver.model.network import Network
from pytwpa.solver.transient import method
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.dielectric import Dielectric, fit_dielectric, polarisation
from pytwpa.solver.transient.start import Start

Arrays = dict[str, object]
_COLD = 0.9999  # two-level systems with this polarisation across the band have a constant loss


@dataclass(frozen=True, eq=False)
class Material:
    """The part of the capacitors' loss that has one dependence on frequency."""

    loss: Floats  # each edge's C''
    thermal: float  # kT/h of warm two-level systems, and otherwise 0
    model: Dielectric

    def error(self, frequency: Floats) -> Complexes:
        """Return the error in C, over C''. Its imaginary part is that of the loss."""
        return self.model.at(frequency) + 1j * polarisation(frequency, self.thermal)


class Capacitors:
    """Two-level systems are in the last material, unsaturated. See `saturation.py` for the rest."""

    def __init__(self, network: Network, band: Band) -> None:
        self.network = network
        capacitance, constant = network.edge_values[:, 2:].T
        parts = [(constant, 0.0)]
        if two_level := network.two_level:
            thermal = two_level.thermal_omega / TWO_PI if two_level.is_warm else 0.0
            if polarisation(np.array(band.low), thermal) < _COLD:
                parts.append((two_level.edge_loss, thermal))
            else:
                parts = [(constant + two_level.edge_loss, 0.0)]
        total = np.sum([loss for loss, _ in parts], axis=0)
        self.tangent = float((total[total > 0] / capacitance[total > 0]).max(initial=0))
        self.materials = [
            Material(loss, thermal, fit_dielectric(band, self.tangent, thermal))
            for loss, thermal in parts
            if loss.any()
        ]
        instant = sum(each.model.instant * each.loss for each in self.materials)
        self.instant = np.maximum(capacitance + instant, 0)  # the fit keeps it so, but for rounding

    def at(self, s: complex) -> Complexes:
        """Return each edge's capacitance at a complex frequency."""
        relaxing = sum(each.loss * each.model.relaxing(np.array(s)) for each in self.materials)
        return np.asarray(self.instant + relaxing, dtype=complex)

    def arrays(self, start: Start, size: int, rates: Complexes) -> Arrays:
        """Capacitors to ground are listed by unknown, and the others by their pairs of nodes."""
        edges = self.network.edge_nodes
        is_grounded = edges[:, 1] == GROUND
        is_between = (self.instant != 0) & ~is_grounded
        to_ground = np.bincount(edges[is_grounded, 0], self.instant[is_grounded], size)
        return {
            "ground_capacitance": to_ground.astype(float),
            "capacitor_nodes": edges[is_between],
            "capacitances": self.instant[is_between],
            "dielectrics": [self._dielectric(each, start, size, rates) for each in self.materials],
        }

    def _dielectric(self, material: Material, start: Start, size: int, rates: Complexes) -> Arrays:
        nodes, model = self.network.edge_nodes[material.loss != 0], material.model
        s = 1j * TWO_PI * start.frequencies
        states = model.states(s).reshape(len(s), model.weights.size)
        relaxed = (graph.across(start.phasors * s, nodes) @ states).real
        return {
            "nodes": np.where(nodes == GROUND, size, nodes),
            "losses": material.loss[material.loss != 0],
            "banks": [_bank(model, first, rates) for first in range(0, len(model.resonances), 2)],
            "direct": method.packed(rates**2 * model.relaxing(rates)),
            "relaxed": relaxed.reshape(-1, method.STAGES),
        }


def _bank(model: Dielectric, first: int, rates: Complexes) -> Arrays:
    """Two resonances have four states y, with dy/dt = A·y + B·v, and draw C''·weights·dy/dt.

    Over a step the modes of their change are (σ − A)⁻¹·(A·y + B·V), where V = σ·(X − x) are those
    of the capacitor's rate v.
    """
    a, b = np.zeros((4, 4)), np.zeros(4)
    for k in (0, 1):
        omega, damping = model.resonances[first + k], model.damping[first + k]
        a[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = omega * np.array([[0, 1], [-1, -damping]])
        b[2 * k + 1] = omega
    inverse = np.linalg.inv(rates[:, None, None] * np.eye(4) - a)
    free: Complexes = np.asarray(inverse @ a, dtype=complex)  # [mode, state, state]
    constant = method.packed(np.ones(2, dtype=complex))
    decay = np.eye(4) + np.reshape(method.change_by_end(free.reshape(2, -1).T) @ constant, (4, 4))
    weights, own = model.weights[first : first + 2].ravel(), np.arange(4)
    return {
        "in": method.change_by_end((inverse @ b).T * rates),
        "out": method.packed(-(weights @ free).T * rates).T,
        "keep": decay[own, own],
        "cross": decay[own, own ^ 1],
    }
