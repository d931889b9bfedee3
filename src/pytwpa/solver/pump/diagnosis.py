"""Finds elements that are driven outside their laws, and says where they are."""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import PHI0
from pytwpa.solver.dc.loops import is_stable, softness
from pytwpa.solver.model.network import KINETIC_LAW, POLYNOMIAL_LAW, SINE_LAW, Network
from pytwpa.solver.pump.equations import Equations

_TAYLOR_TOLERANCE = 0.1
_SUSPECTS = 16  # the softest junctions, at whose extremes the whole circuit is tested


def _peak(extremes: Floats, element: int) -> float:
    return float(abs(extremes[element, :2]).max())


def _passes_critical(equations: Equations, x: Floats, least_slope: Floats) -> bool:
    """Return whether the junctions lose their stiffness at some instant.

    The two in a SQUID are softest at different times, so their least slopes only raise a doubt.
    """
    network, sampling = equations.network, equations.sampling
    is_junction = network.law == SINE_LAW
    if is_stable(network, np.where(is_junction, least_slope, abs(least_slope))):
        return False
    phases = equations.swing(x)
    suspects = np.argsort(softness(network, least_slope, equations.rest_slope[:, 0]))[:_SUSPECTS]
    waves = phases[suspects] @ sampling.synthesis
    instants = np.unique([waves.argmin(axis=1), waves.argmax(axis=1)])
    picked = np.zeros((sampling.synthesis.shape[1], len(instants)))
    picked[instants, np.arange(len(instants))] = 1
    slopes = equations.sample(x, replace(sampling, slope_analysis=picked))[1]
    return not all(is_stable(network, np.where(is_junction, s, abs(s))) for s in slopes.T)


def findings(equations: Equations, x: Floats, extremes: Floats) -> list[str]:
    """Describe what is overdriven. `extremes` is as `Equations.sample` returns it."""
    network, rest_slope, found = equations.network, equations.rest_slope[:, 0], []
    slope, is_junction = extremes[:, 2], network.law == SINE_LAW
    if _passes_critical(equations, x, slope):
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


def likely_cause(equations: Equations, x: Floats) -> str:
    """Explain a stall, from the last state that was reached."""
    network, rest_slope = equations.network, equations.rest_slope[:, 0]
    extremes = equations.sample(x, extremes=True)[2]
    if found := findings(equations, x, extremes):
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
