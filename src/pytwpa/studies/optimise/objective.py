"""The cost of a design against its target, and its gradient by the keys that may vary."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pytwpa.analysis.figures import across_band
from pytwpa.analysis.fridge import fine_sampling, pump_power_dbm, system_noise
from pytwpa.analysis.gradients import Cotangent, Gradient, change_to, derivatives_of
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.errors import TwpaError
from pytwpa.circuit.drives import incident_current
from pytwpa.circuit.kinds import JOSEPHSON, Kind
from pytwpa.design.components import limits_for, principal_values
from pytwpa.design.design import Design, workings_of
from pytwpa.design.key_gradients import along_key
from pytwpa.design.schema import Fabrication
from pytwpa.design.tuning import SEARCH_STEPS
from pytwpa.solver import backend
from pytwpa.solver.adjoint.backward import Derivatives
from pytwpa.solver.adjoint.peaks import peak_shares
from pytwpa.solver.api import require_sound
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.result import Result
from pytwpa.solver.stability.verdict import with_verdict
from pytwpa.studies import targets
from pytwpa.studies.optimise.watch import Growth, Watch
from pytwpa.studies.ranges import Box, Corner, corners_of
from pytwpa.studies.sweep.jobs import Case
from pytwpa.studies.targets import Check, Curves

_PROBE = 2e-3  # of a key's range: short beside a ripple, and long beside the solver's error
_NUDGE = 1e-5  # of a key's range: it moves a mode by less than the way to the next one
_INSIDE = 0.2  # the weight in the curvature of a gain within its limits, against 1 outside


@dataclass(frozen=True, eq=False)
class Trial:
    """One corner of one design, simulated."""

    case: Case
    point: OperatingPoint
    result: Result
    curves: Curves
    checks: list[Check]
    excess: Floats  # from targets.hardware_excess
    growth: Growth | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One point of the unit cube, simulated at every corner."""

    objective: "Objective"
    x: Floats
    design: Design
    trials: list[Trial]
    costs: list[float]

    @property
    def cost(self) -> float:
        return sum(self.costs) / len(self.costs)

    @property
    def met(self) -> bool:
        grows = any(trial.growth and trial.growth.counts for trial in self.trials)
        return not grows and all(check.met for trial in self.trials for check in trial.checks)

    @cached_property
    def growth_slopes(self) -> list[tuple[float, Floats]]:
        """Each growing mode's excess, and its gradient from a short step in each key."""
        objective, found = self.objective, list[tuple[float, Floats]]()
        for corner, trial in zip(objective.corners, self.trials, strict=True):
            if trial.growth is None:
                continue
            slopes = np.zeros(len(self.x))
            for k, step in enumerate(np.diag(np.where(self.x < 0.5, _NUDGE, -_NUDGE))):
                with suppress(TwpaError):
                    near = self.design.with_values(objective.box.values(self.x + step))
                    moved = objective.follow(trial, corner, near)
                    slopes[k] = (moved.excess - trial.growth.excess) / step[k]
            found.append((trial.growth.excess, slopes))
        return found

    @cached_property
    def gradient(self) -> Floats:
        objective, box = self.objective, self.objective.box
        missing = [
            (corner, objective.differentiate(trial))
            for corner, trial, cost in zip(objective.corners, self.trials, self.costs, strict=True)
            if cost
        ]

        def change(key: str, value: float) -> float:
            near, total = self.design.with_values({key: value}), 0.0
            for corner, found in missing:
                moved = corner.design(near)
                total += change_to(found, corner.circuit(moved), moved.drives())
            return total / len(self.costs)

        rates = [
            span * along_key(workings_of(self.design).spec, key, change, scale=span, central=False)
            for key, span in zip(box.keys, (box.high - box.low).tolist(), strict=True)
        ]
        if not np.isfinite(rates).all():
            raise TwpaError("The gradient is not finite here.")
        weight = 2 * objective.strictness / len(self.costs)
        by_growth = sum(weight * excess * slopes for excess, slopes in self.growth_slopes)
        return np.asarray(np.array(rates) + by_growth)


