"""The dc state, found by turning bias currents and external flux up from zero."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse as scipy_sparse
from scipy.sparse.linalg import splu

from pytwpa._arrays import Floats
from pytwpa._constants import PHI0
from pytwpa._errors import ConvergenceError, InputError
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.nports import Table
from pytwpa.solver import diagnosis, graph
from pytwpa.solver.drives import Bias
from pytwpa.solver.equations import Equations
from pytwpa.solver.network import SINE_LAW, Network
from pytwpa.solver.tones import PumpModes, Truncation

_LEAK = 1e-14  # siemens: gives a potential to conductors that no resistor reaches
_LARGEST_MOVE, _LARGEST_CORRECTION = (
    0.5,
    0.2,
)  # of a phase in one stride, relative to its law's scale
_MOST_STEPS = 3000
STATIC_MODES = PumpModes.choose(np.zeros(0), Truncation((), 0), odd=False, dc=True)


@dataclass(frozen=True, eq=False)
class Static:
    phase: Floats  # of each nonlinear element, its external flux included
    x: Floats  # [node, 1]
    voltage: Floats
    notes: tuple[str, ...] = ()


def solve_static(network: Network, biases: tuple[Bias, ...]) -> Static:
    injected = _injected_current(network, biases)
    count = len(network.nonlinear)
    if not count or not (injected.any() or network.flux_phase.any()):
        return Static(np.zeros(count), np.zeros((network.size, 1)), np.zeros(network.size))
    current, voltage = _superconducting_current(network, injected)
    equations = Equations(
        network, STATIC_MODES, current[:, None] / PHI0, np.zeros(count), 1, ramp=network.flux_phase
    )
    x, share = _ramp(equations)
    extremes = equations.sample(x, share, extremes=True)[2]
    rest_slope = equations.sample(0 * x, 0.0)[1][:, 0]
    if share < 1 or not diagnosis.is_stable(network, extremes[:, 2]):
        raise _failure(network, share, extremes, rest_slope)
    return Static(extremes[:, 0].copy(), x, voltage, _hysteresis_notes(network))


def _injected_current(network: Network, biases: tuple[Bias, ...]) -> Floats:
    sources = network.elements.of_kind(Kind.SOURCE)
    ports = [network.port_index(bias.port) for bias in biases]
    pairs = np.vstack([network.ends[sources], network.port_nodes[ports]])
    at_ports = network.drive_sign[ports] * [bias.current for bias in biases]
    currents = np.concatenate([network.elements.values[sources, 0], at_ports])
    injected = np.zeros(network.size + 1)
    np.add.at(injected, pairs, currents[:, None] * [1, -1])
    return injected[:-1]


class Resistive:
    """Resistors and N-ports at dc. Each superconductor is at one potential, so this comes first."""

    def __init__(self, network: Network) -> None:
        islands, size = network.islands, network.size
        nodes = np.flatnonzero(islands[:-1] != islands[-1])
        self.member = scipy_sparse.csr_array(
            (np.ones(len(nodes)), (nodes, islands[nodes])), shape=(size, islands.max() + 1)
        )
        self.network = network

    @cached_property
    def conductance(self) -> Any:
        network = self.network
        pairs = np.vstack([network.edge_nodes, network.port_nodes])
        matrix = graph.laplacian(
            network.size,
            pairs,
            np.concatenate([network.edge_values[:, 1], network.port_conductance]),
        )
        for nport, ends in zip(network.elements.nports, network.terminals, strict=True):
            if isinstance(nport.model, Table):
                y, root = np.diag(1 / nport.model.impedances), np.sqrt(nport.model.impedances)
                ys = y @ (nport.s(np.zeros(1))[0].real * root[:, None] / root)
                terminals = graph.incidence(
                    network.size, np.vstack([ends[:, :2], graph.grounded(ends[:, 2])])
                )
                matrix = (
                    matrix
                    + terminals.T
                    @ scipy_sparse.csr_array(np.block([[y, -2 * y], [-ys, y + ys]]))
                    @ terminals
                )
        return matrix

    def potential(self, injected: Floats, trans: str = "N") -> Floats:
        """Return each node's voltage. With trans="T", that of the transposed network."""
        net = self.member.T @ injected
        if abs(net).max() <= 1e-14 * abs(injected).max():
            return np.zeros_like(injected)
        matrix = self.member.T @ self.conductance @ self.member + _LEAK * scipy_sparse.eye_array(
            len(net)
        )
        return np.asarray(self.member @ splu(scipy_sparse.csc_array(matrix)).solve(net, trans))


