"""The linear part of a circuit, as C·d²x/dt² + G·dx/dt + K·x, with currents divided by φ0.

The unknowns x are the network's, and then the inner ones of its N-ports. A terminal of admittance y
draws the current y·d(φ − 2β)/dt, where β is the wave that leaves the N-port and φ − β the one that
enters. A wave is a phase, like the rest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Floats, Ints
from pytwpa.circuit.kinds import GROUND
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.blocks import fit_block
from pytwpa.solver.transient.capacitors import Capacitors
from pytwpa.solver.transient.lines import fit_line, short_delay
from pytwpa.solver.transient.state_space import StateSpace

_ENTERING = np.array([1.0, -1.0, -1.0])  # a terminal's (node, node, β) make up the entering wave


@dataclass(frozen=True)
class Delay:
    terminal: Ints  # the (node, node, β) at which a wave enters a line
    target: int  # the unknown that equals that wave after the time
    time: float


class _Entries:
    """A sparse matrix that is gathered block by block. Ground's rows and columns are left out."""

    def __init__(self) -> None:
        self._parts = [np.zeros((3, 0))]

    def add(self, rows: Ints, columns: Ints, block: Floats) -> None:
        i, j = np.nonzero(block * np.outer(rows != GROUND, columns != GROUND))
        self._parts.append(np.array([rows[i], columns[j], block[i, j]]))

    def matrix(self, size: int) -> Any:
        rows, columns, values = np.hstack(self._parts)
        return scipy.sparse.csc_array(
            scipy.sparse.coo_array((values, (rows.astype(int), columns.astype(int))), (size, size))
        )


class Equations:
    """The step matters only in that a line that is shorter than it cannot be a plain delay."""

    def __init__(self, capacitors: Capacitors, band: Band, step: float) -> None:
        self.capacitors, network = capacitors, capacitors.network
        self.network, self.size = network, network.size
        self.delays: list[Delay] = []
        self.joined: list[Ints] = []  # groups of the network's unknowns that inner ones join
        self._first_order, self._zeroth_order = _Entries(), _Entries()
        for nport, terminals in zip(network.elements.nports, network.terminals, strict=True):
            for terminal, impedance in zip(terminals, nport.model.impedances, strict=True):
                drawn = np.outer([1, -1], [1, -1, -2]) / impedance
                self._first_order.add(terminal[:2], terminal, drawn)
            if isinstance(nport.model, TransmissionLine):
                self._add_line(nport.model, terminals, band, step)
            else:
                root, fitted = np.sqrt(nport.model.impedances), fit_block(nport, band).system
                scaled = StateSpace.constant(np.diag(1 / root)).then(fitted)
                self._add_system(scaled.then(StateSpace.constant(np.diag(root))), terminals)

        edges, size = network.edge_nodes, self.size
        inverse, conductance = network.edge_values[:, :2].T
        self.g = self._first_order.matrix(size) + graph.laplacian(size, edges, conductance)
        self.g += graph.laplacian(size, network.port_nodes, network.port_conductance)
        (stamps, weights), first = network.couplings, np.zeros(1, dtype=int)
        self.k = self._zeroth_order.matrix(size) + graph.laplacian(size, edges, inverse)
        self.k += sparse.block_matrix(size, stamps, first, first, weights[:, None], 1)

    def _new_unknowns(self, count: int) -> Ints:
        self.size += count
        return np.arange(self.size - count, self.size)

    def _add_line(self, line: TransmissionLine, terminals: Ints, band: Band, step: float) -> None:
        model = fit_line(line, band)
        for near, far in (terminals, terminals[::-1]):
            if model.delay < step:
                self._add_system(model.loss.then(short_delay(model.delay)), near[None], far[2:])
                continue
            target = self._new_unknowns(1)
            self._zeroth_order.add(target, target, np.ones((1, 1)))
            self.delays.append(Delay(near, int(target[0]), model.delay))
            self._add_system(model.loss, np.array([[target[0], GROUND, GROUND]]), far[2:])

    def _add_system(self, system: StateSpace, inputs: Ints, outputs: Ints | None = None) -> None:
        """Make the leaving waves a system's response to the waves that enter these terminals."""
        outputs = inputs[:, 2] if outputs is None else outputs
        states = self._new_unknowns(len(system.a))
        self._first_order.add(states, states, np.eye(len(states)))
        self._zeroth_order.add(outputs, outputs, np.eye(len(outputs)))
        for rows, of_states, of_inputs in (
            (states, system.a, system.b),
            (outputs, system.c, system.d),
        ):
            self._zeroth_order.add(rows, states, -of_states)
            self._zeroth_order.add(rows, inputs.ravel(), -np.kron(of_inputs, _ENTERING))
        touched = np.append(inputs, outputs)
        self.joined.append(touched[(touched != GROUND) & (touched < self.network.size)])

    def matrix(self, s: complex, slope: Floats) -> Any:
        """Return s²·C + s·G + K, with these slopes for the nonlinear elements, without delays."""
        network, capacitance = self.network, self.capacitors.at(s)
        pairs = np.vstack([network.edge_nodes, network.nonlinear_nodes])
        branches = graph.laplacian(self.size, pairs, np.append(s**2 * capacitance, slope))
        return scipy.sparse.csc_array(branches + s * self.g + self.k)
