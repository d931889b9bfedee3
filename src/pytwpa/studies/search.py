"""The cost of a design against its target, and its gradient by the keys that may vary."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pytwpa import _units as units
from pytwpa._arrays import Floats
from pytwpa._errors import InputError, TwpaError
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.kinds import JOSEPHSON, Kind
from pytwpa.solver.adjoint import peak_shares
from pytwpa.solver.api import require_sound
from pytwpa.solver.drives import incident_current
from pytwpa.solver.point import OperatingPoint
from pytwpa.solver.result import Result
from pytwpa.studies import targets
from pytwpa.studies.figures import across_band
from pytwpa.studies.gradients import Cotangent, Gradient, along_key, number_at
from pytwpa.studies.jobs import Case
from pytwpa.studies.spread import GROUPS, scaled
from pytwpa.studies.sweeps import read_key
from pytwpa.studies.targets import Check, Curves
from pytwpa.synthesis.components import limits_for, principal_values
from pytwpa.synthesis.design import Design

SEARCH_STEPS = 40  # Newton steps that one trial's pump may take
_MOST_SPREADS = 5
_PER_LOG_VALUE = 20.0  # decibels of cost for a factor e outside [fabrication]


@dataclass(frozen=True, eq=False)
class Box:
    """Ranges of keys, mapped onto the unit cube."""

    keys: list[str]
    units: list[str]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, design: Design, ranges: Mapping[str, tuple[Any, Any]], where: str) -> "Box":
        ends = [[read_key(design, key, end) for end in pair] for key, pair in ranges.items()]
        for key, ((low, _), (high, _)) in zip(ranges, ends, strict=True):
            if not isinstance(low, float) or not isinstance(high, float) or low >= high:
                raise InputError(
                    f"{where}.{key} must be a real number's range, lower end first. Sweep over "
                    "whole numbers and words."
                )
        low, high = np.array([[value for value, _ in pair] for pair in ends]).T
        return cls(list(ranges), [pair[0][1] for pair in ends], low, high)

    def values(self, x: Floats) -> dict[str, float]:
        return dict(
            zip(
                self.keys,
                (self.low + np.clip(x, 0, 1) * (self.high - self.low)).tolist(),
                strict=True,
            )
        )

    def place(self, design: Design) -> Floats:
        """Return the nearest point to a design. A key that it leaves out is put in the middle."""
        values = (self.low + self.high) / 2
        for k, key in enumerate(self.keys):
            try:
                values[k] = number_at(design, key)
            except InputError:
                continue
        return np.asarray(np.clip((values - self.low) / (self.high - self.low), 0, 1))


@dataclass(frozen=True, eq=False)
class Corner:
    """One extreme of the stated spread. Shifts are (relative, absolute)."""

    shifts: dict[str, tuple[float, float]] = field(default_factory=dict)

    def design(self, nominal: Design) -> Design:
        moved = {
            key: number_at(nominal, key) * (1 + a) + b
            for key, (a, b) in self.shifts.items()
            if key not in GROUPS
        }
        return nominal.with_values(moved) if moved else nominal

    def circuit(self, design: Design) -> Circuit:
        circuit = design.circuit()
        if not (groups := set(self.shifts) & set(GROUPS)):
            return circuit
        factors = np.ones(len(elements_of(circuit).names))
        for name in groups:
            factors[elements_of(circuit).of_kind(*GROUPS[name])] += self.shifts[name][0]
        return scaled(circuit, factors)


def corners_of(design: Design, spreads: Mapping[str, Any]) -> list[Corner]:
    """Return the nominal design, then every combination of each spread's two ends."""
    if len(spreads) > _MOST_SPREADS:
        raise InputError(
            f"target.robust takes at most {_MOST_SPREADS} spreads, since every corner is simulated."
        )
    sizes = {}
    for key, spread in spreads.items():
        number, unit = (
            units.split(spread) if isinstance(spread, str) else (units.parse(spread, ""), None)
        )
        if unit == "%" or key in GROUPS:
            sizes[key] = units.parse(spread, ""), 0.0
        else:
            wanted = read_key(design, key, number_at(design, key))[1]
            sizes[key] = (
                0.0,
                number if (unit, wanted) == ("dB", "dBm") else units.parse(spread, wanted),
            )
        if not 0 <= sizes[key][0] < 1:
            raise InputError(f'target.robust.{key} must be a share under 100%, such as "2 %".')
    signs = itertools.product((1, -1), repeat=len(sizes)) if sizes else ()
    corners = [
        Corner({key: (s * a, s * b) for (key, (a, b)), s in zip(sizes.items(), row, strict=True)})
        for row in signs
    ]
    for corner in corners[:1]:
        corner.design(design)
    return [Corner(), *corners]


@dataclass(frozen=True, eq=False)
class Trial:
    """One corner of one design, simulated."""

    case: Case
    point: OperatingPoint
    result: Result
    curves: Curves
    checks: list[Check]


