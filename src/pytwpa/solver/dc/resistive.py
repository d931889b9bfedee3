"""Resistors and N-ports at dc. Each superconductor is at one potential, so they come first."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.circuit.nports import TabulatedNetwork
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.network import Network

_LEAK = 1e-14  # siemens: gives a potential to conductors that no resistor reaches
_RELATIVE_LEAK = 1e-14  # of a conductor's own conductances, where rounding would hide that leak
_LOST_SHARE = 1e-4  # of the largest current; more than this in the leaks means that it has no path
_BALANCED = 1e-14  # of the largest current: a net current this small is the rounding of a zero


class Resistive:
    """The network of resistors between the superconductors."""

    def __init__(self, network: Network) -> None:
        islands, size = network.islands, network.size
        nodes = np.flatnonzero(islands[:-1] != islands[-1])
        self.member = scipy.sparse.csr_array(
            (np.ones(len(nodes)), (nodes, islands[nodes])), shape=(size, islands.max() + 1)
        )
        self.network = network

    @cached_property
    def conductance(self) -> Any:
        network = self.network
        pairs = np.vstack([network.edge_nodes, network.port_nodes])
        weights = np.concatenate([network.edge_values[:, 1], network.port_conductance])
        matrix = graph.laplacian(network.size, pairs, weights)
        for nport, ends in zip(network.elements.nports, network.terminals, strict=True):
            if isinstance(nport.model, TabulatedNetwork):
                # These are `Network.wave_stamps` at dc: y is 1/Z, and ys is y·S for voltage waves.
                y, root = np.diag(1 / nport.model.impedances), np.sqrt(nport.model.impedances)
                ys = y @ (nport.s(np.zeros(1))[0].real * root[:, None] / root)
                pairs = np.vstack([ends[:, :2], graph.grounded(ends[:, 2])])
                terminals = graph.incidence(network.size, pairs)
                block = scipy.sparse.csr_array(np.block([[y, -2 * y], [-ys, y + ys]]))
                matrix = matrix + terminals.T @ block @ terminals
        return matrix

    def potential(self, injected: Floats, trans: str = "N") -> Floats:
        """Return each node's voltage. With trans="T", that of the transposed network."""
        net = self.member.T @ injected
        if abs(net).max() <= _BALANCED * abs(injected).max():
            return np.zeros_like(injected)
        matrix = self.member.T @ self.conductance @ self.member
        leaks = np.maximum(_LEAK, _RELATIVE_LEAK * abs(matrix.diagonal()))
        factors = sparse.factorise(
            scipy.sparse.csc_array(matrix + scipy.sparse.eye_array(len(net)) * leaks)
        )
        if factors is None:
            raise InputError(
                "The circuit's dc voltages have no unique value. Check what its measured blocks "
                "do at 0 Hz, which `extend` sets."
            )
        potential = factors.solve(net, trans)
        if trans == "N" and (lost := abs(leaks * potential).max()) > _LOST_SHARE * abs(net).max():
            raise InputError(
                f"A dc current of {lost:.3g} A has no path to return by. Remove its source, or "
                "give it an inductive or resistive path."
            )
        return np.asarray(self.member @ potential)
