"""An arm of a loop: one nonlinear element in series with linear inductance."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.circuit.kinds import FIRST_NONLINEAR, JOSEPHSON, LAWS, Kind
from pytwpa.circuit.parts import Group, Leaf, Part, in_parallel

_NEWTON_STEPS = 60  # enough to cross several periods at the longest step
_LONGEST_STEP = 0.5  # rad, for a junction: a longer one could leap over its well


@dataclass(frozen=True)
class Arm:
    leaf: Leaf
    inductance: float = 0.0  # in series with it
    bridge: tuple[Part, ...] = ()  # capacitors and resistors across the leaf alone

    @classmethod
    def of(cls, part: Part) -> "Arm | None":
        """Return the arm that a part is, if it is one."""
        if isinstance(part, Leaf):
            return cls(part) if part.kind >= Kind.INDUCTOR else None
        assert isinstance(part, Group)
        coils = [m for m in part.members if isinstance(m, Leaf) and m.kind == Kind.INDUCTOR]
        others = [member for member in part.members if member not in coils]
        if len(others) != 1:
            return None
        across = [m for m in in_parallel(others[0]) if isinstance(m, Leaf)]
        inductive = [leaf for leaf in across if leaf.kind >= Kind.INDUCTOR]
        if len(across) < len(in_parallel(others[0])) or len(inductive) != 1:
            return None
        if inductive[0].kind < FIRST_NONLINEAR:
            return None
        bridge = tuple(leaf for leaf in across if leaf is not inductive[0])
        return cls(inductive[0], sum(coil.values[0] for coil in coils), bridge)

    def current_series(self, phase: float, share: float, order: int) -> Floats:
        """Return the current over φ0 as a series in the arm's phase, at a share of its flux."""
        phase += share * TWO_PI * self.leaf.flux
        if not self.inductance:
            return self._own_series(phase, order)
        own_phase = self._own_phase(phase)
        if own_phase is None:
            return np.zeros(order + 1)  # no stiffness, so that the state counts as lost
        own = self._own_series(own_phase, order)
        # The arm's phase moves by t = x + L·Δi(x). Each pass gets one more term of x(t) right.
        t, x = np.eye(order + 1)[1], np.zeros(order + 1)
        for _ in range(order):
            curved = _composed(np.concatenate([[0, 0], own[2:]]), x)
            x = (t - self.inductance * curved) / (1 + self.inductance * own[1])
        return _composed(own, x)

    def _own_series(self, phase: float, order: int) -> Floats:
        # A linear inductor is the Taylor law with no coefficients.
        law = LAWS[Kind.TAYLOR if self.leaf.kind == Kind.INDUCTOR else self.leaf.kind]
        return law.current_series(self.leaf.values, phase, order)

    def _own_phase(self, phase: float) -> float | None:
        """Return the leaf's part of the arm's phase, or None where the arm alone is hysteretic."""
        longest = _LONGEST_STEP if self.leaf.kind in JOSEPHSON else np.inf
        own = phase
        for _ in range(_NEWTON_STEPS):
            current, slope = self.inductance * self._own_series(own, 1)
            if slope <= -1:
                return None
            step = float(np.clip((own + current - phase) / (1 + slope), -longest, longest))
            own -= step
            if abs(step) < 1e-14 * (1 + abs(own)):
                return own
        return None


def _composed(outer: Floats, inner: Floats) -> Floats:
    """Return outer(inner(t)) to as many terms, by Horner's rule."""
    total = np.zeros(len(inner))
    for coefficient in outer[::-1]:
        total = np.convolve(total, inner)[: len(inner)]
        total[0] += coefficient
    return total
