"""The drives as functions of time, and their values at the stages of each step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from pytwpa.base.arrays import Array, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError, brief
from pytwpa.circuit.drives import Bias, Pump, incident_current
from pytwpa.circuit.waveforms import Pulse, Waveform, carrier_of
from pytwpa.solver.model.network import Network
from pytwpa.solver.transient.method import NODES, STAGES, WEIGHTS, basis

Drive = Pump | Bias | Pulse | Waveform
TimeDrives = Drive | Iterable[Drive]

_ENERGY_LEFT_OUT = 1e-3  # of a waveform, above the frequency that is taken as its highest
_MOST_SPECTRUM_POINTS = 2**20  # in finding that frequency
_NARROW = 2.0  # a waveform is a tone if it ends within this multiple of its strongest frequency
_EDGE_CYCLES = 1.0  # a sin² edge holds frequencies up to about this many cycles in its length


def listed_drives(drives: TimeDrives) -> list[Drive]:
    listed = list(drives) if isinstance(drives, Iterable) else [drives]
    for drive in listed:
        if not isinstance(drive, Drive):
            raise InputError(
                f"A drive is a Pump, Bias, Pulse or Waveform, not {brief(drive)}. For none, "
                "pass []."
            )
    return listed


@dataclass(frozen=True, eq=False)
class Source:
    """The current Re(phasor·envelope(t)·e^(j2π·frequency·t)) of one incident wave.

    Its Norton source is twice that. Channels are the ports, and then any dc sources that rise.
    """

    channel: int
    frequency: float
    phasor: complex
    envelope: Callable[[Floats], Array] | None = None  # None is 1 at all times
    corners: Floats = field(default_factory=lambda: np.zeros(0))  # where the envelope is not smooth
    spread: float = 0.0  # of the envelope's spectrum, in Hz
    peak: float = 0.0  # of a sampled wave's spectrum, if that is narrow
    is_steady: bool = False  # once it is on
    is_pulse: bool = False

    def at(self, time: Floats) -> Floats:
        size, angle = abs(self.phasor), TWO_PI * self.frequency * time + np.angle(self.phasor)
        envelope = np.ones(1) if self.envelope is None else self.envelope(time)
        if np.iscomplexobj(envelope):
            return np.asarray(size * (envelope * np.exp(1j * angle)).real)
        return np.asarray(size * envelope * np.cos(angle))

    def at_stages(self, first: int, count: int, step: float) -> Floats:
        """Return [step, stage]. A step with a corner gets the cubic nearest to the drive."""
        edges = (first + np.arange(count + 1)) * step
        values = self.at(edges[:-1, None] + step * NODES)
        corners = self.corners[slice(*np.searchsorted(self.corners, edges[[0, -1]]))]
        if not len(corners):
            return values
        rough = np.unique(np.searchsorted(edges, corners, side="right") - 1)
        cuts = np.unique(np.concatenate([edges[rough], edges[rough + 1], corners]))
        owner = np.searchsorted(edges, cuts[:-1], side="right") - 1
        inside = np.isin(owner, rough)
        owner, begin, length = owner[inside], cuts[:-1][inside], np.diff(cuts)[inside]
        time = begin[:, None] + length[:, None] * NODES
        weighted = self.at(time) * WEIGHTS * (length / step)[:, None]
        moments = np.einsum("pq,pqs->ps", weighted, basis((time - edges[owner, None]) / step))
        values[rough] = 0
        np.add.at(values, owner, moments / WEIGHTS)
        return values


def incident_at_stages(
    sources: Iterable[Source], channels: int, first: int, count: int, step: float
) -> Floats:
    """Return the incident currents, [step, channel, stage]."""
    total = np.zeros((count, channels, STAGES))
    for source in sources:
        total[:, source.channel] += source.at_stages(first, count, step)
    return total


def turned_on(channel: int, frequency: float, phasor: complex, rise: float) -> Source:
    """Return a tone that rises from time 0 as the integral of sin⁴, which excites little else."""

    def envelope(time: Floats) -> Floats:
        if time.min() >= rise:
            return np.ones(1)
        angle = TWO_PI * np.clip(time / rise, 0, 1)
        return np.asarray((angle - 4 / 3 * np.sin(angle) + np.sin(2 * angle) / 6) / TWO_PI)

    return Source(channel, frequency, phasor, envelope, np.array([rise]), is_steady=True)


def source_of(network: Network, drive: Drive, rise: float | None, duration: float) -> Source:
    """Return a drive's source. With no `rise`, a Pump has been on for ever."""
    port = network.port_index(drive.port)
    sign = float(network.drive_sign[port])
    if isinstance(drive, Waveform):
        return _sampled(drive, port, sign, duration)
    if isinstance(drive, Bias):
        return turned_on(port, 0.0, sign * drive.current / 2, rise or 0.0)
    tone = carrier_of(drive) if isinstance(drive, Pulse) else drive
    phasor = sign * incident_current(tone, 1 / network.port_conductance[port])
    if isinstance(drive, Pulse):
        return _pulsed(drive, port, phasor)
    if rise is None:
        return Source(port, float(drive.frequency), phasor, is_steady=True)
    return turned_on(port, float(drive.frequency), phasor, rise)


