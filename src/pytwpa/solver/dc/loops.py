"""The superconducting network at dc, with each inductor's current as an unknown.

A flux line or a choke may hold 1e10 radians beside a junction's one, and its 1/L may be 1e16
times smaller than a pickup coil's. Modified nodal analysis never adds such numbers together:

    [ Σ slope   A_Lᵀ ] [ node phases       ]   [ injected currents ]
    [ A_L       −L   ] [ inductor currents ] = [ 0                 ]

A_L takes node phases to those across the inductors. L is their inductance matrix. Currents
are divided by the reduced flux quantum φ0, and a law's slope is its 1/L at its present phase. The
method is that of Ho, Ruehli and Brennan (IEEE Trans. Circuits Syst. 22, 504, 1975). A loop's βL is
its inductance times its junction's steepest slope: L·Ic/φ0 for a sine of critical current Ic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Floats, Ints
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.network import Network

Solve = Callable[[Floats], Floats]
_PROBES_AT_ONCE = 64  # right sides in one solve: enough to hide Python, and small in memory
_MARGIN = 1e-9  # βL this little above 1 is βL = 1, rounded
_CHOKED = 1e3  # past this βL the loop is a choke: a trapped quantum moves a phase under 0.01 rad
_LEAKAGE = 1e-9  # of a typical 1/L: far above rounding, and too little to change a verdict
_TIE_BREAK = 1e-9  # orders elements in parallel, and is too small to reorder any others
_TINY = 1e-300  # keeps a slope of zero from dividing


class Loops:
    """Vectors hold the nodes' phases, then the currents of the coils and of the lines.

    `joined` lists the node pairs, beside the linear inductors, that superconduct.
    """

    def __init__(self, network: Network, joined: Ints) -> None:
        self.network, self.nodes = network, network.size
        inductors, (line_pairs, line_inverse) = network.inductors, network.line_inductors
        self.pairs = np.vstack([inductors.ends[: len(inductors.rows)], line_pairs])
        self.inductance = scipy.sparse.block_diag(
            [inductors.matrix(), scipy.sparse.diags_array(1 / line_inverse)], "csr"
        )
        self.islands = graph.components(self.nodes, np.vstack([self.pairs, joined]))
        # No net current enters an island, so a tie to ground only fixes its phase.
        ties = graph.grounded(graph.floating_roots(self.islands))
        self.unit = network.typical_inductance
        self.across = graph.incidence(self.nodes, self.pairs)
        self._ties = graph.laplacian(self.nodes, ties, np.full(len(ties), 1 / self.unit))
        self._scale = np.repeat([self.unit, 1.0], [self.nodes, len(self.pairs)])
        self._linear = scipy.sparse.block_array(
            [[self._ties * self.unit, self.across.T], [self.across, -self.inductance / self.unit]],
            format="csc",
        )

    @property
    def size(self) -> int:
        return self.nodes + len(self.pairs)

    def factorise(self, pairs: Ints, slope: Floats) -> Solve | None:
        """Return a solver for the matrix with these slopes, or None if it is singular."""
        nonlinear = graph.laplacian(self.size, pairs, slope * self.unit)
        if (factors := sparse.factorise(scipy.sparse.csc_array(self._linear + nonlinear))) is None:
            return None

        def solve(right_side: Floats) -> Floats:
            scaled = factors.solve((right_side.T * self._scale).T)
            return np.asarray((scaled.T * self._scale / self.unit).T)

        return solve

    def linear_residual(self, high: Floats, low: Floats) -> Floats:
        """Return the matrix, without slopes, times high + low. No digit of `low` is lost."""
        phases = slice(self.nodes)
        current = high[self.nodes :] + low[self.nodes :]
        into_nodes = self.across.T @ current + self._ties @ (high[phases] + low[phases])
        flux = graph.across(high[phases], self.pairs) + graph.across(low[phases], self.pairs)
        return np.concatenate([into_nodes, flux - self.inductance @ current])


def hysteretic_loops(network: Network) -> dict[int, float]:
    """Return βL of each junction that linear inductors alone close into a loop with βL > 1."""
    steepest = network.by_mixer(network.laws.steepest_junction_slopes())
    is_suspect = steepest > network.mixer_inverse_inductance
    if not is_suspect.any() or not len(network.inductors.rows) + len(network.line_inductors[1]):
        return {}
    loops = Loops(network, np.zeros((0, 2), dtype=int))
    is_suspect &= np.equal(*loops.islands[network.mixer_nodes].T)
    suspects = np.flatnonzero(is_suspect)
    # If the loops hold with every suspect at its softest, each holds alone.
    if not len(suspects) or has_least_energy(
        network, network.mixer_nodes[suspects], -steepest[suspects] / (1 + _MARGIN)
    ):
        return {}
    if (solve := loops.factorise(network.mixer_nodes[:0], np.zeros(0))) is None:
        return {}
    beta = np.zeros(len(steepest))
    for chunk in np.array_split(suspects, len(suspects) // _PROBES_AT_ONCE + 1):
        probes = graph.incidence(loops.size, network.mixer_nodes[chunk]).T.toarray()
        beta[chunk] = steepest[chunk] * (probes * solve(probes)).sum(axis=0)
    own = np.where(network.laws.is_junction, beta[network.mixer_of], 0)
    found = np.flatnonzero((own > 1 + _MARGIN) & (own < _CHOKED))
    return {int(element): float(own[element]) for element in found}


def has_least_energy(network: Network, pairs: Ints, slope: Floats) -> bool:
    """Return whether the inductors, with these slopes across these pairs, are at a minimum.

    The energy is stationary in each current unknown, not least, so each adds a negative pivot.
    """
    inductors = network.inductors
    line_pairs, line_inverse = network.line_inductors
    ties = network.ties(pairs)
    # A trace of leakage keeps a pivot from being exactly zero at k = 1.
    leakage = np.full(len(inductors.unknowns), -_LEAKAGE / network.typical_inductance)
    matrix: Any = graph.laplacian(
        network.size,
        np.vstack([pairs, line_pairs, ties, graph.grounded(inductors.unknowns)]),
        np.concatenate(
            [slope, line_inverse, np.full(len(ties), 1 / network.typical_inductance), leakage]
        ),
    )
    first = np.zeros(1, dtype=int)
    matrix += sparse.block_matrix(
        network.size, inductors.stamps(), first, first, inductors.value[:, None], 1
    )
    negative = sparse.negative_pivots(scipy.sparse.csc_array(matrix))
    return negative is not None and len(negative) == len(inductors.unknowns)


def is_stable(network: Network, slope: Floats) -> bool:
    """Return whether the inductive energy is at a minimum, with these slopes for the elements."""
    if (slope > 0).all():
        return True
    if (network.by_mixer(slope) + network.mixer_inverse_inductance > 0).all():
        return True
    return has_least_energy(network, network.nonlinear_nodes, slope)


def softness(network: Network, slope: Floats, rest_slope: Floats) -> Floats:
    """Return each element's slope, with all that is beside it, as a share of that at rest."""
    beside = network.mixer_inverse_inductance
    at_rest = abs(network.by_mixer(rest_slope) + beside)
    relative = (network.by_mixer(slope) + beside) / (at_rest + _TINY)
    # Among elements in parallel, point at the one that has softened.
    own = slope / (abs(rest_slope) + abs(slope) + _TINY)
    return np.asarray(relative[network.mixer_of] + _TIE_BREAK * own)