class Objective:
    def __init__(self, design: Design, box: Box, threads: int | None) -> None:
        self.design, self.box, self.threads = design, box, threads
        self.target, self.fabrication = design._needs("target"), design._spec.fabrication
        self.corners = corners_of(
            design.with_values(box.values(box.place(design))), self.target.robust
        )
        self.signal = across_band(self.target.band, self.target.points)
        self.options: dict[str, Any] = {}
        self._starts: dict[Corner, OperatingPoint] = {}

    def simulate(
        self, design: Design, corner: Corner, signal: Floats, *, final: bool = False
    ) -> Trial:
        moved = corner.design(design)
        case = Case.of(moved, {} if final else self.options, corner.circuit(moved))
        if final:
            point = case.solve(None, self.threads)
        else:
            point = case.solve(self._starts.get(corner), self.threads, SEARCH_STEPS)
            self._starts[corner] = point
        result = case.scatter(
            point, signal, self.threads, both_ends=final or self.target.reflection is not None
        )
        if not final:
            require_sound(point, result)
        curves = Curves.of(result, case.ports, self.target)
        fabrication = self.fabrication if not corner.shifts else type(self.fabrication)()
        return Trial(
            case,
            point,
            result,
            curves,
            targets.checks_of(self.target, fabrication, curves, point._steady),
        )

    def evaluate(self, x: Floats) -> tuple[float, Floats, bool]:
        """Return the cost, its gradient on the unit cube, and whether every check is met."""
        self.design = design = self.design.with_values(self.box.values(x))
        trials = [self.simulate(design, corner, self.signal) for corner in self.corners]
        costs, gradients = zip(
            *(
                self._differentiate(trial, corner)
                for trial, corner in zip(trials, self.corners, strict=True)
            ),
            strict=True,
        )

        def change(near: Design) -> float:
            total = 0.0
            for corner, cost, found in zip(self.corners, costs, gradients, strict=True):
                moved = corner.design(near)
                total += found._change_to(corner.circuit(moved), moved.drives()) if cost else 0.0
            return total

        spans = (self.box.high - self.box.low).tolist()
        rates = [
            span * along_key(design, key, change, scale=span, central=False) if sum(costs) else 0.0
            for key, span in zip(self.box.keys, spans, strict=True)
        ]
        if not np.isfinite(rates).all():
            raise TwpaError("The gradient is not finite here.")
        return (
            sum(costs) / len(costs),
            np.array(rates) / len(costs),
            all(check.met for trial in trials for check in trial.checks),
        )

    def _differentiate(self, trial: Trial, corner: Corner) -> tuple[float, Gradient]:
        target, ports, steady = self.target, trial.case.ports, trial.point._steady
        cotangent = Cotangent(steady, trial.result, self.threads)
        gain, efficiency, reflections = (
            2 * miss / len(self.signal) for miss in targets.shortfalls(target, trial.curves)
        )
        cotangent.add_gain(ports, gain)
        cotangent.add_efficiency(ports, targets.PER_EFFICIENCY * efficiency)
        for port, weight in zip(ports[::-1], reflections, strict=False):
            cotangent.add_gain((port, port), targets.PER_REFLECTION * weight)
        cost = targets.curve_cost(target, trial.curves)
        if target.peak_current is not None and len(steady.problem.network.nonlinear):
            shares = peak_shares(steady, cotangent.system.sampling)
            # Samples can fall beside the peak, so this limit is given more room.
            excess = max(
                targets.PER_SHARE * (1.01 * shares.max() - target.peak_current) + targets.SLACK, 0
            )
            weights = np.zeros_like(shares)
            weights.flat[shares.argmax()] = 2 * excess * 1.01 * targets.PER_SHARE
            cotangent.adjoint.add_peak_shares(weights)
            cost += excess**2
        found = cotangent.finish()
        return cost + self._add_power(found) + (
            0.0 if corner.shifts else self._add_components(found)
        ), found

    def _add_power(self, found: Gradient) -> float:
        if self.target.pump_power is None:
            return 0.0
        problem = found._steady.problem
        excess = max(targets.pump_power_dbm(problem) - self.target.pump_power + targets.SLACK, 0)
        watts = 1e-3 * 10 ** (targets.pump_power_dbm(problem) / 10)
        for k, pump in enumerate(problem.pumps):
            impedance = problem.circuit.ports[pump.port]
            found._found.by_wave[k] += (
                2 * excess * 10 / np.log(10) * impedance * incident_current(pump, impedance) / watts
            )
        return float(excess**2)

    def _add_components(self, found: Gradient) -> float:
        """Penalise the element that is furthest outside its limits."""
        problem = found._steady.problem
        outside = targets.component_excess(problem, self.fabrication)
        worst, elements = int(outside.argmax()), problem.network.elements
        if outside[worst] <= 1e-9:
            return 0.0
        excess = _PER_LOG_VALUE * outside[worst] + targets.SLACK
        low, _ = limits_for(Kind(elements.kinds[worst]), self.fabrication) or (0, 0)
        # A junction's limit is on its critical current, which falls as its value rises.
        sense = (
            1
            if (principal_values(elements)[0][worst] < low) == (elements.kinds[worst] in JOSEPHSON)
            else -1
        )
        found._found.by_value[worst, 0] += (
            2 * excess * _PER_LOG_VALUE * sense / elements.values[worst, 0]
        )
        return float(excess**2)
