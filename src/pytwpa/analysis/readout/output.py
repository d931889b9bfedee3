"""Which port a readout's tones leave by, if the user has not said."""

from collections.abc import Sequence

import numpy as np

from pytwpa.base.errors import collected_warnings
from pytwpa.circuit.drives import Pump
from pytwpa.circuit.kinds import GROUND, Kind
from pytwpa.solver.api import scatter
from pytwpa.solver.model import graph
from pytwpa.solver.model.network import Network
from pytwpa.solver.operating_point import OperatingPoint, steady_of

_USUAL = 2
_HARDLY_ANY = 0.01  # of the power that leaves by the strongest port


def output_port(point: OperatingPoint, tones: Sequence[Pump]) -> tuple[int, list[str]]:
    """Return port 2, unless it is missing or a flux port, and a note if that is in doubt."""
    problem, source = steady_of(point).problem, tones[0].port
    ports = list(problem.circuit.ports)
    if _USUAL not in ports:
        return source, []
    is_wired = _is_wired(problem.network, source, _USUAL)
    is_driven = any(drive.port == _USUAL for drive in problem.pumps + problem.biases)
    if is_wired and not is_driven:
        return _USUAL, []
    frequencies = np.unique([tone.frequency for tone in tones])
    with collected_warnings():  # the runs give those that matter
        small = scatter(point, frequencies, noise=False)
    powers = [(abs(small.s(port, source)) ** 2).max() for port in ports]
    strongest = ports[int(np.argmax(powers))]
    # Behind a transformer port 2 may be the output, but a flux line is driven or gets little.
    least = max(powers) * (1 if is_driven and not is_wired else _HARDLY_ANY)
    if powers[ports.index(_USUAL)] >= least:
        return _USUAL, []
    if not is_wired:
        return strongest, []
    return _USUAL, [
        f"Port {_USUAL} is taken as the output, but it is driven, and hardly any of the tones "
        f"reach it. They leave by port {strongest}. If that is the output, name it as `out_port`."
    ]


def _is_wired(network: Network, first: int, second: int) -> bool:
    """Return whether anything but ground and mutual inductance joins two ports."""
    blocks = [ends[:, :2].ravel() for ends in network.terminals]
    blocks = [nodes[nodes != GROUND] for nodes in blocks]
    wires = network.ends[network.elements.of_kind(Kind.RESISTOR, Kind.CAPACITOR, Kind.INDUCTOR)]
    chains = [np.column_stack([nodes[:-1], nodes[1:]]) for nodes in blocks]
    pairs = np.vstack([wires, network.nonlinear_nodes, network.port_nodes, *chains])
    labels = graph.components(network.size, pairs[(pairs != GROUND).all(axis=1)])
    one, other = (network.port_nodes[network.port_index(port)].max() for port in (first, second))
    return bool(labels[one] == labels[other])
