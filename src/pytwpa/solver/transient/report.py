"""Turns a finished or stopped attempt into a result, with a note for each reason to doubt it."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.stored import Variable, stamp
from pytwpa.base.units import show
from pytwpa.circuit.laws.law import Kernel
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.solver.model.tones import Truncation, labels_within
from pytwpa.solver.transient.blocks import fit_block
from pytwpa.solver.transient.control import Attempt, weakest_share
from pytwpa.solver.transient.filters import PASSBAND
from pytwpa.solver.transient.lines import fit_line
from pytwpa.solver.transient.loss_check import LossCheck
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.record import Request
from pytwpa.solver.transient.result import Transient
from pytwpa.solver.transient.stepping import nodes_along
from pytwpa.solver.transient.timing import envelope_note, missed_notes, onsets

_WORST_BLOCK = 0.03  # a fit is warned of past this error in S, which is 0.25 dB
# Tones with this share of the strongest count as pumps. By their number, this is the order up to
# which their products may be as strong as a weak signal.
_PUMP_SHARE, _PRODUCT_ORDERS = 0.1, {1: 8, 2: 13, 3: 7, 4: 5}
_FAINTEST_CHECKED = 1e-8  # of the strongest wave: the record judges no envelope against less


def decibels(share: float) -> float:
    return float(20 * np.log10(1 + share))


def _nport_errors(problem: Problem) -> dict[str, float]:
    """Return the errors in each N-port's S."""
    network, band, errors = problem.network, problem.band, {}
    for nport in network.elements.nports:
        if not isinstance(nport.model, TransmissionLine):
            errors[nport.name] = fit_block(nport, band).error
        elif nport.model.lossy:
            errors[nport.name] = fit_line(nport.model, band).error
    return errors


def _fit_notes(problem: Problem, errors: dict[str, float]) -> list[str]:
    band = f"between {show(problem.band.low, 'Hz')} and {show(problem.band.high, 'Hz')}"
    nports = problem.network.elements.nports
    lines = {nport.name for nport in nports if isinstance(nport.model, TransmissionLine)}
    notes = []
    for name, error in errors.items():
        if name in lines and error > _WORST_BLOCK:
            notes.append(
                f"The causal model of the lossy line {name} is off by up to {error:.2g} in S "
                f"{band}. A causal loss also disperses the wave, which harmonic balance leaves "
                "out, so the two will differ, most of all in phase and far from the strongest tone."
            )
        elif error > _WORST_BLOCK:
            notes.append(
                f"The causal, passive model of {name} is off by up to {error:.2g} in S {band}. Its "
                "data may be noisy, active or not causal, or a tone may lie outside them. Model a "
                "long delay as a transmission line."
            )
    return notes


def slip_note(attempt: Attempt) -> str | None:
    if not (slips := attempt.fine.slips()):
        return None
    (time, element), network = slips[0], attempt.problem.network
    what = "slipped its phase" if network.law[element] == Kernel.SINE else "left its law's range"
    others = f", and {len(slips) - 1} more followed" if len(slips) > 1 else ""
    return (
        f"{network.describe(element)} {what} at {show(time, 's')}{others}. Lower the drive or the "
        "bias."
    )


def failure_note(attempt: Attempt) -> str:
    remedy = "Leave out `step`." if attempt.settings.steps else "Lower the drive."
    time = attempt.failure.time if attempt.failure else None
    return (
        f"The equations of the step at {show(time or 0.0, 's')} have no solution nearby, with a "
        f"step of {show(attempt.fine.step, 's')}. A junction with no capacitance may be past its "
        f"critical current, or a Taylor law outside its range. {remedy}"
    )


def _step_notes(attempt: Attempt, request: Request) -> list[str]:
    notes, errors = [], attempt.record.relative_errors
    if attempt.excess > 1:
        worst = int(errors.argmax())
        what = "the whole wave, with its harmonics,"
        if worst:
            what = f"the envelope at {show(request.frequencies[worst - 1], 'Hz')}"
        since = f" from {show(attempt.exceeded_at, 's')} on" if attempt.exceeded_at else ""
        remedy = "Shorten `step`, or leave it out."
        if not attempt.settings.steps:
            remedy = "The circuit may oscillate or be chaotic. If not, give a shorter `step`."
        notes.append(
            f"With a step of {show(attempt.fine.step, 's')}, {what} is uncertain by "
            f"{decibels(errors[worst]):.2g} dB{since}. {remedy}"
        )
    if attempt.settings.check and (share := weakest_share(attempt.problem)) < _FAINTEST_CHECKED:
        notes.append(
            f"A drive is {-20 * np.log10(share):.0f} dB below the strongest, and the step's check "
            f"holds only to {-20 * np.log10(_FAINTEST_CHECKED):.0f} dB below. Raise that drive; "
            "so weak a signal has the same gain."
        )
    if attempt.unchecked_from is not None:
        notes.append(
            f"The step is unchecked after {show(attempt.unchecked_from, 's')}, where a longer one "
            "failed. Give a shorter `step`."
        )
    return notes


