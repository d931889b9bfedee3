"""Turns dc currents and external flux up from zero, and follows the circuit's state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.dc.loops import Loops, Solve, is_stable
from pytwpa.solver.model import graph
from pytwpa.solver.model.laws import laws_at
from pytwpa.solver.model.network import Network

# Phases are measured against that at which each law becomes strongly nonlinear. A stride moves
# none by more than the first, and Newton's method may correct it by the second: a fold is wider.
_LARGEST_MOVE, _LARGEST_CORRECTION = 0.5, 0.2
_PATH_TOLERANCE = 1e-4  # on the way, where a state only starts the next stride
_FINAL_TOLERANCE = 1e-13  # at the end; steps that stop shrinking under the next one are rounding
_ROUNDING_FLOOR = 1e-8  # the root of the rounding error, which is all that is left near a fold
_SLOWEST_REUSE = 0.1  # old factors serve while each step is this share of the last
_SMALLEST_STRIDE = 1e-6  # of the share reached: a fold is then located that well
_LEAST_FIRST_STRIDE = 1e-12  # of the full bias: ends a ramp that never leaves zero
_REFACTORISE = _LARGEST_CORRECTION / 10  # a step over this has changed the slopes too much to reuse
_MOST_STRIDES = 1000  # 500 radians in the strongest element; only a junction's loop goes further
_MOST_SLIDES = 20_000  # strides past a lost state: 3000 flux quanta in a dc-SQUID, and a minute
_TRIAL_SLIDES = 30  # over two periods of a junction: a bias that has no state shows it by then
_MOST_DESCENTS = 200  # steps downhill at one share; a line of unlike SQUIDs takes about 50
_RUNAWAY = 4 * np.pi  # a phase that falls further has no well to stop in: the voltage state
_KICK = 1e-3  # of each critical current: noise, which tips a state off a saddle
# The descent's shift starts mild, and adapts by factors of two. The least restarts it from almost
# nothing; past the most, the slopes no longer matter and no shift will help.
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 0.1, 1e-9, 1e3
_SAME_STATE = 1e-3  # of the slope at rest: ten times the tolerance on the way
_OVERSHOOT = 1.5  # radians past the full bias, from which a second history comes back


@dataclass(frozen=True, eq=False)
class RampState:
    """The unknowns are high + low, so that a junction beside a choke keeps all its digits."""

    high: Floats
    low: Floats
    share: float  # of the full bias and flux
    phase: Floats
    current: Floats
    slope: Floats


class Ramp:
    """Natural-parameter continuation, in strides too small to jump over a fold.

    See Allgower and Georg, Introduction to Numerical Continuation Methods (2003).
    """

    def __init__(self, network: Network, source: Floats) -> None:
        self.network, self.loops = network, Loops(network, network.nonlinear_nodes)
        self.source = np.append(source, np.zeros(len(self.loops.pairs)))
        self.to_nodes = graph.incidence(self.loops.size, network.nonlinear_nodes).T
        self.rest = self._state(np.zeros(self.loops.size), np.zeros(self.loops.size), 0.0)

    def _across(self, vector: Floats) -> Floats:
        return graph.across(vector, self.network.nonlinear_nodes)

    def _state(self, high: Floats, low: Floats, share: float) -> RampState:
        phase = self._across(high) + self._across(low) + share * self.network.flux_phase
        return RampState(high, low, share, phase, *laws_at(self.network, phase))

    def _moved(self, state: RampState, step: Floats, share: float) -> RampState:
        """Add the step, and keep its rounding error (two-sum: Knuth, TAOCP 2, §4.2.2)."""
        high = state.high + step
        added = high - state.high
        low = state.low + (state.high - (high - added)) + (step - added)
        return self._state(high, low, share)

    def _size(self, phase: Floats) -> float:
        return float(abs(phase * self.network.law_scale).max())

    def _factorise(self, slope: Floats) -> Solve | None:
        return self.loops.factorise(self.network.nonlinear_nodes, slope)

    def _unbalanced(self, state: RampState) -> Floats:
        linear = self.loops.linear_residual(state.high, state.low)
        return np.asarray(state.share * self.source - linear - self.to_nodes @ state.current)

    def _tangent(self, solve: Solve, slope: Floats) -> tuple[Floats, float]:
        """Return the unknowns' rate of change with the share, and the fastest phase's."""
        flux = self.network.flux_phase
        tangent = solve(self.source - self.to_nodes @ (slope * flux))
        return tangent, self._size(self._across(tangent) + flux) + 1e-300

    def _correct(self, state: RampState) -> tuple[RampState, Solve] | None:
        """Newton's method at one share. None unless each step is under half of the last."""
        tolerance = _FINAL_TOLERANCE if state.share == 1 else _PATH_TOLERANCE
        solve, last = self._factorise(state.slope), 2 * _LARGEST_CORRECTION
        while solve is not None:
            step = solve(self._unbalanced(state))
            if not (size := self._size(self._across(step))) < last / 2:
                return (state, solve) if last < _ROUNDING_FLOOR else None
            state = self._moved(state, step, state.share)
            if size < tolerance:
                return state, solve
            if size > _SLOWEST_REUSE * last or size > _REFACTORISE:
                solve = self._factorise(state.slope)
            last = size
        return None

    def follow(self) -> RampState:
        """Return the state at the full bias, or the last stable one on the way."""
        network, state = self.network, self.rest
        if (solve := self._factorise(state.slope)) is None:
            raise InputError(
                "The dc currents have no unique value: some loop holds only coils with |k| = 1 "
                "whose fluxes cancel, and has no inductance. Lower that coupling a little."
            )
        stride = 1.0
        for _ in range(_MOST_STRIDES):
            if state.share == 1 or stride < _SMALLEST_STRIDE * state.share + _LEAST_FIRST_STRIDE:
                break
            tangent, speed = self._tangent(solve, state.slope)
            share = min(state.share + min(stride, _LARGEST_MOVE / speed), 1.0)
            stride = share - state.share
            found = self._correct(self._moved(state, stride * tangent, share))
            if found is not None and is_stable(network, found[0].slope):
                (state, solve), stride = found, 2 * stride
            else:
                stride /= 3
        return state

    @cached_property
    def _rest_tangent(self) -> tuple[Floats, float]:
        solve = self._factorise(self.rest.slope)
        assert solve is not None  # `follow` has solved it
        return self._tangent(solve, self.rest.slope)

    def slide(self, state: RampState, share: float) -> RampState | None:
        """Go on to a share, falling into the nearest well after each stride. None if none holds."""
        tangent, speed = self._rest_tangent
        strides = int(abs(share - state.share) * speed / _LARGEST_MOVE) + 1
        first, misses = state.share, 0
        for left in reversed(range(strides)):
            if strides > _MOST_SLIDES and strides - left > _TRIAL_SLIDES:
                raise ConvergenceError(
                    f"The bias turns a junction's phase about {speed / TWO_PI:.3g} times, which is "
                    "too far to follow. Check its unit, or take whole flux quanta off it.",
                    state.share,
                )
            target = share - (share - first) * left / strides
            state = self._moved(state, (target - state.share) * tangent, target)
            settled = self._descend(state)
            state = settled or state
            misses = 0 if settled else misses + 1
            if misses * _LARGEST_MOVE > np.pi:  # a SQUID's critical current recovers sooner
                break
        return settled

    def _descend(self, start: RampState) -> RampState | None:
        """Newton's method, with the slopes raised until the energy is convex.

        The shift is Levenberg's (Quart. Appl. Math. 2, 164, 1944), as a share of the slope at rest.
        """
        network, stiffness = self.network, abs(self.rest.slope)
        # Unequal kicks tip a symmetric pair of junctions, and the fixed seed makes runs repeat.
        noise = np.random.default_rng(0).uniform(0.5, 1, len(stiffness))
        kick = self.to_nodes @ (_KICK * noise * stiffness)
        state, shift = start, _FIRST_SHIFT
        for _ in range(_MOST_DESCENTS):
            is_convex = is_stable(network, state.slope)
            if is_convex and (found := self._correct(state)) is not None:
                if is_stable(network, found[0].slope):
                    return found[0]
                is_convex = False
            shift /= 2
            while not is_stable(network, state.slope + shift * stiffness):
                if (shift := max(2 * shift, _LEAST_SHIFT)) > _MOST_SHIFT:
                    return None
            if (solve := self._factorise(state.slope + shift * stiffness)) is None:
                return None
            push = 0 if is_convex else min(shift, 1)
            step = solve(self._unbalanced(state) + push * kick)
            size = self._size(self._across(step))
            state = self._moved(state, step / max(size / _LARGEST_MOVE, 1), state.share)
            if self._size(state.phase - start.phase) > _RUNAWAY:
                break
        return None

    def depends_on_history(self, state: RampState) -> bool:
        """Return whether coming down from a higher bias gives other inductances."""
        beyond = self.slide(state, 1 + _OVERSHOOT / self._rest_tangent[1])
        back = beyond and self.slide(beyond, 1.0)
        if back is None:
            return False
        rest = self.rest.slope
        return not np.allclose(back.slope / rest, state.slope / rest, rtol=0, atol=_SAME_STATE)
