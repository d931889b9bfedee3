"""Finds elements that are driven outside their laws, and says where they are."""

import numpy as np

from pytwpa._arrays import Floats
from pytwpa._constants import PHI0
from pytwpa.solver import graph, sparse
from pytwpa.solver.network import KINETIC_LAW, POLYNOMIAL_LAW, SINE_LAW, Network

_TAYLOR_TOLERANCE = 0.1


def is_stable(network: Network, slope: Floats) -> bool:
    """Return whether the inductive energy is at a minimum, with these slopes for the elements."""
    if (slope > 0).all():
        return True
    if (network.by_mixer(slope) + network.mixer_inverse_inductance > 0).all() and (
        network.edge_values >= 0
    ).all():
        return True
    pairs = np.vstack([network.nonlinear_nodes, network.edge_nodes, network.dc_edges[0]])
    weights = np.concatenate([slope, network.edge_values[:, 0], network.dc_edges[1]])
    return sparse.is_positive_definite(graph.laplacian(network.size, pairs, weights))


def softness(network: Network, slope: Floats, rest_slope: Floats) -> Floats:
    """Return each element's slope, with all that is beside it, as a share of that at rest."""
    beside = network.mixer_inverse_inductance
    relative = (network.by_mixer(slope) + beside) / (
        abs(network.by_mixer(rest_slope) + beside) + 1e-300
    )
    # Among elements in parallel, point at the one that has softened.
    return np.asarray(
        relative[network.mixer_of] + 1e-9 * slope / (abs(rest_slope) + abs(slope) + 1e-300)
    )


def _peak(extremes: Floats, element: int) -> float:
    return float(abs(extremes[element, :2]).max())


def findings(network: Network, extremes: Floats, rest_slope: Floats) -> list[str]:
    """Describe what is overdriven, from each element's (least phase, greatest phase, least
    slope).
    """
    found = []
    slope, is_junction = extremes[:, 2], network.law == SINE_LAW
    if not is_stable(network, np.where(is_junction, slope, abs(slope))):
        soft = np.where(is_junction, softness(network, slope, rest_slope), np.inf)
        worst = int(soft.argmin())
        found.append(
            f"The junction {network.describe(worst)} is driven past its critical current: its "
            f"phase reaches {_peak(extremes, worst):.2f} rad ({max((soft <= 0).sum(), 1)} in all "
            "are past it). Lower the drive, or use larger junctions."
        )
    if (error := taylor_error(network, extremes)).max(initial=0) > _TAYLOR_TOLERANCE:
        worst = int(error.argmax())
        found.append(
            f"The Taylor law of {network.describe(worst)} is outside its range: at "
            f"{_peak(extremes, worst):.2f} rad its series for 1/L is off by "
            f"{min(error[worst], 9.99):.0%}. Lower the drive, give more coefficients, or use an "
            "exact law."
        )
    kinetic = np.flatnonzero(network.law == KINETIC_LAW)
    _, scale, quartic = network.law_parameters[kinetic, :3].T
    excess = abs(extremes[kinetic, :2]).max(axis=1) * scale / (4 / 3 + quartic / 5)
    if excess.max(initial=0) > 1:
        worst = int(kinetic[excess.argmax()])
        inverse, scale, _ = network.law_parameters[worst, :3]
        found.append(
            f"The current in {network.describe(worst)} passes its scaling current of "
            f"{PHI0 * inverse / scale * 1e6:.4g} uA, which is above a real wire's critical "
            "current. Lower the drive."
        )
    return found


def taylor_error(network: Network, extremes: Floats) -> Floats:
    """Return |L(φ)·dI/dφ − 1| at each Taylor element's extreme phases, and 0 for other laws."""
    error = np.zeros(len(extremes))
    chosen = np.flatnonzero(network.law == POLYNOMIAL_LAW)
    values = network.elements.values[network.nonlinear[chosen]]
    phase = extremes[chosen, :2]
    inductance, slope = np.zeros((2, *phase.shape))
    for k in reversed(range(values.shape[1])):
        inductance = inductance * phase + (values[:, k, None] if k else 1)
        slope = slope * phase + (k + 1) * network.law_parameters[chosen, k, None]
    error[chosen] = abs(inductance * values[:, :1] * slope - 1).max(axis=1)
    return error


def likely_cause(network: Network, extremes: Floats, rest_slope: Floats) -> str:
    """Explain a stall, from the last state that was reached."""
    if found := findings(network, extremes, rest_slope):
        return " ".join(found)
    soft = softness(network, extremes[:, 2], rest_slope)
    worst = int(soft.argmin())
    where = f"{network.describe(worst)}, at {_peak(extremes, worst):.2f} rad"
    if network.law[worst] == SINE_LAW and soft[worst] < 0.5:
        return (
            f"The likely cause is a junction near its critical current: {where}. "
            "Lower the drive, or use larger junctions."
        )
    return (
        "The likely cause is a bistable or unstable pump: it, or one of its harmonics, resonates "
        f"near a band edge or between mismatched ends. The hardest driven element is {where}. "
        "Lower the drive, move its frequency, or add the loss that the real device has."
    )
