"""Phase matching and coupled-mode gain, from the linear dispersion and the lowest nonlinear terms.

The signal runs forward. Wavenumbers are signed by direction, and by handedness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pytwpa._arrays import Bools, Floats
from pytwpa._constants import PHI0, TWO_PI
from pytwpa._errors import SynthesisError
from pytwpa._units import show
from pytwpa.circuit.parts import Cell
from pytwpa.dispersion.bloch import BlochWave
from pytwpa.dispersion.chain import Chain
from pytwpa.synthesis.line import Line

_DEFAULT_DETUNING = {4: 0.3, 3: 0.03}  # of the pump's frequency


@dataclass(frozen=True, eq=False)
class Terms:
    mismatch: Floats  # Δk, radians per cell
    coupling: Floats  # g0, per cell
    attenuation: Floats  # of the signal
    passes: Bools  # all three waves propagate


@dataclass(frozen=True, eq=False)
class Process:
    line: Line
    waves: int  # 3 or 4
    current: float  # of the pump, in the line
    pump_direction: int
    idler_direction: int

    @cached_property
    def _chain(self) -> Chain:
        return Chain.of(self.line.supercell, self.line.dc_current)

    @cached_property
    def _hosts(self) -> list[Chain]:
        """The commonest host branch alone, and again with its element a little smaller."""
        line = self.line
        parts = [line.host_branch(weight) for weight in (1.0, 1 - 1e-4)]
        return [Chain.of(Cell(None, part) if line.host else Cell(part)) for part in parts]

    def _participation(self, frequency: Floats) -> tuple[Floats, Floats]:
        """Return d(ln X)/d(ln L) of the branch's reactance or susceptance X, and X itself."""
        full, less = (chain.abcd(frequency)[0][:, 1 + self.line.host].imag for chain in self._hosts)
        return (full - less) / (1e-4 * np.where(full == 0, 1e-30, full)), full

    def terms(self, pump: Floats, signal: Floats) -> Terms:
        line, element = self.line, self.line.element
        assert element is not None
        photons = self.waves - 2
        idler = photons * pump - signal
        grid = np.maximum(np.concatenate([pump, signal, idler]), 1.0)
        wave = BlochWave(self._chain, grid)
        directions = np.array([[self.pump_direction], [1], [self.idler_direction]])
        kp, ks, ki = wave.k.reshape(3, -1) * directions
        share, reactance = (values.reshape(3, -1) for values in self._participation(grid))
        rp, rs, ri = share
        # The energy in the element follows from how much the branch depends on it.
        drive = self.current * (line.table.impedance if line.host else 1)
        phase = (
            drive * np.sqrt(abs(rp * reactance[0]) * element.inductance / (TWO_PI * pump)) / PHI0
        )
        kerr = -element.kerr * phase**2 / 4  # ΔL/L for the pump; other waves see twice that
        if self.waves == 4:
            # The last term vanishes at a match. With it, r = 1 gives the paper's kp·I²/4I*².
            shift = ks * rs + ki * ri - kp * rp - (ks + ki - 2 * kp)
            depth = abs(kerr) / 2
        else:
            shift = ks * rs + ki * ri - kp * rp / 2
            depth = abs(element.quadratic) * phase / 4
        inside = wave.in_passband.reshape(3, -1)
        return Terms(
            ks + ki - photons * kp + kerr * shift,
            depth * np.sqrt(abs(ks * rs * ki * ri)),
            wave.attenuation.reshape(3, -1)[1],
            inside.all(axis=0) & (idler > 0),
        )

    def mismatch(self, pump: Floats, signal: Floats) -> Floats:
        terms = self.terms(pump, signal)
        return np.where(terms.passes, terms.mismatch, np.nan)

    def gain_db(self, pump: float, signal: Floats) -> Floats:
        """G = |cosh gN + j(Δk/2g)·sinh gN|², with g² = g0² − Δk²/4; its inverse for a backward
        idler.
        """
        terms = self.terms(np.full_like(signal, pump), signal)
        cells = float((self.line.weights ** (self.waves - 1)).sum())
        square = self.idler_direction * terms.coupling**2
        rate = np.sqrt(square - terms.mismatch**2 / 4 + 0j) * cells + 1e-30
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            gain = abs(1 + square * cells**2 * abs(np.sinh(rate) / rate) ** 2)
            decibels = np.where(terms.passes, self.idler_direction * 10 * np.log10(gain), 0.0)
        return np.asarray(decibels - 20 / np.log(10) * terms.attenuation * self.line.table.cells)

    def signal_for(self, pump: Floats, detuning: float | None) -> Floats:
        offset = _DEFAULT_DETUNING[self.waves] * pump if detuning is None else detuning
        return np.asarray(pump * (self.waves - 2) / 2 - offset)

    def _growth_nearby(self, pump: float, detuning: float | None) -> float:
        """Return the median of g² = g0² − Δk²/4, over detunings near the given one."""
        centre = pump * (self.waves - 2) / 2
        signal = abs(
            centre
            + (self.signal_for(np.array([pump]), detuning) - centre) * np.linspace(0.6, 1.4, 15)
        )
        terms = self.terms(np.full_like(signal, pump), signal)
        return float(
            np.median(np.where(terms.passes, terms.coupling**2 - terms.mismatch**2 / 4, -np.inf))
        )

    def matched_pump(self, low: float, high: float, detuning: float | None) -> tuple[float, float]:
        """Return a root of Δk between two frequencies, and dΔk/df there.

        Roots also arise where the signal or idler alone meets a resonance. The one that is
        returned gives the most gain at other detunings too.
        """
        from scipy.optimize import brentq

        def mismatch(pump: Floats) -> Floats:
            signal = self.signal_for(pump, detuning)
            return np.where(signal > 0, self.mismatch(pump, signal), np.nan)

        poles = Chain.of(self.line.supercell, self.line.dc_current, lossless=True).poles()
        beside = np.geomspace(1e-6, 0.05, 100)
        grid = np.unique(
            np.concatenate(
                [
                    np.linspace(low, high, 4000),
                    np.outer(poles, [*(1 - beside), *(1 + beside)]).ravel(),
                ]
            )
        )
        grid = grid[(grid >= low) & (grid <= high)]
        values = mismatch(grid)
        crossings = np.flatnonzero(values[:-1] * values[1:] <= 0)
        slopes = (np.diff(values) / np.diff(grid))[crossings]
        roots = [
            brentq(lambda f: np.nan_to_num(mismatch(np.array([f]))[0], nan=1.0), *grid[k : k + 2])
            for k in crossings
        ]
        found = [
            (root, slope)
            for root, slope in zip(roots, slopes, strict=True)
            if abs(mismatch(np.array([root]))[0]) < 1e-8
        ]
        # Where Δk turns back just short of zero, the line is as good as matched.
        size = abs(values) / (self.terms(grid, self.signal_for(grid, detuning)).coupling + 1e-12)
        turns = (size[1:-1] < np.minimum(np.minimum(size[:-2], size[2:]), 0.5)) & (
            values[:-2] * values[2:] > 0
        )
        found += [(pump, 0.0) for pump in grid[1:-1][turns]]
        if found:
            root, slope = max(found, key=lambda pair: self._growth_nearby(pair[0], detuning))
            return float(root), float(slope)
        raise SynthesisError(
            f"No pump from {show(low, 'Hz')} to {show(high, 'Hz')} is phase matched for "
            f"{self.waves}-wave mixing. Add a resonator or a stopband near the wanted pump, or "
            "change pump.search, pump.detuning or the pump's port."
        )
