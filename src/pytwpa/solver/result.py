"""The small-signal result, and the figures that follow from it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NotRequired

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.constants import BOLTZMANN, PLANCK
from pytwpa.base.errors import InputError
from pytwpa.base.stored import StabilityAttributes, Stored, stable_of
from pytwpa.base.units import show
from pytwpa.circuit.circuit import html_table
from pytwpa.solver.model.tones import Order
from pytwpa.solver.result_axes import Axes, as_order

if TYPE_CHECKING:
    import skrf


class ResultAttributes(StabilityAttributes):
    """What a result stores beside its arrays. netCDF has no booleans, so those are 0 or 1."""

    harmonics: int | Ints
    sidebands: int | Ints
    max_order: int
    dc: int
    odd_laws: int
    truncation_error_db: float
    loss_temperature: float
    newton_steps: int
    pump_solver: str
    solver: str
    instruction_set: str
    notes: str  # one warning a line
    oscillates: int
    signal_in_port: NotRequired[int]  # these two come from a design's [signal]
    signal_out_port: NotRequired[int]


class Result(Stored):
    """What `scatter` and `simulate` return. Every array runs over the signal frequencies.

    Sideband m lies at f + m·f_pump; with several tones, m is a tuple. Ports that are left out are
    those of the design's [signal]: by default in at the first, and out at the second if any.
    """

    @property
    def frequency(self) -> Floats:
        """The signal frequencies, in Hz."""
        return self._values("frequency")

    @property
    def harmonics(self) -> Order:
        """The pump's truncation."""
        return as_order(self._attributes["harmonics"])

    @property
    def sidebands(self) -> Order:
        """The signal's truncation."""
        return as_order(self._attributes["sidebands"])

    @property
    def truncation_error_db(self) -> float:
        """The gain's estimated truncation error; NaN if a given truncation was not checked."""
        return float(self._attributes["truncation_error_db"])

    @property
    def stable(self) -> bool | None:
        """False if the circuit oscillates. None if that was not checked, or not decided."""
        return stable_of(self)

    @property
    def commutation_error(self) -> Floats:
        """The worst deviation of a row of S from Σ sign(ω_in)·|S|² = sign(ω_out)."""
        return self._values("commutation_error")

    def s(
        self,
        out_port: int | None = None,
        in_port: int | None = None,
        out_mode: Order = 0,
        in_mode: Order = 0,
    ) -> Complexes:
        """Return complex S, in photon amplitudes."""
        out, into = self._axes.ports(out_port, in_port)
        column, row = self._axes.mode(in_mode, "in_mode"), self._axes.mode(out_mode, "out_mode")
        if row is None and column is None:
            raise InputError("Neither mode mixes with the signal, so that entry was not computed.")
        if row is None or column is None:
            return np.zeros(len(self.frequency), dtype=complex)
        return self._values("s")[
            :, out, self._axes.among("out_mode", row, out_mode), into, column
        ].copy()

    def gain_db(self, out_port: int | None = None, in_port: int | None = None) -> Floats:
        """Return 10·log10|S|² at the signal frequency."""
        return self._between("gain_db", out_port, in_port)

    def quantum_efficiency(self, out_port: int | None = None, in_port: int | None = None) -> Floats:
        """Return |S|²/Σ|S|² over all inputs and losses, relative to an ideal amplifier's."""
        return self._between("quantum_efficiency", out_port, in_port)

    def added_noise(self, out_port: int | None = None, in_port: int | None = None) -> Floats:
        """Return the added noise in photons at the input. The quantum limit is (1 − 1/G)/2."""
        return self._between("added_noise", out_port, in_port)

    def noise_temperature(self, out_port: int | None = None, in_port: int | None = None) -> Floats:
        """Return the added noise in kelvin, as photons times hf/k."""
        with np.errstate(invalid="ignore"):
            return self.added_noise(out_port, in_port) * PLANCK * self.frequency / BOLTZMANN

    def squeezing_db(self, port: int | None = None, *, idler: Order | None = None) -> Floats:
        """Return the least variance of a joint signal–idler quadrature, relative to vacuum.

        Negative is squeezed. Where signal and idler coincide it is single-mode squeezing.
        NaN where the idler's frequency is not negative, so that there is no pair.
        """
        self._require_noise()
        out, _ = self._axes.ports(port, None)
        mode = self._axes.idler() if idler is None else idler
        if (index := self._axes.mode(mode, "idler")) is None:
            raise InputError(f"Mode {mode} does not mix with the signal. Name another idler.")
        i = self._axes.among("noise_mode", index, mode)
        s = self._axes.among("noise_mode", self._axes.mode(0, "mode") or 0, 0)
        c = self._values("noise_covariance")[:, out]
        variance = (c[:, s, s] + c[:, i, i]).real - 2 * abs(c[:, s, i])
        is_pair = self.frequency + self._values("sideband_offset")[index] < 0
        return np.asarray(10 * np.log10(np.where(is_pair & (variance > 0), variance, np.nan)))

    def degenerate_gain_db(
        self, pump_phase: Any, out_port: int | None = None, in_port: int | None = None
    ) -> Floats:
        """Return the gain of a signal that is its own idler, as the pumps' phase is advanced.

        The grid must hold that frequency: the pump's in four-wave mixing, half of it in
        three-wave mixing. The signal's own phase is zero.
        """
        idler = self._axes.idler()
        if (index := self._axes.mode(idler, "idler")) is None:
            raise InputError("This result has no idler. Raise sidebands.")
        degenerate = -self._values("sideband_offset")[index] / 2
        at = int(abs(self.frequency - degenerate).argmin())
        if abs(self.frequency[at] - degenerate) > 1e-9 * degenerate:
            raise InputError(
                f"The degenerate frequency is not on the grid. Add {show(degenerate, 'Hz', 12)}."
            )
        turn = np.exp(-1j * sum(idler) * np.asarray(pump_phase, dtype=float))
        total = self.s(out_port, in_port)[at] + self.s(out_port, in_port, 0, idler)[at] * turn
        return np.asarray(20 * np.log10(abs(total)))

    def to_network(self) -> "skrf.Network":
        """Return the signal-to-signal S-parameters as a scikit-rf Network."""
        from pytwpa.formats.touchstone.networks import to_network

        return to_network(self.frequency, self._signal_matrix(), self._values("port_impedance"))

    def _signal_matrix(self) -> Complexes:
        ports = self._values("in_port").tolist()
        return np.moveaxis(
            np.array([[self.s(out, into) for into in ports] for out in ports]), -1, 0
        )

    @cached_property
    def _axes(self) -> Axes:
        return Axes(self._variables, self._attributes)

    def _require_noise(self) -> None:
        if "added_noise" not in self._variables:
            raise InputError("The noise was not computed. Leave out noise=False.")

    def _between(self, name: str, out_port: int | None, in_port: int | None) -> Array:
        if name != "gain_db":
            self._require_noise()
        out, into = self._axes.ports(out_port, in_port)
        return self._values(name)[:, out, into].copy()

    def _contents(self) -> dict[str, object]:
        gain = np.nan_to_num(self.gain_db(), nan=-np.inf)
        low, high = show(self.frequency.min(), "Hz"), show(self.frequency.max(), "Hz")
        return {
            "frequencies": f"{len(gain)} from {low} to {high}",
            "peak gain": f"{gain.max():.2f} dB at {show(self.frequency[gain.argmax()], 'Hz')}",
            "harmonics": self.harmonics,
            "sidebands": self.sidebands,
            "stability": {True: "stable", False: "OSCILLATES", None: "unchecked"}[self.stable],
        }

    def __repr__(self) -> str:
        return f"<Result: {', '.join(f'{key} {value}' for key, value in self._contents().items())}>"

    def _repr_html_(self) -> str:
        return html_table("Result", self._contents())


def axes_of(result: Result) -> Axes:
    """Return what finds ports and modes on a result's axes."""
    return result._axes
