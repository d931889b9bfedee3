"""Three chips, "measured" by the mesh solver through cables, with noise and spikes."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from mesh_solver import Ladder, junction, kinetic, snail

import pytwpa as tw

DELAY, LOSS_DB, SLOPE_DB = 12.3e-9, 7.0, 0.4  # of the cables; the slope is per gigahertz
ATTENUATION = 58.0
TANGENT = 2e-3


def cable(frequency):
    loss = LOSS_DB + SLOPE_DB * frequency / 1e9
    return 10 ** (-loss / 20) * np.exp(1j * (0.7 - 2 * np.pi * frequency * DELAY))


def noisy(s, rng, noise=0.005, spikes=0.01):
    """Add drift of `noise` nepers and radians, an analyser's floor, and spikes of a few dB."""

    def normal():
        return rng.normal(size=len(s)) + 1j * rng.normal(size=len(s))

    jumps = (rng.random(len(s)) < spikes) * (0.3 + 0.3 * normal())
    return s * np.exp(noise * normal() + jumps) + 0.1 * noise * normal()


def write_csv(path, frequency, s, *, phase=True):
    columns = [frequency, 20 * np.log10(abs(s)), np.degrees(np.angle(s))][: 2 + phase]
    header = ",".join(["frequency (Hz)", "S21 (dB)", "S21 (deg)"][: 2 + phase])
    np.savetxt(path, np.column_stack(columns), "%.12g", ",", header=header, comments="")


@dataclass(eq=False)
class Chip:
    tables: dict  # with the true values
    truth: dict
    ladder: object  # from an entry's `set` to a Ladder
    band: tuple
    entries: list  # those of [[fit.data]], less their files
    left_out: dict  # a pump setting
    modes: range = range(-8, 9)
    points: int = 121
    known: dict = field(default_factory=dict)

    @property
    def frequency(self):
        return np.linspace(*self.band, self.points)

    def s21(self, settings, is_pumped):
        name = repr((settings, is_pumped))
        if name not in self.known:
            pump = self.tables["pump"] | {k[5:]: v for k, v in settings.items() if "pump." in k}
            drive = (pump["frequency"], pump["power"] - ATTENUATION) if is_pumped else None
            self.known[name] = self.ladder(settings).s21(self.frequency, drive, modes=self.modes)
        return self.known[name]

    def measure(self, folder, rng):
        """Write the files, and return their entries. Only unpumped traces have their phase."""
        entries = []
        for k, entry in enumerate(self.entries):
            settings, is_pumped = entry.get("set", {}), entry.get("pump", True)
            s = self.s21(settings, is_pumped)
            s = s / self.s21(settings, False) if entry.get("ratio") else s * cable(self.frequency)
            write_csv(folder / f"{k}.csv", self.frequency, noisy(s, rng), phase=not is_pumped)
            entries.append(entry | {"file": str(folder / f"{k}.csv")})
        return entries

    def design(self, folder, seed):
        """Return a design to fit. Each value starts 15% off, and the attenuation 2 dB off."""
        rng = np.random.default_rng(seed)
        data, start, vary = self.measure(folder, rng), {}, {}
        for key, value in self.truth.items():
            sign = rng.choice([-1, 1])
            if key == "pump.attenuation":
                start[key], vary[key] = value + 2 * sign, [50, 65]
            else:
                start[key] = value * (1 + 0.15 * sign)
                vary[key] = [start[key] / 1.6, start[key] * 1.6]
        return tw.Design(self.tables | {"fit": {"vary": vary, "data": data}}).with_values(start)

    def prediction_error_db(self, fitted):
        """Return the worst error of the gain at the pump setting that the fit never saw."""
        predicted = fitted.with_values(self.left_out).simulate(signal=self.frequency, noise=False)
        return abs(predicted.gain_db() - 20 * np.log10(abs(self.s21(self.left_out, True)))).max()


def _tables(cells, ground, element, frequency, power):
    return {
        "line": {"cells": cells, "ground_capacitance": ground, "loss_tangent": TANGENT},
        "element": element,
        "pump": {"frequency": frequency, "power": power, "attenuation": ATTENUATION},
    }


@cache
def junction_chip(cells=120):
    element = {"kind": "junction", "critical_current": 0.8e-6, "capacitance": 45e-15}
    return Chip(
        _tables(cells, 190e-15, element, 8.013e9, -23.4),
        {
            "element.critical_current": 0.8e-6,
            "element.capacitance": 45e-15,
            "line.ground_capacitance": 190e-15,
            "pump.attenuation": ATTENUATION,
        },
        lambda _: Ladder(junction(0.8e-6), cells, 190e-15, 45e-15, TANGENT),
        (6e9, 10e9),
        [{"pump": False}, {}, {"set": {"pump.power": -25.0}, "ratio": True}],
        {"pump.power": -23.0, "pump.frequency": 8.313e9},
        range(-8, 9, 2),
    )


@cache
def snail_chip(cells=100):
    element = {"kind": "snail", "critical_current": 3e-6, "ratio": 0.1, "flux": 0.42}
    return Chip(
        _tables(cells, 150e-15, element | {"capacitance": 30e-15}, 9.013e9, -24.0),
        {
            "element.critical_current": 3e-6,
            "element.ratio": 0.1,
            "line.ground_capacitance": 150e-15,
            "pump.attenuation": ATTENUATION,
        },
        lambda at: Ladder(
            snail(3e-6, 0.1, at.get("element.flux", 0.42)), cells, 150e-15, 30e-15, TANGENT
        ),
        (2.5e9, 7.5e9),
        [{"pump": False, "set": {"element.flux": 0.0}}, {"pump": False}, {}],
        {"pump.power": -23.5, "pump.frequency": 9.313e9},
        range(-8, 8),
    )


@cache
def kinetic_chip(cells=120):
    element = {"kind": "kinetic", "inductance": 600e-12, "scaling_current": 100e-6}
    return Chip(
        _tables(cells, 200e-15, element, 8.013e9, 15.0),
        {
            "element.inductance": 600e-12,
            "element.scaling_current": 100e-6,
            "line.ground_capacitance": 200e-15,
            "pump.attenuation": ATTENUATION,
        },
        lambda at: Ladder(
            kinetic(600e-12, 100e-6), cells, 200e-15, 0, TANGENT, at.get("element.dc_current", 0)
        ),
        (6e9, 10e9),
        [{"pump": False}, {"pump": False, "set": {"element.dc_current": 20e-6}}, {}],
        {"pump.power": 16.0, "pump.frequency": 8.313e9},
        range(-8, 9, 2),
    )


CHIPS = {"junction": junction_chip, "snail": snail_chip, "kinetic": kinetic_chip}
