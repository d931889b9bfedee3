"""Helps another program into the dc state that pytwpa finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import splu

from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import TwpaError, warn
from pytwpa.circuit.builder import Entry
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.drives import Bias
from pytwpa.circuit.kinds import FIRST_NONLINEAR, Kind
from pytwpa.exchange.writers.names import derived
from pytwpa.exchange.writers.rewrites import Pair, branches, connected_parts, flux_by_element
from pytwpa.solver.dc.state import solve_dc
from pytwpa.solver.model import graph
from pytwpa.solver.model.network import network_of

_GRID = 1024  # steps in a flux quantum. On a grid, like cells come out alike and share a model
_DOUBT = "The export may not reach the dc state that you intend."


@dataclass(frozen=True)
class DcStart:
    """A dc state, by the elements' names. It is empty at rest, and if none was found."""

    phases: dict[str, float] = field(default_factory=dict)  # of the laws, with their flux
    currents: dict[str, float] = field(default_factory=dict)  # of the coils, in amperes


def dc_start_of(circuit: Circuit, biases: Sequence[Bias], *, quiet: bool = False) -> DcStart:
    """Return the dc state, and warn if there are several or none."""
    elements = elements_of(circuit)
    if not biases and not elements.values[elements.of_kind(Kind.FLUX), 0].any():
        return DcStart()
    try:
        network = network_of(circuit)
        state = solve_dc(network, tuple(biases))
    except TwpaError as error:
        start, notes = DcStart(), [str(error)]
    else:
        laws = [elements.names[row] for row in network.nonlinear]
        coils = [elements.names[row] for row in network.inductors.rows]
        phases = dict(zip(laws, state.phase.tolist(), strict=True))
        currents = dict(zip(coils, (PHI0 * state.coil_current).tolist(), strict=True))
        start, notes = DcStart(phases, currents), list(state.notes)
    for note in () if quiet else notes:
        warn(f"{_DOUBT} {note}")
    return start


def with_flux_shared(
    entries: list[Entry], phases: dict[str, float], lines: Sequence[Sequence[Pair]]
) -> list[Entry]:
    """Share each loop's flux among its elements, so that they start near these phases.

    A run starts with every node at zero phase. With all the flux on one junction, that is far from
    rest, and the circuit may ring or stop on a hilltop. Adding θ(a) − θ(b) to every nonlinear
    element changes no loop's flux, so long as θ is the same across each linear inductor and line.
    """
    laws = [entry for entry in entries if entry[1] >= FIRST_NONLINEAR]
    if not phases or not laws:
        return entries
    flux = flux_by_element(entries)
    rigid = branches(entries, Kind.INDUCTOR)
    rigid += [(ends[0][0], node) for ends in lines for pair in ends for node in pair]
    group = connected_parts(branches(entries) + rigid, rigid)
    links = [(group[a], group[b]) for a, b in branches(laws)]
    zero = connected_parts(links, links)
    free = [name for name in zero if zero[name] != name]
    if not free:
        return entries
    index = dict.fromkeys(zero, -1) | {name: k for k, name in enumerate(free)}
    pairs = np.array([(index[a], index[b]) for a, b in links])
    wanted = np.array([phases[name] / TWO_PI - flux[name] for name, *_ in laws])
    incidence = graph.incidence(len(free), pairs)
    theta = splu((incidence.T @ incidence).tocsc()).solve(incidence.T @ wanted)  # least squares
    shifts = (incidence @ np.round(theta * _GRID) / _GRID).tolist()
    return entries + [
        (derived("Flux", name), Kind.FLUX, name, "0", [shift])
        for (name, *_), shift in zip(laws, shifts, strict=True)
        if shift
    ]
