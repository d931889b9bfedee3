"""How far a design lies inside each limit of its target, as many smooth numbers in decibels.

A ripple's phase changes quickly with every key, and its envelope does not. The band is therefore
cut into parts of a ripple or more, and each part's extremes are held to the limits.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pytwpa.analysis.figures import across_band
from pytwpa.analysis.fridge import peak_share, pump_power_dbm
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError
from pytwpa.circuit.drives import split_drives
from pytwpa.circuit.kinds import Kind
from pytwpa.design.components import limits_for, principal_values
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema import Fabrication, Target
from pytwpa.design.tuning import SEARCH_STEPS
from pytwpa.solver.api import require_sound
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.settling import rungs
from pytwpa.solver.pump.state import SteadyState
from pytwpa.studies import targets
from pytwpa.studies.ranges import Corner, corners_of
from pytwpa.studies.sweep.jobs import Case

# The input 1 dB point lies about this far under the pump's power less the gain. Depletion alone
# gives 9 dB (O'Brien et al., Phys. Rev. Lett. 113, 157001 (2014)), and the Kerr shift adds to it.
# It only starts a search, which then corrects it by `compress`.
COMPRESSION_DB = 11.0
SATURATION = "saturation power"
_PER_RIPPLE = 4.5  # frequencies, from which a spline finds a ripple's crests to 2% of its height
_FEWEST_POINTS, _MOST_POINTS = 48, 400
_FEWEST_PARTS, _MOST_PARTS = 8, 16  # of the band, for the gain
_MANY_RIPPLES = 4.0  # with fewer, each ripple is part of the gain's shape
_OTHER_PARTS = 4  # for each other curve, of which only the worst stretch matters
_ROUGH_POINTS = 24  # enough for the gain's shape, and a fair sample of its ripple
_ROUGH_LEEWAY = 1.5  # dB, or 8%, by which a sifted part may pass its limit; a descent mends that
_SPLINED = 24  # values between two frequencies
_PROBES = 8  # frequencies at which two truncations are compared
_NUDGE = 1e-5  # of the frequency, for the group delay
# Truncations that are compared, in sifting and after it. A design that needs more is too near a
# shock wave to be worth its time.
_ROUGH_RUNGS, _FINE_RUNGS = 3, 4
_PER_PUMP_SHARE = 100.0  # dB for a pump that is off by its whole frequency
Crests = dict[str, Floats]  # the frequencies of each curve's extremes


@dataclass(frozen=True, eq=False)
class Reading:
    """One design, simulated. A margin is negative where its limit is missed."""

    soft: dict[str, Floats]  # by the name of the check; these give way to each other
    hard: Floats  # limits of the hardware, which do not
    points: list[OperatingPoint]  # at each corner
    crests: list[Crests]  # likewise
    gain: float  # the least in the band
    ripple: float

    @property
    def margins(self) -> Floats:
        return np.concatenate(list(self.soft.values()))

    @property
    def all(self) -> Floats:
        return np.concatenate([self.margins, self.hard])


def ripples_in_band(case: Case, point: OperatingPoint, target: Target) -> float:
    """Return how many ripples a standing wave would make across the band, by the group delay."""
    low, high = target.band
    places = np.linspace(low, high, 5)[1:-1]
    signal = np.unique([places * (1 + _NUDGE), places * (1 + 2 * _NUDGE)])
    s = case.scatter(point, signal, 1, both_ends=False).s(*case.ports)
    delays = np.angle(s[1::2] * s[::2].conj()) / (2 * np.pi * _NUDGE * signal[::2])
    return float(np.nan_to_num(2 * np.median(abs(delays)) * (high - low)))


def _component_margins(steady: SteadyState, fabrication: Fabrication) -> list[float]:
    elements = steady.problem.network.elements
    values, found = abs(principal_values(elements)[0]) + 1e-300, []
    for kind in Kind:
        rows, limits = elements.of_kind(kind), limits_for(kind, fabrication)
        if limits and len(rows):
            found += [values[rows].min() / limits[0], limits[1] / values[rows].max()]
    return [targets.PER_LOG_VALUE * (math.log(ratio) + 1e-9) for ratio in found]


@dataclass(eq=False)
class Gauge:
    """Reads designs on one grid and at one truncation, so that their margins change smoothly."""

    target: Target
    threads: int
    reserves: Mapping[str, float] = field(default_factory=dict)  # taken off margins, by name
    options: dict[str, object] = field(default_factory=dict)
    corners: list[Corner] = field(default_factory=lambda: [Corner()])
    signal: Floats = field(default_factory=lambda: np.zeros(0))
    parts: int = _FEWEST_PARTS
    is_splined: bool = False
    is_rough: bool = True
    is_rippled: bool = False  # whether a standing wave would cross the band many times

    def prepare(self, design: Design, tolerance: float, *, is_rough: bool) -> Reading:
        """Choose the grid, and the least truncation that is right to `tolerance` dB, and read."""
        target, self.is_rough = self.target, is_rough
        self.signal = across_band(target.band, _ROUGH_POINTS)
        point = self._settle(design, tolerance, is_rough=is_rough)
        if not is_rough:
            self.corners = corners_of(design, target.robust)
            ripples = ripples_in_band(Case.of(design, self.options), point, target)
            count = int(np.clip(_PER_RIPPLE * ripples, _FEWEST_POINTS, _MOST_POINTS))
            self.signal = across_band(target.band, max(count, target.points))
            self.parts = int(np.clip(ripples / 1.2, _FEWEST_PARTS, _MOST_PARTS))
            self.is_rippled = ripples > _MANY_RIPPLES
            self.is_splined = len(self.signal) > 1 and 3 * ripples < len(self.signal)
        return self._read(design, [point] * len(self.corners), [None] * len(self.corners))

    def _settle(self, design: Design, tolerance: float, *, is_rough: bool) -> OperatingPoint:
        given, probes = workings_of(design).spec.solver, across_band(self.target.band, _PROBES)
        point = None
        problem = steady_of(_at_rest(design, self.threads)).problem
        if not problem.pumps:
            return Case.of(design, {}).solve(None, self.threads)
        last = None
        for harmonics, sidebands in rungs(problem)[: _ROUGH_RUNGS if is_rough else _FINE_RUNGS]:
            options: dict[str, object] = {
                "harmonics": given.harmonics or harmonics,
                "sidebands": given.sidebands or sidebands,
            }
            case = Case.of(design, options)
            finer = case.solve(point, self.threads, SEARCH_STEPS)
            gain = case.scatter(finer, probes, self.threads, both_ends=False).gain_db(*case.ports)
            # One probe may sit on a narrow resonance, which any change moves.
            if last is not None and np.sort(abs(np.nan_to_num(gain - last)))[-2:][0] < tolerance:
                assert point is not None
                return point
            point, last, self.options = finer, gain, options
        if is_rough or point is None:
            raise ConvergenceError("The gain does not settle as more harmonics are kept.", 1.0)
        return point

    def case(self, design: Design, corner: Corner) -> Case:
        moved = corner.design(design)
        return Case.of(moved, self.options, corner.circuit(moved))

    def read(self, design: Design, near: Reading) -> Reading:
        """Read a design over the whole band, starting from the pump of one nearby."""
        return self._read(design, near.points, [None] * len(self.corners))

    def probe(self, design: Design, near: Reading) -> Reading:
        """Read a design only where one that differs very little has its extremes.

        To first order an extreme's value does not depend on its place, so this gives its slope.
        """
        return self._read(design, near.points, near.crests)

    def _read(
        self, design: Design, starts: list[OperatingPoint], known: Sequence[Crests | None]
    ) -> Reading:
        soft: dict[str, list[Floats]] = {}
        hard, points, crests, gains = [], [], [], []
        for corner, start, places in zip(self.corners, starts, known, strict=True):
            case = self.case(design, corner)
            point = case.solve(start, self.threads, SEARCH_STEPS)
            lowest, found = self._extremes(case, point, places)
            for name, margins in self._soft(lowest, steady_of(point)).items():
                soft.setdefault(name, []).append(margins - self.reserves.get(name, 0.0))
            hard += self._hard(steady_of(point))
            points.append(point)
            crests.append(found)
            gains.append((float(lowest["gain"].min()), float(-lowest["-gain"].min())))
        parts = _component_margins(steady_of(points[0]), workings_of(design).spec.fabrication)
        hard += [margin + _ROUGH_LEEWAY * self.is_rough for margin in parts]
        joined = {name: np.concatenate(rows) for name, rows in soft.items()}
        least, most = gains[0]
        return Reading(joined, np.array(hard), points, crests, least, most - least)

    def _extremes(
        self, case: Case, point: OperatingPoint, places: Crests | None
    ) -> tuple[dict[str, Floats], Crests]:
        """Return each curve's lowest value in each part of the band, and where those lie."""
        target = self.target
        signal = self.signal if places is None else np.unique(np.concatenate([*places.values()]))
        result = case.scatter(point, signal, self.threads, both_ends=target.reflection is not None)
        require_sound(point, result)
        found = case.curves(result, target, self.threads)
        curves = {"gain": found.gain, "-gain": -found.gain}
        if target.quantum_efficiency is not None:
            curves["efficiency"] = found.efficiency
        if target.snr_improvement is not None:
            curves["improvement"] = found.improvement
        # A reflection's deep nulls would upset a spline in decibels, so its power is taken.
        curves |= {f"-end {k}": -(10 ** (end / 10)) for k, end in enumerate(found.reflections)}
        lowest, crests = {}, {}
        for name, curve in curves.items():
            # A signal that falls exactly on a multiple of the pump has no gain of its own.
            if not (is_known := np.isfinite(curve)).any():
                raise ConvergenceError("Nothing reaches the output.", 1.0)
            if places is None:
                filled = np.interp(signal, signal[is_known], curve[is_known])
                parts = self.parts if name.endswith("gain") else _OTHER_PARTS
                lowest[name], crests[name] = self._lowest(filled, parts)
            else:
                lowest[name] = np.interp(places[name], signal[is_known], curve[is_known])
        return lowest, places or crests

    def _lowest(self, curve: Floats, parts: int) -> tuple[Floats, Floats]:
        from scipy.interpolate import CubicSpline

        signal = self.signal
        if self.is_splined:
            signal = np.linspace(signal[0], signal[-1], _SPLINED * len(signal))
            curve = CubicSpline(self.signal, curve)(signal)
        spans = np.array_split(np.arange(len(signal)), min(parts, len(signal)))
        lowest = np.array([span[curve[span].argmin()] for span in spans])
        places = lowest.copy()
        if self.is_splined:
            # On a ripple's flank, as at the band's edge, a slope is mostly that of its phase.
            troughs = 1 + np.flatnonzero((curve[1:-1] < curve[:-2]) & (curve[1:-1] <= curve[2:]))
            for k, span in enumerate(spans if self.is_rippled and len(troughs) else []):
                nearest = troughs[abs(troughs - lowest[k]).argmin()]
                places[k] = nearest if abs(nearest - lowest[k]) < len(span) else lowest[k]
        return curve[lowest], signal[places]

    def _soft(self, lowest: Mapping[str, Floats], steady: SteadyState) -> dict[str, Floats]:
        target, lows, highs = self.target, lowest["gain"], -lowest["-gain"]
        found = {"gain": lows - target.gain}
        if target.ripple is not None:
            found["ripple"] = (target.ripple - np.subtract.outer(highs, lows)).ravel()
        if target.quantum_efficiency is not None:
            spare = lowest["efficiency"] - target.quantum_efficiency
            found["quantum efficiency"] = targets.PER_EFFICIENCY * spare
        if target.reflection is not None:
            powers = -np.concatenate([lowest["-end 0"], lowest["-end 1"]])
            spare = target.reflection - 10 * np.log10(np.maximum(powers, 1e-30))
            found["reflection"] = targets.PER_REFLECTION * spare
        if target.snr_improvement is not None:
            found["SNR improvement"] = lowest["improvement"] - target.snr_improvement
        if target.saturation_power is not None:
            gain = (lows[len(lows) // 2] + highs[len(lows) // 2]) / 2
            saturation = pump_power_dbm(steady.problem) - gain - COMPRESSION_DB
            found[SATURATION] = np.array([saturation - target.saturation_power])
        return found

    def _hard(self, steady: SteadyState) -> list[float]:
        target, found = self.target, []
        if target.pump_power is not None:
            found.append(target.pump_power - pump_power_dbm(steady.problem))
        if target.peak_current is not None:
            found.append(targets.PER_SHARE * (target.peak_current - peak_share(steady)))
        if target.pump_distance is not None:
            for pump in steady.problem.pumps:
                spare = targets.pump_distance(target, pump.frequency) - target.pump_distance
                found.append(_PER_PUMP_SHARE * spare / pump.frequency)
        return found


def _at_rest(design: Design, threads: int) -> OperatingPoint:
    """Solve with pumps of no strength, which shows their number and the laws' symmetry."""
    case = Case.of(design, {"harmonics": 1})
    pumps, biases = split_drives(case.drives)
    silent = [replace(pump, current=0.0, power_dbm=None) for pump in pumps]
    return replace(case, drives=[*silent, *biases]).solve(None, threads)
