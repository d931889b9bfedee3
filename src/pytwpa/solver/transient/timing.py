"""What the drives' timing does to a run: those that miss it, and pulses that envelopes blur."""

from itertools import product

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.units import show
from pytwpa.solver.transient.filters import Demodulator, envelope_window
from pytwpa.solver.transient.loss_check import LossCheck
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.record import Request
from pytwpa.solver.transient.smoothing import NOTICEABLE, Smoothing, pulses_behind
from pytwpa.solver.transient.sources import Source
from pytwpa.solver.transient.unsettled import STRONGER

_SAMPLES = 4  # in a frame, in smoothing a drive
_TAIL = 25.0  # time constants, after which saturation leaves nothing that could be read
_TAIL_SAMPLES = 8  # in a cycle of a beat, or in a time constant
_MOST_TAIL_SAMPLES = 2**18  # more are needed only for a drive that is far too distant to leak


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
    """Return the time from which each envelope's peak is taken."""
    return np.array([_onset(problem, frequency) for frequency in request.frequencies], dtype=float)


def _onset(problem: Problem, frequency: float) -> float:
    """That is its first pulse's start. A steady tone waits out a stronger one's turn-on."""
    if pulses := pulses_behind(problem, frequency):
        return float(min(pulse.corners[0] for pulse in pulses))
    sources = [each for each in problem.start.sources if each.phasor]
    own = max((abs(each.phasor) for each in sources if each.frequency == frequency), default=0.0)
    steady = [each for each in sources if each.is_steady]
    if not any(len(each.corners) and abs(each.phasor) > STRONGER * own for each in steady):
        return 0.0
    starts = [each.corners[0] for each in sources if not each.is_steady and len(each.corners)]
    return float(min([problem.duration / 2, *starts]))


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


def _saturation_tail(
    losses: LossCheck, source: Source, request: Request, envelope: int, since: float
) -> float:
    """Return about the most that a steady drive's settling loss puts in an envelope after `since`.

    The drive's rise rings the phasor that is followed at the envelope's frequency.
    """
    problem, frequency, windows = losses.problem, request.frequencies[envelope], request.smoothing
    assert problem.saturation is not None
    rate = min(map(problem.saturation.rate_at, (frequency, source.frequency)))
    beat = source.frequency - frequency
    end = min(source.corners[0] + _TAIL / rate, problem.duration) + windows.length
    interval = 1 / (_TAIL_SAMPLES * max(abs(beat), rate, 4 / windows.plain))
    if since >= end or end > _MOST_TAIL_SAMPLES * interval:
        return 0.0
    time = np.arange(1, end / interval) * interval
    kicks = np.diff(_shape(source, time) * np.ones_like(time), prepend=0)
    half = int(windows.length / interval / 2) + 1
    offsets = np.arange(-half, half + 1) * interval
    factors = [
        kicks * np.exp(1j * TWO_PI * beat * time),
        np.exp(-rate * time) * rate / abs(rate + 1j * TWO_PI * beat),
        envelope_window(offsets, windows.plain, windows.notches[envelope]),
    ]
    size = 2 * len(time) + len(offsets)
    convolved = np.fft.ifft(np.prod([np.fft.fft(each, size) for each in factors], axis=0))
    tail = abs(convolved[half : half + len(time)])[(time >= since) & (time < end - offsets[-1])]
    return float(tail.max(initial=0) * abs(source.phasor) * losses.saturable_nepers(source))


def _saturation_note(losses: LossCheck, request: Request, envelope: int) -> str:
    """For runs with pulses, whose envelopes cannot show by themselves whether they have settled."""
    problem, frequency = losses.problem, request.frequencies[envelope]
    sources = [each for each in problem.start.sources if each.frequency and each.phasor]
    if problem.saturation is None or all(each.is_steady for each in sources):
        return ""
    own = pulses_behind(problem, frequency) or [s for s in sources if s.frequency == frequency]
    rising = [each for each in sources if each.is_steady and len(each.corners)]
    tolerance = 10 ** (losses.tolerance_db / 20) - 1
    for weak, strong in product(own, rising):
        if strong.frequency == frequency or not 0 < STRONGER * abs(weak.phasor) < abs(
            strong.phasor
        ):
            continue
        since = _onset(problem, frequency) if weak.is_steady else weak.corners[0]
        if _saturation_tail(losses, strong, request, envelope, since) > tolerance * abs(
            weak.phasor
        ):
            return (
                f"The loss of the wave at {show(strong.frequency, 'Hz')} has not settled by "
                f"{show(since, 's')}, and may leak into the envelope at {show(frequency, 'Hz')}. "
                "Start a pulse later in a longer run, or start the run from the steady state."
            )
    return ""


def envelope_note(losses: LossCheck, request: Request, envelope: int) -> str:
    """Return why the peak of an envelope is not that of its pulses, or "" if it is."""
    problem, frequency, windows = losses.problem, request.frequencies[envelope], request.smoothing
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
    elif note := _saturation_note(losses, request, envelope):
        notes.append(note)
    return " ".join(notes)