def _superconducting_current(network: Network, injected: Floats) -> tuple[Floats, Floats]:
    """Return what the resistors leave of the injected currents, and the nodes' voltages."""
    resistive = Resistive(network)
    voltage = resistive.potential(injected)
    if (leak := _LEAK * abs(voltage).max()) > 1e-4 * abs(injected).max():
        raise InputError(
            f"A dc current of {leak:.3g} A has no path to return by. Remove its source, or "
            "give it an inductive or resistive path."
        )
    return (injected - resistive.conductance @ voltage if voltage.any() else injected), voltage


def _ramp(equations: Equations) -> tuple[Floats, float]:
    """Follow the state in strides too small to jump over a fold."""
    network = equations.network
    state = equations.state(np.zeros_like(equations.source), 0.0)
    (tangent,), sign = equations.solve(state.slope, equations.forcing(state)[None])
    x, share, stride = state.x, 0.0, 1.0

    def moved(change: Floats, flux_share: float = 0.0) -> float:
        phase = equations.swing(change)[:, 0] + flux_share * network.flux_phase
        return float(abs(phase * network.law_scale).max())

    while share < 1 and stride > 1e-6 * share + 1e-12 and equations.steps < _MOST_STEPS:
        stride = min(stride, _LARGEST_MOVE / (moved(tangent, 1.0) + 1e-300))
        target = min(share + stride, 1.0)
        trial, allowed = x + (target - share) * tangent, _LARGEST_CORRECTION
        accepted = False
        while not accepted:
            state = equations.state(trial, target)
            (step, rate), found = equations.solve(
                state.slope, np.stack([-state.residual, equations.forcing(state)])
            )
            if found != sign or not (size := moved(step)) < allowed:
                break
            trial, allowed, accepted = (
                trial + step,
                size / 2,
                size < (1e-8 if target == 1 else 1e-4),
            )
        if accepted and diagnosis.is_stable(network, state.slope[:, 0]):
            x, share, tangent, stride = trial, target, rate, 2 * stride
        else:
            stride = (target - share) / 3
    return x, share


def _failure(
    network: Network, share: float, extremes: Floats, rest_slope: Floats
) -> ConvergenceError:
    worst = int(diagnosis.softness(network, extremes[:, 2], rest_slope).argmin())
    where = f"{network.describe(worst)}, at {extremes[worst, 0]:.2f} rad"
    if network.law[worst] != SINE_LAW:
        cause = (
            f"The Taylor law of {where}, is outside its range. Lower the bias, or use an exact law."
        )
    elif worst in _hysteretic(network):
        cause = (
            f"The loop that holds {where}, is hysteretic, and its flux jumps there. Keep L*Ic/phi0 "
            "below 1."
        )
    else:
        cause = (
            f"The bias exceeds the critical current of {where}, or its loop is hysteretic and "
            "jumps. Lower the bias, or use larger junctions."
        )
    return ConvergenceError(f"The dc state is lost at {share:.1%} of the bias. {cause}", share)


def _hysteretic(network: Network) -> dict[int, float]:
    """Return βL of each junction that linear inductors alone close into a loop with βL > 1."""
    p = network.law_parameters
    most = np.where(network.law == SINE_LAW, abs(p[:, 1:]) @ np.arange(1, p.shape[1]) / p[:, 0], 0)
    most = network.by_mixer(most)
    inductive = network.edge_values[:, 0] != 0
    pairs = np.vstack([network.edge_nodes[inductive], network.line_inductors[0]])
    loops = graph.components(network.size, pairs)
    a, b = network.mixer_nodes.T
    suspects = np.flatnonzero((loops[a] == loops[b]) & (most > network.mixer_inverse_inductance))
    if not len(suspects):
        return {}
    ties = graph.grounded(graph.floating_roots(loops))
    weights = np.concatenate(
        [network.edge_values[inductive, 0], network.line_inductors[1], np.full(len(ties), 1e9)]
    )
    factors = splu(graph.laplacian(network.size, np.vstack([pairs, ties]), weights))
    beta = np.zeros(len(most))
    for chunk in np.array_split(suspects, len(suspects) // 64 + 1):
        probes = graph.incidence(network.size, network.mixer_nodes[chunk]).T.toarray()
        beta[chunk] = most[chunk] * (probes * factors.solve(probes)).sum(axis=0)
    beta = np.where(network.law == SINE_LAW, beta[network.mixer_of], 0)
    return {int(element): float(beta[element]) for element in np.flatnonzero(beta > 1 + 1e-9)}


def _hysteresis_notes(network: Network) -> tuple[str, ...]:
    if not (loops := _hysteretic(network)):
        return ()
    worst = max(loops, key=lambda element: loops[element])
    return (
        f"The loop that holds {network.describe(worst)} is hysteretic (beta_L = "
        f"{loops[worst]:.3g}). The result is for the state reached from zero bias, and a real loop "
        "may be in another. Keep L*Ic/phi0 below 1.",
    )
