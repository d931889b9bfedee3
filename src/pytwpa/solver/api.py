"""`solve_pump`, `scatter` and `simulate`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, InputError, collected_warnings, warn
from pytwpa.base.limits import check_limit
from pytwpa.base.stored import attributes_of
from pytwpa.circuit.circuit import Circuit, doubt_of
from pytwpa.circuit.drives import Bias, Drives, Pump, split_drives
from pytwpa.circuit.two_level import UNSTATED
from pytwpa.solver import backend, selection, truncation
from pytwpa.solver.dc.state import ports_that_bias, solve_dc
from pytwpa.solver.labelling import Baths, labelled_result
from pytwpa.solver.model.network import network_of
from pytwpa.solver.model.tones import Order, Tones, Truncation
from pytwpa.solver.operating_point import OperatingPoint, is_automatic, steady_of
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.continuation import MOST_STEPS
from pytwpa.solver.pump.progress import watching
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.pump.state import Problem, SteadyState
from pytwpa.solver.result import Result
from pytwpa.solver.signal.group_delay import oscillation_notes
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.outputs import StageProgress, Wanted
from pytwpa.solver.stability.alone import oscillation_under_one_pump
from pytwpa.solver.stability.verdict import SLOWEST, judge, with_verdict

_SUSPECT_SIGNAL = 1e-6  # of the pump's frequency; gigahertz typed as hertz gives about 1e-9


def solve_pump(
    circuit: Circuit,
    drives: Drives,
    *,
    harmonics: Order | None = None,
    max_order: int | None = None,
    dc: bool | None = None,
    tolerance: float | None = None,
    start: OperatingPoint | None = None,
    threads: int | None = None,
    progress: StageProgress | None = None,
) -> OperatingPoint:
    """Find the steady state that is reached by turning the drives up from zero.

    drives: a Pump, or a list of Pump and Bias. `[]` leaves the circuit at rest.
    harmonics: the highest harmonic kept. With several tones, a number bounds the total order and
        a tuple bounds each tone's. Left out, it is raised until the pump settles.
    max_order: a bound on the total order, beside a tuple of harmonics.
    dc: whether the pump may shift the dc state. Left out, it may where the laws rectify.
    tolerance: in dB, the change of gain under which a truncation that is left out counts as
        settled, here and in `scatter`. Left out, it is 0.05. A larger one saves time.
    start: a solution nearby. It saves time, and is set aside where it could change the answer.
    threads: left out, every core allowed.
    progress: called during a long solve, with a description and the share of that stage done.
    """
    with watching(progress):
        point = find_point(
            circuit, drives, harmonics, max_order, dc, start, threads, tolerance=tolerance
        )
    for note in steady_of(point).notes:
        warn(note)
    return point


def find_point(
    circuit: Circuit,
    drives: Drives,
    harmonics: Order | None,
    max_order: int | None,
    dc: bool | None,
    start: OperatingPoint | None,
    threads: int | None,
    most_steps: int = MOST_STEPS,
    *,
    tolerance: float | None = None,
) -> OperatingPoint:
    """`solve_pump` without its warnings."""
    checks.one_of(dc, "dc", (None, True, False))
    if not isinstance(start, OperatingPoint | None):
        raise InputError("start must be an OperatingPoint from solve_pump.")
    pumps, biases = split_drives(drives)
    network, count = network_of(circuit), backend.thread_count(threads)
    for pump in pumps:
        network.port_index(pump.port)
    tones = len({pump.frequency for pump in pumps})
    check_limit("tones", tones)
    fixed = Truncation((), 0) if not tones else None
    if tones and harmonics is not None:
        fixed = Truncation.parse(harmonics, tones, "harmonics", 1, max_order)
    dc_state = solve_dc(network, biases)
    if note := _direction_note(circuit, pumps, biases):
        dc_state = replace(dc_state, notes=(*dc_state.notes, note))
    settled = settling.SETTLED_DB if tolerance is None else checks.positive(tolerance, "tolerance")
    problem = Problem(circuit, network, pumps, biases, dc_state, dc, max_order, most_steps, settled)
    nearby = steady_of(start) if start is not None else None
    if fixed is None:
        return OperatingPoint(settling.settle_pump(problem, count, nearby), True)
    return OperatingPoint(solve_steady_state(problem, fixed, count, nearby), False)


def _direction_note(
    circuit: Circuit, pumps: tuple[Pump, ...], biases: tuple[Bias, ...]
) -> str | None:
    """Warn if these drives tell apart two conventions that the circuit alone does not."""
    if (doubt := doubt_of(circuit)) is None:
        return None
    pumps = tuple(pump for pump in pumps if pump.current != 0)
    frequencies = sorted({pump.frequency for pump in pumps})
    tones = [[pump.port for pump in pumps if pump.frequency == f] for f in frequencies]
    # Relations of up to eight photons count. Higher ones hardly feel the tones' phases.
    basis = Tones.relate(np.array(frequencies), Truncation((3,) * len(tones), 3)).basis
    if doubt.about_drives(tones, basis, [bias.port for bias in biases if bias.current]) is None:
        return None
    return doubt.about_drives(tones, basis, ports_that_bias(network_of(circuit), biases))


def scatter(
    point: OperatingPoint,
    signal: Any,
    *,
    sidebands: Order | None = None,
    out_ports: Iterable[int] | None = None,
    out_modes: Iterable[Order] | None = None,
    noise: bool = True,
    port_temperature: float | Mapping[int, float] = 0.0,
    loss_temperature: float = UNSTATED,
    check_truncation: bool = False,
    stability: bool = False,
    threads: int | None = None,
    progress: StageProgress | None = None,
) -> Result:
    """Find the small-signal scattering about a steady state, at the `signal` frequencies in Hz.

    sidebands: the highest |m| kept, in the forms that `harmonics` takes. Left out, it is raised
        until the gain settles to the point's tolerance, and so are the harmonics if they were left
        out too.
    out_ports, out_modes: compute only these rows of S. Mode 0 is always among them.
    noise: False skips the noise of the losses, and with it QE and the commutation check of a
        lossy circuit.
    port_temperature, loss_temperature: in kelvin; the first may be a mapping by port. Left out,
        the second is that of the circuit's two-level systems, if it has any, and it cannot differ.
    check_truncation: estimate the error of a truncation that was given, at some extra cost.
    stability: also look for growing modes, as `pytwpa.stability` does, and set `Result.stable`.
    progress: called now and then with a description and the share that is done.
    """
    if not isinstance(point, OperatingPoint):
        raise InputError("scatter needs an OperatingPoint. Call solve_pump first, or use simulate.")
    grid, count = checks.frequency_grid(signal), backend.thread_count(threads)
    baths = Baths.parse(steady_of(point).problem.network, port_temperature, loss_temperature)
    report = progress or _unreported
    wanted = Wanted.parse(steady_of(point), out_ports, out_modes, noise, baths.loss)
    return _scattering(
        point, grid, sidebands, wanted, baths, check_truncation, stability, count, report
    )


def scatter_pairs(
    point: OperatingPoint,
    signal: Floats,
    out_ports: Iterable[int],
    pairs: Collection[tuple[int, int]],
    threads: int | None,
    *,
    sidebands: Order | None = None,
    port_temperature: float | Mapping[int, float] = 0.0,
    loss_temperature: float = UNSTATED,
) -> Result:
    """`scatter` for the signal's rows, where only these (output, input) gains have to settle."""
    steady = steady_of(point)
    network = steady.problem.network
    baths = Baths.parse(network, port_temperature, loss_temperature)
    wanted = Wanted.parse(steady, out_ports, [0], True, baths.loss)
    numbers = network.port_numbers
    is_held = [[(numbers[out], into) in pairs for into in numbers] for out in wanted.ports]
    wanted = replace(wanted, is_held=np.array(is_held), is_for_gain_alone=True)
    grid, count = checks.frequency_grid(signal), backend.thread_count(threads)
    return _scattering(point, grid, sidebands, wanted, baths, False, False, count, _unreported)


