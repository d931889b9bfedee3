"""Bloch waves, band edges and finite lines, from ABCD matrices.

See Pozar, Microwave Engineering, 4th ed., section 8.1. A supercell of d cells has the transfer
matrix (A, B; C, D), whose half trace is T. Its wave goes as exp(−γ) per cell, where γ = α + jk
holds the attenuation α and the wavenumber k. Γ is a reflection coefficient.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Bools, Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.circuit.parts import Cell
from pytwpa.dispersion.cell_chain import CellChain

Cells = Cell | Iterable[Cell]
_CLOSED = 1e-7  # a gap narrower than this share of its frequency is rounding error
_BESIDE_POLE = 1e-9  # of a pole's frequency: clear of its rounding, and well inside _CLOSED
_DIFFERENCE = 1e-7  # of the frequency, for a derivative: inside a narrow band, and above rounding
_MOST_NEPERS = 50  # keeps products finite deep in a stopband, where the result is not used


class BlochWave:
    """The forward wave of an endless line of supercells. Frequency is the first axis."""

    def __init__(self, _chain: CellChain, _frequency: Floats) -> None:
        self._chain, self.frequency = _chain, _frequency
        self._cells = _chain.cells
        self._abcd, self._log_scale = _chain.abcd(_frequency)

    @cached_property
    def _wave(self) -> tuple[Complexes, Complexes, Floats]:
        return self._chain.forward_wave(self._abcd)

    def _unscaled(self, values: Complexes) -> Complexes:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray((values.T * np.exp(self._log_scale)).T)

    @property
    def abcd(self) -> Complexes:
        """The supercell's matrix, [f, 2, 2]. Only this and `half_trace` can overflow."""
        return self._unscaled(self._abcd).reshape(-1, 2, 2)

    @property
    def half_trace(self) -> Complexes:
        """T = (A + D)/2 = cosh(γd)."""
        return self._unscaled((self._abcd[:, 0] + self._abcd[:, 3]) / 2)

    @property
    def impedance(self) -> Complexes:
        """The Bloch impedance at the supercell's input. Its real part is not negative."""
        return self._wave[1]

    @property
    def in_passband(self) -> Bools:
        """Where |T| < 1."""
        return self._wave[2] < 0

    @property
    def attenuation(self) -> Floats:
        """α, in nepers per cell."""
        factor = self._wave[0]
        per_supercell = np.log(factor.real**2 + factor.imag**2) / 2 + self._log_scale
        return np.maximum(per_supercell, 0) / self._cells

    @cached_property
    def k(self) -> Floats:
        """The wavenumber of the dominant spatial harmonic. It is negative in left-handed bands."""
        return self._chain.phase(self.frequency, self.impedance) / self._cells

    @property
    def k_reduced(self) -> Floats:
        """The wavenumber in the first Brillouin zone, from −π/d to π/d."""
        return np.angle(self._wave[0]) / self._cells

    @property
    def group_velocity(self) -> Floats:
        """dω/dk in cells per second, from sinh(γd)·d(γd) = dT. It is 0 in a stopband."""
        step = _DIFFERENCE * np.maximum(self.frequency, 1.0)
        traces = []
        centre = self.frequency + 2 * step * (self.frequency < step)  # clear of dc
        for shifted in (centre + step, centre - step):
            abcd, log_scale = self._chain.abcd(shifted)
            # T − 1 = (BC − (A − 1)(D − 1))/2 keeps its digits at long wavelengths.
            a, b, c, d = (abcd * np.exp(np.minimum(log_scale, _MOST_NEPERS))[:, None]).T
            traces.append((b * c - (a - 1) * (d - 1)) / 2)
        sinh = self._wave[0] - (self._abcd[:, 0] + self._abcd[:, 3]) / 2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            slope = ((traces[0] - traces[1]) / (2 * TWO_PI * step * sinh)).imag
            return np.where(self.in_passband, self._cells / slope, 0.0)

    def transmission(self, impedance: float = 50.0) -> Floats:
        """Return 1 − |Γ|², the share of a source's power that enters the endless line."""
        source, line = checks.positive(impedance, "impedance"), self.impedance
        return np.asarray(np.maximum(4 * source * line.real / abs(line + source) ** 2, 0))


def bloch(cells: Cells, frequency: Any, *, dc_current: float = 0.0) -> BlochWave:
    """Return the forward wave of the endless line that repeats these cells."""
    return BlochWave(
        CellChain.of(cells, dc_current), checks.frequency_grid(frequency, "the frequencies")
    )


def line_s(
    cells: Cells,
    frequency: Any,
    *,
    impedance: float | tuple[float, float] = 50.0,
    dc_current: float = 0.0,
) -> Complexes:
    """Return S of a finite line as [f, 2, 2]. Deep in a stopband S21 goes quietly to 0."""
    grid = checks.frequency_grid(frequency, "the frequencies")
    pair = impedance if isinstance(impedance, tuple | list) else (impedance, impedance)
    first, last = (checks.positive(value, "impedance") for value in pair)
    abcd, log_scale = CellChain.of(cells, dc_current).abcd(grid)
    a, b, c, d = (abcd * [last, 1, first * last, first]).T
    through = 2 * np.sqrt(first * last) * np.exp(-log_scale)
    s = np.array([[a + b - c - d, through], [through, -a + b - c + d]]) / (a + b + c + d)
    return np.asarray(np.moveaxis(s, -1, 0))


def between_poles(poles: Floats, start: float, stop: float) -> list[tuple[float, float]]:
    inside = poles[(poles > start * (1 - _BESIDE_POLE)) & (poles < stop * (1 + _BESIDE_POLE))]
    spans = zip(
        [start, *inside * (1 + _BESIDE_POLE)], [*inside * (1 - _BESIDE_POLE), stop], strict=True
    )
    return [(float(low), float(high)) for low, high in spans if low < high]


def stopbands(
    cells: Cells, start: float, stop: float, *, dc_current: float = 0.0
) -> list[tuple[float, float]]:
    """Return the (lower, upper) edges of every stopband in a range, however narrow.

    Loss is ignored.
    """
    if checks.not_negative(start, "start") >= checks.positive(stop, "stop"):
        raise InputError("start must be below stop.")
    chain = CellChain.of(cells, dc_current, lossless=True)
    gaps: list[tuple[float, float]] = []
    for low, high in between_poles(chain.poles(), start, stop):
        first, last = chain.zone(np.array([low, high]))
        zones = np.arange(first + first % 2, last + 1, 2)  # the even ones are stopbands
        if not len(zones):
            continue
        edges = chain.first_reaching(np.concatenate([zones, zones + 1]), low, high)
        lowers, uppers = edges.reshape(2, -1)
        for zone, lower, upper in zip(zones, lowers, uppers, strict=True):
            lower, upper = low if zone == first else lower, high if zone == last else upper
            if gaps and lower < gaps[-1][1] * (1 + _CLOSED):
                lower = gaps.pop()[0]
            gaps.append((float(lower), float(upper)))
    return [(lower, upper) for lower, upper in gaps if upper - lower > _CLOSED * upper]
