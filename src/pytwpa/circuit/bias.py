"""The static state of one part under its own flux and a dc current, and its expansion there."""

from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import PHI0
from pytwpa.base.errors import SynthesisError
from pytwpa.base.units import show
from pytwpa.circuit.arms import Arm
from pytwpa.circuit.kinds import FIRST_NONLINEAR, JOSEPHSON, Kind
from pytwpa.circuit.laws.series import reciprocal_series
from pytwpa.circuit.parts import Group, Leaf, Part, combine, in_parallel, leaves, scaled_impedance

_LONGEST_STRIDE = 0.25  # of the full flux and current, so that a fold on the way is met
_SHORTEST_STRIDE = 1e-7  # strides that shrink past this have met a fold
_WELL_WIDTH = 0.5  # rad. A junction that moves further in one stride may have changed its well
_NEWTON_STEPS = 30  # a stride that needs more is halved; a few are the rule
_CONVERGED = 1e-9  # rad, of the last step, to accept a stride; Newton's method aims at rounding


def _inductive(part: Part) -> tuple[Part, ...]:
    """Return the inductive elements across a part's terminals, and the arms that close a loop."""
    members = tuple(member for member in in_parallel(part) if Arm.of(member))
    return members if len(members) > 1 else tuple(m for m in members if isinstance(m, Leaf))


def _arms(loop: tuple[Part, ...]) -> list[Arm]:
    return [arm for member in loop if (arm := Arm.of(member))]


def _series(arms: list[Arm], phase: float, share: float, order: int) -> Floats:
    return sum((arm.current_series(phase, share, order) for arm in arms), np.zeros(order + 1))


@lru_cache(maxsize=256)
def _static_phase(loop: tuple[Part, ...], current: float) -> float:
    """Follow the phase as flux and current are turned up, by natural-parameter continuation."""
    arms = _arms(loop)
    if not current and not any(arm.leaf.flux for arm in arms):
        return 0.0
    reach = _WELL_WIDTH if any(arm.leaf.kind in JOSEPHSON for arm in arms) else np.inf
    phase, share, stride = 0.0, 0.0, _LONGEST_STRIDE
    while share < 1:
        trial, target, step = phase, min(share + stride, 1.0), np.inf
        for _ in range(_NEWTON_STEPS):
            value, slope = _series(arms, trial, target, 1)
            if slope <= 0 or abs(step) < 1e-13 * abs(trial) + 1e-15:
                break
            step = (value - target * current / PHI0) / slope
            trial -= step
        if slope > 0 and abs(step) < _CONVERGED and abs(trial - phase) < reach:
            phase, share, stride = trial, target, min(stride * 1.5, _LONGEST_STRIDE)
        elif (stride := stride / 2) < _SHORTEST_STRIDE:
            raise SynthesisError(
                f"{combine(list(loop), in_series=False)!r} has no stable state past {share:.0%} of "
                f"its flux and its {show(current, 'A')} bias: it passes its critical current, or "
                "the loop is hysteretic. Lower the bias, or the loop's inductance."
            )
    return phase


def slope_series(part: Part, current: float, order: int) -> Floats:
    """Return the series of 1/L in the phase about the static state, for elements in parallel."""
    loop = _inductive(part)
    series = _series(_arms(loop), _static_phase(loop, current), 1.0, order + 1)
    return np.asarray(series[1:] * np.arange(1, order + 2))


def _with_loop_replaced(part: Part, replacement: Leaf) -> Part:
    loop = _inductive(part)
    members = part.members if isinstance(part, Group) else ()
    return combine([replacement, *(m for m in members if m not in loop)], in_series=False)


def taylor_equivalent(part: Part, current: float, order: int) -> Part:
    """Replace the inductive elements across a part by their Taylor law about the static state."""
    inductance = reciprocal_series(slope_series(part, current, order))
    relative = inductance[1:] / inductance[0]
    relative[abs(relative) < 1e-15] = 0
    return _with_loop_replaced(part, Leaf(Kind.TAYLOR, (float(inductance[0]), *relative.tolist())))


def conducts_dc(part: Part | None) -> bool:
    """Return whether a superconducting path joins the part's terminals."""
    if isinstance(part, Group):
        return (all if part.in_series else any)(map(conducts_dc, part.members))
    return isinstance(part, Leaf) and part.kind >= Kind.INDUCTOR


def linearised(part: Part, current: float = 0.0) -> Part:
    """Replace each nonlinear element or loop by its small-signal inductance."""
    if all(leaf.kind < FIRST_NONLINEAR for leaf in leaves(part)):
        return part
    current = current if conducts_dc(part) else 0.0
    if isinstance(part, Group) and part.in_series:
        return combine([linearised(member, current) for member in part.members], in_series=True)
    loop = _inductive(part)
    equivalent = _linear_loop(loop, current) if loop else None
    if equivalent is None and any(isinstance(member, Group) for member in loop):
        loop = tuple(member for member in loop if isinstance(member, Leaf))
        equivalent = _linear_loop(loop, 0.0) if loop else None
    others = [member for member in in_parallel(part) if member not in loop]
    paths = bool(loop) + sum(map(conducts_dc, others))
    if paths > 1 and (current or any(leaf.flux for leaf in leaves(part))):
        raise SynthesisError(
            f"{part!r} is a biased loop with elements in series, which the dispersion sweeps "
            "cannot linearise. Use simulate(circuit, [], ...), which finds the dc state of any "
            "circuit."
        )
    rest = [linearised(other, current) for other in others]
    return combine(rest if equivalent is None else [equivalent, *rest], in_series=False)


def _linear_loop(loop: tuple[Part, ...], current: float) -> Part | None:
    """Return a loop's small-signal equivalent, or None if it is too intricate.

    A biased junction's own inductance may be negative. Seen from outside, by Thévenin's theorem,
    the loop is still two positive inductors, and the junction's capacitance bridges one of them.
    """
    arms = _arms(loop)
    bridged = [arm for arm in arms if arm.bridge]
    if len(bridged) > 1:
        return None
    phase = _static_phase(loop, current)
    whole = 1 / float(_series(arms, phase, 1.0, 1)[1])
    if not bridged:
        return Leaf(Kind.INDUCTOR, (whole,))
    (arm,) = bridged
    beside = float(_series([other for other in arms if other is not arm], phase, 1.0, 1)[1])
    if beside <= 0:
        return None
    ratio = 1 / (1 + arm.inductance * beside)  # of the voltages outside and at the junction
    outer = ratio * arm.inductance
    bridge = [scaled_impedance(member, ratio**2) for member in arm.bridge]
    tank = combine([Leaf(Kind.INDUCTOR, (whole - outer,)), *bridge], in_series=False)
    return Leaf(Kind.INDUCTOR, (outer,)) + tank
