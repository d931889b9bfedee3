"""Applies a Newton step as a rotation, as far as it is one.

Self-phase modulation turns the pump by radians along a line. A step that is merely added cuts
across that circle and spoils the amplitude; one that is applied as a local delay follows it.
To first order the two are the same, so Newton's method still converges quadratically.
See "Steps as rotations" in docs/theory.md.
"""

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.solver.pump.equations import TINY, Equations, phasors

_LEVELS_PER_KNOT = 24  # about a wavelength of a usual line, so that standing waves average out
_MOST_KNOTS = 128  # the turn is a few radians and smooth, so more would only follow ripples
_WEAK = 0.1  # of the strongest tone's power; a tone under this hardly turns itself
_DARK = 1e-4  # of the brightest knot's power; a wave under this has no phase worth following


class Rotation:
    """Finds each tone's turn at knots along the line, and interpolates it linearly between them."""

    def __init__(self, equations: Equations) -> None:
        self.modes = modes = equations.modes
        self.isa = equations.isa
        level = equations.plan.level
        levels = int(level.max()) + 1
        knots = int(np.clip(levels // _LEVELS_PER_KNOT, 1, _MOST_KNOTS))
        # Each node's knot, and its position in units of the knots' spacing.
        self.knot = level.astype(np.int64) * knots // levels
        self.place = (level + 0.5) * knots / levels - 0.5
        self.tones = list(range(len(modes.tones.frequencies)))
        self.orders = modes.labels.T.astype(float, order="C")  # [tone, mode]
        if not modes.tones.independent:
            # Locked tones can only be delayed together.
            drive = abs(phasors(equations.source, modes)).max(axis=0)
            self.tones = [max(self.tones, key=lambda tone: drive[modes.fundamental(tone)])]
            self.orders = modes.frequencies / modes.tones.frequencies[self.tones, None]
        # The modes whose turn is measured. Every other mode turns by its orders times theirs.
        self.leaders = [modes.fundamental(tone) for tone in self.tones]

    def _sum_by_knot(self, values: Floats) -> Floats:
        return np.bincount(self.knot, values).astype(float)

    def _spread(self, angles: list[Floats]) -> Floats:
        """Interpolate each tone's angles from the knots, and return them as [tone, node]."""
        return np.array([np.interp(self.place, np.arange(len(angle)), angle) for angle in angles])

    def angles(self, x: Floats, step: Floats) -> Floats:
        """Return the turn that best explains `step`, averaged over standing waves."""
        angles, totals = [], []
        for leader in self.leaders:
            wave, change = phasors(x, self.modes)[:, leader], phasors(step, self.modes)[:, leader]
            power = self._sum_by_knot(wave.real**2 + wave.imag**2)
            totals.append(power.sum())
            # The least-squares angle of change ≈ j·angle·wave.
            quadrature = self._sum_by_knot((change * wave.conj()).imag)
            angles.append(quadrature / (power + _DARK * power.max() + TINY))
        # A weak tone is nearly linear, so a plain step solves for it and a turn would spoil that.
        strong = np.array(totals) >= _WEAK * max(totals)
        return self._spread(list(np.array(angles) * strong[:, None]))

    def split(self, x: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Return the turn in `step`, and what is left of it."""
        angle, rest = self.angles(x, step), step.copy()
        by_mode = np.einsum("tn,tm->nm", angle, self.orders, order="C")
        phasors(rest, self.modes)[:] -= 1j * by_mode * phasors(x, self.modes)
        return angle, rest

    def turn(self, x: Floats, angle: Floats) -> Floats:
        """Return x with each mode turned by its orders times the tones' angles."""
        return _core.turn(self.isa, x, angle, self.orders, None)

    def advance(self, x: Floats, step: Floats) -> Floats:
        """Return x moved by `step`, with the turn in it applied exactly."""
        return _core.turn(self.isa, x, self.angles(x, step), self.orders, step)

    def delay_between(self, before: Complexes, after: Complexes) -> Floats:
        """Return the unwrapped turn from one set of [node, tone] waves to another."""
        angles = []
        for tone in self.tones:
            overlap = after[:, tone] * before[:, tone].conj()
            sine, cosine = self._sum_by_knot(overlap.imag), self._sum_by_knot(overlap.real)
            angles.append(np.unwrap(np.arctan2(sine, cosine)))
        return self._spread(angles)
