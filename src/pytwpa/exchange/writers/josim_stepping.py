"""What JoSIM needs to finish a run: capacitance at every junction, and a step that is short enough.

JoSIM takes each junction's current from a predicted phase, and does not iterate. That is stable
only if the step resolves the fastest motion of the junctions. Otherwise it halves the step and
starts again, without end where a junction has no capacitance.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import warn
from pytwpa.base.units import show
from pytwpa.circuit.builder import Entry
from pytwpa.circuit.kinds import JOSEPHSON, LAWS, Kind
from pytwpa.circuit.laws.josephson import SineLaw
from pytwpa.exchange.writers.names import derived
from pytwpa.exchange.writers.rewrites import Pair, branches, connected_parts, listing
from pytwpa.solver.model import graph

Terminal = tuple[Pair, float]  # one end of a transmission line, and its impedance

_STRAY_PLASMA = 1e12  # Hz. It changes a junction's inductance by 1e-4 at 10 GHz
_LARGEST_TURN = 0.3  # rad in one step, of the fastest motion; well inside the stable range
_SHORTENING = 1.25  # of the step at each try, so that a run is at most a quarter longer than needed
_POWER_STEPS = 20  # of the power method, which finds that motion to about 10%
_DELAY_ERROR = 1e-3  # rad of phase that the rounding of a line's delay may cost
_MOST_REFINEMENT = 8  # times that the step may be shortened to fit the lines' delays


def sine_law(kind: Kind) -> SineLaw:
    """Return the law of an element that is to be one of JoSIM's junctions."""
    law = LAWS[kind]
    if not isinstance(law, SineLaw):
        raise TypeError(f"JoSIM has only sums of sines, so the {law.name} law must refuse it.")
    return law


def _stiffness(kind: Kind, values: Sequence[float]) -> float:
    """Return the most that a junction's 1/L can be, at any phase."""
    _, amplitudes = sine_law(kind).sine_terms(values)
    return sum(k * abs(amplitude) for k, amplitude in enumerate(amplitudes, 1))


def with_stray_capacitance(entries: list[Entry], terminals: Sequence[Terminal]) -> list[Entry]:
    """Add a small capacitor to each junction that no capacitors, ports or lines bridge."""
    bridges = branches(entries, Kind.CAPACITOR, Kind.PORT) + [pair for pair, _ in terminals]
    part = connected_parts(branches(entries) + bridges, bridges)
    bare = [e for e in entries if e[1] in JOSEPHSON and part[e[2]] != part[e[3]]]
    if bare:
        warn(
            f"JoSIM cannot finish a run where a junction has no capacitance, as at "
            f"{listing([entry[0] for entry in bare])}. Each was given enough for a plasma "
            f"frequency of {show(_STRAY_PLASMA, 'Hz')}, which makes the run slow. Give the real "
            "capacitance or plasma frequency, or export for ngspice."
        )
    strays: list[Entry] = []
    for name, kind, a, b, values in bare:
        capacitance = _stiffness(kind, values) / (TWO_PI * _STRAY_PLASMA) ** 2
        strays.append((derived("Cstray", name), Kind.CAPACITOR, a, b, [capacitance, 0.0]))
    return entries + strays


def stable_step(entries: list[Entry], terminals: Sequence[Terminal], step: float) -> float:
    """Shorten the step until the junctions are soft beside what JoSIM treats implicitly."""
    rows = [(pair, (0.0, 1 / impedance, 0.0, 0.0)) for pair, impedance in terminals]
    rows += [
        ((a, b), terms) for _, kind, a, b, values in entries if (terms := _terms(kind, values))
    ]
    nodes = dict.fromkeys(["0", *(node for pair, _ in rows for node in pair)])
    index = {node: k - 1 for k, node in enumerate(nodes)}
    pairs = np.array([(index[a], index[b]) for (a, b), _ in rows])
    capacitance, conductance, linear, junctions = (
        graph.laplacian(len(index) - 1, pairs, weights)
        for weights in np.array([terms for _, terms in rows]).T
    )
    while junctions.count_nonzero():
        explicit = step**2 * junctions
        total = sparse.csc_array(capacitance + step * conductance + step**2 * linear + explicit)
        share = _largest_share(explicit, total)
        if share <= _LARGEST_TURN**2 / (1 + _LARGEST_TURN**2):
            break
        step /= _SHORTENING
    return step


def _terms(kind: Kind, values: Sequence[float]) -> tuple[float, float, float, float] | None:
    """Return an element's capacitance, conductance, linear 1/L and Josephson 1/L."""
    match kind:
        case Kind.CAPACITOR:
            return values[0], 0.0, 0.0, 0.0
        case Kind.RESISTOR:
            return 0.0, 1 / values[0], 0.0, 0.0
        case Kind.PORT:
            return 0.0, 1 / values[1], 0.0, 0.0
        case Kind.INDUCTOR:
            return 0.0, 0.0, 1 / values[0], 0.0
    return (0.0, 0.0, 0.0, _stiffness(kind, values)) if kind in JOSEPHSON else None


def _largest_share(part: sparse.csc_array, total: sparse.csc_array) -> float:
    """Return the largest λ of part·x = λ·total·x, by the power method."""
    factors = splu(total)
    x = np.random.default_rng(0).standard_normal(total.shape[0])
    for _ in range(_POWER_STEPS):
        x = factors.solve(part @ x)
        x /= abs(x).max()
    return float(x @ (part @ x) / (x @ (total @ x)))


def step_fitting_delays(delays: Sequence[float], step: float, frequency: float) -> float:
    """JoSIM rounds each line's delay to whole steps, so find a step that nearly divides them."""
    if not delays:
        return step
    distinct = np.unique(delays)
    fewest = math.ceil(distinct[0] / step)
    least, best = math.inf, step
    for count in range(fewest, _MOST_REFINEMENT * fewest + 1):
        trial = float(distinct[0] / count)
        error = TWO_PI * frequency * abs(np.round(distinct / trial) * trial - distinct).max()
        if error <= _DELAY_ERROR:
            return trial
        least, best = min((least, best), (error, trial))
    warn(
        f"JoSIM rounds each line's delay to whole time steps, which turns a wave of "
        f"{show(frequency, 'Hz')} by up to {least:.1g} rad here. Shorten the step on the .tran "
        "line, or export for ngspice."
    )
    return best
