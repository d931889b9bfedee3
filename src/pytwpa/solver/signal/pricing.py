"""What a truncation leaves out of the gain at each frequency, in decibels.

See "Truncation" in docs/theory.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.solver.pump.equations import TINY
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import CountProgress, Linearised
from pytwpa.solver.signal.outputs import Wanted
from pytwpa.solver.signal.scattering import Scattered
from pytwpa.solver.signal.slopes import Slopes
from pytwpa.solver.signal.survey import Survey
from pytwpa.solver.signal.watched import Watched

FLOOR = 0.25  # |S|² below this is no gain, and its error is taken relative to this instead
_DB_PER_SHARE = 20 / np.log(10)  # of a small relative change in an amplitude
# The error is taken as this multiple of the sum of the omitted sidebands' separate effects, by
# whether the laws are odd. It covers their coupling to each other, which has made the true error
# up to 1.2 times that sum, and 1.7 times where three waves mix.
_SIDEBAND_MARGIN = {True: 1.3, False: 2.0}
_MOST_IN_PHASE = 4  # effects that are taken to add up fully; one tone never has more
_RELATED_MARGIN = 1.15  # on their sum with its phases; the true error was up to 1.08 times that
_PUMP_MARGIN = 0.5  # of the change from the coarser pump; the next change is usually under a fifth
_TURN_WEIGHT = 0.25  # of a change in phase; it counts, lest the change in gain vanish by chance
_ROUNDING = 1e-4  # relative error of S in single precision, beside what commutation shows of it
_NEGLIGIBLE = 0.06  # of the tolerance: what is this small at every probe is not priced again
_UNPROBED = 2.5  # times its largest value at the probes is charged for it instead
_MOST_SOLVED_AGAIN = 50  # modes; with more, a frequency that fails takes its neighbour's estimate
_UNKNOWN = 1.0  # the change in S that stands for each sideband if no frequency was sound


@dataclass(frozen=True, eq=False)
class Estimate:
    by_sideband: Floats  # [f, omitted]
    by_pump: Floats  # [f]
    rest: Floats  # [f]: rounding, and what is no longer priced
    scattered: Scattered
    is_sound: Bools  # [f]: whether `scattered` holds
    is_steep: bool  # as in `Surveyed`

    @property
    def total(self) -> Floats:
        return np.asarray(self.by_sideband.sum(axis=1) + self.by_pump + self.rest)


class Pricing:
    """Prices what is `Watched`. `coarser` is the same state with fewer harmonics, if known."""

    def __init__(
        self,
        steady: SteadyState,
        coarser: SteadyState | None,
        wanted: Wanted,
        threads: int,
    ) -> None:
        self._threads = threads
        before = None if coarser is None else Slopes(coarser, threads)
        self._survey = Survey(
            Slopes(steady, threads), before, Watched.of(steady, wanted), None, threads
        )
        self._unpriced = 0.0

    @property
    def slopes(self) -> Slopes:
        return self._survey.slopes

    def move_to(self, finer: SteadyState) -> None:
        """Go on with more harmonics, and compare them with the present ones."""
        slopes = Slopes(finer, self._threads)
        self._survey = replace(self._survey, slopes=slopes, coarser=self.slopes)

    def make_final(self, wanted: Wanted) -> None:
        """From now on, find these rows for the result, so that their rounding counts."""
        self._survey = replace(self._survey, wanted=wanted)

    def neglect(self, probed: Estimate, tolerance: float) -> None:
        """Stop pricing the pump, if the probes found next to no change from the coarser one."""
        if probed.by_pump.max() < _NEGLIGIBLE * tolerance:
            self._unpriced = _UNPROBED * probed.by_pump.max()
            self._survey = replace(self._survey, coarser=None)

    def estimate(
        self, signal: Floats, labels: Ints, kept: Ints, omitted: Ints, progress: CountProgress
    ) -> Estimate:
        """`kept` and `omitted` are indices into `labels`, which is in order of frequency."""
        found = self._survey.run(signal, labels[kept], labels[omitted], progress)
        s, by_sideband, by_pump = found.values, found.by_sideband, found.by_pump
        sound, unsound = np.flatnonzero(found.is_priced), np.flatnonzero(~found.is_priced)
        if len(unsound) and len(kept) + len(omitted) <= _MOST_SOLVED_AGAIN:
            s[unsound], by_sideband[unsound], by_pump[unsound] = self._by_solving_again(
                signal[unsound], labels, kept, omitted
            )
        elif len(sound):
            nearest = sound[abs(signal[unsound, None] - signal[sound]).argmin(axis=1)]
            for values in (s, by_sideband, by_pump):
                values[unsound] = values[nearest]
        else:
            s[:], by_sideband[:], by_pump[:] = 1, _UNKNOWN, 0
        relative = by_pump * np.exp(-1j * np.angle(s))
        of_pump = _PUMP_MARGIN * _decibels(relative.real + 1j * _TURN_WEIGHT * relative.imag, s)
        separate = abs(by_sideband)
        margin = _SIDEBAND_MARGIN[self.slopes.steady.modes.odd]
        # Many effects of unrelated phases add nearly as squares, but those of a comb are related.
        summed = separate.sum(axis=2)
        spread = np.minimum(summed, _MOST_IN_PHASE**0.5 * np.linalg.norm(separate, axis=2))
        related = _RELATED_MARGIN * abs(by_sideband.sum(axis=2))
        together = _decibels(np.maximum(margin * spread, related), s)
        of_sidebands = (together / np.maximum(summed, TINY))[..., None] * separate
        rounding = _DB_PER_SHARE * (_ROUNDING + found.scattered.relative_error + found.leap_error)
        return Estimate(
            of_sidebands.max(axis=1),
            of_pump.max(axis=1),
            self._unpriced
            + np.where(found.is_sound & (self._survey.wanted is not None), rounding, 0),
            found.scattered,
            found.is_sound,
            found.is_steep,
        )

    def _by_solving_again(
        self, signal: Floats, labels: Ints, kept: Ints, omitted: Ints
    ) -> tuple[Complexes, Complexes, Complexes]:
        """Find S and its changes as the survey does, but in double precision."""
        survey = self._survey

        def solved(slopes: Slopes, chosen: Ints) -> Complexes:
            system = Linearised(slopes.steady, labels[chosen], self._threads, slopes)
            return survey.watched.solve(system, signal)

        own = solved(survey.slopes, kept)
        change = solved(survey.slopes, np.union1d(kept, omitted)) - own
        coarser = solved(survey.coarser, kept) if survey.coarser else own
        # Which of them made the change is not known, so the low orders take most of the blame.
        blame = 0.5 ** abs(labels[omitted]).sum(axis=1)
        return own, change[..., None] * blame / blame.sum(), own - coarser


def _decibels(change: Complexes | Floats, s: Complexes) -> Floats:
    """Return how far this change of S can move the gain."""
    return np.asarray(_DB_PER_SHARE * np.log1p(abs(change) / np.maximum(abs(s), np.sqrt(FLOOR))))
