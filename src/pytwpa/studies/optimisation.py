"""`optimize`: a coarse search, then gradients, then a check on a dense grid."""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pytwpa import _checks as checks
from pytwpa._arrays import Floats
from pytwpa._errors import ConvergenceError, InputError, TwpaError, collected_warnings, warn
from pytwpa._units import parse, show
from pytwpa.circuit.circuit import elements_of
from pytwpa.solver.result import Result
from pytwpa.studies import sweeps, targets
from pytwpa.studies.axes import build_grid
from pytwpa.studies.figures import across_band
from pytwpa.studies.jobs import DesignSource
from pytwpa.studies.search import SEARCH_STEPS, Box, Objective, Trial
from pytwpa.studies.targets import Check, Curves
from pytwpa.synthesis.design import Design

_STARTS, _ROUNDS, _ITERATIONS = 4, 4, 60
_DENSE_POINTS, _ADDED_POINTS = 401, 24
_FIRST_STEP = 0.05  # of the unit cube
_DIGITS = 9


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` returns. `checks` holds each limit's worst case on the dense grid."""

    design: Design
    values: dict[str, str | float]  # as they are written to a file
    checks: list[Check]
    before: Result | None  # None if the design as given does not converge
    after: Result

    @property
    def met(self) -> bool:
        return all(check.met for check in self.checks)

    def __repr__(self) -> str:
        return f"<Optimum: {'; '.join(map(str, self.checks))}>"


class _Finished(Exception):
    """The target is met, or the time is up."""


class _Search:
    def __init__(
        self,
        design: Design,
        minutes: float,
        workers: int | None,
        report: Callable[[str, float], object],
        keep: Callable[[dict[str, str | float]], object],
    ) -> None:
        self.target = design._needs("target")
        if not self.target.vary:
            raise InputError(
                'target.vary is empty. List keys and their ranges, as in { "pump.current" = ["15 '
                'uA", "26 uA"] }.'
            )
        self.fixed: dict[str, str | float] = {}
        if design._spec.pump and design._spec.pump[0].frequency == "auto":
            self.fixed["pump.0.frequency"] = show(design._pump_frequency, "Hz", _DIGITS)
        self.design = design.with_values(self.fixed)
        self.box = Box.of(self.design, self.target.vary, "target.vary")
        self.objective = Objective(self.design, self.box, workers)
        self.workers, self.report, self.keep = workers, report, keep
        self.began, self.seconds = time.monotonic(), 60 * minutes
        self.dense = across_band(self.target.band, max(_DENSE_POINTS, 4 * self.target.points + 1))
        self.best: tuple[float, Floats, list[Trial]] | None = None
        self.least = math.inf

    def say(self, text: str) -> None:
        self.report(text, min((time.monotonic() - self.began) / self.seconds, 1.0))

    @property
    def is_late(self) -> bool:
        return time.monotonic() - self.began > self.seconds

    def written(self, x: Floats) -> dict[str, str | float]:
        values = zip(self.box.values(x).items(), self.box.units, strict=True)
        varied = {
            key: show(value, unit, _DIGITS) if unit else parse(show(value, "", _DIGITS), "")
            for (key, value), unit in values
        }
        return {
            **({} if {"pump.frequency", "pump.0.frequency"} & set(varied) else self.fixed),
            **varied,
        }

    def settle_truncation(self, starts: list[Floats]) -> None:
        """Search at one truncation, so that the cost is smooth: the one that a start converges
        at.
        """
        for x in starts:
            with suppress(TwpaError):
                result = self.objective.simulate(
                    self.design.with_values(self.box.values(x)),
                    self.objective.corners[0],
                    self.objective.signal,
                    final=True,
                ).result
                self.objective.options = (
                    {"harmonics": result.harmonics, "sidebands": result.sidebands}
                    if self.design._spec.pump
                    else {}
                )
                return

    def coarse(self) -> list[Floats]:
        """Return starting points, best first: the design itself, and Sobol samples of the box."""
        box, own = self.box, self.box.place(self.design)
        self.say("Choosing the truncation")
        self.settle_truncation([own, np.full_like(own, 0.5), np.full_like(own, 0.25)])
        ranked: list[tuple[float, Floats]] = []
        with suppress(TwpaError):
            trial = self.objective.simulate(
                self.design.with_values(box.values(own)),
                self.objective.corners[0],
                self.objective.signal,
            )
            if all(check.met for check in trial.checks):
                return [own]
            ranked.append((targets.curve_cost(self.target, trial.curves), own))
        over = {
            key: {"start": low, "stop": high}
            for key, low, high in zip(box.keys, box.low.tolist(), box.high.tolist(), strict=True)
        }
        grid = build_grid(
            over | {"sobol": {"samples": 2 ** min(3 + len(box.keys), 7)}},
            lambda _key, value: (value, ""),
        )
        arrays = (
            "quantum_efficiency",
            *(
                ("reflection_db", "output_reflection_db")
                if self.target.reflection is not None
                else ()
            ),
        )
        size = (
            len(elements_of(self.objective.design.with_values(box.values(own)).circuit()).names)
            if ranked
            else 10_000
        )
        job = sweeps.make_job(
            DesignSource(self.design, self.objective.options),
            grid,
            self.objective.signal,
            arrays,
            None,
            "search",
            size,
            "sweep",
        )
        job.most_steps = SEARCH_STEPS

        def progress(done: int, total: int) -> None:
            self.say(f"Coarse search, {done} of {total}")
            if done and time.monotonic() - self.began > self.seconds / 2:
                raise _Finished

        with tempfile.TemporaryDirectory(prefix="pytwpa-") as folder:
            from pytwpa.io.loading import load

            with suppress(_Finished):
                sweeps.run(job, folder, self.workers if size > 500 else 1, None, progress)
            data = load(folder).dataset.load()
        for k in np.flatnonzero(np.isfinite(data["peak_gain_db"].values)):
            gain, efficiency, *ends = (data[name].values[k] for name in ("gain_db", *arrays))
            x = (np.array(list(grid.point(int(k)).values())) - box.low) / (box.high - box.low)
            ranked.append(
                (targets.curve_cost(self.target, Curves(gain, efficiency, np.array(ends))), x)
            )
        if not ranked:
            raise ConvergenceError(
                "No point in target.vary can be simulated. The first fails thus: "
                f"{data['reason'].values[0]}"
            )
        return [x for _, x in sorted(ranked, key=lambda pair: pair[0])]

    def descend(self, start: Floats) -> Floats | None:
        """Run L-BFGS-B. A trial that fails costs more than any so far, so the line search backs
        off.
        """
        from scipy.optimize import minimize

        tried: list[tuple[float, Floats]] = []

        def cost(u: Floats) -> tuple[float, Floats]:
            x = u * _FIRST_STEP  # its first step has length 1
            try:
                value, gradient, met = self.objective.evaluate(x)
            except TwpaError:
                if not tried or self.is_late:
                    raise _Finished from None
                least, at = min(tried, key=lambda pair: pair[0])
                away = (x - at) / _FIRST_STEP
                return 2 * least + 1e-3, (least + 1e-3) * away / (away @ away + 1e-300)
            tried.append((0.0 if met else value, x))
            if value < self.least and self.best is None:
                self.least = value
                self.keep(self.written(x))
            self.say(
                f"Gradient search: off by {math.sqrt(min(pair[0] for pair in tried)):.3g} dB rms"
            )
            if (met and value < targets.SLACK**2 / 20) or self.is_late:
                raise _Finished
            return value, gradient * _FIRST_STEP

        with suppress(_Finished):
            settings = {"maxfun": _ITERATIONS, "ftol": 1e-4, "gtol": 0, "maxls": 8, "maxcor": 20}
            minimize(
                cost,
                start / _FIRST_STEP,
                jac=True,
                method="L-BFGS-B",
                bounds=[(0, 1 / _FIRST_STEP)] * len(start),
                options=settings,
            )
        return min(reversed(tried), key=lambda pair: pair[0])[1] if tried else None

    def verify(self, x: Floats) -> list[Trial] | None:
        """Simulate the values as they will be written, cold, densely and to convergence."""
        self.say("Checking on a dense grid")
        design = self.design.with_values(self.written(x))
        try:
            trials = [
                self.objective.simulate(design, corner, self.dense, final=True)
                for corner in self.objective.corners
            ]
        except TwpaError:
            return None
        missed = sum(not check.met for check in worst_checks(trials))
        score = missed and missed * 1e-3 + sum(
            targets.curve_cost(self.target, trial.curves) for trial in trials
        )
        if self.best is None or score < self.best[0]:
            self.best = score, x, trials
            self.keep(self.written(x))
        return trials

    def polish(self, start: Floats) -> None:
        """Descend; then add the frequencies at which the dense grid misses most, and go on."""
        objective = self.objective
        objective.signal = across_band(self.target.band, self.target.points)
        x, last = start, math.inf
        for _ in range(_ROUNDS):
            if (found := self.descend(x)) is None or (trials := self.verify(x := found)) is None:
                return
            cost = sum(targets.curve_cost(self.target, trial.curves) for trial in trials)
            if (
                self.is_late
                or all(check.met for check in worst_checks(trials))
                or cost > 0.9 * last
            ):
                return
            last = cost
            miss = (
                np.vstack(
                    [
                        part
                        for trial in trials
                        for part in targets.shortfalls(self.target, trial.curves)
                    ]
                )
                ** 2
            ).sum(axis=0)
            worst = [
                part[np.argmax(miss[part])]
                for part in np.array_split(np.arange(len(miss)), min(_ADDED_POINTS, len(miss)))
            ]
            objective.signal = np.union1d(
                objective.signal, [self.dense[k] for k in worst if miss[k]]
            )
            self.settle_truncation([x])


def worst_checks(trials: list[Trial]) -> list[Check]:
    by_name: dict[str, list[Check]] = {}
    for check in (check for trial in trials for check in trial.checks):
        by_name.setdefault(check.name, []).append(check)
    return [
        max(group, key=lambda check: check.value if check.is_upper_limit else -check.value)
        for group in by_name.values()
    ]


def optimize(
    design: Design,
    *,
    minutes: float = 10.0,
    workers: int | None = None,
    progress: Callable[[str, float], object] | None = None,
    on_improvement: Callable[[dict[str, str | float]], object] | None = None,
) -> Optimum:
    """Vary the keys in the design's [target] until it is met, and return the best that was found.

    minutes: no new step is begun after this long.
    progress: called with a description, and the share of that time that has gone.
    on_improvement: called with the best values so far, so that they outlive Ctrl-C.
    """
    with design._named(), collected_warnings():
        search = _Search(
            design,
            checks.positive(minutes, "minutes"),
            workers,
            progress or (lambda _t, _s: None),
            on_improvement or (lambda _v: None),
        )
        before = None
        with suppress(TwpaError):
            search.say("Simulating the design as it is")
            before = search.objective.simulate(
                search.design, search.objective.corners[0], search.dense, final=True
            ).result
        starts = search.coarse()
        search.keep(search.written(starts[0]))
        for rank, start in enumerate(starts):
            search.polish(start)
            if search.best is not None and (
                search.best[0] == 0 or search.is_late or rank + 1 >= _STARTS
            ):
                break
        if search.best is None and search.verify(starts[0]) is None:
            raise ConvergenceError(
                "No design in target.vary converges at every corner. Narrow the ranges or "
                "target.robust."
            )
    assert search.best is not None
    _, x, trials = search.best
    notes = [note for trial in trials for note in trial.result.notes]
    for note in dict.fromkeys(
        [*notes, targets.oscillation_note(trials[0].result, trials[0].case.ports)]
    ):
        if note:
            warn(note)
    values = search.written(x)
    return Optimum(
        design.with_values(values), values, worst_checks(trials), before, trials[0].result
    )