def _pulsed(pulse: Pulse, channel: int, phasor: complex) -> Source:
    begin, end = float(pulse.start), float(pulse.start + pulse.length)
    rise = pulse.length / 10 if pulse.rise is None else float(pulse.rise)

    def envelope(time: Floats) -> Floats:
        inside = np.minimum(time - begin, end - time)
        share = np.clip(inside / rise, 0, 1) if rise else inside > 0
        return np.asarray(np.sin(np.pi / 2 * share) ** 2)

    corners = np.unique([begin, begin + rise, end - rise, end])
    # A sudden edge has no highest frequency. The check of the step then finds what matters.
    spread = min(_EDGE_CYCLES / rise, pulse.frequency) if rise else 0.0
    return Source(channel, float(pulse.frequency), phasor, envelope, corners, spread, is_pulse=True)


def _sampled(waveform: Waveform, channel: int, sign: float, duration: float) -> Source:
    time, peak = waveform.time, float(abs(waveform.current).max())
    shape = waveform.current / (peak or 1.0)
    spline = None
    if waveform.interpolation == "cubic":
        from scipy.interpolate import CubicSpline  # defers a heavy import

        spline = CubicSpline(time, shape, extrapolate=False)

    def envelope(at: Floats) -> Array:
        if spline is not None:
            return np.asarray(np.nan_to_num(spline(at)))
        # np.interp copies its table, which must not cost a long waveform's length in every stretch.
        low, high = np.searchsorted(time, [at.min(), at.max()])
        near = slice(max(low - 1, 0), high + 2)
        return np.asarray(np.interp(at, time[near], shape[near], left=0, right=0))

    spread, strongest = _spectrum(envelope, time, duration)
    is_narrow = waveform.frequency is None and spread < _NARROW * strongest
    carrier = float(waveform.frequency or 0)
    return Source(channel, carrier, sign * peak, envelope, time, spread, strongest * is_narrow)


def _spectrum(
    envelope: Callable[[Floats], Array], time: Floats, duration: float
) -> tuple[float, float]:
    """Return the highest frequency that matters, and the strongest."""
    begin, end = max(time[0], 0.0), min(time[-1], duration)
    if end <= begin:
        return 0.0, 0.0
    count = int(np.clip((end - begin) / np.diff(time).min(), 256, _MOST_SPECTRUM_POINTS)) + 1
    energy = abs(np.fft.fft(envelope(np.linspace(begin, end, count)), 2 * count)) ** 2
    frequency = abs(np.fft.fftfreq(2 * count, (end - begin) / (count - 1)))
    order = np.argsort(frequency)
    below = np.cumsum(energy[order])
    highest = frequency[order][np.searchsorted(below, (1 - _ENERGY_LEFT_OUT) * below[-1])]
    return float(highest), float(frequency[energy.argmax()])
