"""What `readout` returns, and how it is read from the runs."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pytwpa.analysis.readout.bench import Bench
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.stored import Stored, Variable, stamp
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.transient.result import Transient


class Intermodulation(NamedTuple):
    """A mixing product near a tone. Its power is in dBm, and in dB relative to that tone."""

    name: str
    order: int  # with the pump's part
    tone: int  # the index of the tone that it is near
    frequency: float
    power_dbm: float
    relative_db: float
    blended: bool  # the window cannot part it from another product, and the power is their sum's


class Readout(Stored):
    """What `readout` returns. Arrays are in the order of the tones, and phases are in radians."""

    @property
    def frequency(self) -> Floats:
        """The tones' frequencies."""
        return self._values("frequency")

    @property
    def gain_db(self) -> Floats:
        """Each tone's gain, with all of them on."""
        return self._values("gain_db")

    @property
    def weak_gain_db(self) -> Floats:
        """Each tone's gain if all of them are weak."""
        return self._values("weak_gain_db")

    @property
    def phase(self) -> Floats:
        """Each tone's phase with all of them on, less that if all are weak."""
        return self._values("phase")

    @property
    def gain_change_db(self) -> Floats:
        """[i, j] is the change in tone i's gain as tone j is switched on. The diagonal is NaN."""
        return self._values("gain_change_db")

    @property
    def phase_change(self) -> Floats:
        """[i, j] is the change in tone i's phase as tone j is switched on. The diagonal is NaN."""
        return self._values("phase_change")

    @property
    def products(self) -> tuple[Intermodulation, ...]:
        """The products near each tone. One on a pump, or on a tone that makes it, has NaN."""
        columns = (self._values(f"product_{name}").tolist() for name in Intermodulation._fields)
        rows = zip(*columns, strict=True)
        return tuple(Intermodulation._make([*row[:-1], bool(row[-1])]) for row in rows)

    def __repr__(self) -> str:
        return (
            f"<Readout: {len(self.frequency)} tone(s), gain {self.gain_db.min():.2f} to "
            f"{self.gain_db.max():.2f} dB, {len(self.products)} product(s) near them>"
        )


def _decibels(ratio: Complexes) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(abs(ratio), 1e-150)))


def _measured_products(
    bench: Bench, tone: int, together: Transient, without: dict[int, Transient]
) -> list[Intermodulation]:
    """A product that the window cannot part from any tone is measured with that tone off."""
    centre, resolution = bench.tones[tone].frequency, bench.resolution
    problem = steady_of(bench.point).problem
    impedance = problem.circuit.ports[bench.out_port]
    tones = np.array([each.frequency for each in bench.tones])

    @cache
    def fit(off: int | None) -> tuple[Floats, Floats]:
        lines, run = bench.lines_near(tone, off), together if off is None else without[off]
        return np.array(lines), _decibels(bench.fit(run, tone, lines, bench.window))

    nearby = [
        line
        for line in bench.products
        if abs(line.frequency - centre) < 2 * bench.near + resolution
    ]
    found = []
    for line in nearby:
        if abs(line.frequency - centre) > bench.near * (1 + 1e-9):
            continue
        distances = abs(tones - line.frequency)
        off = int(distances.argmin()) if distances.min() < resolution else None
        is_on_pump = (abs(problem.frequencies - line.frequency) < resolution).any()
        present = [each for each in nearby if off is None or not each.tones[off]]
        level, is_blended = np.nan, False
        if (off is None or off in without) and line in present and not is_on_pump:
            lines_fitted, levels = fit(off)
            level = levels[abs(lines_fitted - line.frequency).argmin()]
            is_blended = (
                sum(abs(each.frequency - line.frequency) < resolution for each in present) > 1
            )
        power, relative = level + 10 * np.log10(impedance / 2e-3), level - fit(None)[1][0]
        found.append(
            Intermodulation(
                line.name, line.order, tone, line.frequency, power, relative, is_blended
            )
        )
    return found


def _product_variables(products: Sequence[Intermodulation]) -> dict[str, Variable]:
    kinds = (str, int, int, float, float, float, np.int8)
    units = (None, None, None, "Hz", "dBm", "dB", None)
    return {
        f"product_{name}": Variable(("product",), np.array([p[k] for p in products], kind), unit)
        for k, (name, kind, unit) in enumerate(
            zip(Intermodulation._fields, kinds, units, strict=True)
        )
    }


def result_of(
    bench: Bench, together: Transient, weak: Complexes, without: dict[int, Transient]
) -> Readout:
    tones, ports = bench.tones, steady_of(bench.point).problem.circuit.ports
    currents = np.array([tone.current for tone in tones])
    impedances = np.array([ports[tone.port] for tone in tones])
    mismatch_db = 10 * np.log10(ports[bench.out_port] / impedances)
    out = bench.amplitudes(together)
    others = np.full((len(tones), len(tones)), np.nan, dtype=complex)
    for off, run in without.items():
        others[:, off] = bench.amplitudes(run, off)
    products = [
        product
        for tone in range(len(tones))
        for product in _measured_products(bench, tone, together, without)
    ]
    by_tone, by_pair = ("frequency",), ("frequency", "switched")
    variables = {
        "frequency": Variable(by_tone, np.array([float(tone.frequency) for tone in tones]), "Hz"),
        "power": Variable(by_tone, 10 * np.log10(currents**2 * impedances / 2e-3), "dBm"),
        "gain_db": Variable(by_tone, _decibels(out / currents) + mismatch_db, "dB"),
        "weak_gain_db": Variable(by_tone, _decibels(weak) + mismatch_db, "dB"),
        "phase": Variable(by_tone, np.angle(out * weak.conj()), "rad"),
        "gain_change_db": Variable(by_pair, _decibels(out)[:, None] - _decibels(others), "dB"),
        "phase_change": Variable(by_pair, np.angle(out[:, None] * others.conj()), "rad"),
        **_product_variables(products),
    }
    attributes = {
        **stamp("readout"),
        "out_port": bench.out_port,
        "near": bench.near,
        "window": bench.length,
        "wait": bench.wait,
        "step": together.step,
        "error_db": together.error_db,
        "finished": int(len(without) == len(tones)),
        "notes": "\n".join(dict.fromkeys(bench.notes)),
    }
    return Readout(variables, attributes)
