"""Solves the pump and a strong signal at each power, at a truncation that has settled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pytwpa.analysis import long_compression
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import ConvergenceError, InputError
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Bias, Pump, incident_current
from pytwpa.solver import backend
from pytwpa.solver.api import find_point
from pytwpa.solver.model.network import network_of
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.progress import watching
from pytwpa.solver.pump.state import SteadyState

Harmonics = tuple[int, ...]  # the highest order kept of each tone: the pumps, then the signal
_WEAKER_DB = 60.0  # the small-signal gain is taken this far under the lowest power
# And at this share of any critical voltage, which even 40 dB of gain leaves unsaturated to 5e-5.
_UNSATURATED = 1e-4
_FIRST_ORDER = 3  # with several pumps, the products are chosen from this order up
_SOLVED_PER_DB = 5  # the gain is the signal's own wave, so an error in the waves is not magnified
# (each pump's harmonics, the signal's), for odd laws and for the rest.
_RUNGS = {
    True: [(5, 2), (7, 3), (9, 4), (11, 5), (15, 6)],
    False: [(3, 2), (4, 3), (6, 4), (8, 5), (11, 6)],
}


class Reading(NamedTuple):
    """What is read off the state at one power."""

    response: complex  # the signal's gain, as a ratio of power waves
    pump_remaining: float  # the share of the first pump's power that leaves by any port
    notes: tuple[str, ...]
    orders: Harmonics  # the highest that were kept
    point: OperatingPoint | None  # kept only if a later solution starts from it
    lacking_db: float = 0.0  # the gain less that of `point`, which may have fewer products

    @property
    def gain_db(self) -> float:
        return decibels(abs(self.response) ** 2)


@dataclass(frozen=True)
class Bench:
    circuit: Circuit
    pumps: tuple[Pump, ...]
    biases: tuple[Bias, ...]
    signal: Pump
    out_port: int
    max_order: int | None
    dc: bool | None
    threads: int | None
    tolerance: float

    @property
    def tones(self) -> int:
        return len({pump.frequency for pump in self.pumps})

    def solve(
        self,
        dbm: float,
        orders: Harmonics | None,
        start: OperatingPoint | None,
        spacing: float | None = None,
    ) -> OperatingPoint:
        """Solve at this power of the signal. With no `orders`, keep the modes of `start`."""
        if orders is None:
            assert start is not None
            steady, threads = steady_of(start), backend.thread_count(self.threads)
            if spacing is None:
                return OperatingPoint(long_compression.at_power(steady, dbm, threads), False)
            if len(steady.problem.frequencies) == self.tones + 1:
                steady = long_compression.beside_another(steady, spacing)
            return OperatingPoint(long_compression.with_two_signals(steady, dbm, threads), False)
        signals = [replace(self.signal, power_dbm=dbm)]
        if spacing is not None:
            signals.append(replace(signals[0], frequency=self.signal.frequency + spacing))
        return find_point(
            self.circuit,
            [*self.pumps, *signals, *self.biases],
            orders,
            self.max_order,
            self.dc,
            start,
            self.threads,
            tolerance=_SOLVED_PER_DB * self.tolerance,
        )

    def rungs(self) -> list[Harmonics]:
        """Return the truncations to try, from the cheapest up."""
        unpumped = find_point(self.circuit, self.biases, None, None, None, None, 1)
        rungs = _RUNGS[steady_of(unpumped).problem.odd]
        return [(pump,) * self.tones + (signal,) for pump, signal in rungs]

    def weak_dbm(self, lowest: float) -> float:
        """Return the power that stands for a small signal, given the curve's lowest."""
        if (two_level := network_of(self.circuit).two_level) is None:
            return lowest - _WEAKER_DB
        voltage = _UNSATURATED * two_level.critical_voltage.min()
        watts = voltage**2 / (2 * max(self.circuit.ports.values()))
        return min(lowest - _WEAKER_DB, decibels(watts / 1e-3))

    def response(self, point: OperatingPoint) -> complex:
        """Return the signal's complex gain, as a ratio of power waves."""
        ports, signal = self.circuit.ports, steady_of(point).problem.pumps[-1]
        wave = point.output_wave(self.out_port, (0,) * self.tones + (1,))
        return complex(
            wave
            / incident_current(signal, ports[signal.port])
            * (ports[self.out_port] / ports[signal.port]) ** 0.5
        )

    def gain_db(self, point: OperatingPoint) -> float:
        return decibels(abs(self.response(point)) ** 2)

    def read(self, point: OperatingPoint) -> Reading:
        steady = steady_of(point)
        remaining = sum(point.transmission(port) for port in sorted(self.circuit.ports))
        orders = tuple(abs(steady.modes.labels).max(axis=0).tolist())
        return Reading(self.response(point), remaining, steady.notes, orders, point)


def decibels(ratio: float) -> float:
    return float(10 * np.log10(max(ratio, 1e-300)))


