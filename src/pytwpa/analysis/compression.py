"""Gain compression and intermodulation, with the signal as a strong tone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pytwpa.analysis.compression_curve import (
    Bench,
    Harmonics,
    Reading,
    decibels,
    selected_curve,
    settled_curve,
)
from pytwpa.base import checks
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.errors import ConvergenceError, InputError, warn
from pytwpa.base.stored import StabilityAttributes, Stored, Variable, stable_of, stamp
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Drives, Pump, split_drives
from pytwpa.solver import backend
from pytwpa.solver.api import find_point
from pytwpa.solver.model.network import network_of
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump import rough
from pytwpa.solver.pump.progress import watching
from pytwpa.solver.pump.settling import SETTLED_DB
from pytwpa.solver.stability.verdict import SLOWEST, judge, with_verdict

_P1DB_TOLERANCE = 2e-3  # dB of gain, which is about 0.01 dB of power
_P1DB_NEAR = 0.02  # dB. On a long line, the power is interpolated from a point that misses by less
_IP3_BACKOFF_DB = 25.0  # under the 1 dB point, where the product still rises as the cube
_NARROWEST_BRACKET = 1e-3  # dB of power. A gain that still misses within this has jumped
_P1DB_STEPS = 40  # halving a bracket of 100 dB down to the narrowest takes 17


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
    tolerance: float | None = None,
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
        until the gain settles. A long line then keeps only the mixing products that matter.
    tolerance: in dB, the change of gain that counts as settled. Left out, it is 0.05.
    stability: also look for modes that grow without a signal, and set `Compression.stable`.
    max_order, dc, threads, progress: as in `solve_pump`.
    """
    pumps, biases = split_drives(drives)
    powers = np.unique([checks.real(power, "power_dbm") for power in np.ravel(power_dbm).tolist()])
    if not len(powers) or any(pump.frequency == frequency for pump in pumps):
        raise InputError(
            "compress needs at least one power, and a signal frequency that is not a pump's."
        )
    spacing = None if spacing is None else checks.positive(spacing, "spacing")
    ports = sorted(circuit.ports)
    signal = Pump(frequency=frequency, power_dbm=powers[-1], port=in_port)
    bench = Bench(
        circuit,
        pumps,
        biases,
        signal,
        out_port or ports[min(1, len(ports) - 1)],
        max_order,
        dc,
        threads,
        SETTLED_DB if tolerance is None else checks.positive(tolerance, "tolerance"),
    )
    report = progress or (lambda _text, _share: None)
    notes: list[str] = []
    orders: Harmonics | None = None
    if harmonics is None and max_order is None and rough.suits(network_of(circuit)):
        error, curve = selected_curve(bench, powers, report, notes)
    else:
        orders, error, curve = settled_curve(bench, powers, harmonics, report, notes)
    highest = orders or curve[-1].orders
    weak, points = curve[0], curve[1:]
    padding = [np.nan] * (len(powers) - len(points))
    relative = np.array([reading.response for reading in curve]) / weak.response
    small, drop = weak.gain_db, np.array([weak.gain_db - reading.gain_db for reading in curve])
    levels = np.array([bench.weak_dbm(powers[0]), *powers])
    with watching(lambda _text, share: report("Finding the 1 dB point", share)):
        p1db = _one_decibel(bench, orders, levels, curve, drop, notes)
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
        leaving = [decibels(reading.pump_remaining) for reading in points]
        variables["pump_remaining_db"] = Variable(("power",), np.array([*leaving, *padding]), "dB")
    if spacing is not None:
        top = (powers[len(points) - 1] if np.isnan(p1db) else p1db) - _IP3_BACKOFF_DB
        try:
            variables |= _intermodulation(bench, orders, weak.point, spacing, top, report, notes)
        except (ConvergenceError, InputError) as failure:  # InputError: too many modes
            notes.append(f"There is no IP3, since two signals could not be solved. {failure}")
    notes += dict.fromkeys(points[-1].notes)
    attributes = CompressionAttributes(
        harmonics=np.array(highest), truncation_error_db=error, notes="\n".join(notes), stable=-1
    )
    result = Compression(variables, {**stamp("compression"), **attributes})
    if stability:
        report("Checking stability", 0.0)
        alone = steady_of(find_point(circuit, [*pumps, *biases], None, None, dc, None, threads))
        result = with_verdict(result, judge(alone, SLOWEST, backend.thread_count(threads), most=1))
    for note in result.notes:
        warn(note)
    return result


def _one_decibel(
    bench: Bench,
    orders: Harmonics | None,
    powers: Floats,
    curve: list[Reading],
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
    points, small = [curve[above - 1].point, curve[above].point], curve[0].gain_db
    miss, stalled = np.inf, False
    for step in range(_P1DB_STEPS):
        (low, under), (high, over) = ends
        power = low + (high - low) * (10**0.1 - under) / (over - under)
        if decibels(high / low) < _NARROWEST_BRACKET:
            break
        if step == 0 and orders is None:  # here each solution takes seconds
            power = _interpolated(powers, drop, above) or power
        trial = (low * high) ** 0.5 if stalled else power
        try:
            # A selection of products holds for the powers under its own, and not for those above.
            nearest = points[orders is None or bool(high / trial < trial / low)]
            solved = bench.solve(decibels(trial), orders, nearest)
        except ConvergenceError:
            notes.append(
                f"The 1 dB point is interpolated between {decibels(low):.1f} and "
                f"{decibels(high):.1f} dBm, since no steady state was found at it. Add powers "
                "there."
            )
            return decibels(power)
        # What the omitted products add rises with the power, about as its square.
        lacking = curve[above].lacking_db * (trial / 10 ** (powers[above] / 10)) ** 2
        found = float(small - bench.gain_db(solved) - lacking)
        if abs(found - 1) < _P1DB_TOLERANCE:
            return decibels(trial)
        if orders is None and abs(found - 1) < _P1DB_NEAR:
            (far, fall), ratio = ends[found < 1], 10 ** (found / 10)
            return decibels(trial + (far - trial) * (10**0.1 - ratio) / (fall - ratio))
        miss, stalled = abs(found - 1), not stalled and abs(found - 1) > miss / 2
        ends[found > 1], points[found > 1] = (trial, 10 ** (found / 10)), solved
    notes.append(
        f"The 1 dB point did not converge: the gain's fall jumps from {decibels(under):.2f} to "
        f"{decibels(over):.2f} dB between {decibels(low):.3f} and {decibels(high):.3f} dBm. "
        "The amplifier may be bistable there. Add powers around it."
    )
    return decibels(power)


def _interpolated(powers: Floats, drop: Floats, above: int) -> float | None:
    """Guess the 1 dB point, in mW, from up to four points around it, on logarithmic axes.

    Return None unless the gain falls steadily there.
    """
    near = slice(max(above - 2, 1), above + 2)  # the weak signal's has no logarithm
    if above < 2 or (np.diff(drop[near], prepend=0) <= 0).any():
        return None
    falls = np.log(drop[near])
    dbm = np.linalg.solve(np.vander(falls), powers[near])[-1]
    return float(10 ** (dbm / 10)) if powers[above - 1] < dbm < powers[above] else None


def _intermodulation(
    bench: Bench,
    orders: Harmonics | None,
    weak: OperatingPoint | None,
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
        if orders is None:
            point = bench.solve(power, None, point or weak, spacing)
        else:
            point = bench.solve(power, (*orders[:-1], 2, 1), point, spacing)
        rows.append(
            [
                decibels(point.output_power(bench.out_port, (0,) * bench.tones + mode) / 1e-3)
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
