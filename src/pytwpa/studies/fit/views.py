"""Compares predictions with traces, point by point or through windows that blur them.

Residuals are parts of ln(data/model): the magnitude in nepers, and the phase in radians. A blurred
view holds each window's mean magnitude and its mean turn of phase from point to point. Those never
wrap and show no ripple, so a distant start is drawn in.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.ndimage import median_filter

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.studies.fit.cables import Loss, Unknowns, align, rough_delay, turns, usual_step
from pytwpa.studies.fit.data import Measurement
from pytwpa.studies.fit.noise import Noise, cauchy, soft

GIGAHERTZ = 1e9  # the cables' unknowns are per gigahertz, which keeps their equations well scaled
_USUAL_ERROR = 0.02  # nepers or radians: the scale of a residual until its noise is known
_DESPIKE = 5  # points in the median that stands for a trace's level
_LEAST_WINDOW = 3  # points from one window to the next; with fewer, nothing would be blurred
_EXPLAINED_EXCESS = 1.2  # a residual this close to the noise leaves nothing to search for
_EXPLAINED_MISS = 0.01  # of a trace; the edges of a stopband may stray
_COHERENT = 0.6  # the mean turn's size in a run of points, under which the phase is taken as noise


@cache
def _windows(points: int, count: int) -> Floats:
    """Return overlapping Hann windows as [window, point]. Each sums to 1, and none is cut off."""
    spacing = points / (count + 2)
    offsets = (np.arange(points) + 0.5) / spacing - 1.5 - np.arange(count)[:, None]
    shapes = np.where(abs(offsets) < 1.5, np.cos(np.pi * offsets / 3) ** 2, 0)
    return np.asarray(shapes / shapes.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Channel:
    """The magnitude or the phase of one trace, and its place among the residuals."""

    trace: Measurement
    index: int  # of the trace, in the view
    is_phase: bool
    windows: int  # zero for point by point
    rows: slice

    @cached_property
    def level(self) -> Floats:
        return np.asarray(median_filter(abs(self.trace.s), _DESPIKE, mode="mirror"))

    @cached_property
    def trust(self) -> Floats:
        """Near 1 where the phase is measured, and 0 where it is noise, as in a stopband."""
        turned = np.exp(1j * np.angle(turns(self.trace.s)))
        kernel = np.ones(min(len(turned), 2 * _DESPIKE + 1))
        counts = np.convolve(np.ones(len(turned)), kernel, "same")
        is_coherent = abs(np.convolve(turned, kernel, "same")) > _COHERENT * counts
        return np.where(np.append(is_coherent, is_coherent[-1]), 1.0, 1e-6)

    @cached_property
    def blur(self) -> Floats:
        if not self.is_phase:
            return _windows(len(self.trace.s), self.windows)
        points = len(self.trace.s) - 1
        return _windows(points, self.windows) * self.trust[:-1] * points / (self.windows + 2)

    def phasors(self, s: Complexes) -> Complexes:
        return np.asarray(self.trust * np.exp(1j * np.angle(self.trace.s / s)))

    def blurred(self, s: Complexes) -> Floats:
        if not self.is_phase:
            return np.log(self.blur @ self.level / (self.blur @ abs(s)))
        frequency, phasors = self.trace.frequency, self.phasors(s)
        delay = 0.0 if self.trace.cable is None else rough_delay([frequency], [phasors])
        return self.blur @ np.angle(turns(phasors * np.exp(1j * TWO_PI * frequency * delay)))

    def basis(self) -> Floats:
        """Return how the residuals move with the cable's unknowns."""
        gigahertz = self.trace.frequency / GIGAHERTZ
        if self.windows and self.is_phase:
            return (self.blur @ np.diff(gigahertz))[:, None]
        line = np.column_stack([np.ones(len(gigahertz)), gigahertz])
        return self.blur @ line if self.windows else line

    def part(self, logarithm: Complexes) -> Floats:
        return logarithm.imag if self.is_phase else logarithm.real


@dataclass(frozen=True, eq=False)
class Comparison:
    """A trial, seen through a view."""

    x: Floats
    predicted: list[Complexes]
    raw: Floats  # with the cables still in
    left: Floats  # with the best cables taken out
    residual: Floats  # the same, in standard deviations
    cost: float
    lines: dict[tuple[str, bool], Floats]  # each cable's magnitude and phase against gigahertz


