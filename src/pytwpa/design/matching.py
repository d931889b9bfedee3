"""Phase matching and coupling, from the linear dispersion and the lowest nonlinear terms.

This is coupled-mode theory with an undepleted pump (Yaakobi et al., Phys. Rev. B 87, 144301 (2013);
O'Brien et al., Phys. Rev. Lett. 113, 157001 (2014)). Δk is the mismatch of the waves' wavenumbers,
and g0 the rate at which the signal's amplitude grows where Δk = 0.

The signal runs forward. Wavenumbers are signed by direction, and by handedness.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pytwpa.base.arrays import Bools, Floats
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import SynthesisError
from pytwpa.base.units import show
from pytwpa.circuit.bias import slope_series
from pytwpa.circuit.drives import incident_current
from pytwpa.circuit.parts import Cell
from pytwpa.design import schema
from pytwpa.design.line_base import Line
from pytwpa.design.nonlinear import Nonlinear
from pytwpa.dispersion.bloch import BlochWave
from pytwpa.dispersion.cell_chain import CellChain

_DEFAULT_DETUNING = {4: 0.3, 3: 0.03}  # of the pump's frequency
# Beside a lossy resonator Δk has roots at which the pump is absorbed or reflected. A pump is no
# use if under 1% of it crosses the line, or under a tenth enters.
_LEAST_CROSSING, _LEAST_ENTERING = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class MixingTerms:
    mismatch: Floats  # Δk, radians per cell
    coupling: Floats  # g0, per cell
    passes: Bools  # all three waves propagate


def _biased(element: Nonlinear, current: float) -> Nonlinear:
    """Return the element's inductance and lowest terms when it carries this dc current."""
    inverse, quadratic, kerr = slope_series(element.part, current, 2).tolist()
    # By ratio, since the inductance is a mean where cells differ.
    swelling = float(slope_series(element.part, element.dc_current, 0)[0]) / inverse
    inductance = swelling * element.inductance
    return replace(
        element, inductance=inductance, quadratic=quadratic / inverse, kerr=kerr / inverse
    )


