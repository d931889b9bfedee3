"""Gain compression and intermodulation, with the signal as a strong tone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.errors import ConvergenceError, InputError, warn
from pytwpa.base.stored import StabilityAttributes, Stored, Variable, stable_of, stamp
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Bias, Drives, Pump, incident_current, split_drives
from pytwpa.solver import backend
from pytwpa.solver.api import find_point
from pytwpa.solver.model.network import network_of
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.settling import SETTLED_DB
from pytwpa.solver.stability.verdict import SLOWEST, judge, with_verdict

Harmonics = tuple[int, ...]  # the highest order kept of each tone: the pumps, then the signal
_WEAKER_DB = 60.0  # the small-signal gain is taken this far under the lowest power
# And at this share of any critical voltage, which even 40 dB of gain leaves unsaturated to 5e-5.
_UNSATURATED = 1e-4
_P1DB_TOLERANCE = 2e-3  # dB of gain, which is about 0.01 dB of power
_IP3_BACKOFF_DB = 25.0  # under the 1 dB point, where the product still rises as the cube
_NARROWEST_BRACKET = 1e-3  # dB of power. A gain that still misses within this has jumped
_P1DB_STEPS = 40  # halving a bracket of 100 dB down to the narrowest takes 17
# (each pump's harmonics, the signal's), for odd laws and for the rest.
_RUNGS = {
    True: [(5, 2), (7, 3), (9, 4), (11, 5), (15, 6)],
    False: [(3, 2), (4, 3), (6, 4), (8, 5), (11, 6)],
}


class CompressionAttributes(StabilityAttributes):
    """What a compression curve stores beside its arrays."""

    harmonics: Ints
    truncation_error_db: float
    notes: str  # one warning a line


class Compression(Stored):
    """What `compress` returns. Powers are in dBm, and NaN stands for a figure not reached."""

    @property
    def power_dbm(self) -> Floats:
        """The signal's input powers."""
        return self._values("power")

    @property
    def gain_db(self) -> Floats:
        """The gain at each power."""
        return self._values("gain_db")

    @property
    def phase(self) -> Floats:
        """The phase at each power less that of a weak signal, in radians."""
        return self._values("phase")

    @property
    def input_p1db_dbm(self) -> float:
        """The input power at which the gain has fallen by 1 dB."""
        return float(self._values("input_p1db"))

    @property
    def input_ip3_dbm(self) -> float:
        """The third-order intercept, as the input power of each of two tones."""
        return float(self._values("input_ip3"))

    @property
    def stable(self) -> bool | None:
        """False if it oscillates with the pump alone. None if unchecked, or not decided."""
        return stable_of(self)

    def __repr__(self) -> str:
        stability = {True: "stable", False: "OSCILLATES", None: "unchecked"}[self.stable]
        gain = float(self._values("small_signal_gain_db"))
        return (
            f"<Compression: gain {gain:.2f} dB, input P1dB {self.input_p1db_dbm:.1f} dBm, input "
            f"IP3 {self.input_ip3_dbm:.1f} dBm, stability {stability}>"
        )


@dataclass(frozen=True)
class _Bench:
    circuit: Circuit
    pumps: tuple[Pump, ...]
    biases: tuple[Bias, ...]
    signal: Pump
    out_port: int
    max_order: int | None
    dc: bool | None
    threads: int | None

    @property
    def tones(self) -> int:
        return len({pump.frequency for pump in self.pumps})

    def solve(
        self,
        dbm: float,
        orders: Harmonics,
        start: OperatingPoint | None,
        spacing: float | None = None,
    ) -> OperatingPoint:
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
        )

    def weak_dbm(self, lowest: float) -> float:
        """Return the power that stands for a small signal, given the curve's lowest."""
        if (two_level := network_of(self.circuit).two_level) is None:
            return lowest - _WEAKER_DB
        voltage = _UNSATURATED * two_level.critical_voltage.min()
        watts = voltage**2 / (2 * max(self.circuit.ports.values()))
        return min(lowest - _WEAKER_DB, _decibels(watts / 1e-3))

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
        return _decibels(abs(self.response(point)) ** 2)


def _decibels(ratio: float) -> float:
    return float(10 * np.log10(max(ratio, 1e-300)))


