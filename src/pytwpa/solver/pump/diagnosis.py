"""Finds elements that are driven outside their laws, and says where they are."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.dc.loops import is_stable, softness
from pytwpa.solver.model.laws import laws_in_time
from pytwpa.solver.pump.equations import Equations

# A junction that keeps less of its stiffness than this, past 60° or 0.87·Ic, is blamed for a stall.
_NEAR_CRITICAL = 0.5
_SUSPECTS = 16  # the softest junctions, at whose extremes the whole circuit is tested
# Words of the failures, here and in dc/state.py, that a real chip would meet too.
_OF_THE_CHIP = (
    "is driven past its critical current",
    "a junction near its critical current",
    "The dc state is lost",
)


def blames_the_chip(reason: str) -> bool:
    """Return whether a failure to converge shows that the chip itself cannot take its drives.

    It reads the error's text, since that is all that a sweep's folder keeps of it.
    """
    return any(words in reason for words in _OF_THE_CHIP)


def _peak(extremes: Floats, element: int) -> float:
    return float(abs(extremes[element, :2]).max())


def _passes_critical(equations: Equations, x: Floats, least_slope: Floats) -> bool:
    """Return whether the junctions lose their stiffness at some instant.

    The two in a SQUID are softest at different times, so their least slopes only raise a doubt.
    """
    network, sampling = equations.network, equations.sampling
    is_junction = network.laws.is_junction
    if is_stable(network, np.where(is_junction, least_slope, abs(least_slope))):
        return False
    phases = equations.swing(x)
    rest_slope = equations.slope_at_rest
    suspects = np.argsort(softness(network, least_slope, rest_slope))[:_SUSPECTS]
    waves = phases[suspects] @ sampling.synthesis
    instants = np.unique([waves.argmin(axis=1), waves.argmax(axis=1)])
    at_instants = np.einsum("ei,is->es", phases, sampling.synthesis[:, instants])
    slopes = laws_in_time(network, at_instants + equations.offset[:, None])[1]
    return not all(is_stable(network, np.where(is_junction, s, abs(s))) for s in slopes.T)


def findings(equations: Equations, x: Floats, extremes: Floats) -> list[str]:
    """Describe what is overdriven. `extremes` is as `Equations.sample` returns it."""
    network, rest_slope, found = equations.network, equations.slope_at_rest, []
    slope, is_junction = extremes[:, 2], network.laws.is_junction
    if _passes_critical(equations, x, slope):
        soft = np.where(is_junction, softness(network, slope, rest_slope), np.inf)
        worst = int(soft.argmin())
        found.append(
            f"The junction {network.describe(worst)} is driven past its critical current: its "
            f"phase reaches {_peak(extremes, worst):.2f} rad ({max((soft <= 0).sum(), 1)} in all "
            "are past it). Lower the drive, or use larger junctions."
        )
    for element, warning in network.laws.overdriven(extremes[:, :2]):
        found.append(warning.replace("{where}", network.describe(element)))
    return found


def likely_cause(equations: Equations, x: Floats) -> str:
    """Explain a stall, from the last state that was reached."""
    network, rest_slope = equations.network, equations.slope_at_rest
    if not len(rest_slope):
        return "The likely cause is a resonance whose loss saturates. Give it a constant loss too."
    extremes = equations.sample(x, extremes=True)[2]
    if found := findings(equations, x, extremes):
        return " ".join(found)
    soft = softness(network, extremes[:, 2], rest_slope)
    worst = int(soft.argmin())
    where = f"{network.describe(worst)}, at {_peak(extremes, worst):.2f} rad"
    if network.laws.is_junction[worst] and soft[worst] < _NEAR_CRITICAL:
        return (
            f"The likely cause is a junction near its critical current: {where}. "
            "Lower the drive, or use larger junctions."
        )
    return (
        "The likely cause is a bistable or unstable pump: it, or one of its harmonics, resonates "
        f"near a band edge or between mismatched ends. The hardest driven element is {where}. "
        "Lower the drive, move its frequency, or add the loss that the real device has."
    )
