"""What drives a circuit: strong tones and dc currents."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass

from pytwpa.base import checks
from pytwpa.base.errors import InputError, brief


@dataclass(frozen=True, kw_only=True)
class Pump:
    """A strong tone incident on a port, I(t) = current·cos(2π·frequency·t + phase).

    Give `current`, the peak current of the incident wave, or `power_dbm`: P = I²Z/2.
    """

    frequency: float
    current: float | None = None
    power_dbm: float | None = None
    port: int = 1
    phase: float = 0.0

    def __post_init__(self) -> None:
        if checks.positive(self.frequency, "the pump's frequency") < 1e3:
            raise InputError(
                f"The pump's frequency is {self.frequency:g} Hz. For gigahertz write "
                f"{self.frequency:g}e9."
            )
        if self.current is not None and self.power_dbm is not None:
            raise InputError("The pump has both a current and a power. Give only one.")
        if self.power_dbm is not None:
            if checks.real(self.power_dbm, "the pump's power_dbm") > 100:
                raise InputError(f"The pump's power of {self.power_dbm:g} dBm lacks a minus sign.")
        elif self.current is None:
            raise InputError("The pump needs a current or a power.")
        else:
            checks.not_negative(self.current, "the pump's current")
        checks.whole(self.port, "the pump's port", 1)
        checks.real(self.phase, "the pump's phase")


@dataclass(frozen=True, kw_only=True)
class Bias:
    """The dc current of a port's Norton source. The port's own resistor takes its share."""

    current: float
    port: int = 1

    def __post_init__(self) -> None:
        checks.real(self.current, "the bias current")
        checks.whole(self.port, "the bias port", 1)


Drives = Pump | Bias | Iterable[Pump | Bias]


def incident_current(pump: Pump, impedance: float) -> complex:
    if pump.current is not None:
        return cmath.rect(pump.current, pump.phase)
    assert pump.power_dbm is not None
    return cmath.rect(math.sqrt(2e-3 * 10 ** (pump.power_dbm / 10) / impedance), pump.phase)


def split_drives(drives: Drives) -> tuple[tuple[Pump, ...], tuple[Bias, ...]]:
    listed = list(drives) if isinstance(drives, Iterable) else [drives]
    for drive in listed:
        if not isinstance(drive, Pump | Bias):
            raise InputError(f"A drive is a Pump or a Bias, not {brief(drive)}. For none, pass [].")
    return (
        tuple(drive for drive in listed if isinstance(drive, Pump)),
        tuple(drive for drive in listed if isinstance(drive, Bias)),
    )
