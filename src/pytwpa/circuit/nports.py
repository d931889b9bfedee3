"""Linear N-ports known by their scattering matrix: transmission lines and tabulated networks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError, warn
from pytwpa.base.units import show

EXTENSIONS = (None, "hold", "matched", "open", "short")
_PASSIVE_GAIN = 1.01  # in amplitude. Up to this, 0.09 dB, gain is taken for calibration error
_RAMP = 1e7  # Hz: about the step of measured data


@dataclass(frozen=True)
class TransmissionLine:
    """A TEM line. Its attenuation is a dielectric part ∝ f and a conductor part ∝ √f."""

    impedance: float
    delay: float
    loss_tangent: float = 0.0
    skin_loss_db: float = 0.0  # at 1 GHz

    def __post_init__(self) -> None:
        checks.positive(self.impedance, "a line's impedance")
        checks.positive(self.delay, "a line's delay")
        checks.not_negative(self.loss_tangent, "a line's loss tangent")
        checks.not_negative(self.skin_loss_db, "a line's conductor loss")

    @property
    def impedances(self) -> Floats:
        return np.full(2, self.impedance)

    @property
    def lossy(self) -> bool:
        return self.loss_tangent > 0 or self.skin_loss_db > 0

    is_passive = True

    def s(self, frequency: Floats | Complexes) -> Complexes:
        angle = TWO_PI * frequency * self.delay
        nepers = self.skin_loss_db * np.log(10) / 20 * np.sqrt(frequency / 1e9)
        through = np.exp(-1j * angle - angle * self.loss_tangent / 2 - nepers)
        return np.asarray(through[..., None, None] * np.array([[0, 1], [1, 0]]))

    continued = s  # the same formula holds for a wave that grows


class TabulatedNetwork:
    """Measured or simulated S-parameters, interpolated between their frequencies."""

    lossy = True

    def __init__(self, frequency: Any, s: Any, impedances: Any, extend: str | None) -> None:
        checks.one_of(extend, "extend", EXTENSIONS)
        self.extend = extend
        self.frequency = checks.frequency_grid(frequency, "an N-port's frequencies")
        try:
            self.data = np.array(s, dtype=complex)
            count, ports, columns = self.data.shape
            self.impedances = np.broadcast_to(np.array(impedances, dtype=float), ports)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                "an N-port needs S as [frequency, port, port] and a real impedance per port."
            ) from None
        if count != len(self.frequency) or ports != columns or not ports:
            raise InputError("an N-port needs one square matrix for each of its frequencies.")
        if (np.diff(self.frequency) <= 0).any():
            raise InputError("an N-port's frequencies must rise. Sort them and drop repeats.")
        is_resistive = (self.impedances > 0) & (self.impedances < 1e12)
        if not (abs(self.data) < 1e9).all() or not is_resistive.all():
            raise InputError("an N-port's S must be finite, and its impedances positive.")
        gain = np.linalg.norm(self.data, 2, axis=(1, 2))
        self.is_passive = bool(gain.max() <= _PASSIVE_GAIN)
        if not self.is_passive:
            warn(
                f"An N-port is not passive: it gains {20 * np.log10(gain.max()):.2f} dB at "
                f"{show(self.frequency[gain.argmax()], 'Hz')}, so its noise will be wrong. "
                "Check its calibration."
            )

    def s(self, frequency: Floats) -> Complexes:
        low, high = self.frequency[0], self.frequency[-1]
        outside = (frequency < low * (1 - 1e-12)) | (frequency > high * (1 + 1e-12))
        if outside.any() and self.extend is None:
            raise InputError(
                f"its data cover {show(low, 'Hz')} to {show(high, 'Hz')}, and a harmonic, sideband "
                f"or bias needs {show(frequency[outside].max(), 'Hz')}. Give wider data, or set "
                'extend to "hold", "matched", "open" or "short".'
            )
        values = self._interpolate(np.clip(frequency, low, high))
        if self.extend == "hold":
            # S is real at dc: keep each entry's size there, with the nearer sign.
            values[frequency == 0] = abs(self.data[0]) * np.where(self.data[0].real < 0, -1, 1)
        elif self.extend is not None:
            reflection = {"matched": 0, "open": 1, "short": -1}[self.extend]
            values[outside] = reflection * np.eye(len(self.impedances))
        return values

    def continued(self, frequency: Complexes) -> Complexes:
        """Return S for a wave that grows, whose frequency is f − jσ/2π. It is approximate.

        Each entry decays with its mean delay. Jumps at 0 Hz and at the data's ends become short
        ramps, since modes can be counted only through a function that is continuous.
        """
        size = abs(frequency.real)
        values = self.s(size)
        if self.extend == "hold":
            anchor, distance = np.zeros_like(size), size
        else:
            anchor = np.clip(size, self.frequency[0], self.frequency[-1])
            distance = abs(size - anchor)
        if (near := distance < _RAMP).any():
            share = (distance[near] / _RAMP)[:, None, None]
            values[near] = share * values[near] + (1 - share) * self.s(anchor[near])
        values = np.where((frequency.real < 0)[..., None, None], values.conj(), values)
        decayed = values * np.exp(
            np.maximum(-self._mean_turning, 0) * frequency.imag[..., None, None]
        )
        # Entries that cancelled may no longer, and growth must not add gain.
        before, after = (np.linalg.norm(m, 2, axis=(-2, -1)) + 1e-300 for m in (values, decayed))
        return np.asarray(decayed / np.maximum(after / before, 1)[..., None, None])

    @cached_property
    def _mean_turning(self) -> Floats:
        """Each entry's mean change of phase, in radians per hertz: −2π times its delay."""
        steps = np.diff(self.frequency)[:, None, None]
        turns = self.data[1:] * self.data[:-1].conj()
        weight = abs(turns)
        span = np.maximum((steps * weight).sum(0), 1e-300)
        return np.asarray((np.angle(turns) * weight).sum(0) / span)

    def _interpolate(self, frequency: Floats) -> Complexes:
        """Linear in S once each entry's mean delay is taken out, so a cable keeps its size."""
        grid, data = self.frequency, self.data
        if len(grid) == 1:
            return np.broadcast_to(data[0], frequency.shape + data.shape[1:]).copy()
        steps, rate = np.diff(grid)[:, None, None], self._mean_turning
        below = np.clip(np.searchsorted(grid, frequency, side="right") - 1, 0, len(grid) - 2)
        past, step = (frequency - grid[below])[..., None, None], steps[below]
        ahead = data[below + 1] * np.exp(-1j * rate * step)
        values = (data[below] + (ahead - data[below]) * (past / step)) * np.exp(1j * rate * past)
        # Turning entries at different rates can add a trace of gain between passive samples.
        gain = np.linalg.norm(data, 2, axis=(1, 2))
        allowed = np.maximum(np.maximum(gain[below], gain[below + 1]), 1)
        excess = np.maximum(np.linalg.norm(values, 2, axis=(-2, -1)) / allowed, 1)
        return np.asarray(values / excess[..., None, None])


Table = TabulatedNetwork  # the name that solver/transient imports


@dataclass(frozen=True)
class NPort:
    name: str
    terminals: tuple[tuple[int, int], ...]  # the two nodes of each port
    model: TransmissionLine | TabulatedNetwork

    def s(self, frequency: Floats) -> Complexes:
        """Return S at signed frequencies, with S(−f) = S(f)*."""
        try:
            values = self.model.s(np.abs(frequency))
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return np.where((frequency < 0)[..., None, None], values.conj(), values)

    def continued(self, frequency: Complexes) -> Complexes:
        """Return S at complex frequencies, continued from the positive ones."""
        try:
            return self.model.continued(frequency)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
