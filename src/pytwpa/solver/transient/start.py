"""The state at time 0: the circuit at rest in its dc state, or in a steady state of its pumps.

The unknowns are changes from the static phases, so that a choke's 1e10 radians cost no digits.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Bias
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.dc.ramp import Ramp
from pytwpa.solver.dc.state import solve_dc
from pytwpa.solver.model import graph
from pytwpa.solver.model.laws import laws_in_time, sample_laws
from pytwpa.solver.model.network import Network, network_of
from pytwpa.solver.model.sampling import pump_sampling
from pytwpa.solver.pump.equations import phasors
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.transient.sources import Drive, Source, source_of, turned_on


@dataclass(frozen=True, eq=False)
class Start:
    """Before time 0, the network's unknowns are Re Σ phasors·e^(j2π·frequencies·t)."""

    sources: list[Source]
    channels: Ints  # the nodes that the sources' channels feed
    offset: Floats  # each nonlinear element's static phase
    rest_current: Floats  # its mean current, over φ0, which the static currents balance
    phasors: Complexes  # [unknown, mode]
    outgoing: Complexes  # [port, mode]
    frequencies: Floats = field(default_factory=lambda: np.zeros(0))
    notes: tuple[str, ...] = ()

    def past(self, values: Array, time: Floats) -> Floats:
        """Return [..., *time.shape] for phasors [..., mode]."""
        turns = np.exp(1j * TWO_PI * np.multiply.outer(self.frequencies, time))
        return np.asarray(np.tensordot(values, turns, 1).real)


def from_rest(network: Network, drives: list[Drive], rise: float, duration: float) -> Start:
    """Start with the bias on. If no dc state can bear it, it rises with the tones instead."""
    biases = tuple(drive for drive in drives if isinstance(drive, Bias))
    sources = [source_of(network, d, rise, duration) for d in drives if not isinstance(d, Bias)]
    try:
        state = solve_dc(network, biases)
    except ConvergenceError:
        flux_alone = Ramp(network, np.zeros(network.size)).follow()
        if flux_alone.share < 1:
            raise
        sources += [source_of(network, bias, rise, duration) for bias in biases]
        rows = network.elements.of_kind(Kind.SOURCE)
        for channel, row in enumerate(rows, len(network.port_nodes)):
            sources.append(turned_on(channel, 0.0, network.elements.values[row, 0] / 2, rise))
        channels = np.vstack([network.port_nodes, network.ends[rows]])
        return replace(_at_rest(network, sources, flux_alone.phase), channels=channels)
    return replace(_at_rest(network, sources, state.phase), notes=state.notes)


def _at_rest(network: Network, sources: list[Source], phase: Floats) -> Start:
    still, quiet = (
        np.zeros((n, 0), dtype=complex) for n in (network.size, len(network.port_nodes))
    )
    return Start(sources, network.port_nodes, phase, laws_in_time(network, phase)[0], still, quiet)


def from_steady(
    circuit: Circuit, steady: SteadyState, drives: list[Drive], rise: float, duration: float
) -> Start:
    """Start with the steady state's own drives on. The others rise from time 0."""
    problem, network, modes = steady.problem, network_of(circuit), steady.modes
    if problem.circuit is not circuit and problem.circuit.to_rows() != circuit.to_rows():
        raise InputError("start was solved for another circuit. Call solve_pump with this one.")
    rising = list(drives)
    own: list[Drive] = [*problem.pumps, *problem.biases]
    for drive in own:
        if drive not in rising:
            raise InputError(f"start was solved with {drive}, which must be among the drives too.")
        rising.remove(drive)
    sources = [source_of(network, pump, None, duration) for pump in problem.pumps]
    sources += [source_of(network, drive, rise, duration) for drive in rising]
    start = _at_rest(network, sources, problem.dc_state.phase)
    if not problem.pumps:
        return start
    if modes.dc:
        # What the pump rectifies joins the static phases, where no resistor or block sees it.
        sampling = pump_sampling(modes, steady.refinement)
        mean = sample_laws(network, start.offset, steady.x, sampling, 1)[0][:, 0]
        shift = graph.across(steady.x[:, 0], network.nonlinear_nodes)
        start = replace(start, offset=start.offset + shift, rest_current=mean)
    return replace(
        start,
        phasors=phasors(steady.x, modes),
        outgoing=steady.outgoing(),
        frequencies=modes.frequencies,
    )
