"""Solves for tones so faint that each order in them hardly acts back on the orders below.

The Jacobian of the pumps alone then serves for every step, and each step gains one more order.
See "Choosing the products" in docs/theory.md.
"""

from dataclasses import replace

import numpy as np

from pytwpa.solver.pump.equations import TINY, phasors
from pytwpa.solver.pump.solve import quickest_equations
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.pump.warm_start import expected_amplitudes

_SETTLED = 5e-4  # relative change of the watched product in each of two steps: 0.004 dB
_MOST_STEPS = 14  # about twice what tones 25 dB under compression take


def order_by_order(guess: SteadyState, faint: int, mode: int, threads: int) -> SteadyState | None:
    """Solve the problem of `guess`, whose last `faint` tones are weak, until this mode settles.

    Return None if it does not.
    """
    problem, modes, x = guess.problem, guess.modes, guess.x.copy()
    equations = quickest_equations(problem, modes, threads, guess, is_rung=True)
    amplitudes = expected_amplitudes(problem, modes, guess)
    amplitudes[-faint:] = 0
    equations.use_rough_factors(amplitudes)
    assert equations.rough is not None
    state, last = equations.state(x, 1.0), np.inf
    equations.rough.factorise(equations.linear, lambda: state.slope.moments)
    for _ in range(_MOST_STEPS):
        step = equations.rough.substitute(state.residual)
        if not abs(step).max() < abs(x).max():
            return None
        x -= step
        moved, size = (float(np.linalg.norm(phasors(a, modes)[:, mode])) for a in (step, x))
        # A product is driven by the orders two under its own, so every other step may be idle.
        change = moved / (size + TINY) if size else np.inf
        if max(change, last) < _SETTLED:
            return replace(guess, x=x)
        state, last = equations.state(x, 1.0), change
    return None