def compress(
    circuit: Circuit,
    drives: Drives,
    frequency: float,
    power_dbm: Any,
    *,
    in_port: int = 1,
    out_port: int | None = None,
    spacing: float | None = None,
    harmonics: tuple[int, ...] | None = None,
    max_order: int | None = None,
    dc: bool | None = None,
    stability: bool = False,
    threads: int | None = None,
    progress: Callable[[str, float], object] | None = None,
) -> Compression:
    """Find gain and phase against the signal's power, with pump depletion.

    The solution at each power starts from that at the last.

    frequency: the signal's frequency, in Hz.
    power_dbm: the signal's powers at the input.
    in_port, out_port: where the signal enters, and where its gain is read.
    spacing: also find IP3, with a second tone this far above the first.
    harmonics: one entry for each pump, and the last for the signal. Left out, they are raised
        until the gain at the highest power settles to 0.05 dB.
    stability: also look for modes that grow without a signal, and set `Compression.stable`.
    max_order, dc, threads, progress: as in `solve_pump`.
    """
    pumps, biases = split_drives(drives)
    powers = np.unique([checks.real(power, "power_dbm") for power in np.ravel(power_dbm).tolist()])
    if not len(powers) or any(pump.frequency == frequency for pump in pumps):
        raise InputError(
            "compress needs at least one power, and a signal frequency that is not a pump's."
        )
    ports = sorted(circuit.ports)
    signal = Pump(frequency=frequency, power_dbm=powers[-1], port=in_port)
    bench = _Bench(
        circuit,
        pumps,
        biases,
        signal,
        out_port or ports[min(1, len(ports) - 1)],
        max_order,
        dc,
        threads,
    )
    report = progress or (lambda _text, _share: None)
    notes: list[str] = []
    orders, error, curve = _settled_curve(bench, powers, harmonics, report, notes)
    weak, points = curve[0], curve[1:]
    padding = [np.nan] * (len(powers) - len(points))
    relative = np.array([bench.response(point) for point in curve]) / bench.response(weak)
    small, drop = bench.gain_db(weak), -20 * np.log10(abs(relative))
    p1db = _one_decibel(
        bench, orders, np.array([bench.weak_dbm(powers[0]), *powers]), curve, drop, notes
    )
    variables = {
        "power": Variable(("power",), powers, "dBm"),
        "gain_db": Variable(("power",), np.array([*(small - drop[1:]), *padding]), "dB"),
        "phase": Variable(
            ("power",), np.array([*np.unwrap(np.angle(relative))[1:], *padding]), "rad"
        ),
        "frequency": Variable((), np.array(float(frequency)), "Hz"),
        "small_signal_gain_db": Variable((), np.array(small), "dB"),
        "input_p1db": Variable((), np.array(p1db), "dBm"),
        "output_p1db": Variable((), np.array(p1db + small - 1), "dBm"),
        "input_ip3": Variable((), np.array(np.nan), "dBm"),
    }
    if pumps:
        leaving = [_decibels(sum(point.transmission(port) for port in ports)) for point in points]
        variables["pump_remaining_db"] = Variable(("power",), np.array([*leaving, *padding]), "dB")
    if spacing is not None:
        top = (powers[len(points) - 1] if np.isnan(p1db) else p1db) - _IP3_BACKOFF_DB
        try:
            variables |= _intermodulation(
                bench, orders, checks.positive(spacing, "spacing"), top, report, notes
            )
        except ConvergenceError as failure:
            notes.append(f"There is no IP3, since two signals could not be solved. {failure}")
    notes += dict.fromkeys(steady_of(points[-1]).notes)
    attributes = CompressionAttributes(
        harmonics=np.array(orders), truncation_error_db=error, notes="\n".join(notes), stable=-1
    )
    result = Compression(variables, {**stamp("compression"), **attributes})
    if stability:
        report("Checking stability", 0.0)
        alone = steady_of(find_point(circuit, [*pumps, *biases], None, None, dc, None, threads))
        result = with_verdict(result, judge(alone, SLOWEST, backend.thread_count(threads), most=1))
    for note in result.notes:
        warn(note)
    return result


