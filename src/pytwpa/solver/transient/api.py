"""`transient`."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, InputError, brief, warn
from pytwpa.base.limits import check_memory
from pytwpa.base.units import show
from pytwpa.circuit.circuit import Circuit
from pytwpa.solver import backend
from pytwpa.solver.model.network import network_of
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.transient.band import FEWEST_STEPS, Band
from pytwpa.solver.transient.control import (
    FIRST_STEPS,
    RECORDED_HARMONICS,
    Attempt,
    Progress,
    Search,
    Settings,
)
from pytwpa.solver.transient.harmonic_loss import FitTooNarrow
from pytwpa.solver.transient.loss_check import LossCheck
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.record import Request
from pytwpa.solver.transient.report import failure_note, result_of, slip_note
from pytwpa.solver.transient.result import Transient
from pytwpa.solver.transient.series import mixes_three_waves
from pytwpa.solver.transient.smoothing import Smoothing, choose_smoothing
from pytwpa.solver.transient.sources import TimeDrives, listed_drives
from pytwpa.solver.transient.start import from_rest, from_steady

# Left out, the rise is this share of the run, up to a time that is long for any band edge.
_RISE_SHARE, _LONGEST_RISE = 0.2, 20e-9
_MOST_STEPS_IN_FRAME = 1e5  # the filter that samples the waves grows with them
_MOST_STEPS = 1e10  # days of work for any amplifier, so it is a mistaken unit
_MOST_HARMONICS = 1e3  # of the highest drive, in the bandwidth


def transient(
    circuit: Circuit,
    drives: TimeDrives,
    duration: float,
    *,
    rise: float | None = None,
    start: OperatingPoint | None = None,
    tolerance: float = 0.05,
    step: float | None = None,
    check: bool = True,
    waves: bool = True,
    bandwidth: float | None = None,
    envelopes: Any = (),
    smoothing: float | None = None,
    snapshots: Any = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Transient:
    """Follow the circuit in time, from 0 to `duration` in seconds.

    Ctrl-C ends the run, and returns what was done with a warning.

    drives: any number of Pump, Bias, Pulse and Waveform.
    rise: the time in which each Pump comes on. Left out, it is a fifth of the run, up to 20 ns.
    start: a steady state from `solve_pump`. Its drives must be among `drives`, and are on from the
        beginning. Left out, the circuit starts at rest, with its bias and flux on.
    tolerance: in dB. The step is shortened until the whole wave and each envelope is right to this
        share of its own peak, in size and in phase.
    step: the longest time step, in place of one that is chosen. It is still checked.
    check: False saves the second pass that checks a given `step`.
    waves: False records only the envelopes and the snapshots.
    bandwidth: of the recorded waves, in Hz. Left out, it is at least 8 times the highest drive.
    envelopes: more frequencies to record envelopes about, beside those of the drives.
    smoothing: the length of the envelopes' window. Left out, it just parts the nearest two tones,
        and is shortened for a short pulse.
    snapshots: the times at which to record the voltage along the line, or how many.
    threads: a second one runs the checking pass. Left out, it does if a second core is allowed.
    progress: called now and then with a description and the share that is done.
    """
    step = None if step is None else checks.positive(step, "step")
    problem = _problem(circuit, drives, checks.positive(duration, "duration"), rise, start, step)
    request = _request(problem, waves, envelopes, smoothing, snapshots)
    watched = tuple(np.setdiff1d(request.frequencies, problem.band.tones).tolist())
    problem = replace(problem, band=replace(problem.band, watched=watched))
    checks.one_of(check, "check", (True, False))
    if not check and step is None:
        raise InputError("The step is chosen by checking it. With check=False, give a step too.")
    if checks.positive(tolerance, "tolerance") > 3:
        raise InputError(f"A tolerance of {tolerance:g} dB would pass any answer. Use under 3.")
    settings = Settings(
        tolerance=10 ** (tolerance / 20) - 1,
        steps=_steps_in_frame(problem, step),
        bandwidth=_bandwidth(problem, request, bandwidth),
        check=check,
        threads=backend.thread_count(threads),
    )
    losses = LossCheck.refined(problem, tolerance)
    attempt = None
    while attempt is None:
        try:
            attempt = _search(losses, request, settings, progress)
        except FitTooNarrow as found:
            losses = LossCheck.refined(found.wider, tolerance)
    run = result_of(attempt, request, losses)
    for note in run.notes:
        warn(note)
    return run


def _search(
    losses: LossCheck, request: Request, settings: Settings, progress: Progress | None
) -> Attempt:
    problem = losses.problem
    search = Search(problem, request, settings)
    try:
        attempt = search.run(progress or (lambda _text, _share: None), losses.harmonics.watch)
    except KeyboardInterrupt:
        if (best := search.best) is None or not best.record.reached:
            raise
        return best
    if attempt is None:
        raise InputError(
            "The circuit's equations have no unique solution. Some loop may hold only coils with "
            "|k| = 1, or ideal blocks. Give it a little inductance or loss."
        )
    # What came before a slip is worth having, even if the solver could not follow it far.
    if attempt.failure is not None and slip_note(attempt) is None:
        raise ConvergenceError(failure_note(attempt), attempt.record.reached / problem.duration)
    return attempt


def _problem(
    circuit: Circuit,
    drives: TimeDrives,
    duration: float,
    rise: float | None,
    point: OperatingPoint | None,
    step: float | None,
) -> Problem:
    network, listed = network_of(circuit), listed_drives(drives)
    if rise is None:
        rise = min(_RISE_SHARE * duration, _LONGEST_RISE)
    rise = checks.not_negative(rise, "rise")
    if point is None:
        start = from_rest(network, listed, rise, duration)
    elif isinstance(point, OperatingPoint):
        start = from_steady(circuit, steady_of(point), listed, rise, duration)
    else:
        raise InputError("start must be an OperatingPoint from solve_pump.")
    band = Band.of(start.sources, duration, step)
    has_bias = any(source.is_steady and not source.frequency for source in start.sources)
    band = replace(
        band,
        mixes=bool(len(network.nonlinear)),
        is_odd=network.odd_laws and not start.offset.any() and not has_bias,
        three_waves=mixes_three_waves(network, start.offset),
    )
    return Problem(network, start, band, duration)


def _steps_in_frame(problem: Problem, step: float | None) -> int | None:
    frame = problem.band.frame
    steps = FIRST_STEPS if step is None else frame / step
    if steps * problem.duration / frame > _MOST_STEPS:
        raise InputError(
            f"A run of {problem.duration:g} s would take over {_MOST_STEPS:.0e} steps. Times are "
            "in seconds: for 100 ns, write 100e-9."
        )
    if steps > _MOST_STEPS_IN_FRAME:
        shortest = show(frame / _MOST_STEPS_IN_FRAME, "s")
        raise InputError(
            f"The step is far shorter than these drives need. Use at least {shortest}."
        )
    return None if step is None else max(int(np.ceil(steps * (1 - 1e-9))), FEWEST_STEPS)


def _bandwidth(problem: Problem, request: Request, bandwidth: float | None) -> float | None:
    highest, needed = problem.band.high, request.frequencies.max(initial=0)
    if bandwidth is None and needed <= RECORDED_HARMONICS * highest:
        return None
    bandwidth = needed if bandwidth is None else checks.positive(bandwidth, "bandwidth")
    if bandwidth < needed:
        raise InputError(
            f"A bandwidth of {show(bandwidth, 'Hz')} leaves out the tone at {show(needed, 'Hz')}. "
            "It counts from 0 Hz; for a narrow band, read an envelope."
        )
    if bandwidth > _MOST_HARMONICS * highest:
        raise InputError(
            f"{show(bandwidth, 'Hz')} is over {_MOST_HARMONICS:.0f} times the highest drive. Lower "
            "the bandwidth, or the envelopes' frequencies."
        )
    return bandwidth


def _request(
    problem: Problem, waves: bool, envelopes: Any, smoothing: float | None, snapshots: Any
) -> Request:
    checks.one_of(waves, "waves", (True, False))
    is_empty = isinstance(envelopes, list | tuple | np.ndarray) and not np.size(envelopes)
    more: Any = [] if is_empty else checks.frequency_grid(envelopes, "the envelopes' frequencies")
    peaks = [
        source.peak for source in problem.start.sources if 0 < source.peak <= problem.band.high
    ]
    frequencies = np.union1d([*problem.band.tones, *peaks], more)
    if smoothing is None:
        windows = choose_smoothing(problem, frequencies)
    elif checks.positive(smoothing, "smoothing") > problem.duration:
        raise InputError(f"smoothing is {smoothing:g} s, which is longer than the run. Shorten it.")
    else:
        windows = Smoothing.of_length(smoothing, len(frequencies))
    times = _snapshot_times(problem, snapshots)
    return Request(waves, frequencies, windows, times, isinstance(snapshots, Integral))


def _snapshot_times(problem: Problem, snapshots: Any) -> Floats:
    is_count = isinstance(snapshots, Integral)
    count = checks.whole(snapshots, "snapshots", 0) if is_count else np.size(snapshots)
    check_memory(16.0 * count * (problem.network.size + 50), "The snapshots", "Ask for fewer.")
    if is_count:
        times = problem.duration * np.arange(1, count + 1) / max(count, 1)
        # At one phase of the strongest tone, its wave stands still from one to the next.
        cycles = np.floor(times * problem.band.strongest)
        are_distinct = count and cycles[0] > 0 and (np.diff(cycles) > 0).all()
        return cycles / problem.band.strongest if are_distinct else times
    if np.ndim(snapshots) != 1:
        raise InputError(f"snapshots must be a count or a list of times, not {brief(snapshots)}.")
    times = np.array([checks.not_negative(time, "a snapshot's time") for time in snapshots])
    if (times > problem.duration).any():
        raise InputError(f"A snapshot at {times.max():g} s is after the end of the run.")
    return times
