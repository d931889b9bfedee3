"""Drives that change with time, which only the transient solver takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Array
from pytwpa.base.errors import InputError, brief
from pytwpa.circuit.drives import Pump


@dataclass(frozen=True, kw_only=True)
class Pulse:
    """A tone that is incident on a port from `start` until `start + length`, in seconds.

    Its envelope climbs as sin² for the time `rise`, stays flat, and falls in the same way. Left
    out, `rise` is a tenth of the length; half of the length makes a bell. The other fields are
    those of a `Pump`, and the phase is that at time 0.
    """

    frequency: float
    length: float
    current: float | None = None
    power_dbm: float | None = None
    start: float = 0.0
    rise: float | None = None
    port: int = 1
    phase: float = 0.0

    def __post_init__(self) -> None:
        try:
            carrier_of(self)
        except InputError as error:
            raise InputError(str(error).replace("pump", "pulse")) from None
        checks.positive(self.length, "the pulse's length")
        checks.not_negative(self.start, "the pulse's start")
        rise = 0.0 if self.rise is None else checks.not_negative(self.rise, "the pulse's rise")
        if rise > self.length / 2 * (1 + 1e-12):
            raise InputError(
                f"A pulse of {self.length:g} s cannot rise and fall in {rise:g} s each. Its length "
                "includes both edges."
            )


def carrier_of(pulse: Pulse) -> Pump:
    """Return the steady tone that a pulse is cut from."""
    return Pump(
        frequency=pulse.frequency,
        current=pulse.current,
        power_dbm=pulse.power_dbm,
        port=pulse.port,
        phase=pulse.phase,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Waveform:
    """The current of a wave incident on a port, sampled at rising times. Outside them it is zero.

    With a `frequency`, the samples are a complex envelope: I(t) = Re(current·e^(j2π·frequency·t)).
    They are joined by straight lines, or by a spline if `interpolation` is "cubic".
    """

    time: Any
    current: Any
    port: int = 1
    frequency: float | None = None
    interpolation: str = "linear"

    def __post_init__(self) -> None:
        time = _samples(self.time, "time", float)
        current = _samples(self.current, "current", float if self.frequency is None else complex)
        if len(time) != len(current):
            raise InputError(
                f"The waveform has {len(time)} times and {len(current)} currents. Give one of "
                "each for every sample."
            )
        if (late := np.flatnonzero(np.diff(time) <= 0)).size:
            raise InputError(
                f"The waveform's times must rise, and sample {late[0] + 2} is at "
                f"{time[late[0] + 1]:g} s, after one at {time[late[0]]:g} s."
            )
        checks.whole(self.port, "the waveform's port", 1)
        checks.one_of(self.interpolation, "interpolation", ("linear", "cubic"))
        if self.frequency is not None:
            checks.positive(self.frequency, "the waveform's frequency")
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "current", current)


def _samples(values: Any, name: str, kind: type) -> Array:
    try:
        if kind is float and np.iscomplexobj(values):
            raise InputError(
                f"The waveform's {name} is complex. Only an envelope's current may be: give its "
                "carrier as `frequency`."
            )
        samples: Array = np.array(values, dtype=kind)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The waveform's {name} must be numbers, not {brief(values)}.") from None
    if samples.ndim != 1 or len(samples) < 2 or not np.isfinite(samples).all():
        raise InputError(
            f"The waveform's {name} must be a flat list of two or more finite numbers."
        )
    samples.setflags(write=False)
    return samples
