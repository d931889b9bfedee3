"""Watches a run's harmonics, which may reach past the band where its loss tangents were fitted."""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.solver.transient.band import USUAL_REACH, WIDE_REACH, Band
from pytwpa.solver.transient.filters import PASSBAND, taper
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.record import Record

_FROM = 1.9  # times the highest drive; `LossCheck` covers the drives and their idlers
_MOST_DB = 8.7  # a harmonic cannot be wrong by much more than its own size
_STRONG = 0.05  # of the strongest drive: such a harmonic is fitted as exactly as a tone
_WORTHWHILE = 0.7  # a wider fit is taken if it cuts the error to this share


class FitTooNarrow(Exception):
    """The run should start again, as this problem."""

    def __init__(self, wider: Problem) -> None:
        super().__init__()
        self.wider = wider


class HarmonicLoss:
    """`error_db` is the most that the fit has changed the outgoing waves, over the strongest.

    db_per_hertz: the strongest drive's loss to each material, over its frequency.
    enough_db: an error past this asks for a wider fit.
    """

    def __init__(self, problem: Problem, db_per_hertz: Floats, enough_db: float) -> None:
        self._problem, self._db_per_hertz, self._enough_db = problem, db_per_hertz, enough_db
        self._wider: dict[Band, Problem] = {}
        self._changes: dict[Problem, Floats] = {}
        self.error_db, self._impedances = 0.0, 1 / problem.network.port_conductance
        driven = [each for each in problem.start.sources if each.channel < len(self._impedances)]
        powers = [abs(each.phasor) ** 2 * self._impedances[each.channel] for each in driven]
        self._incident = max([1e-300, *powers])

    def watch(self, record: Record) -> None:
        problem, count = self._problem, record.recent.shape[1]
        if not self._db_per_hertz.any() or not problem.band.mixes:
            return
        if not record.count:  # a new attempt, with its own sampling
            self._changes, self.error_db = {}, 0.0
        window = taper(np.linspace(-1, 1, count))
        power = self._impedances @ abs(np.fft.rfft(record.recent * window)) ** 2
        power *= 4 / (count * window @ window)  # a tone's bins then add up to its own peak's
        shares = power / max(self._incident, power.sum())
        error = self._error_db(problem, shares, record)
        # From a steady state the pump alone decides, so the runs of a readout all decide alike.
        may_widen = not record.count or not len(problem.start.frequencies)
        if may_widen and error > self._enough_db:
            wider = self._wider_problem(shares, record)
            if wider and self._error_db(wider, shares, record) < _WORTHWHILE * error:
                raise FitTooNarrow(wider)
        self.error_db = max(self.error_db, error)

    def _wider_problem(self, shares: Floats, record: Record) -> Problem | None:
        """Name the strong harmonics past the usual reach to the fit, or else widen its reach."""
        band = self._problem.band
        frequency = np.fft.rfftfreq(record.recent.shape[1], record.interval)
        by_order = np.bincount(np.round(frequency / band.strongest).astype(int), shares)
        orders = np.flatnonzero(by_order > _STRONG**2)
        strong = np.setdiff1d(orders[orders > USUAL_REACH] * band.strongest, band.watched)
        if len(strong):
            wider = replace(band, watched=(*band.watched, *strong.tolist()), detail=0)
        elif band.reach < WIDE_REACH:
            wider = replace(band, reach=WIDE_REACH, detail=0)
        else:
            return None
        return self._wider.setdefault(wider, replace(self._problem, band=wider))

    def _error_db(self, problem: Problem, shares: Floats, record: Record) -> float:
        if problem not in self._changes:
            frequency = np.fft.rfftfreq(record.recent.shape[1], record.interval)
            errors = np.array([each.error(frequency) for each in problem.capacitors.materials])
            change = np.minimum(frequency * abs(self._db_per_hertz @ errors), _MOST_DB)
            is_watched = (frequency > _FROM * problem.band.high) & (
                frequency < PASSBAND / record.interval
            )
            self._changes[problem] = change * is_watched
        return float(np.sqrt(shares @ self._changes[problem] ** 2))
