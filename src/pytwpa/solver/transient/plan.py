"""The arrays from which the kernel steps a circuit; see src/cpp/plan/transient_plan.hpp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.circuit.kinds import GROUND
from pytwpa.solver.model import graph
from pytwpa.solver.model.network import Network
from pytwpa.solver.transient import method
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.capacitors import Arrays, Capacitors
from pytwpa.solver.transient.equations import Delay, Equations
from pytwpa.solver.transient.factors import distinct_rows, factorise
from pytwpa.solver.transient.saturation import Saturation
from pytwpa.solver.transient.series import Series, expand_laws
from pytwpa.solver.transient.start import Start

# A junction with no capacitance, near its critical current, gains a digit in about 20 iterations.
_MOST_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Problem:
    """A circuit with its drives and its start, before a step is chosen."""

    network: Network
    start: Start
    band: Band
    duration: float

    @cached_property
    def series(self) -> Series:
        return expand_laws(self.network, self.start.offset)

    @cached_property
    def capacitors(self) -> Capacitors:
        return Capacitors(self.network, self.band)

    @cached_property
    def saturation(self) -> Saturation | None:
        return Saturation.of(self.capacitors, self.band)


def make_plan(problem: Problem, step: float, cautious: bool, tolerance: float) -> Arrays | None:
    """Return None if the step's matrix is singular.

    cautious: the matrix holds each element's steepest slope, not its slope at rest. The iteration
        is then slower, but converges wherever the energy is convex.
    tolerance: of the iteration, as a share of the largest phase.
    """
    equations = Equations(problem.capacitors, problem.band, step)
    slope = problem.series.steepest if cautious else problem.series.slope
    rates = method.rates(step)
    factors = factorise(equations, [equations.matrix(rate, slope) for rate in rates])
    if factors is None:
        return None
    start, size = problem.start, equations.size
    phasors = _all_phasors(equations, start, slope)
    state = np.zeros((size, method.STAGES))
    state[:, 0] = phasors.real.sum(axis=1)
    state[:, 1] = -phasors.imag @ (TWO_PI * start.frequencies)
    entries = scipy.sparse.coo_array(equations.g)
    entries.eliminate_zeros()
    return {
        **vars(factors),
        **_method_constants(step, problem.band),
        **problem.capacitors.arrays(start, size, rates),
        **_elements(problem, slope, step, size),
        "saturation": problem.saturation.arrays(start, size, step) if problem.saturation else {},
        "state": state,
        "conductance_entries": np.column_stack([entries.row, entries.col]),
        "conductances": entries.data,
        "sources": _with_ground(start.channels, size),
        "probes": _with_ground(problem.network.port_nodes, size),
        "delays": [_delay(delay, start, phasors, step) for delay in equations.delays],
        "tolerance": tolerance,
        "most_iterations": _MOST_ITERATIONS,
    }


def _with_ground(unknowns: Ints, size: int) -> Ints:
    """The kernel keeps ground after the last unknown."""
    return np.where(unknowns == GROUND, size, unknowns)


def _method_constants(step: float, band: Band) -> Arrays:
    rates = method.rates(step)
    # The phase's change is known, and its rate is σ times that. A constant changes by nothing.
    advance = method.change_by_end(np.array([np.ones(2), rates, np.zeros(2), np.zeros(2)]))
    from_last, from_before = method.predictor(
        TWO_PI * band.high * step, TWO_PI * band.strongest * step
    )
    return {
        "to_stages": method.TO_STAGES,
        "to_modes": method.TO_MODES,
        "advance": advance,
        "from_last": from_last,
        "from_before": from_before,
        "rate": method.packed(rates),
        "rate_squared": method.packed(rates**2),
    }


def _elements(problem: Problem, slope: Floats, step: float, size: int) -> Arrays:
    network, start, series = problem.network, problem.start, problem.series
    left_out = series.terms.copy()
    left_out[:, 0] -= start.rest_current
    left_out[:, 1] -= slope * series.reach
    about = [series.reach, start.offset, start.rest_current, slope, series.limit / series.reach]
    table = np.column_stack([network.law, *about, left_out, network.law_parameters])
    kinds, kind_of = distinct_rows(table)
    law, expansions, terms, parameters = np.split(
        kinds, np.cumsum([1, len(about), left_out.shape[1]]), axis=1
    )
    swing = graph.across(start.phasors, network.nonlinear_nodes) / series.reach[:, None]
    return {
        "element_nodes": _with_ground(network.nonlinear_nodes, size),
        "kind_of": kind_of,
        "laws": law[:, 0].astype(int).tolist(),
        "expansions": expansions,
        "series": terms,
        "law_parameters": parameters,
        "parameter_count": parameters.shape[1],
        "last_phase": start.past(swing, (method.NODES - 1) * step),
        "before_phase": start.past(swing, (method.NODES - 2) * step),
    }


def _entering(terminal: Ints, phasors: Complexes) -> Complexes:
    return np.asarray(graph.across(phasors, terminal[None, :2])[0] - phasors[terminal[2]])


def _all_phasors(equations: Equations, start: Start, slope: Floats) -> Complexes:
    """Add the N-ports' inner unknowns to the steady state."""
    known = len(start.phasors)
    inner = np.zeros((equations.size - known, len(start.frequencies)), dtype=complex)
    for delay in equations.delays:
        lag = np.exp(-1j * TWO_PI * start.frequencies * delay.time)
        inner[delay.target - known] = _entering(delay.terminal, start.phasors) * lag
    for mode, frequency in enumerate(start.frequencies if len(inner) else ()):
        rows = equations.matrix(1j * TWO_PI * frequency, slope)[known:]
        driven = inner[:, mode] - rows[:, :known] @ start.phasors[:, mode]
        inner[:, mode] = scipy.sparse.linalg.splu(scipy.sparse.csc_array(rows[:, known:])).solve(
            driven
        )
    return np.vstack([start.phasors, inner])


def _delay(delay: Delay, start: Start, phasors: Complexes, step: float) -> Arrays:
    whole, share = divmod(delay.time / step, 1)
    check_memory(
        128 * whole * (1 + len(start.frequencies)), "A transmission line", "Check its delay."
    )
    from_older, from_newer = method.delay_matrices(share)
    time = (np.arange(-whole - 1, 0)[:, None] + method.NODES) * step
    return {
        "unknowns": _with_ground(np.append(delay.terminal, delay.target), len(phasors)),
        "from_older": from_older,
        "from_newer": from_newer,
        "history": start.past(_entering(delay.terminal, phasors), time) @ method.TO_MODES.T,
    }