def _curve(
    bench: _Bench, powers: Floats, orders: Harmonics, report: Callable[[str, float], object]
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


def _settled_curve(
    bench: _Bench,
    powers: Floats,
    given: Harmonics | None,
    report: Callable[[str, float], object],
    notes: list[str],
) -> tuple[Harmonics, float, list[OperatingPoint]]:
    """Run the curve at the first truncation that the next one confirms at both its ends."""
    error = np.nan
    if given is None:
        unpumped = find_point(bench.circuit, bench.biases, None, None, None, None, 1)
        odd = steady_of(unpumped).problem.odd
        rungs = [(pump,) * bench.tones + (signal,) for pump, signal in _RUNGS[odd]]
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
        if error <= SETTLED_DB:
            break
        orders, ends = finer, raised
    if np.isinf(error):
        notes.append(
            f"The compressed gain could not be checked past harmonics {orders}, since the next "
            "truncation does not converge or is too large. Lower the highest power."
        )
    elif error > SETTLED_DB:
        notes.append(
            f"The compressed gain has not settled at harmonics {orders}: it is uncertain by "
            f"{error:.2f} dB. Lower the highest power."
        )
    if orders != rungs[0]:
        curve, ended = _curve(bench, powers, orders, report)
    notes += [ended] if ended else []
    return orders, float(error), curve


def _one_decibel(
    bench: _Bench,
    orders: Harmonics,
    powers: Floats,
    curve: list[OperatingPoint],
    drop: Floats,
    notes: list[str],
) -> float:
    """Close in by false position, on axes where compression is nearly a straight line.

    Where it is not, one end of the bracket would stall, so the bracket is halved in decibels.
    """
    if not (drop >= 1).any():
        notes.append(
            f"The gain falls by only {max(0.0, drop.max()):.2f} dB. Raise the highest power to "
            "find the 1 dB point."
        )
        return np.nan
    above = int(np.argmax(drop >= 1))
    ends = [(10 ** (powers[k] / 10), 10 ** (drop[k] / 10)) for k in (above - 1, above)]
    points, small = curve[above - 1 : above + 1], bench.gain_db(curve[0])
    miss, stalled = np.inf, False
    for _ in range(_P1DB_STEPS):
        (low, under), (high, over) = ends
        power = low + (high - low) * (10**0.1 - under) / (over - under)
        if _decibels(high / low) < _NARROWEST_BRACKET:
            break
        trial = (low * high) ** 0.5 if stalled else power
        try:
            nearest = points[bool(high / trial < trial / low)]
            solved = bench.solve(_decibels(trial), orders, nearest)
        except ConvergenceError:
            notes.append(
                f"The 1 dB point is interpolated between {_decibels(low):.1f} and "
                f"{_decibels(high):.1f} dBm, since no steady state was found at it. Add powers "
                "there."
            )
            return _decibels(power)
        found = float(small - bench.gain_db(solved))
        if abs(found - 1) < _P1DB_TOLERANCE:
            return _decibels(trial)
        miss, stalled = abs(found - 1), not stalled and abs(found - 1) > miss / 2
        ends[found > 1], points[found > 1] = (trial, 10 ** (found / 10)), solved
    notes.append(
        f"The 1 dB point did not converge: the gain's fall jumps from {_decibels(under):.2f} to "
        f"{_decibels(over):.2f} dB between {_decibels(low):.3f} and {_decibels(high):.3f} dBm. "
        "The amplifier may be bistable there. Add powers around it."
    )
    return _decibels(power)


def _intermodulation(
    bench: _Bench,
    orders: Harmonics,
    spacing: float,
    top: float,
    report: Callable[[str, float], object],
    notes: list[str],
) -> dict[str, Variable]:
    """Run the two-tone test (Pozar, Microwave Engineering, 4th ed., section 10.3).

    Equal tones at f1 and f2 give a product at 2·f1 − f2. Far under compression it needs only order
    2 of f1 and order 1 of f2.
    """
    powers, rows, point = np.array([top - 10, top]), [], None
    bench = replace(bench, max_order=None)
    for done, power in enumerate(powers):
        report("Intermodulation", done / len(powers))
        point = bench.solve(power, (*orders[:-1], 2, 1), point, spacing)
        rows.append(
            [
                _decibels(point.output_power(bench.out_port, (0,) * bench.tones + mode) / 1e-3)
                for mode in ((1, 0), (2, -1))
            ]
        )
    tone, product = np.array(rows).T
    if abs((slope := (product[1] - product[0]) / 10) - 3) > 0.1:
        notes.append(
            f"The third-order product rises by {slope:.2f} dB per dB, not 3, so IP3 is unreliable. "
            "Change the spacing or the frequency."
        )
    return {
        "tone_power": Variable(("tone_power",), powers, "dBm"),
        "tone_output": Variable(("tone_power",), tone, "dBm"),
        "third_order_output": Variable(("tone_power",), product, "dBm"),
        "spacing": Variable((), np.array(spacing), "Hz"),
        "input_ip3": Variable((), np.array(powers[0] + (tone[0] - product[0]) / 2), "dBm"),
        "output_ip3": Variable((), np.array(tone[0] + (tone[0] - product[0]) / 2), "dBm"),
    }
