"""Derivatives of a function of S with respect to the linearised circuit's matrix."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.circuit.kinds import Kind
from pytwpa.solver import backend
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.network import Network
from pytwpa.solver.signal.linearised import Linearised

_GROUPS, _LONGEST_RUN = 8, 12
_FACTOR_BYTES = 800e6  # that all threads together may hold


class Lumped:
    """A stamp for each linear element, where the network merges those in parallel.

    Inverse inductances come first, then resistors, ports and capacitors.
    """

    def __init__(self, network: Network) -> None:
        elements = network.elements
        inverse = network.inductors.value
        self.resistors, self.ports = elements.of_kind(Kind.RESISTOR), elements.port_rows()
        self.capacitors = elements.of_kind(Kind.CAPACITOR)
        own = np.concatenate([self.resistors, self.ports, self.capacitors])
        self.stamps = np.vstack([network.inductors.stamps(), np.tile(network.ends[own], 2)])
        edges = np.cumsum(
            [0, len(inverse), len(self.resistors), len(self.ports), len(self.capacitors)]
        )
        self.inductive, self.resistive, self.at_ports, self.capacitive = (
            slice(*edges[k : k + 2]) for k in range(4)
        )
        self.coefficients = np.zeros((len(self.stamps), 4))  # 1/L, G, C', C''
        self.coefficients[self.inductive, 0] = inverse
        self.coefficients[self.resistive, 1] = 1 / elements.values[self.resistors, 0]
        self.coefficients[self.at_ports, 1] = network.port_conductance
        self.coefficients[self.capacitive, 2:] = elements.values[self.capacitors, :2]

    def by_coefficient(self, products: Complexes, omega: Floats) -> tuple[Floats, Floats]:
        """Turn dJ = Re Σ products[stamp, mode]·dK into derivatives by coefficient, and by each
        ω.
        """
        basis = np.array([1 + 0 * omega, 1j * omega, -(omega**2), 1j * omega * abs(omega)])
        rate = np.array([0 * omega, 1j + 0 * omega, -2 * omega, 2j * abs(omega)])
        return np.einsum("sm,km->sk", products, basis).real, (
            np.einsum("sm,sk->km", products, self.coefficients) * rate
        ).sum(axis=0).real


@dataclass(eq=False)
class SignalDerivatives:
    """A complex derivative g stands for dJ = Re(g·d(value))."""

    by_coefficient: Floats  # [lumped stamp, 4]
    by_table: Complexes  # [f, N-port stamp, mode]
    by_slope: Complexes  # [mixer, harmonic]
    by_omega: Floats  # [mode], through the lumped stamps


def differentiate_signal(
    system: Linearised,
    lumped: Lumped,
    frequency: Floats,
    rows: Ints,
    sources: Complexes,
) -> SignalDerivatives:
    """Differentiate Re Σ flux[row], for the currents sources[f, row, port, mode]."""
    network, modes, slopes = system.network, len(system.labels), system.slopes
    tables = (
        network.nport_values(frequency.ravel())
        .reshape(len(network.nport_stamps), *frequency.shape)
        .swapaxes(0, 1)
    )
    probes = np.eye(len(network.port_numbers) * modes, dtype=complex)[rows].reshape(
        len(rows), -1, modes
    )
    stamps = np.vstack([lumped.stamps, network.nport_stamps])
    # The sweep is shorter if it meets the sources last.
    seeds = network.port_nodes[np.argsort(sources.any(axis=(0, 1, 3)), kind="stable")]
    ends = _core.PumpPlan(network.size, stamps, np.tile(network.mixer_nodes, 2), seeds.ravel())
    found = SignalDerivatives(0 * lumped.coefficients, 0 * tables, 0 * slopes, np.zeros(modes))
    left = np.arange(len(frequency))
    isa, mixing = backend.instruction_set(), slopes.take(system.harmonic_of.T, axis=1)
    # What the transfer steps cannot hold is done again node by node, and then by sparse LU.
    for longest_run in (_LONGEST_RUN, 0) if ends.narrow and not backend.sparse_forced() else ():
        if not len(left):
            break
        plan = _core.AdjointPlan(
            ends, len(lumped.stamps), network.port_nodes, modes, len(rows), longest_run
        )
        try:
            impedances = np.linalg.inv(mixing) if plan.has_runs else mixing[:0]
        except np.linalg.LinAlgError:
            continue
        held = 16.0 * backend.LANES[isa] * plan.tape_size + 1
        threads = int(np.clip(_FACTOR_BYTES // held, 1, system.threads))
        check_memory(held * threads, "The gradient", "Use fewer sidebands.")
        coefficients, found.by_table[left], by_slope, by_omega, skipped = plan.differentiate(
            isa,
            TWO_PI * frequency[left],
            lumped.coefficients,
            tables[left],
            -mixing,
            impedances,
            system.harmonic_of.T,
            sources[left],
            probes,
            slopes.shape[1],
            min(_GROUPS, -(-len(left) // backend.LANES[isa])),
            threads,
        )
        found.by_coefficient += coefficients.sum(axis=0)
        found.by_slope += by_slope.sum(axis=0)
        found.by_omega += by_omega.sum(axis=0)
        left = left[skipped]
        if not plan.has_runs:
            break
    for f in left:
        ((x, psi),) = sparse.interruptibly(
            [partial(_solve_both, system, frequency[f], sources[f], probes)], 1
        )
        products = -(graph.across(psi, stamps[:, :2]) * graph.across(x, stamps[:, 2:])).sum(axis=2)
        coefficients, by_omega = lumped.by_coefficient(
            products[: len(lumped.stamps)], TWO_PI * frequency[f]
        )
        found.by_coefficient += coefficients
        found.by_omega += by_omega
        found.by_table[f] = products[len(lumped.stamps) :]
        outer = np.einsum("emp,enp->emn", *(graph.across(v, network.mixer_nodes) for v in (psi, x)))
        np.add.at(found.by_slope.T, system.harmonic_of, -outer.T)
    return found


def _solve_both(
    system: Linearised, frequency: Floats, sources: Complexes, probes: Complexes
) -> tuple[Complexes, Complexes]:
    """Return A⁻¹·sources and A⁻ᵀ·probes as [node, mode, pair], by sparse LU."""
    network, diagonal = system.network, np.arange(len(frequency))
    linear = sparse.block_matrix(
        network.size,
        network.stamps,
        diagonal,
        diagonal,
        network.stamp_values(frequency),
        len(diagonal),
    )
    factors = sparse.factorise(
        linear
        + sparse.dense_blocks(
            network.size, network.mixer_nodes, system.slopes[:, system.harmonic_of.T]
        )
    )
    ports = graph.incidence(network.size, network.port_nodes).toarray()

    def solved(drives: Complexes, trans: str) -> Complexes:
        sides = np.einsum("pn,rpm->nmr", ports, drives)
        return (
            np.asarray(factors.solve(sides.reshape(-1, len(drives)), trans).reshape(sides.shape))
            if factors
            else np.nan * sides
        )

    return solved(sources, "N"), solved(probes, "T")