def _unreported(_text: str, _share: float) -> None:
    """Stand in for a caller's `progress`."""


def _scattering(
    point: OperatingPoint,
    grid: Floats,
    sidebands: Order | None,
    wanted: Wanted,
    baths: Baths,
    check_truncation: bool,
    stability: bool,
    count: int,
    report: StageProgress,
) -> Result:
    with watching(report):
        choice, notes = _choose_truncation(
            point, sidebands, check_truncation, grid, wanted, count, report
        )
    solved = choice.solved or wanted.solve(
        Linearised(choice.steady, choice.sidebands, count), grid, report
    )
    result = labelled_result(choice, solved, grid, baths, notes, oscillation_notes(solved, grid))
    if stability:
        report("Checking stability", 0.0)
        result = with_verdict(result, judge(choice.steady, SLOWEST, count, most=1))
    for note in result.notes:
        if note not in steady_of(point).notes:
            warn(note)
    return result


def _choose_truncation(
    point: OperatingPoint,
    sidebands: Order | None,
    check: bool,
    grid: Floats,
    wanted: Wanted,
    threads: int,
    report: StageProgress,
) -> tuple[truncation.Choice, list[str]]:
    steady: SteadyState = steady_of(point)
    problem, notes = steady.problem, []
    tones = len(problem.frequencies)
    if tones and 0 < grid.max() < _SUSPECT_SIGNAL * problem.frequencies.min():
        notes.append(
            f"The signal reaches only {grid.max():g} Hz. If gigahertz was meant, multiply by 1e9."
        )
    fixed = None
    if sidebands is not None and tones:
        fixed = Truncation.parse(sidebands, tones, "sidebands", 0)
    if not tones or not len(problem.network.nonlinear):
        return truncation.Choice(steady, fixed or Truncation((0,) * tones, 0), 0.0), notes
    if fixed is not None and fixed.total < 1 + problem.odd:
        notes.append(
            f"sidebands={sidebands} leaves out the idler, so there can be no gain. Use at least "
            f"{1 + problem.odd}."
        )
    given = {"harmonics": not is_automatic(point), "sidebands": fixed is not None}
    if fixed is not None and not is_automatic(point):
        choice = truncation.Choice(steady, fixed, np.nan)
    elif fixed is None and selection.pays(steady, len(grid)):
        choice = selection.select(steady, is_automatic(point), grid, wanted, threads, report)
    else:
        choice = truncation.settle_gain(
            steady, is_automatic(point), fixed, grid, wanted, threads, report
        )
    # What was left free has settled, which says nothing of what was given beside it.
    if sum(given.values()) == 1 or (check and any(given.values())):
        report("Checking the truncation", 0.0)
        error = truncation.error_of_fixed(choice, grid, threads, **given)
        choice = replace(choice, error_db=float(np.fmax(choice.error_db, error)))
    if choice.error_db > problem.tolerance:
        names = [name for name, is_given in given.items() if is_given]
        remedy = (
            f"Leave out {' and '.join(names)}, to have the truncation chosen."
            if names
            else choice.remedy
        )
        if tones > 1 and not names and (cause := oscillation_under_one_pump(problem, threads)):
            remedy = f"{cause} {remedy}"
        doubt = (
            f"it is uncertain by about {choice.error_db:.{3 if choice.error_db < 0.1 else 2}f} dB"
            if np.isfinite(choice.error_db)
            else "a higher truncation could not be solved"
        )
        notes.append(
            f"The gain has not settled at {choice.steady.modes.truncation.value} harmonics and "
            f"{choice.sidebands.value} sidebands: {doubt}. {remedy}"
        )
    return choice, notes