class Objective:
    def __init__(self, design: Design, box: Box, threads: int | None) -> None:
        self.design, self.box, self.threads = design, box, threads
        workings = workings_of(design)
        self.target, self.fabrication = (
            workings.document.needs("target"),
            workings.spec.fabrication,
        )
        self.corners = corners_of(
            design.with_values(box.values(box.place(design))), self.target.robust
        )
        self.signal = across_band(self.target.band, self.target.points)
        self.options: dict[str, Any] = {}
        self.strictness = 1.0  # the weight of the hardware's limits, against the curves'
        self.offsets: dict[Corner, Floats] = {}  # of the gain, over `signal`
        self._starts: dict[Corner, OperatingPoint] = {}
        self.watch = Watch(self.target.stability_margin, backend.thread_count(threads))
        self.is_watched = workings.spec.solver.stability is not False

    def simulate(
        self, design: Design, corner: Corner, signal: Floats, *, final: bool = False
    ) -> Trial:
        moved = corner.design(design)
        case = Case.of(moved, {} if final else self.options, corner.circuit(moved))
        if final:
            point = case.solve(None, self.threads)
        else:
            point = case.solve(self._starts.get(corner), self.threads, SEARCH_STEPS)
        result = case.scatter(
            point, signal, self.threads, both_ends=final or self.target.reflection is not None
        )
        if not final:
            require_sound(point, result)
        self._starts[corner] = point
        curves = case.curves(result, self.target, self.threads)
        if not final and corner in self.offsets:
            curves = replace(
                curves, gain=curves.gain + np.interp(signal, self.signal, self.offsets[corner])
            )
        fabrication = self.fabrication if not corner.shifts else type(self.fabrication)()
        return Trial(
            case,
            point,
            result,
            curves,
            targets.checks_of(self.target, fabrication, curves, steady_of(point)),
            targets.hardware_excess(self.target, fabrication, steady_of(point)),
        )

    def follow(self, trial: Trial, corner: Corner, near: Design) -> Growth:
        """Return a trial's growing mode in a design that differs very little."""
        assert trial.growth is not None
        moved = corner.design(near)
        case = Case.of(moved, self.options, corner.circuit(moved))
        point = case.solve(trial.point, self.threads, SEARCH_STEPS)
        return self.watch.follow(trial.growth, steady_of(point))

    def holds(self, found: Evaluation, slowest: float) -> bool:
        """Return whether every corner is stable with the margin's further power."""
        states = (steady_of(trial.point) for trial in found.trials)
        return not self.is_watched or all(self.watch.holds(state, slowest) for state in states)

    def judged(self, trials: list[Trial]) -> list[Trial]:
        """Add the verdict and the margin's check to final trials, until one corner misses it."""
        trials = list(trials)
        for k, trial in enumerate(trials if self.is_watched else []):
            verdict, margin = self.watch.check(steady_of(trial.point))
            checks = trial.checks
            if margin is not None:
                checks = [*(check for check in checks if check.name != targets.OSCILLATION), margin]
            trials[k] = replace(trial, result=with_verdict(trial.result, verdict), checks=checks)
            if margin is None or not margin.met:
                break
        return trials

    def cost_of(self, trial: Trial) -> float:
        cost = targets.curve_cost(self.target, trial.curves.extremes(self.target.points)[0])
        growth = trial.growth.excess if trial.growth else 0.0
        return cost + self.strictness * (float((trial.excess**2).sum()) + growth**2)

    def evaluate(self, x: Floats) -> Evaluation:
        self.design = design = self.design.with_values(self.box.values(x))
        trials = [self.simulate(design, corner, self.signal) for corner in self.corners]
        trials = [replace(t, growth=self.watch.growth(steady_of(t.point))) for t in trials]
        costs = [self.cost_of(trial) for trial in trials]
        return Evaluation(self, np.clip(x, 0, 1), design, trials, costs)

    def match(self, x: Floats, checked: list[Trial]) -> None:
        """Take the grid of a final check at x, and add what the search's truncation loses there."""
        self.signal, self.offsets = checked[0].result.frequency, {}
        self.offsets = {
            corner: np.nan_to_num(exact.curves.gain - own.curves.gain)
            for corner, exact, own in zip(
                self.corners, checked, self.evaluate(x).trials, strict=True
            )
        }

    def curvature(self, centre: Evaluation) -> Floats:
        """Return the Gauss–Newton Hessian at the costliest corner, from a short step in each key.

        It only shapes the steps. Points that are inside their limits count for a little, since a
        step may take them out.
        """
        worst = int(np.argmax(centre.costs))
        corner, base = self.corners[worst], centre.trials[worst]
        places = base.curves.extremes(self.target.points)[1]
        used = np.unique(np.concatenate([part.ravel() for part in places]))
        gain, efficiency, ends, improvement = (np.searchsorted(used, part) for part in places)

        def terms(trial: Trial, curves: Curves) -> Floats:
            parts = (*targets.shortfalls(self.target, curves), _INSIDE * curves.gain)
            scaled_parts = [part.ravel() / np.sqrt(part.shape[-1]) for part in parts]
            return np.concatenate([*scaled_parts, np.sqrt(self.strictness) * trial.excess])

        here = terms(base, base.curves.at(places))
        rates = np.zeros((len(centre.x), len(here)))
        for k, step in enumerate(np.diag(np.where(centre.x < 0.5, _PROBE, -_PROBE))):
            self._starts[corner] = base.point
            with suppress(TwpaError):
                near = centre.design.with_values(self.box.values(centre.x + step))
                trial = self.simulate(near, corner, self.signal[used])
                there = terms(trial, trial.curves.at((gain, efficiency, ends, improvement)))
                rates[k] = (there - here) / step[k]
        hessian = np.nan_to_num(rates @ rates.T)
        for _, slopes in centre.growth_slopes:
            hessian += self.strictness * np.outer(slopes, slopes) / len(self.corners)
        return np.asarray(2 * hessian)

    def differentiate(self, trial: Trial) -> Gradient:
        """Return the gradient of `cost_of`, less its growth, by the elements and the drives."""
        ports, steady = trial.case.ports, steady_of(trial.point)
        cotangent = Cotangent(steady, trial.result, self.threads)
        curves, places = trial.curves.extremes(self.target.points)

        def weights(miss: Floats, where: Ints) -> Floats:
            return np.bincount(where, 2 * miss / len(miss), len(self.signal)).astype(float)

        gain, efficiency, reflections, improvement = targets.shortfalls(self.target, curves)
        cotangent.add_gain(ports, weights(gain, places[0]))
        cotangent.add_efficiency(ports, targets.PER_EFFICIENCY * weights(efficiency, places[1]))
        for port, miss, where in zip(ports[::-1], reflections, places[2], strict=False):
            cotangent.add_gain((port, port), targets.PER_REFLECTION * weights(miss, where))
        if improvement.any():
            _add_improvement(cotangent, trial, weights(improvement, places[3]))
        by_power, by_share, by_component = 2 * self.strictness * trial.excess
        if by_share:
            sampling = fine_sampling(steady)
            shares = peak_shares(steady, sampling)
            at_peak = np.arange(shares.size).reshape(shares.shape) == shares.argmax()
            cotangent.adjoint.add_peak_shares(by_share * targets.PER_SHARE * at_peak, sampling)
        found = cotangent.finish()
        if by_power:
            _add_power(derivatives_of(found), steady, by_power)
        if by_component:
            weight = by_component * targets.PER_LOG_VALUE
            _add_component(derivatives_of(found), steady, weight, self.fabrication)
        return found


