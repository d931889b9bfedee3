"""Finds the best minimum: the unpumped traces first, blurred and then sharp, and then all."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import qmc

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError
from pytwpa.studies.fit import ripple
from pytwpa.studies.fit.data import Measurement
from pytwpa.studies.fit.descent import Descent
from pytwpa.studies.fit.model import Model
from pytwpa.studies.fit.slopes import Slopes
from pytwpa.studies.fit.views import Comparison, View

_WINDOWS = (8, 32)  # across a trace: first so few that a misplaced resonance overlaps its place
_MOST_TRACES = 16  # that the search looks at; the rest of a map joins at the end
_GOLDEN = (np.sqrt(5) - 1) / 2  # picks rows in no regular pattern, so that no period is aliased
_MOST_STARTS = 8  # after the design's own
_MOST_DOUBLINGS = 7  # 16 samples for one key, and twice as many for each further one, up to 128
_NEARBY = 0.25  # of each range: half of the samples lie this close to the design's values
_SAME_PLACE = 0.02  # per residual, in −2·ln(likelihood): two fits whose noise agrees to 1%
_STALLED = 1.0  # a blurred cost per window that noise does not reach: 0.2 dB, or 0.02 rad
_KNOWN = 0.02  # of a range: the unpumped traces fix such a key well enough to find the pump
_PIN = 100.0  # the weight of one fringe of delay, when a blurred fit is held to a given delay
_SHARE_FOR_SEARCH = 0.7  # of the time allowed


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a descent ended. Its view holds the noise that was found there."""

    descent: Descent
    found: Comparison

    @property
    def view(self) -> View:
        return self.descent.view

    @property
    def is_explained(self) -> bool:
        return self.view.is_explained


def better(first: Minimum | None, second: Minimum | None) -> Minimum | None:
    known = [minimum for minimum in (first, second) if minimum is not None]
    return min(known, key=lambda minimum: minimum.view.surprise, default=None)


def thinned(traces: Sequence[Measurement]) -> list[Measurement]:
    if len(traces) <= _MOST_TRACES:
        return list(traces)
    places = (np.arange(_MOST_TRACES) * _GOLDEN % 1 * len(traces)).astype(int)
    return [traces[k] for k in np.unique(places)]


