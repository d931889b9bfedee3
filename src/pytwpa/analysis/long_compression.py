"""Follows a long line as its signal grows, with the mixing products that each power needs.

A weak signal needs a few products, and one that compresses the gain needs fifty or more.
See "Choosing the products" in docs/theory.md.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.solver.model.tones import PumpModes, Truncation
from pytwpa.solver.pump import products, settling, strides
from pytwpa.solver.pump.equations import phasors
from pytwpa.solver.pump.faint import order_by_order
from pytwpa.solver.pump.solve import from_neighbour, solve_modes
from pytwpa.solver.pump.state import SteadyState, resampled

_HALVINGS = 3  # of a step in power that fails, before the drives are turned up from zero instead
# The relative change of the tones, along the line, that is allowed for each dB of tolerance. It is
# twice what that much gain would be, and keeps two truncations from agreeing by chance.
_WAVES_PER_DB = 0.23


def at_power(start: SteadyState, dbm: float, threads: int) -> SteadyState:
    """Return the state with the same modes, and the last drive at this power."""
    return _by_strides(start, dbm, threads) or _by_halves(start, dbm, threads, _HALVINGS)


def _by_strides(start: SteadyState, dbm: float, threads: int) -> SteadyState | None:
    if (near := strides.approach(start, dbm, threads)) is start:
        return None
    problem = strides.with_signal_at(start.problem, dbm)
    found = from_neighbour(problem, near, threads)
    if found is None and (damped := strides.with_high_products_damped(near)) is not None:
        return from_neighbour(problem, damped, threads)
    return found


def _by_halves(start: SteadyState, dbm: float, threads: int, halvings: int) -> SteadyState:
    signal, problem = start.problem.pumps[-1], strides.with_signal_at(start.problem, dbm)
    if (found := from_neighbour(problem, start, threads)) is not None:
        return found
    if not halvings or start.fold is not None:
        return solve_modes(problem, start.modes, threads, None, is_rung=True)
    assert signal.power_dbm is not None
    amplitudes = 10 ** (np.array([signal.power_dbm, dbm]) / 20)
    between = _by_halves(start, float(20 * np.log10(amplitudes.mean())), threads, halvings - 1)
    return _by_halves(between, dbm, threads, halvings - 1)


def confirmed(
    steady: SteadyState, gain_db: Callable[[SteadyState], float], tolerance: float, threads: int
) -> tuple[SteadyState, float]:
    """Add products until the gain settles. Return the last state, and the gain's last change.

    That change is infinite if no finer state could be solved.
    """
    error = np.inf
    try:
        for finer in settling.refinements(steady, threads):
            error = abs(gain_db(finer) - gain_db(steady))
            is_chance = settling.pump_change(steady, finer) > _WAVES_PER_DB * tolerance
            steady = finer
            if error <= tolerance and not is_chance:
                break
    except (ConvergenceError, InputError):  # InputError: past the limit on memory
        error = np.inf
    return steady, error


def with_two_signals(start: SteadyState, dbm: float, threads: int) -> SteadyState:
    """Solve two weak signals at this power each, as far as the product 2·f1 − f2.

    `start` is from `beside_another`, or from this function at another power.
    """
    *pumps, first, second = start.problem.pumps
    assert first.power_dbm is not None
    signals = (replace(signal, power_dbm=dbm) for signal in (first, second))
    problem, modes, x = (
        replace(start.problem, pumps=(*pumps, *signals)),
        start.modes,
        start.x.copy(),
    )
    product = modes.find((0,) * (modes.labels.shape[1] - 2) + (2, -1))
    if product is not None and modes.tones.independent:
        orders = abs(modes.labels[:, -2:]).sum(axis=1)
        phasors(x, modes)[:] *= 10 ** (orders * (dbm - first.power_dbm) / 20)
        if found := order_by_order(replace(start, problem=problem, x=x), 2, product, threads):
            return found
    return solve_modes(problem, modes, threads, start, is_rung=True)


def beside_another(weak: SteadyState, spacing: float) -> SteadyState:
    """Return a guess at this weak signal's state with a second one, `spacing` higher.

    The pumps' products are kept, and `weak` shows how high the rest go.
    """
    *pumps, first = weak.problem.pumps
    signals = first, replace(first, frequency=first.frequency + spacing)
    # That product is far under the pump, so the solution needs all its digits.
    problem = replace(weak.problem, pumps=(*pumps, *signals), tolerance=0.0)
    is_pump = weak.modes.labels[:, -1] == 0
    box = (*abs(weak.modes.labels[:, :-1]).max(axis=0).tolist(), 2, 1)
    every = PumpModes.choose(
        problem.frequencies, Truncation(box, sum(box)), odd=problem.odd, dc=problem.dc
    )
    labels = every.labels[every.frequencies <= weak.modes.frequencies.max() + 2 * spacing]
    padded = np.pad(weak.modes.labels, ((0, 0), (0, 1)))
    # Products of f1 + f2 take no part in it.
    is_needed = labels[:, -2:].any(axis=1) & (labels[:, -2] * labels[:, -1] <= 0)
    if not every.tones.independent:  # then one label stands for several
        is_needed[:] = True
    modes = products.with_labels(every, np.vstack([padded[is_pump], labels[is_needed]]))
    # The second signal starts at zero, which one step mends, since it is nearly linear.
    before = replace(modes, labels=padded, dc=weak.modes.dc)
    return replace(
        weak,
        problem=problem,
        modes=modes,
        x=resampled(weak.x, before, modes),
        tangent=resampled(weak.tangent, before, modes),
        damping=np.zeros(len(modes.labels)),
    )