def _add_improvement(cotangent: Cotangent, trial: Trial, weight: Floats) -> None:
    """Add Σ weight × the SNR's improvement, holding the unpumped and the thermal noise fixed.

    The chip's noise at its input goes as (2 − 1/G)/QE, and the next amplifier's as 1/G.
    """
    result, ports = trial.result, trial.case.ports
    own, next_stage = system_noise(result, ports, trial.case.next_kelvin or 0.0)
    share, gain = np.nan_to_num(own / (own + next_stage)), 10 ** (result.gain_db(*ports) / 10)
    by_gain = 1 - share - share * (gain > 1) / np.fmax(2 * gain - 1, 1)
    by_efficiency = 10 / np.log(10) * share / np.fmax(result.quantum_efficiency(*ports), 1e-12)
    cotangent.add_gain(ports, weight * by_gain)
    cotangent.add_efficiency(ports, weight * by_efficiency)


def _add_power(found: Derivatives, steady: SteadyState, weight: float) -> None:
    """Add the gradient of weight × the pumps' power in dBm."""
    problem = steady.problem
    watts = 1e-3 * 10 ** (pump_power_dbm(problem) / 10)
    for k, pump in enumerate(problem.pumps):
        impedance = problem.circuit.ports[pump.port]
        found.by_wave[k] += (
            weight * 10 / np.log(10) * impedance * incident_current(pump, impedance) / watts
        )


def _add_component(
    found: Derivatives, steady: SteadyState, weight: float, fabrication: Fabrication
) -> None:
    """Add the gradient of weight × the excess of the element furthest outside its limits."""
    problem = steady.problem
    worst, elements = (
        int(targets.component_excess(problem, fabrication).argmax()),
        problem.network.elements,
    )
    low, _ = limits_for(Kind(elements.kinds[worst]), fabrication) or (0, 0)
    # A junction's limit is on its critical current, which falls as its value rises.
    rises = (principal_values(elements)[0][worst] < low) == (elements.kinds[worst] in JOSEPHSON)
    found.by_value[worst, 0] += (1 if rises else -1) * weight / elements.values[worst, 0]