class View:
    """The traces, each blurred or not, with a weight for every residual."""

    def __init__(
        self,
        traces: Sequence[Measurement],
        windows: Mapping[Measurement, int] | None = None,
        cables: Mapping[Measurement, str | None] | None = None,
    ) -> None:
        self.traces, self.channels = list(traces), list[Channel]()
        self.cables = {trace: (cables or {}).get(trace, trace.cable) for trace in traces}
        end = 0
        for index, trace in enumerate(traces):
            count = min((windows or {}).get(trace, 0), len(trace.s) // _LEAST_WINDOW)
            for is_phase in [False] * trace.has_magnitude + [True] * trace.has_phase:
                start, end = end, end + (count or len(trace.s))
                self.channels.append(Channel(trace, index, is_phase, count, slice(start, end)))
        self.weights: Floats = np.full(end, 1 / _USUAL_ERROR)
        self.noises: dict[Channel, Noise] = {}
        self.windows = max(channel.windows for channel in self.channels)
        self._groups = self._group()
        self.unknowns = [
            Unknowns(
                str(self.cables[group[0].trace]),
                group[0].is_phase,
                np.concatenate([np.arange(end)[channel.rows] for channel in group]),
                np.concatenate([channel.basis() for channel in group]),
            )
            for group in self._groups
        ]

    def _group(self) -> list[list[Channel]]:
        """Gather the channels that share a cable's unknowns."""
        groups: dict[object, list[Channel]] = {}
        for channel in self.channels:
            if (cable := self.cables[channel.trace]) is not None:
                # A delay that is read from turns is aliased by the step, so steps are kept apart.
                is_turn = channel.is_phase and channel.windows
                step = f"{usual_step(channel.trace.frequency):.4g}" if is_turn else ""
                groups.setdefault((cable, channel.is_phase, step), []).append(channel)
        return list(groups.values())

    @property
    def loss(self) -> Loss:
        return cauchy if self.noises and not self.windows else soft

    def _raw(self, predicted: list[Complexes]) -> tuple[Floats, list[Floats | float]]:
        """Return the residuals, and the line of phase that was taken out of each group."""
        raw = np.empty(len(self.weights))
        for channel in self.channels:
            s = predicted[channel.index]
            raw[channel.rows] = (
                channel.blurred(s) if channel.windows else channel.part(np.log(channel.trace.s / s))
            )
        taken: list[Floats | float] = []
        for group, unknowns in zip(self._groups, self.unknowns, strict=True):
            if group[0].is_phase and not group[0].windows:
                phase, delay = align(
                    [channel.trace.frequency for channel in group],
                    [channel.phasors(predicted[channel.index]) for channel in group],
                )
                line = np.array([phase, -TWO_PI * GIGAHERTZ * delay])
                unwound = raw[unknowns.rows] - unknowns.basis @ line
                raw[unknowns.rows] = (unwound + np.pi) % TWO_PI - np.pi
                taken.append(line)
            else:
                turned = raw[unknowns.rows]
                if group[0].is_phase:  # each trace had a delay of its own taken out
                    raw[unknowns.rows] = turned + self._relative_turns(group, predicted)
                taken.append(0.0)
        return raw, taken

    def _relative_turns(self, group: list[Channel], predicted: list[Complexes]) -> Floats:
        """Return what `Channel.blurred` took out of each trace, less that of the first."""
        step = usual_step(group[0].trace.frequency)
        phasors = [channel.phasors(predicted[channel.index]) for channel in group]
        delays = np.array(
            [rough_delay([c.trace.frequency], [p]) for c, p in zip(group, phasors, strict=True)]
        )
        later = (((delays - delays[0]) * step + 0.5) % 1 - 0.5) / step
        slopes = -TWO_PI * GIGAHERTZ * later
        return np.concatenate([c.basis()[:, 0] * k for c, k in zip(group, slopes, strict=True)])

    def compare(self, x: Floats, predicted: list[Complexes]) -> Comparison:
        raw, taken = self._raw(predicted)
        left, lines = raw.copy(), {}
        for unknowns, line in zip(self.unknowns, taken, strict=True):
            found = unknowns.solve(raw, self.weights, self.loss)
            left[unknowns.rows] -= unknowns.basis @ found
            lines[unknowns.cable, unknowns.is_phase] = found + line
        residual = left * self.weights
        cost = float(self.loss(residual**2)[0].sum())
        return Comparison(x, predicted, raw, left, residual, cost, lines)

    def projected(self, base: Comparison, jacobian: Floats) -> Floats:
        """Return a Jacobian as it is when the cables follow the keys."""
        projected, trust = jacobian.copy(), self.loss(base.residual**2)[1]
        for unknowns in self.unknowns:
            unknowns.project(projected, self.weights, trust)
        return projected

    def reweigh(self, found: Comparison) -> Comparison:
        """Take the noise from these residuals, and return the trial with its new weights."""
        for channel in self.channels:
            if not channel.windows:
                self.noises[channel] = Noise.of(found.left[channel.rows], channel.level)
                self.weights[channel.rows] = self.noises[channel].weights
        return self.compare(found.x, found.predicted)

    @property
    def surprise(self) -> float:
        return sum(noise.surprise for noise in self.noises.values())

    @property
    def excess(self) -> float:
        """The residual over the point-to-point noise, in the entry where that is largest.

        It is lessened by what chance gives a short trace.
        """
        entries: dict[int, list[Noise]] = {}
        for channel, noise in self.noises.items():
            entries.setdefault(channel.trace.entry, []).append(noise)
        return max(
            float(np.mean([noise.excess for noise in group]))
            / (1 + 3 / math.sqrt(sum(len(noise.weights) for noise in group)))
            for group in entries.values()
        )

    @property
    def is_explained(self) -> bool:
        """Whether the residual is noise alone."""
        missed = max(noise.missed for noise in self.noises.values())
        return self.excess < _EXPLAINED_EXCESS and missed < _EXPLAINED_MISS