def simulate(
    circuit: Circuit,
    drives: Drives,
    signal: Any,
    *,
    harmonics: Order | None = None,
    sidebands: Order | None = None,
    max_order: int | None = None,
    dc: bool | None = None,
    tolerance: float | None = None,
    start: OperatingPoint | None = None,
    out_ports: Iterable[int] | None = None,
    out_modes: Iterable[Order] | None = None,
    noise: bool = True,
    port_temperature: float | Mapping[int, float] = 0.0,
    loss_temperature: float = UNSTATED,
    check_truncation: bool = False,
    stability: bool = False,
    threads: int | None = None,
    progress: StageProgress | None = None,
) -> Result:
    """Run `solve_pump`, then `scatter`. The keywords are theirs."""
    grid = checks.frequency_grid(signal)
    if progress is not None:
        progress("Solving the pump", 0.0)
    point = solve_pump(
        circuit,
        drives,
        harmonics=harmonics,
        max_order=max_order,
        dc=dc,
        tolerance=tolerance,
        start=start,
        threads=threads,
        progress=progress,
    )
    return scatter(
        point,
        grid,
        sidebands=sidebands,
        out_ports=out_ports,
        out_modes=out_modes,
        noise=noise,
        port_temperature=port_temperature,
        loss_temperature=loss_temperature,
        check_truncation=check_truncation,
        stability=stability,
        threads=threads,
        progress=progress,
    )


def quick_gain_db(
    circuit: Circuit,
    drives: Drives,
    signal: Floats,
    ports: tuple[int, int],
    options: Mapping[str, Any],
    most_steps: int,
) -> Floats:
    """Return the gain for a search: at the given truncation or a modest one, with no warnings."""
    point = find_point(
        circuit,
        drives,
        options["harmonics"],
        options["max_order"],
        options["dc"],
        None,
        None,
        most_steps,
    )
    steady = steady_of(point)
    sidebands = options["sidebands"] or settling.rungs(steady.problem)[1][1]
    with collected_warnings():
        result = scatter(
            OperatingPoint(steady, False),
            signal,
            sidebands=sidebands,
            out_ports=ports[:1],
            out_modes=[0],
            noise=False,
        )
    require_sound(point, result)
    return result.gain_db(*ports)


def require_sound(point: OperatingPoint, result: Result) -> None:
    """A search must not be drawn to a pump that is bistable or overdriven, or that oscillates."""
    if not steady_of(point).is_sound or attributes_of(result)["oscillates"]:
        raise ConvergenceError(" ".join(result.notes), 1.0)