@dataclass(eq=False)
class Search:
    """The model, the clock, and which traces share their cables."""

    model: Model
    slopes: Slopes
    start: Floats
    seconds: float
    report: Callable[[str, float], object]
    cables: Mapping[Measurement, str | None] = field(default_factory=dict)
    known: list[int] = field(default_factory=list)  # the keys that the unpumped traces fix
    began: float = field(default_factory=time.monotonic)

    @property
    def share_used(self) -> float:
        return (time.monotonic() - self.began) / self.seconds

    def say(self, text: str) -> None:
        self.report(text, min(self.share_used, 1.0))

    def descent(
        self, traces: Sequence[Measurement], blurred: Sequence[Measurement] = (), windows: int = 0
    ) -> Descent:
        view = View(traces, dict.fromkeys(blurred, windows), self.cables)
        return Descent(self.model, self.slopes, view, self.start, lambda: self.share_used > 1)

    def sharp(self, traces: Sequence[Measurement], x: Floats) -> Minimum | None:
        """Descend from x, comparing point by point."""
        descent = self.descent(traces)
        found = descent.trial(x)
        return None if found is None else Minimum(descent, descent.settle(found))

    def attempt(
        self,
        traces: Sequence[Measurement],
        blurred: Sequence[Measurement],
        x: Floats,
        levels: Sequence[int] = _WINDOWS,
    ) -> Minimum | None:
        """Descend from x through ever sharper views, and then move to the right fringe."""
        for windows in levels:
            descent = self.descent(traces, blurred, windows)
            if (found := descent.trial(x)) is None:
                return None
            x = descent.descend(descent.view.reweigh(found)).x
        minimum = self.sharp(traces, x)
        return minimum and better(minimum, self._on_ripple(minimum))

    def _on_ripple(self, minimum: Minimum) -> Minimum | None:
        channels, traces = ripple.telling_channels(minimum.view), minimum.view.traces
        if not channels or (missing := ripple.missing_delay(channels, minimum.found)) is None:
            return None
        channel = channels[0]
        before = minimum.found.predicted[channel.index]

        def miss(found: Comparison) -> float:
            added = found.predicted[channel.index] / before
            delay = ripple.delay_of(channel.trace.frequency, added)
            return _PIN * (delay - missing) / ripple.fringe(channel)

        descent = self.descent(traces, traces, _WINDOWS[-1])
        found = descent.view.compare(minimum.found.x, minimum.found.predicted)
        return self.sharp(traces, descent.descend(found, miss).x)

    def samples(
        self, traces: Sequence[Measurement], x: Floats, keys: Sequence[int]
    ) -> list[Floats]:
        """Return x with these keys sampled over their ranges, the most promising first."""
        descent = self.descent(traces, traces, _WINDOWS[0])
        shares = qmc.Sobol(len(keys), seed=0).random(2 ** min(3 + len(keys), _MOST_DOUBLINGS))
        if len(keys) > 2:
            half = len(shares) // 2
            shares[:half] = np.clip(x[keys] + _NEARBY * (2 * shares[:half] - 1), 0, 1)
        ranked = []
        for share in [x[keys], *shares]:
            point = x.copy()
            point[keys] = share
            if (found := descent.trial(point)) is not None:
                ranked.append((found.cost, point))
            if ranked and self.share_used > _SHARE_FOR_SEARCH:
                break
        return [point for _, point in sorted(ranked, key=lambda pair: pair[0])]

    def from_many(
        self, traces: Sequence[Measurement], best: Minimum | None, keys: Sequence[int], x: Floats
    ) -> Minimum | None:
        """Try other starts, until the data are explained or the best has been found three times."""
        if (best and best.is_explained) or not keys:
            return best
        self.say("Sampling the ranges")
        repeats = 0
        for rank, point in enumerate(self.samples(traces, x, keys)[:_MOST_STARTS], 1):
            if best and (best.is_explained or repeats == 2 or self.share_used > _SHARE_FOR_SEARCH):
                break
            self.say(f"Trying other starts, number {rank}")
            if (found := self.attempt(traces, traces, point)) is None:
                continue
            gain = best.view.surprise - found.view.surprise if best else np.inf
            if abs(gain) < _SAME_PLACE * len(found.found.raw):
                repeats += 1
            elif gain > 0:
                repeats = 0
            best = better(best, found)
        return best

    def unpumped(self, traces: Sequence[Measurement], x: Floats, *, thorough: bool) -> Minimum:
        self.say("Fitting the unpumped traces")
        keys = [k for k, key in enumerate(self.model.space.keys) if not key.startswith("pump.")]
        best, descent = None, self.descent(traces, traces, _WINDOWS[0])
        if (found := descent.trial(x)) is not None:
            found = descent.descend(found)
            if found.cost > _STALLED * len(found.raw):
                scanned = descent.scan(found, keys)
                found = found if scanned is found else descent.descend(scanned)
            best = self.attempt(traces, traces, found.x, _WINDOWS[1:])
        if thorough or best is None:
            best = self.from_many(traces, best, keys, x)
        return self._or_refuse(best)

    def _or_refuse(self, best: Minimum | None) -> Minimum:
        if best is None:
            raise ConvergenceError(
                "Nothing that was tried within fit.vary can be simulated. The last trial failed "
                f"so: {self.model.failure}"
            )
        return best

    def run(self, traces: Sequence[Measurement], x: Floats, *, thorough: bool = True) -> Minimum:
        """Return the best minimum of some of the traces; of all, unless they are very many.

        thorough: try other starts for the unpumped traces, if the first does not explain them.
        """
        quiet = thinned([trace for trace in traces if not trace.is_pumped])
        pumped = thinned([trace for trace in traces if trace.is_pumped])
        unseen = every = list(range(len(x)))
        if quiet:
            linear = self.unpumped(quiet, x, thorough=thorough)
            if not pumped:
                return linear
            x = linear.found.x
            effects = np.linalg.norm(linear.descent.jacobian(linear.found), axis=0)
            unseen = np.flatnonzero(effects < 1).tolist()
            self.known = np.flatnonzero(linear.descent.sigmas(linear.found) < _KNOWN).tolist()
        self.say("Looking for the pump's strength")
        self.model.begin(x)
        starts = self.samples(quiet + pumped[: len(unseen)], x, unseen) if unseen else [x]
        self.say("Fitting the pumped traces")
        attempts = (self._pumped(quiet, pumped, start) for start in starts)
        best = next(filter(None, attempts), None)
        return self._or_refuse(best or self.from_many(quiet + pumped, None, every, x))

    def widen(self, minimum: Minimum) -> Minimum:
        """Try other starts for pumped traces that are not explained, which takes long."""
        traces, x = minimum.view.traces, minimum.found.x
        if minimum.is_explained or not self.model.pumped_states:
            return minimum
        best = better(minimum, self.attempt(traces, traces, x))
        keys = [key for key in range(len(x)) if key not in self.known]
        return self._or_refuse(self.from_many(traces, best, keys, x))

    def _pumped(
        self, quiet: list[Measurement], pumped: list[Measurement], x: Floats
    ) -> Minimum | None:
        """Descend with only the pumped traces blurred, and keep the truncation up with the pump."""
        traces = quiet + pumped
        for windows in _WINDOWS:
            descent = replace(self.descent(traces, pumped, windows), known=self.known)
            if (found := descent.trial(x)) is None:
                return None
            x = descent.descend(descent.view.reweigh(found)).x
            if windows == _WINDOWS[0]:
                self.model.converge(x, is_final=False)
        minimum = self.attempt(traces, (), x, ())
        if minimum is None or minimum.is_explained:
            return minimum
        # What is left may be the fault of the truncation.
        self.model.converge(minimum.found.x, is_final=True)
        return self.attempt(traces, (), minimum.found.x, ())
