"""The steady state under the strong drives."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Bias, Pump, incident_current
from pytwpa.solver.dc.state import DcState
from pytwpa.solver.model import graph
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.tones import PumpModes
from pytwpa.solver.pump.equations import phasors


@dataclass(frozen=True, eq=False)
class Problem:
    """A circuit and its drives, before a truncation is chosen."""

    circuit: Circuit
    network: Network
    pumps: tuple[Pump, ...]
    biases: tuple[Bias, ...]
    dc_state: DcState
    dc: bool | None  # whether the pump may shift the dc state; None leaves that to the laws
    max_order: int | None  # a bound on the total order of a mixing product
    most_steps: int  # of Newton's method, in turning the pump up
    tolerance: float  # in dB: a truncation has settled when the gain changes by less

    @property
    def frequencies(self) -> Floats:
        """Of the tones. Pumps of one frequency are one tone."""
        return np.array(list(dict.fromkeys(float(pump.frequency) for pump in self.pumps)))

    @property
    def odd(self) -> bool:
        """Whether every current is odd in its swing, so that only odd orders arise."""
        return self.network.odd_laws and not self.dc_state.phase.any()

    def incident(self, modes: PumpModes) -> Complexes:
        """Return the incident waves' peak currents, [port, mode]."""
        network, tones = self.network, list(self.frequencies)
        waves = np.zeros((len(network.port_numbers), len(modes.labels)), dtype=complex)
        for pump in self.pumps:
            port = network.port_index(pump.port)
            mode = modes.fundamental(tones.index(float(pump.frequency)))
            waves[port, mode] += incident_current(pump, 1 / network.port_conductance[port])
        return np.asarray(waves * network.drive_sign[:, None])

    def source(self, modes: PumpModes) -> Floats:
        """Return the Norton currents into each node, over φ0."""
        source = np.zeros((self.network.size + 1, modes.size))
        norton = 2 * self.incident(modes) / PHI0
        for (a, b), current in zip(self.network.port_nodes, norton, strict=True):
            phasors(source, modes)[a] += current
            phasors(source, modes)[b] -= current
        return source[:-1]


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A problem solved at one truncation."""

    problem: Problem
    modes: PumpModes
    x: Floats  # [node, unknown], as in `Equations`
    tangent: Floats  # dx/d(ln drive)
    refinement: int  # how many times the sampling of the period was made finer
    steps: int  # factorisations of the Jacobian
    solver: str
    sign: int  # of the Jacobian's determinant
    fold: float | None  # the share of the drive at which the state first jumped, if it did
    notes: tuple[str, ...]
    damping: Floats  # a loss tangent that each mode had to be given
    is_sound: bool  # False if it is bistable, overdriven or unsettled
    coarser: "SteadyState | None" = None  # the rung that this one was raised from

    def voltages(self, pairs: Ints) -> Complexes:
        """Return the peak voltages across pairs of nodes, [pair, mode]."""
        across = graph.across(phasors(self.x, self.modes), pairs)
        return np.asarray(1j * TWO_PI * PHI0 * self.modes.frequencies * across)

    def outgoing(self) -> Complexes:
        """Return the outgoing waves' peak currents, [port, mode]."""
        network = self.problem.network
        current = self.voltages(network.port_nodes) * network.port_conductance[:, None]
        return np.asarray(current - self.problem.incident(self.modes))

    def line_power(self) -> Floats:
        """Return the power at each nonlinear cell, [cell, mode].

        It is |V|²/2Z, with V the voltage of the cell's input node and Z the pump port's impedance.
        """
        network = self.problem.network
        place, node = network.line_order
        voltage = self.voltages(graph.grounded(node[np.argsort(place)]))
        conductance = network.port_conductance[network.port_index(self.problem.pumps[0].port)]
        return np.asarray((voltage.real**2 + voltage.imag**2) * conductance / 2)


def resampled(x: Floats, old: PumpModes, new: PumpModes) -> Floats:
    """Carry a state to another set of modes. Those that it lacks start at zero."""
    result = np.zeros((len(x), new.size))
    if old.dc and new.dc:
        result[:, 0] = x[:, 0]
    known, places = old.places_of(new)
    phasors(result, new)[:, known] = phasors(x, old)[:, places[known]]
    return result