@dataclass(frozen=True, eq=False)
class Process:
    line: Line
    dc_current: float  # along the line
    element: Nonlinear  # at that current
    waves: int  # 3 or 4
    current: float  # of the pump, in the line
    pump_direction: int
    idler_direction: int

    @classmethod
    def of(
        cls,
        line: Line,
        table: schema.PumpTable,
        spec: schema.Specification,
        dc_current: float,
    ) -> "Process":
        """Return the mixing that one of a design's pumps drives."""
        assert line.element is not None
        element = line.element
        if dc_current != line.dc_current and not line.host:
            element = _biased(element, dc_current)
        waves = table.mixing or (3 if abs(line.element.quadratic) > 1e-9 else 4)
        # Spare ports are numbered along the chain, so those of [[before]] come first.
        spare_before = sum(stage.kind == "diplexer" for stage in spec.before)
        enters_first = table.port == 1 or 2 < table.port <= 2 + spare_before
        signal_enters_first = spec.signal is None or spec.signal.in_port != 2
        direction = 1 if enters_first == signal_enters_first else -1
        impedance = line.port_impedances[not enters_first]
        pump = table.drive(1e9)
        current = abs(incident_current(pump, impedance)) * (impedance / line.table.impedance) ** 0.5
        idler_direction = 1 if table.idler == "forward" else -1
        return cls(line, dc_current, element, waves, current, direction, idler_direction)

    @cached_property
    def _chain(self) -> CellChain:
        return CellChain.of(self.line.supercell, self.dc_current)

    @cached_property
    def _lossless(self) -> CellChain:
        return CellChain.of(self.line.supercell, self.dc_current, lossless=True)

    def propagates(self, frequency: Floats) -> Bools:
        """Return where a wave is in a passband. Loss blurs the edges, so it is left out."""
        return BlochWave(self._lossless, frequency).in_passband

    def _carries(self, pump: float) -> bool:
        """Return whether a useful share of a pump enters the line, and crosses it."""
        frequency, line = np.array([pump]), self.line
        wave = BlochWave(self._chain, frequency)
        # Loss that the line has at any frequency is no reason to prefer another pump.
        beside = BlochWave(self._chain, frequency * np.linspace(0.9, 1.1, 9)).attenuation.min()
        crossing = np.exp(-2 * (wave.attenuation[0] - beside) * line.table.cells)
        entering = wave.transmission(line.port_impedances[0])[0]
        return bool(crossing > _LEAST_CROSSING and entering > _LEAST_ENTERING)

    @cached_property
    def _hosts(self) -> list[CellChain]:
        """The commonest host branch alone, and again with its element a little smaller."""
        line = self.line
        assert line.element is not None
        swelling = self.element.inductance / line.element.inductance  # by the bias
        parts = [line.host_branch(swelling * weight) for weight in (1.0, 1 - 1e-4)]
        return [CellChain.of(Cell(None, part) if line.host else Cell(part)) for part in parts]

    def _participation(self, frequency: Floats) -> tuple[Floats, Floats]:
        """Return d(ln X)/d(ln L) of the branch's reactance or susceptance X, and X itself."""
        full, less = (chain.abcd(frequency)[0][:, 1 + self.line.host].imag for chain in self._hosts)
        return (full - less) / (1e-4 * np.where(full == 0, 1e-30, full)), full

    def terms(self, pump: Floats, signal: Floats) -> MixingTerms:
        line, element = self.line, self.element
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
        # The pump's power falls as exp(−2αx), and Δk and the coupling follow its mean.
        nepers = 2 * wave.attenuation.reshape(3, -1)[0] * line.table.cells + 1e-30
        phase = phase * np.sqrt(-np.expm1(-nepers) / nepers)
        kerr = -element.kerr * phase**2 / 4  # ΔL/L for the pump; other waves see twice that
        if self.waves == 4:
            # The last term vanishes at a match. With it, r = 1 gives the paper's kp·I²/4I*².
            shift = ks * rs + ki * ri - kp * rp - (ks + ki - 2 * kp)
            depth = abs(kerr) / 2
        else:
            shift = ks * rs + ki * ri - kp * rp / 2
            depth = abs(element.quadratic) * phase / 4
        inside = self.propagates(grid).reshape(3, -1)
        return MixingTerms(
            ks + ki - photons * kp + kerr * shift,
            depth * np.sqrt(abs(ks * rs * ki * ri)),
            inside.all(axis=0) & (idler > 0),
        )

    def mismatch(self, pump: Floats, signal: Floats) -> Floats:
        terms = self.terms(pump, signal)
        return np.where(terms.passes, terms.mismatch, np.nan)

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

    def matched_pumps(
        self, low: float, high: float, detuning: float | None
    ) -> list[tuple[float, float]]:
        """Return the roots of Δk between two frequencies, each with dΔk/df there.

        Roots also arise where the signal or idler alone meets a resonance. The first that is
        returned gives the most gain at other detunings too.
        """
        from scipy.optimize import brentq

        def mismatch(pump: Floats) -> Floats:
            signal = self.signal_for(pump, detuning)
            return np.where(signal > 0, self.mismatch(pump, signal), np.nan)

        poles = self._lossless.poles()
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
        if usable := [(float(root), float(slope)) for root, slope in found if self._carries(root)]:
            return sorted(usable, key=lambda pair: -self._growth_nearby(pair[0], detuning))
        raise SynthesisError(
            f"No pump from {show(low, 'Hz')} to {show(high, 'Hz')} is phase matched for "
            f"{self.waves}-wave mixing. Add a resonator or a stopband near the wanted pump, or "
            "change pump.search, pump.detuning or the pump's port."
        )
