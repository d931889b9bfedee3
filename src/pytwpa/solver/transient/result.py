"""What `transient` returns."""

from typing import Any, NamedTuple

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError, brief, warn
from pytwpa.base.stored import Stored
from pytwpa.base.units import show
from pytwpa.solver.transient.filters import (
    ENVELOPE_LOBE,
    LOBE,
    envelope_gain,
    fit_tones,
    power_spectrum,
)
from pytwpa.solver.transient.unsettled import STRONGER, leak_note, movement_in_window

Window = tuple[float, float]
_SAME = 1e-9  # frequencies or times that differ by this share are one
FEWEST_SAMPLES = 16  # in a window
# `amplitude` warns of a tone that is over this share of the wave's peak and is this uncertain.
_NOTICEABLE, _DOUBTFUL = 1e-3, 0.1
# `envelope` warns if another tone makes up this share of one, unless that is next to nothing.
_LEAK, _NEGLIGIBLE = 0.01, 1e-7
_USUAL_TOLERANCE_DB = 0.05  # for a stored run that does not give its own


class Slip(NamedTuple):
    """A junction's first slip. Cells are the nonlinear ones, counted from the first port."""

    time: float
    element: str
    cell: int


class Transient(Stored):
    """The waves that leave the ports, as currents in amperes. Times are in seconds.

    A biased circuit's dc currents and voltages are left out.
    """

    @property
    def time(self) -> Floats:
        """The times at which `wave` is sampled."""
        return self._values("time")

    @property
    def duration(self) -> float:
        """The time that was reached."""
        return float(self._attributes["duration"])

    @property
    def finished(self) -> bool:
        """False if the run was stopped before its end."""
        return bool(self._attributes["finished"])

    @property
    def step(self) -> float:
        """The time step that was used."""
        return float(self._attributes["step"])

    @property
    def error_db(self) -> float:
        """The step's estimated error, in the whole wave or any envelope. NaN if it is unchecked."""
        return float(self._attributes["error_db"])

    @property
    def loss_error_db(self) -> float:
        """About the most that the causal model of the loss tangents moves any drive's gain."""
        return float(self._attributes.get("loss_error_db", np.nan))

    @property
    def fit_errors(self) -> dict[str, float]:
        """How far each causal model of a loss or a block is from its data, in the band."""
        names, errors = self._values("fit").tolist(), self._values("fit_error").tolist()
        return dict(zip(names, errors, strict=True))

    @property
    def slips(self) -> tuple[Slip, ...]:
        """The junctions that slipped their phase, the earliest first."""
        columns = (self._values(f"slip_{name}").tolist() for name in Slip._fields)
        return tuple(Slip(*row) for row in zip(*columns, strict=True))

    def _port_index(self, port: int) -> int:
        ports: list[int] = self._values("port").tolist()
        if isinstance(port, bool) or port not in ports:
            raise InputError(f"The circuit has no port {brief(port)}. Its ports are {ports}.")
        return ports.index(port)

    def wave(self, port: int = 2) -> Floats:
        """Return the current of the wave that leaves a port, at each `time`."""
        if not self._attributes["waves"]:
            raise InputError("The waves were not recorded. Read an envelope, or pass waves=True.")
        return np.asarray(self._values("wave")[self._port_index(port)])

    def _within(self, window: Any) -> slice:
        if window is None:
            window = self.duration / 2, self.duration
        if np.shape(window) != (2,):
            raise InputError(f"window must be (start, end), in seconds, not {brief(window)}.")
        begin, end = (checks.real(edge, "window") for edge in window)
        if not 0 <= begin < end <= self.duration * (1 + _SAME):
            raise InputError(
                f"The window from {show(begin, 's')} to {show(end, 's')} is not inside the run, "
                f"which lasts {show(self.duration, 's')}."
            )
        first, last = np.searchsorted(self.time, [begin * (1 - _SAME), end * (1 + _SAME)])
        if last - first < FEWEST_SAMPLES:
            raise InputError(f"The window holds only {last - first} samples. Make it longer.")
        return slice(first, last)

    @property
    def _tolerance(self) -> float:
        return float(10 ** (self._attributes.get("tolerance_db", _USUAL_TOLERANCE_DB) / 20) - 1)

    def _fit(self, port: int, frequency: float, window: Window | None) -> tuple[Floats, Complexes]:
        """Return lines, the tone first, and their phasors in the wave and in its error."""
        waves = np.array([self.wave(port), self._values("wave_error")[self._port_index(port)]])
        part, bandwidth = self._within(window), self._attributes["bandwidth"]
        if checks.not_negative(frequency, "frequency") > bandwidth * (1 + _SAME):
            raise InputError(
                f"The waves were recorded up to {show(bandwidth, 'Hz')}. For "
                f"{show(frequency, 'Hz')}, run it again with a higher bandwidth."
            )
        time, fitted = self.time[part], [float(frequency)]
        resolution = 1 / (time[-1] - time[0])
        for tone in self._values("tone")[self._values("is_steady") == 1]:
            if resolution * 1e-3 < abs(tone - frequency) < resolution * 0.99:
                warn(
                    f"A window of {show(1 / resolution, 's')} cannot tell {show(frequency, 'Hz')} "
                    f"from the drive at {show(tone, 'Hz')}. Make it at least "
                    f"{show(1 / abs(tone - frequency), 's')} long."
                )
        # The window keeps out what is far, unless it is as strong as a drive.
        known = self._values("known_frequency")
        near = known[abs(known - frequency) < 2 * LOBE * resolution]
        for tone in [*self._values("tone"), 0.0, *near]:
            if tone <= bandwidth and abs(tone - np.array(fitted)).min() >= resolution * 0.99:
                fitted.append(tone)
        return np.array(fitted), fit_tones(time, waves[:, part], np.array(fitted))

    def amplitude(self, port: int, frequency: float, window: Window | None = None) -> complex:
        """Return the peak current I of one tone in the wave that leaves a port, as a phasor.

        The tone is Re(I·e^(j2π·frequency·t)), with t counted from the start of the run. `window` is
        (start, end), and is the second half of the run if it is left out. Its middle weighs most.
        """
        lines, phasors = self._fit(port, frequency, window)
        (value, error), part = phasors[:, 0], self._within(window)
        if abs(phasors[0]).max() > STRONGER * abs(value):
            moved = movement_in_window(self.time[part], self.wave(port)[part], lines)
            if note := leak_note(lines, phasors[0], moved, 0, self._tolerance):
                warn(note)
        is_noticeable = abs(value) > _NOTICEABLE * abs(self._values("wave")).max()
        if is_noticeable and abs(error) > _DOUBTFUL * abs(value):
            warn(
                f"The step leaves the tone at {show(frequency, 'Hz')} uncertain by "
                f"{abs(error / value):.0%}. List it among `envelopes`, to have the step "
                "chosen for it."
            )
        return complex(value)

    def uncertainty(self, port: int, frequency: float, window: Window | None = None) -> float:
        """Return the step's estimated error in that `amplitude`, in amperes."""
        error = float(abs(self._fit(port, frequency, window)[1][1, 0]))
        return float("nan") if np.isnan(self.error_db) else error

    def spectrum(self, port: int = 2, window: Window | None = None) -> tuple[Floats, Floats]:
        """Return frequencies and the power out of a port, in dBm. A tone's peak is its power."""
        wave, part = self.wave(port), self._within(window)
        impedance = self._values("port_impedance")[self._port_index(port)]
        return power_spectrum(self.time[part], wave[part], impedance, self._attributes["bandwidth"])

    def envelope(self, port: int, frequency: float) -> tuple[Floats, Complexes]:
        """Return times, and the phasor of the wave out of a port, about a recorded frequency."""
        recorded = self._values("frequency")
        is_it = abs(recorded - checks.real(frequency, "frequency")) <= _SAME * recorded
        if not is_it.any():
            listed = ", ".join(show(each, "Hz") for each in recorded) or "none"
            raise InputError(
                f"No envelope was recorded about {show(frequency, 'Hz')}; there are {listed}. List "
                "it among `envelopes`."
            )
        time, values = (
            self._values("envelope_time"),
            self._values("envelope")[self._port_index(port)],
        )
        if len(time) > 1:
            check = self._check_notches if self._attributes.get("is_notched") else self._check_leaks
            check(time, values, int(is_it.argmax()))
            self._check_settled(time, values, int(is_it.argmax()))
        notes = self._attributes.get("envelope_notes", "").split("\n")  # a line for each envelope
        if len(notes) == len(recorded) and (note := notes[is_it.argmax()]):
            warn(note)
        return time, values[is_it.argmax()]

    def _check_settled(self, time: Floats, values: Complexes, own: int) -> None:
        """Steady drives should leave every envelope flat in the second half of the run."""
        late = values[:, time >= self.duration / 2]
        if not self._attributes.get("is_all_steady") or not late.size:
            return
        moved = abs(late - late[:, -1:]).max(axis=1)
        if note := leak_note(self._values("frequency"), late[:, -1], moved, own, self._tolerance):
            warn(note)

    def _check_leaks(self, time: Floats, values: Complexes, own: int) -> None:
        recorded, peaks = self._values("frequency"), abs(values).max(axis=1)
        gain = abs(envelope_gain(recorded - recorded[own], time[1]))
        leaked = gain * (peaks - gain * peaks[own])  # less what has leaked the other way
        if leaked.max() > _LEAK * peaks[own] and peaks[own] > _NEGLIGIBLE * peaks.max():
            self._warn_of_leak(recorded[leaked.argmax()], recorded[own])

    def _check_notches(self, time: Floats, values: Complexes, own: int) -> None:
        """A notch removes a steady line, but lets in its rate of change over the distance."""
        recorded, size = self._values("frequency"), abs(values[own])
        peak = (size * (time >= self._values("onset")[own])).argmax()
        distance = np.where(recorded == recorded[own], np.inf, abs(recorded - recorded[own]))
        gain = abs(envelope_gain(distance.clip(max=recorded.max()), time[1]))
        leaked = gain * abs(np.gradient(values, time, axis=1)[:, peak]) / (TWO_PI * distance)
        if leaked.max() > _LEAK * size[peak] and size[peak] > _NEGLIGIBLE * abs(values).max():
            self._warn_of_leak(recorded[leaked.argmax()], recorded[own])

    @staticmethod
    def _warn_of_leak(other: float, own: float) -> None:
        warn(
            f"The tone at {show(other, 'Hz')} leaks into the envelope at {show(own, 'Hz')}. To "
            f"part them, the smoothing must be {show(ENVELOPE_LOBE / abs(other - own), 's')}, and "
            "the run twice that."
        )

    def snapshots(self) -> tuple[Floats, Floats]:
        """Return times, and the voltage at each nonlinear cell's input, as [time, cell]."""
        return self._values("snapshot_time"), self._values("voltage")

    def __repr__(self) -> str:
        stopped = "" if self.finished else ", stopped early"
        return (
            f"<Transient: {show(self.duration, 's')} in steps of {show(self.step, 's')}, error "
            f"{self.error_db:.2g} dB, {len(self.slips)} slip(s){stopped}>"
        )
