"""What the drives' timing does to a run: those that miss it, and pulses that envelopes blur."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.units import show
from pytwpa.solver.transient.filters import Demodulator
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.record import Request
from pytwpa.solver.transient.smoothing import NOTICEABLE, Smoothing, pulses_behind
from pytwpa.solver.transient.sources import Source

_SAMPLES = 4  # in a frame, in smoothing a drive


def missed_notes(problem: Problem) -> list[str]:
    """Return a note for each drive that the run does not see at its full height."""
    notes, end = [], problem.duration
    lasts = f"the run, which lasts {show(end, 's')}"
    for source in problem.start.sources:
        if not len(corners := source.corners) or not source.phasor:
            continue
        kind = "pulse" if source.is_pulse else "waveform"
        if source.is_steady:
            if corners[0] > end:
                notes.append(
                    f"The rise of {show(corners[0], 's')} is longer than {lasts}, so the drives "
                    "never come fully on. Shorten `rise`, or lengthen the run."
                )
        elif corners[0] >= end or corners[-1] <= 0:
            notes.append(
                f"A {kind} from {show(corners[0], 's')} to {show(corners[-1], 's')} lies outside "
                f"{lasts}, and does nothing. Move it, or lengthen the run."
            )
        elif source.is_pulse and _shape(source, np.array([end]))[0] < 1 and corners[1] > end:
            notes.append(
                f"A pulse is still rising at the end of {lasts}. Move it, or lengthen the run."
            )
    return list(dict.fromkeys(notes))


def _shape(source: Source, time: Floats) -> Floats:
    return np.ones_like(time) if source.envelope is None else np.asarray(source.envelope(time))


def onsets(problem: Problem, request: Request) -> Floats:
    """Return when the first pulse in each envelope starts, or 0 if it is not that of pulses."""
    starts = [
        min((pulse.corners[0] for pulse in pulses_behind(problem, frequency)), default=0.0)
        for frequency in request.frequencies
    ]
    return np.array(starts, dtype=float)


def _turn_on_leak(problem: Problem, pulse: Source, windows: Smoothing, envelope: int) -> float:
    """Return the most that the rising tones put in a pulse's envelope after it starts."""
    smoothing = windows.length
    rising = [
        source
        for source in problem.start.sources
        if source.is_steady and len(source.corners) and source.channel == pulse.channel
    ]
    risen = min(max((source.corners[0] for source in rising), default=0.0), problem.duration)
    if not rising or pulse.corners[0] >= risen + smoothing / 2:
        return 0.0
    interval = problem.band.frame / _SAMPLES
    smoother = Demodulator(
        np.array([pulse.frequency]), interval, windows.plain, [windows.notches[envelope]]
    )
    time = np.arange(-smoother.lead, (risen + smoothing) / interval + smoother.lead) * interval
    with np.errstate(divide="ignore"):  # a rise of zero is a step
        current = np.sum([source.at(np.maximum(time, 1e-30)) for source in rising], axis=0)
    leak = abs(smoother.push((current * (time > 0))[None])[0, 0])
    return float(leak[np.arange(len(leak)) * smoother.spacing >= pulse.corners[0]].max(initial=0))


def envelope_note(problem: Problem, request: Request, envelope: int) -> str:
    """Return why the peak of an envelope is not that of its pulses, or "" if it is."""
    frequency, windows = request.frequencies[envelope], request.smoothing
    notes, name = [], f"the envelope at {show(frequency, 'Hz')}"
    pulses = [pulse for pulse in pulses_behind(problem, frequency) if pulse.phasor]
    kept = min((windows.height_kept(pulse, envelope) for pulse in pulses), default=1.0)
    if kept < 1 - NOTICEABLE:
        notes.append(
            f"The smoothing of {show(windows.length, 's')} is longer than a pulse's flat top, so "
            f"{name} peaks about {-20 * np.log10(max(kept, 1e-9)):.2f} dB too low. Lengthen the "
            "pulse, or shorten `smoothing` if no other tone is near."
        )
    if any(
        _turn_on_leak(problem, p, windows, envelope) > NOTICEABLE * abs(p.phasor) for p in pulses
    ):
        notes.append(
            f"The pump's turn-on is still in {name} when its pulse starts. Start the pulse later, "
            "or start the run from the steady state."
        )
    return " ".join(notes)