def _notes(attempt: Attempt, request: Request, losses: LossCheck) -> list[str]:
    problem, errors = attempt.problem, _nport_errors(attempt.problem)
    notes = [*problem.start.notes, *missed_notes(problem), *_fit_notes(problem, errors)]
    notes += losses.notes(np.array(attempt.fine.unexpected))
    if note := slip_note(attempt):
        notes.append(note)
    notes += _step_notes(attempt, request)
    if attempt.failure is not None:
        notes.append(failure_note(attempt))
    if not attempt.record.is_complete:
        notes.append(
            f"The run was stopped at {show(attempt.record.reached, 's')} of "
            f"{show(problem.duration, 's')}. The result holds what was done."
        )
    return notes


def _known_frequencies(problem: Problem) -> Floats:
    """Return the drives and their idlers, and then the pumps' own products, lowest order first."""
    steady = [source for source in problem.start.sources if source.is_steady and source.frequency]
    strongest = max((abs(source.phasor) for source in steady), default=0)
    pumps = np.unique([s.frequency for s in steady if abs(s.phasor) > _PUMP_SHARE * strongest])
    known = problem.band.tones_and_idlers()
    if (order := _PRODUCT_ORDERS.get(len(pumps))) is None or not len(problem.network.nonlinear):
        return known
    is_odd = problem.network.odd_laws and not problem.start.offset.any()
    products = (
        labels_within(Truncation((order,) * len(pumps), order), 1 if is_odd else None) @ pumps
    )
    return np.append(known, products[products > 0])


def _slip_variables(attempt: Attempt) -> dict[str, Variable]:
    network, slips = attempt.problem.network, attempt.fine.slips()
    elements = np.array([element for _, element in slips], dtype=int)
    names = [network.elements.names[row] for row in network.nonlinear[elements]]
    cells = network.line_order[0][network.mixer_of[elements]] if slips else elements
    return {
        "slip_time": Variable(("slip",), np.array([time for time, _ in slips]), "s"),
        "slip_element": Variable(("slip",), np.array(names, dtype=str)),
        "slip_cell": Variable(("slip",), cells),
    }


def _snapshot_variables(attempt: Attempt) -> dict[str, Variable]:
    taken, cells = attempt.fine.snapshots, len(nodes_along(attempt.problem.network))
    voltage = np.array([values for _, values in taken]).reshape(len(taken), cells)
    return {
        "snapshot_time": Variable(("snapshot_time",), np.array([time for time, _ in taken]), "s"),
        "voltage": Variable(("snapshot_time", "cell"), voltage, "V"),
    }


def result_of(attempt: Attempt, request: Request, losses: LossCheck) -> Transient:
    problem, record, network = attempt.problem, attempt.record, attempt.problem.network
    (waves, wave_errors), (envelope_time, envelopes) = record.waves(), record.envelopes()
    errors = losses.fit_errors() | _nport_errors(problem)
    steady = [source.frequency for source in problem.start.sources if source.is_steady]
    variables = {
        "port": Variable(("port",), np.array(network.port_numbers)),
        "port_impedance": Variable(("port",), 1 / network.port_conductance, "ohm"),
        "time": Variable(("time",), np.arange(waves.shape[1]) * record.interval, "s"),
        "wave": Variable(("port", "time"), waves, "A"),
        "wave_error": Variable(("port", "time"), wave_errors, "A"),
        "frequency": Variable(("frequency",), request.frequencies, "Hz"),
        "onset": Variable(("frequency",), onsets(problem, request), "s"),
        "envelope_time": Variable(("envelope_time",), envelope_time, "s"),
        "envelope": Variable(("port", "frequency", "envelope_time"), envelopes, "A"),
        "tone": Variable(("tone",), np.array(problem.band.tones, dtype=float), "Hz"),
        "is_steady": Variable(("tone",), np.isin(problem.band.tones, steady).astype(np.int8)),
        "known_frequency": Variable(("known_frequency",), _known_frequencies(problem), "Hz"),
        "fit": Variable(("fit",), np.array(list(errors), dtype=str)),
        "fit_error": Variable(("fit",), np.array(list(errors.values()), dtype=float)),
        **_snapshot_variables(attempt),
        **_slip_variables(attempt),
    }
    is_checked = attempt.coarse is not None and attempt.unchecked_from is None
    kernel = attempt.fine.kernel
    attributes = {
        **stamp("transient"),
        "duration": problem.duration if record.is_complete else record.reached,
        "finished": int(record.is_complete),
        "interrupted": int(not record.is_complete and attempt.failure is None),
        "waves": int(request.waves),
        "bandwidth": PASSBAND / record.interval,
        "smoothing": request.smoothing.length,
        "is_notched": int(any(request.smoothing.notches)),
        "envelope_notes": "\n".join(
            envelope_note(losses, request, k) for k in range(len(request.frequencies))
        ),
        "tolerance_db": losses.tolerance_db,
        "is_all_steady": int(all(source.is_steady for source in problem.start.sources)),
        "step": attempt.fine.step,
        "iterations_per_step": kernel.iterations / max(kernel.steps, 1),
        "error_db": decibels(record.relative_errors.max()) if is_checked else np.nan,
        "loss_error_db": max(losses.error_db, losses.harmonics.error_db),
        "notes": "\n".join(_notes(attempt, request, losses)),
    }
    return Transient(variables, attributes)
