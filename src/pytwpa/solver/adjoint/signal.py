"""Derivatives of a function of S with respect to the linearised circuit's matrix.

For J = Re(probeᵀ·A⁻¹·source), where A is the conversion matrix, dJ = −Re(ψᵀ·dA·x) with
x = A⁻¹·source and ψ = A⁻ᵀ·probe. This is the adjoint network method (Director and Rohrer, IEEE
Trans. Circuit Theory 16, 318, 1969).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver import backend
from pytwpa.solver.adjoint.lumped import Lumped
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.signal.conversion import ConversionFactors, ConversionMatrix
from pytwpa.solver.signal.linearised import Linearised

# The frequencies are summed in this many groups, whatever the threads, so that the sum is the same
# on every run. Each group holds its own derivatives, so more would cost memory.
_GROUPS = 8
_LONGEST_RUN = 12  # cells crossed by transfer steps at once; rounding errors grow along a run
_FACTOR_BYTES = 800e6  # that all threads together may hold


@dataclass(eq=False)
class SignalDerivatives:
    """A complex derivative g stands for dJ = Re(g·d(value))."""

    by_coefficient: Floats  # [lumped stamp, coefficient]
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
    tables = network.nport_values(frequency.ravel())
    tables = tables.reshape(len(network.nport_stamps), *frequency.shape).swapaxes(0, 1)
    probes = system.unit_drives(rows)
    stamps = np.vstack([lumped.stamps, network.nport_stamps])
    # The sweep is shorter if it meets the sources last.
    seeds = network.port_nodes[np.argsort(sources.any(axis=(0, 1, 3)), kind="stable")]
    ends = _core.PumpPlan(network.size, stamps, np.tile(network.mixer_nodes, 2), seeds.ravel())
    found = SignalDerivatives(0 * lumped.coefficients, 0 * tables, 0 * slopes, np.zeros(modes))
    left = np.arange(len(frequency))
    isa, mixing = backend.instruction_set(), slopes.take(system.harmonic_of.T, axis=1)
    # What the transfer steps cannot hold is done again node by node, and then by sparse LU.
    attempts = (_LONGEST_RUN, 0) if ends.narrow and not backend.sparse_forced() else ()
    for longest_run in attempts:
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
        two_level = [network.two_level.basis(TWO_PI * frequency[left])] if network.two_level else []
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
            *two_level,
        )
        found.by_coefficient += coefficients.sum(axis=0)
        found.by_slope += by_slope.sum(axis=0)
        found.by_omega += by_omega.sum(axis=0)
        left = left[skipped]
        if not plan.has_runs:
            break
    if not len(left):
        return found
    matrix = system.conversion_matrix(transposed=False)
    for f in left:
        task = partial(_solve_both, matrix, frequency[f], sources[f], probes)
        ((x, psi),) = sparse.interruptibly([task], 1)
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
    matrix: ConversionMatrix, frequency: Floats, sources: Complexes, probes: Complexes
) -> tuple[Complexes, Complexes]:
    """Return A⁻¹·sources and A⁻ᵀ·probes as [node, mode, pair], by sparse LU."""
    factors = ConversionFactors(matrix, frequency)
    x = factors.solve(factors.into_nodes(sources))
    return x, factors.solve(factors.into_nodes(probes), "T")
