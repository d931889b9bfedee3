"""How much the pump's power may change before the circuit starts, or stops, oscillating."""

from dataclasses import replace

import numpy as np

from pytwpa.base.errors import ConvergenceError
from pytwpa.circuit.drives import Pump
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.stability.determinant import Determinant
from pytwpa.solver.stability.search import Growing, growing_modes
from pytwpa.solver.stability.zeros import nearest_zero

_STRIDES_DB = (0.5, 1, 2, 3, 4.5, 6, 9, 12, 18, 24, 40)  # from the given power, until a change
_RESOLUTION_DB = 0.04  # of the bisection; following one mode then does better
_NUDGE_DB = 2e-3  # small enough for a mode to be found again beside its last place
_LONGEST_STEP_DB = 3.0  # in following a mode, whose growth is far from linear in decibels
_MOST_STEPS = 60  # enough to follow one over all of the strides, with some steps retaken


def with_power(steady: SteadyState, decibels: float, threads: int) -> SteadyState:
    """Return the steady state at a pump power that is higher by so many decibels."""

    def scaled(pump: Pump) -> Pump:
        if pump.current is not None:
            return replace(pump, current=pump.current * 10 ** (decibels / 20))
        assert pump.power_dbm is not None
        return replace(pump, power_dbm=pump.power_dbm + decibels)

    problem = replace(steady.problem, pumps=tuple(map(scaled, steady.problem.pumps)))
    return solve_steady_state(problem, steady.modes.truncation, threads, steady)


class Margin:
    """Levels are in decibels above the given power."""

    def __init__(self, steady: SteadyState, found: Growing, slowest: float, threads: int) -> None:
        self.slowest, self.threads, self.truncation = slowest, threads, steady.modes.truncation
        self.states, self.modes = {0.0: steady}, {0.0: found}
        self.note = ""

    def _state(self, level: float) -> SteadyState:
        if level not in self.states:
            near = min(self.states, key=lambda known: abs(known - level))
            self.states[level] = with_power(self.states[near], level - near, self.threads)
        return self.states[level]

    def _fails(self, level: float) -> bool:
        """Return whether it oscillates here, or has lost the steady state that it had."""
        try:
            steady = self._state(level)
        except ConvergenceError:
            return level > 0
        if level > 0 and steady.fold is not None and self.states[0].fold is None:
            del self.states[level]
            return True
        self.modes[level] = growing_modes(steady, self.slowest, 1, self.threads)
        return bool(self.modes[level].zeros)

    def find(self) -> float:
        is_stable, near = not self.modes[0].zeros, 0.0
        for stride in _STRIDES_DB:
            far = stride if is_stable else -stride
            if self._fails(far) == is_stable:
                break
            near = far
        else:
            self.note = (
                f"No mode's growth passes {self.slowest:.2g}/s within {_STRIDES_DB[-1]} dB of this "
                "pump power. The threshold of a narrow resonance needs a lower `slowest`."
            )
            return np.inf if is_stable else -np.inf
        below, above = sorted((near, far))
        while above - below > _RESOLUTION_DB:
            middle = (below + above) / 2
            below, above = (below, middle) if self._fails(middle) else (middle, above)
        if above not in self.modes:
            self.note = "The margin is to where the pump itself jumps, or has no steady state."
            return (below + above) / 2
        level = self._zero_growth(above)
        if level is None:
            self.note = (
                f"The margin is to a growth of {self.slowest:.2g}/s, since the mode could not be "
                "followed to where it stops growing. Its threshold lies at a lower pump power."
            )
            return (below + above) / 2
        if is_stable and level < 0:
            self.note = (
                f"A mode grows at this pump power, though more slowly than {self.slowest:.2g}/s. "
                "Lower `slowest` to see it, and check that the circuit has its real loss."
            )
        return level

    def _zero_growth(self, level: float) -> float | None:
        """Follow the mode that grows at this level down to no growth, by the secant method."""
        found, scale = self.modes[level], self.slowest
        zero, rate, step = found.zeros[0], 0j, -_NUDGE_DB
        for _ in range(_MOST_STEPS):
            if level < -_STRIDES_DB[-1]:
                return -np.inf
            try:
                steady = self._state(level + step)
            except ConvergenceError:
                return None
            determinant = Determinant(steady, found.determinant.sidebands, self.threads)
            moved = nearest_zero(determinant, zero + rate * step, 3 * scale, scale)
            if moved is None:
                step /= 3
                continue
            zero, rate, level = moved, (moved - zero) / step, level + step
            if rate.real <= 0:
                return None
            if abs(step := -zero.real / rate.real) < _NUDGE_DB:
                return level + step
            step = float(np.clip(step, -_LONGEST_STEP_DB, _LONGEST_STEP_DB))
            # A narrow resonance has its other zeros close by, so the search shrinks with it.
            scale = min(self.slowest, rate.real * _LONGEST_STEP_DB)
        return None