def _curve(
    bench: Bench, powers: Floats, orders: Harmonics, report: Callable[[str, float], object]
) -> tuple[list[OperatingPoint], str]:
    """Return the points for a weak signal and each power, and why they end early, if so."""
    points = [bench.solve(bench.weak_dbm(powers[0]), orders, None)]
    for done, power in enumerate(powers):
        report(f"Compressing, with harmonics {orders}", done / len(powers))
        try:
            points.append(bench.solve(power, orders, points[-1]))
        except ConvergenceError as error:
            if not done:
                raise
            return points, f"The curve ends before {power:g} dBm. {error}"
    return points, ""


def settled_curve(
    bench: Bench,
    powers: Floats,
    given: Harmonics | None,
    report: Callable[[str, float], object],
    notes: list[str],
) -> tuple[Harmonics, float, list[Reading]]:
    """Run the curve at the first truncation that the next one confirms at both its ends."""
    error = np.nan
    if given is None:
        rungs = bench.rungs()
    else:
        rungs = [tuple(given) if isinstance(given, tuple | list) else (given,) * (bench.tones + 1)]
    orders = rungs[0]
    curve, ended = _curve(bench, powers, orders, report)
    levels, ends = (bench.weak_dbm(powers[0]), powers[len(curve) - 2]), [curve[0], curve[-1]]
    for finer in rungs[1:]:
        report(f"Trying harmonics {finer}", 0.0)
        try:
            raised = [
                bench.solve(level, finer, point) for level, point in zip(levels, ends, strict=True)
            ]
        except (ConvergenceError, InputError):  # InputError: past the limit on modes or memory
            error = np.inf
            break
        error = max(
            abs(bench.gain_db(a) - bench.gain_db(b)) for a, b in zip(ends, raised, strict=True)
        )
        if error <= bench.tolerance:
            break
        orders, ends = finer, raised
    notes += _doubts(error, bench.tolerance, f"harmonics {orders}")
    if orders != rungs[0]:
        curve, ended = _curve(bench, powers, orders, report)
    notes += [ended] if ended else []
    return orders, float(error), [bench.read(point) for point in curve]


def selected_curve(
    bench: Bench, powers: Floats, report: Callable[[str, float], object], notes: list[str]
) -> tuple[float, list[Reading]]:
    """Run a long line's curve, and confirm each point with more products than it starts with."""
    levels, threads = [bench.weak_dbm(powers[0]), *powers], backend.thread_count(bench.threads)
    # The time that a point takes grows about as the signal's amplitude does.
    done = np.cumsum([0, *10 ** ((powers - powers[-1]) / 20)])
    curve: list[Reading] = []
    errors, counts = [], []

    def within(stage: str, share: float, text: str, _: float) -> None:
        report(f"{stage}: {text.lower()}", share)

    def gain_db(steady: SteadyState) -> float:
        return bench.gain_db(OperatingPoint(steady, False))

    first = replace(bench, max_order=_FIRST_ORDER) if bench.tones > 1 else bench
    steady = steady_of(first.solve(levels[0], (*bench.rungs()[1][:-1], 1), None))
    steady = replace(steady, problem=replace(steady.problem, max_order=None))
    for index, level in enumerate(levels):
        stage = f"Compressing, at {level:g} dBm" if index else "Compressing, with a weak signal"
        share = float(done[max(index - 1, 0)] / done[-1])
        report(stage, share)
        with watching(partial(within, stage, share)):
            try:
                steady = long_compression.at_power(steady, level, threads) if index else steady
            except ConvergenceError as failure:
                if index < 2:
                    raise
                notes.append(f"The curve ends before {level:g} dBm. {failure}")
                break
            finest, error = long_compression.confirmed(steady, gain_db, bench.tolerance, threads)
        steady = finest.coarser or finest
        reading = bench.read(OperatingPoint(finest, False))
        # Later solutions start from the cheaper of the two states that agree.
        point = OperatingPoint(steady, False) if _is_start(reading, curve) else None
        curve.append(reading._replace(point=point, lacking_db=reading.gain_db - gain_db(steady)))
        errors.append(error)
        counts.append(len(finest.modes.labels))
        del finest, reading
    worst = int(np.argmax(errors))
    kept = f"{counts[worst]} mixing products, at {levels[worst]:g} dBm"
    notes += _doubts(errors[worst], bench.tolerance, kept)
    return errors[worst], curve


def _is_start(reading: Reading, before: list[Reading]) -> bool:
    """Two states are kept: the weak signal's, for IP3, and the first past the 1 dB point."""
    if not before:
        return True
    *earlier, own = (before[0].gain_db - each.gain_db for each in (*before, reading))
    return own >= 1 > max(earlier)


def _doubts(error: float, tolerance: float, kept: str) -> list[str]:
    if np.isinf(error):
        return [
            f"The compressed gain could not be checked past {kept}, since the next truncation "
            "does not converge or is too large. Lower the highest power."
        ]
    if error > tolerance:
        return [
            f"The compressed gain has not settled at {kept}: it is uncertain by {error:.2f} dB. "
            "Lower the highest power."
        ]
    return []
