"""The conversion matrix as one general sparse matrix, for what the compiled sweep cannot solve.

It takes the flux at each node and sideband to the current there (Maas, Nonlinear Microwave and RF
Circuits, 2003, chapter 3). Linear stamps keep the sidebands apart, and each mixer couples them.
"""

from typing import Any

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.network import Network


class ConversionMatrix:
    """Holds the mixers' part, `blocks` as [mixer, mode, mode], which all frequencies share.

    With `transposed`, the N-ports' S is transposed; the caller gives blocks to match.
    """

    def __init__(self, network: Network, blocks: Complexes, *, transposed: bool) -> None:
        self.network, self.blocks, self.transposed = network, blocks, transposed
        self.mixing = sparse.dense_blocks(network.size, network.mixer_nodes, blocks)

    def whole(self, stamp_values: Complexes) -> Any:
        """Return the sparse matrix over [node, mode], with these linear stamps."""
        network, modes = self.network, stamp_values.shape[1]
        diagonal = np.arange(modes)
        places = network.size, network.stamps, diagonal, diagonal
        return sparse.block_matrix(*places, stamp_values, modes) + self.mixing


class ConversionFactors:
    """The matrix's LU factors at one frequency for each mode. Vectors are [node, mode, drive]."""

    def __init__(self, matrix: ConversionMatrix, frequency: Floats) -> None:
        self._network = network = matrix.network
        self._blocks = matrix.blocks
        self.stamp_values = network.stamp_values(frequency, transposed=matrix.transposed)
        self._factors = sparse.factorise(matrix.whole(self.stamp_values))

    def into_nodes(self, drives: Complexes) -> Complexes:
        """Return the currents into the nodes, for those into the ports as [drive, port, mode]."""
        ports = graph.incidence(self._network.size, self._network.port_nodes)
        by_port = np.moveaxis(drives, 0, -1)
        currents = ports.T @ by_port.reshape(len(by_port), -1)
        return np.asarray(currents).reshape(-1, *by_port.shape[1:])

    def solve(self, currents: Complexes, trans: str = "N") -> Complexes:
        """Return the fluxes, or NaN if the matrix is singular. trans="T" solves its transpose."""
        if self._factors is None:
            return np.full_like(currents, np.nan)
        flux = self._factors.solve(currents.reshape(-1, currents.shape[-1]), trans)
        return np.asarray(flux).reshape(currents.shape)

    def solve_refined(self, currents: Complexes) -> Complexes:
        """Solve, with one step of iterative refinement (Wilkinson, Rounding Errors, 1963)."""
        flux = self.solve(currents)
        return flux + self.solve(currents - self._currents(flux))

    def _currents(self, flux: Complexes) -> Complexes:
        """Multiply by the matrix, from differences of flux so that no digits cancel."""
        network = self._network
        linear = self.stamp_values[..., None] * graph.across(flux, network.stamps[:, 2:])
        mixed = np.einsum("emn,end->emd", self._blocks, graph.across(flux, network.mixer_nodes))
        pairs = np.vstack([network.stamps[:, :2], network.mixer_nodes])
        by_pair = np.vstack([linear, mixed]).reshape(len(pairs), -1)
        return np.asarray(graph.incidence(network.size, pairs).T @ by_pair).reshape(flux.shape)
