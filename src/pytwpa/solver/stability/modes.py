"""Describes a growing mode: where it lives, why it grows, and what would damp it."""

from dataclasses import dataclass, field

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.units import show
from pytwpa.solver.model import graph, off_axis, sparse
from pytwpa.solver.model.network import Network
from pytwpa.solver.stability.contour import Unresolved
from pytwpa.solver.stability.determinant import Determinant

REFLECTIONS, BAND_EDGE = "reflections at the ends", "a band edge"
TRAPPED, BACKWARD = "a trapped resonance", "a backward wave"
CURES = {
    REFLECTIONS: "Lower the gain, or match the ends better at these frequencies",
    BAND_EDGE: "Waves are slow there and hardly leave. Move the edge or the pump, or apodise",
    TRAPPED: "Lower the pump, or move it or the resonance",
    BACKWARD: "Two waves that run against each other need no reflections. Shorten the line "
    "or lower the pump",
}
_SHORTEST_LINE = 12  # nonlinear cells; fewer are a resonator, and no line
_STRETCHES = 12  # of the line, over each of which its standing waves are averaged
_CONFINED = 0.4  # of the line: a mode that fills less is trapped, where a half sine fills 0.67
# Of the peak energy. Waves that only the ends reflect are strongest at an end, and are convex.
_WEAKER_AT_ENDS, _CONCAVE = 0.75, 0.45
_NUDGE = 1e-6  # of the growth rate: keeps the matrix regular beside its zero


@dataclass(frozen=True, eq=False)
class Mode:
    """A natural mode of the pumped circuit that grows by itself.

    Attributes:
        growth_rate: of its amplitude, in 1/s.
        frequency: of the sideband that holds the most photons, in Hz.
        partner_frequency: of the strongest sideband that the pump creates together with that one.
        shape: its energy in each nonlinear cell from the first port, relative to the largest.
        cause: "reflections at the ends", "a band edge", "a trapped resonance" or
            "a backward wave", as judged from its shape.
        loss_tangent: the further loss in the capacitors that would just damp it, to first order.
    """

    growth_rate: float
    frequency: float
    partner_frequency: float
    shape: Floats = field(repr=False)
    cause: str
    loss_tangent: float

    def __str__(self) -> str:
        loss = f", or add a loss tangent of {self.loss_tangent:.1g}" * (0 < self.loss_tangent < 0.1)
        return (
            f"A mode at {show(self.frequency, 'Hz', 6)}, paired with "
            f"{show(self.partner_frequency, 'Hz')}, grows at {self.growth_rate:.3g}/s. The cause "
            f"is {self.cause}. {CURES[self.cause]}{loss}."
        )


def describe(determinant: Determinant, zero: complex) -> Mode:
    network = determinant.network
    left, right = _null_vectors(determinant, zero)
    s = zero + 1j * determinant.offsets
    mean_slope = determinant.system.slopes[:, determinant.system.harmonic_of[0, 0]].real
    stiffness = abs(mean_slope + network.mixer_inverse_inductance)
    energy = stiffness[:, None] * abs(graph.across(right, network.mixer_nodes)) ** 2
    energy = energy[np.argsort(network.line_order[0])]  # [cell, sideband]
    by_edge = network.edge_values[:, 2:3] * abs(s * graph.across(right, network.edge_nodes)) ** 2
    electric = by_edge.sum(axis=0)
    total = (electric if electric.any() else energy.sum(axis=0)) / abs(s)  # in photons
    strongest = int(total.argmax())
    partner = int(np.where(determinant.sign != determinant.sign[strongest], total, -1).argmax())
    return Mode(
        zero.real,
        float(abs(s[strongest].imag) / TWO_PI),
        float(abs(s[partner].imag) / TWO_PI),
        energy.sum(axis=1) / energy.sum(axis=1).max(),
        # Magnetic and electric energy together do not show a standing wave's nodes.
        _cause(energy[:, strongest] + _by_cell(network, by_edge[:, strongest])),
        _damping_loss(determinant, zero, left, right),
    )


def _null_vectors(determinant: Determinant, zero: complex) -> tuple[Complexes, Complexes]:
    """Return ψ and x with ψᵀA = 0 = Ax, as [node, sideband], by inverse iteration."""
    factors = sparse.factorise(determinant.matrix(zero + _NUDGE * zero.real))
    if factors is None:
        raise Unresolved("the shape of a mode cannot be solved")
    vectors = []
    for transposed in ("T", "N"):
        vector = np.random.default_rng(0).standard_normal(factors.shape[0]) + 0j
        for _ in range(3):
            vector = factors.solve(vector / abs(vector).max(), transposed)
        vectors.append((vector / abs(vector).max()).reshape(determinant.network.size, -1))
    return vectors[0], vectors[1]


def _by_cell(network: Network, by_edge: Floats) -> Floats:
    """Sum over the edges of each nonlinear cell. Those outside the line are left out."""
    level = np.append(network.pump_plan.level, -1)
    entrances, depth = np.sort(level[network.line_order[1]]), level[network.edge_nodes].max(axis=1)
    is_inside = (depth > entrances[0]) & (depth <= level[network.mixer_nodes].max())
    cell = np.searchsorted(entrances, depth[is_inside]) - 1
    return np.asarray(np.bincount(cell, by_edge[is_inside], minlength=len(entrances)), dtype=float)


def _cause(energy: Floats) -> str:
    """Judge by where the strongest sideband's energy lies along the line."""
    if len(energy) < _SHORTEST_LINE:
        return TRAPPED
    parts = np.array_split(energy, min(_STRETCHES, len(energy) // 3))
    profile = np.array([part.mean() for part in parts])
    profile /= profile.max()
    filled = profile.sum() ** 2 / (profile**2).sum() / len(profile)
    weaker_end, stronger_end = sorted(profile[[0, -1]])
    if stronger_end < _WEAKER_AT_ENDS:
        return TRAPPED if filled < _CONFINED else BAND_EDGE
    # A backward-wave oscillator's amplitude is a quarter sine, from nothing at one end.
    is_quarter_sine = weaker_end < 1 / _STRETCHES and np.median(profile) > _CONCAVE
    return BACKWARD if is_quarter_sine else REFLECTIONS


def _damping_loss(
    determinant: Determinant, zero: complex, left: Complexes, right: Complexes
) -> float:
    """A change δA moves the zero by −ψᵀ·δA·x / ψᵀ·A′·x. The pump's own loss would help further."""
    network, sign = determinant.network, determinant.sign
    s, step = zero + 1j * determinant.offsets, 0.01 * zero.real
    products = graph.across(left, network.stamps[:, :2]) * graph.across(
        right, network.stamps[:, 2:]
    )
    above, below = (off_axis.stamp_values(network, s + shift, sign) for shift in (step, -step))
    by_s = (products * (above - below)).sum() / (2 * step)
    by_loss = network.edge_values[:, 2] @ products[: len(network.edge_nodes)] @ (-1j * sign * s**2)
    damping = float((by_loss / by_s).real)
    return zero.real / damping if damping > 0 else np.inf
