"""From the stages of each step to evenly sampled waves, and from those to envelopes and tones.

A signal may be a million times weaker than the pump beside it, so every filter is a Kaiser window
(Kaiser and Schafer, IEEE Trans. Acoust. Speech Signal Process. 28, 105, 1980).
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.solver.transient import method

# A window's β, and the cycles in its length at which its main lobe ends. The usual one has its
# sidelobes 106 dB down. An envelope has no fit to take the pump out of it, and gets 155 dB.
_SHAPE, LOBE = 14.0, 4.6
_ENVELOPE_SHAPE, ENVELOPE_LOBE = 20.0, 6.5
PASSBAND = 0.4  # of the sampling rate; aliases land only above this
_HALF_LENGTH = 24  # samples; enough for that passband to be flat to 2e-7
_HOPS = 16  # points of an envelope in the length of its window


def taper(position: Floats, shape: float = _SHAPE) -> Floats:
    """Return the window, which runs from −1 to 1."""
    inner = np.i0(shape * np.sqrt(np.maximum(1 - position**2, 0)))
    return np.asarray((inner - 1) / (np.i0(shape) - 1))


def envelope_gain(offset: Floats, spacing: float) -> Floats:
    """Return the share of a tone that an envelope holds, at these distances from its frequency."""
    position, cycles = np.linspace(-1, 1, 4 * _HOPS + 1), abs(offset) * spacing * _HOPS
    weights = taper(position, _ENVELOPE_SHAPE)
    turns = np.cos(np.pi * np.outer(cycles, position))
    return np.where(cycles < ENVELOPE_LOBE, turns @ weights / weights.sum(), 0)


def envelope_window(time: Floats, plain: float, notches: Sequence[float]) -> Floats:
    """Return weights at even times about 0: a window, averaged over a cycle of each notch."""
    weights = taper(2 * time / plain, _ENVELOPE_SHAPE)
    if notches:
        frequency = np.fft.rfftfreq(len(time), time[1] - time[0])
        means = np.sinc(frequency[:, None] / np.array(notches)).prod(axis=1)
        weights = np.fft.irfft(np.fft.rfft(weights) * means, len(time))
    return np.asarray(weights / weights.sum())


def lead_frames(samples: int) -> int:
    """Return how many frames must follow one before its samples are known."""
    return -(-_HALF_LENGTH // samples)


class Resampler:
    """Integrates each step's cubic against a low-pass filter.

    The stages' own values have order 4, and it is such integrals of them that have order 8.
    `past` is [channel, stage] for the `lead_frames` before time 0.
    """

    def __init__(self, steps: int, samples: int, past: Floats) -> None:
        lead = lead_frames(samples)
        nodes, weights = method.quadrature(6 + 2 * -(-samples // steps))
        at = (np.arange(-lead * steps, (lead + 1) * steps)[:, None] + nodes) * samples / steps
        moments = method.basis(nodes) * (weights * samples / steps)[:, None]
        weights_of = np.zeros((len(at), method.STAGES, samples))
        for sample in range(samples):
            near = abs(at - sample).min(axis=1) < _HALF_LENGTH
            offset = at[near] - sample
            weights_of[near, :, sample] = np.sinc(offset) * taper(offset / _HALF_LENGTH) @ moments
        self._filter = weights_of.reshape(-1, samples)
        self._frame, self._held = steps * method.STAGES, past

    def push(self, stages: Floats) -> Floats:
        """Take whole frames as [channel, stage], and return the samples that they complete."""
        values, length = np.hstack([self._held, stages]), len(self._filter)
        if values.shape[1] < length:
            self._held = values
            return values[:, :0]
        windows = sliding_window_view(values, length, axis=1)[:, :: self._frame]
        self._held = values[:, windows.shape[1] * self._frame :]
        return np.asarray((np.ascontiguousarray(windows) @ self._filter).reshape(len(values), -1))


class Demodulator:
    """The envelopes of evenly sampled waves about some frequencies, from time 0 on.

    It must first be given the `lead` samples that come before time 0. `notches` has an entry for
    each frequency; see `envelope_window`.
    """

    def __init__(
        self, frequencies: Floats, interval: float, plain: float, notches: Sequence[Sequence[float]]
    ) -> None:
        self._hop = max(int(np.ceil(plain / interval / _HOPS)), 1)
        self.spacing = self._hop * interval
        means = max((sum(1 / gap for gap in each) for each in notches), default=0)
        self.lead = self._hop * _HOPS // 2 + int(np.ceil(means / interval / 2))
        offsets = np.arange(-self.lead, self.lead + 1)
        weights = np.zeros((len(offsets), len(frequencies)))
        for k, each in enumerate(notches):
            weights[:, k] = envelope_window(offsets * interval, _HOPS * self.spacing, each)
        weights *= np.where(frequencies > 0, 2, 1)
        turns = np.exp(-1j * TWO_PI * np.outer(offsets * interval, frequencies))
        self._filter = (weights * turns).view(float)
        self._frequencies, self._count = frequencies, 0
        self._held: Floats | None = None

    def push(self, samples: Floats) -> Complexes:
        """Take [channel, sample], and return the new points, [channel, frequency, point]."""
        values = samples if self._held is None else np.hstack([self._held, samples])
        length = len(self._filter)
        count = max((values.shape[1] - length) // self._hop + 1, 0)
        self._held = values[:, count * self._hop :]
        if not count or not len(self._frequencies):
            return np.zeros((len(values), len(self._frequencies), count), dtype=complex)
        windows = sliding_window_view(values, length, axis=1)[:, :: self._hop]
        points = (np.ascontiguousarray(windows) @ self._filter).view(complex)
        time = (self._count + np.arange(count)) * self.spacing
        self._count += count
        turns = np.exp(-1j * TWO_PI * np.outer(self._frequencies, time))
        return np.asarray(points.swapaxes(1, 2) * turns)


_SAMPLES_AT_ONCE = 8192  # in a fit, which bounds its memory


def fit_tones(time: Floats, waves: Floats, frequencies: Floats) -> Complexes:
    """Return [wave, tone]: the phasors that fit the waves best under the window.

    The fit tells apart tones inside one main lobe, and the window keeps out all that is not fitted.
    """
    count = len(frequencies)
    normal, sides = np.zeros((2 * count, 2 * count)), np.zeros((2 * count, len(waves)))
    weight = taper(np.linspace(-1, 1, len(time)))
    for first in range(0, len(time), _SAMPLES_AT_ONCE):
        part = slice(first, first + _SAMPLES_AT_ONCE)
        columns = np.exp(-1j * TWO_PI * np.outer(time[part], frequencies)).view(float)
        weighted = columns.T * weight[part]
        normal += weighted @ columns
        sides += weighted @ waves[:, part].T
    return np.ascontiguousarray(np.linalg.lstsq(normal, sides, rcond=1e-13)[0].T).view(complex)


def power_spectrum(
    time: Floats, current: Floats, impedance: float, bandwidth: float
) -> tuple[Floats, Floats]:
    """Return frequencies, and the power in dBm of a tone that would make the peak at each."""
    weight = taper(np.linspace(-1, 1, len(time)))
    padded = 4 * len(weight)  # a peak between two points then reads under 0.05 dB low
    peak = 2 * abs(np.fft.rfft(current * weight, padded)) / weight.sum()
    frequency = np.fft.rfftfreq(padded, time[1] - time[0])
    kept = frequency <= bandwidth
    return frequency[kept], 10 * np.log10(np.maximum(peak[kept] ** 2 * impedance / 2e-3, 1e-300))
