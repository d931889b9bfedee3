"""The dc state, found by turning bias currents and external flux up from zero."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import PHI0
from pytwpa.base.errors import ConvergenceError, TwpaError
from pytwpa.circuit.drives import Bias
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.dc.loops import hysteretic_loops, softness
from pytwpa.solver.dc.ramp import Ramp, RampState
from pytwpa.solver.dc.resistive import Resistive
from pytwpa.solver.model.network import Network

_UNMOVED = (
    1e-9  # of the phase at which a law is strongly nonlinear: a change this small is rounding
)


@dataclass(frozen=True, eq=False)
class DcState:
    phase: Floats  # of each nonlinear element, its external flux included
    coil_current: Floats  # over φ0
    voltage: Floats  # of each node
    notes: tuple[str, ...] = ()


# A pump map solves one circuit at one bias many times.
_LAST_SOLVED: WeakKeyDictionary[Network, tuple[tuple[Bias, ...], DcState]] = WeakKeyDictionary()


def solve_dc(network: Network, biases: tuple[Bias, ...]) -> DcState:
    last = _LAST_SOLVED.get(network)
    if last is None or last[0] != biases:
        _LAST_SOLVED[network] = last = biases, _solve(network, biases)
    return last[1]


def ports_that_bias(network: Network, biases: tuple[Bias, ...]) -> list[int]:
    """Return the ports whose bias reaches a nonlinear element, as a blocked one does not."""
    phase, ports = solve_dc(network, biases).phase, []
    for port in dict.fromkeys(bias.port for bias in biases):
        others = tuple(bias for bias in biases if bias.port != port)
        try:
            change = (_solve(network, others).phase - phase) * network.law_scale
        except TwpaError:  # the others do not hold without it
            ports.append(port)
            continue
        if (abs(change) > _UNMOVED).any():
            ports.append(port)
    return ports


def _solve(network: Network, biases: tuple[Bias, ...]) -> DcState:
    injected = _injected_current(network, biases)
    count, coils = len(network.nonlinear), len(network.inductors.rows)
    if not count or not (injected.any() or network.flux_phase.any()):
        return DcState(np.zeros(count), np.zeros(coils), np.zeros(network.size))
    resistive = Resistive(network)
    voltage = resistive.potential(injected)
    if voltage.any():
        injected = injected - resistive.conductance @ voltage
    ramp = Ramp(network, injected / PHI0)
    state, notes = ramp.follow(), _hysteresis_notes(network)
    if state.share < 1:
        state, notes = _past_instability(ramp, state, notes)
    current = (state.high + state.low)[network.size :][:coils]
    return DcState(state.phase, current, voltage, notes)


def _past_instability(
    ramp: Ramp, lost: RampState, notes: tuple[str, ...]
) -> tuple[RampState, tuple[str, ...]]:
    """A dc-SQUID slides into its next well at half a flux quantum, which is no failure."""
    network = ramp.network
    worst = int(softness(network, lost.slope, ramp.rest.slope).argmin())
    may_slide = network.laws.is_junction[worst] and worst not in hysteretic_loops(network)
    if not may_slide or (state := ramp.slide(lost, 1.0)) is None:
        raise _failure(network, lost, worst)
    if ramp.depends_on_history(state):
        notes += (
            f"The loop that holds {network.describe(worst)} is hysteretic: it jumps at "
            f"{lost.share:.1%} of the bias, and has another state at the full bias. The result is "
            "for the state reached from zero. Move the flux, or lower the loop's inductance.",
        )
    return state, notes


def _injected_current(network: Network, biases: tuple[Bias, ...]) -> Floats:
    sources = network.elements.of_kind(Kind.SOURCE)
    ports = [network.port_index(bias.port) for bias in biases]
    pairs = np.vstack([network.ends[sources], network.port_nodes[ports]])
    at_ports = network.drive_sign[ports] * [bias.current for bias in biases]
    currents = np.concatenate([network.elements.values[sources, 0], at_ports])
    injected = np.zeros(network.size + 1)
    np.add.at(injected, pairs, currents[:, None] * [1, -1])
    return injected[:-1]


def _failure(network: Network, state: RampState, worst: int) -> ConvergenceError:
    where = f"{network.describe(worst)}, at {state.phase[worst]:.2f} rad"
    if not network.laws.is_junction[worst]:
        cause = network.laws.law_of(worst).dc_failure(where)
    elif worst in hysteretic_loops(network):
        cause = (
            f"The loop that holds {where}, is hysteretic, and its flux jumps there. Keep L*Ic/phi0 "
            "below 1."
        )
    else:
        cause = (
            f"The bias exceeds the critical current of {where}, or its loop is hysteretic and "
            "jumps. Lower the bias, or use larger junctions."
        )
    return ConvergenceError(
        f"The dc state is lost at {state.share:.1%} of the bias. {cause}", state.share
    )


def _hysteresis_notes(network: Network) -> tuple[str, ...]:
    if not (loops := hysteretic_loops(network)):
        return ()
    worst = max(loops, key=lambda element: loops[element])
    return (
        f"The loop that holds {network.describe(worst)} is hysteretic (beta_L = "
        f"{loops[worst]:.3g}). The result is for the state reached from zero bias, and a real loop "
        "may be in another. Keep L*Ic/phi0 below 1.",
    )
