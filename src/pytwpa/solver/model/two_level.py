"""The loss of two-level systems, for small signals and for strong tones.

A capacitor's current per flux gains j·C'·tan δ0·b·g. Here b = ω²·tanh(ħω/2kT) is odd in the signed
angular frequency ω, as any loss is. The saturation g = 1/√(1 + (V/Vc)²) is 1 for a small signal.
See `circuit/two_level.py`, and "Two-level systems" in docs/theory.md.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import BOLTZMANN, PHI0, PLANCK, TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.base.units import show
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.two_level import TANGENT, TEMPERATURE, VOLTAGE, UnstatedTemperature
from pytwpa.solver.model import graph
from pytwpa.solver.model.edges import Edges

_SAME_TEMPERATURE = 1e-12  # relative; "50 mK" and 50 * 1e-3 may differ by rounding
_COLDEST = 1e-30  # K; anything under this is 0 K to every digit, and ħω/kT would overflow


class Saturation(NamedTuple):
    """What strong tones change in each edge's current, as [edge, mode].

    For a flux φ the current gains `secant`·φ, whose differential is direct·dφ + conjugate·dφ*.
    """

    secant: Complexes
    direct: Complexes
    conjugate: Complexes


class TwoLevelLoss:
    """All the capacitors of a circuit that have this loss. They share one temperature."""

    def __init__(self, elements: Elements, ends: Ints, edges: Edges) -> None:
        self.rows = rows = elements.two_level_rows()
        self.among_capacitors = np.searchsorted(elements.of_kind(Kind.CAPACITOR), rows)
        self.capacitance, self.tangent = elements.values[rows, 0], elements.values[rows, TANGENT]
        self.critical_voltage = elements.values[rows, VOLTAGE]
        self.loss = self.capacitance * self.tangent  # C'' when cold and unsaturated
        self._first_name = elements.names[rows[0]]
        self.temperature = _shared_temperature(elements, rows)
        self.is_warm = self.temperature > _COLDEST
        self.thermal_omega = TWO_PI * BOLTZMANN * self.temperature / PLANCK  # kT/ħ
        self._pairs, self._edges = ends[rows], edges
        self.edge_loss = self.by_edge(edges.of_capacitor, len(edges.nodes))

    def by_edge(self, edge_of_capacitor: Ints, edges: int) -> Floats:
        """Sum `loss` over the capacitors of each edge."""
        edge = edge_of_capacitor[self.among_capacitors]
        return np.bincount(edge, self.loss, edges).astype(float)

    def require_temperature(self, given: float) -> None:
        """Refuse a temperature for the noise that is not the one that sets the loss."""
        if isinstance(given, UnstatedTemperature) or _agree(given, self.temperature):
            return
        raise InputError(
            f"loss_temperature is {show(given, 'K', 12)}, but the two-level systems of "
            f"{self._first_name} are at {show(self.temperature, 'K', 12)}, which sets their loss. "
            "Leave it out, or build the circuit at that temperature. A design's [line] is built at "
            "its key noise.loss_temperature."
        )

    def polarisation(self, omega: Floats, sign: Floats | None = None) -> Floats:
        """Return tanh(ħω/2kT). At 0 K it is `sign`, which is that of ω unless it is given."""
        if self.is_warm:
            return np.asarray(np.tanh(omega / (2 * self.thermal_omega)))
        return np.sign(omega) if sign is None else sign

    def basis(self, omega: Floats) -> Floats:
        """Return b, ∂b/∂T and ∂b/∂ω along a new last axis."""
        polarisation = self.polarisation(omega)
        by_temperature, by_omega = 0 * omega, 2 * omega * polarisation
        if self.is_warm:
            by_log = omega**3 * (1 - polarisation**2) / (2 * self.thermal_omega)  # of ω/T
            by_temperature = -by_log / self.temperature
            by_omega += by_log / omega
        return np.stack([omega**2 * polarisation, by_temperature, by_omega], axis=-1)

    def unsaturated_share(self, x: Complexes, omega: Floats) -> Floats:
        """Return g as [capacitor, mode], for the nodes' phasors x."""
        return _share(self._drive(x, omega))

    def _drive(self, x: Complexes, omega: Floats) -> Complexes:
        """Return v = φ·ω·φ0/Vc, whose size is V/Vc."""
        per_phase = PHI0 * omega / self.critical_voltage[:, None]
        return np.asarray(graph.across(x, self._pairs) * per_phase)

    def saturation(self, x: Complexes, omega: Floats) -> Saturation:
        """Linearise the current about x: d(g·φ) = g·(1 + g²)/2·dφ − g³·v²/2·dφ*."""
        drive = self._drive(x, omega)
        g = _share(drive)
        unsaturated = 1j * omega**2 * self.polarisation(omega)
        parts = g - 1, g * (1 + g**2) / 2 - 1, -(g**3) * drive**2 / 2
        return Saturation(*(self._into_edges @ part * unsaturated for part in parts))

    @cached_property
    def _into_edges(self) -> scipy.sparse.csr_array:
        places = self._edges.of_capacitor[self.among_capacitors], np.arange(len(self.rows))
        return scipy.sparse.csr_array((self.loss, places), (len(self._edges.nodes), len(self.rows)))


def _share(drive: Complexes) -> Floats:
    return np.asarray(1 / np.sqrt(1 + drive.real**2 + drive.imag**2))


def _agree(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_TEMPERATURE * max(first, second)


def _shared_temperature(elements: Elements, rows: Ints) -> float:
    kelvin = elements.values[rows, TEMPERATURE]
    coldest, warmest = float(kelvin.min()), float(kelvin.max())
    if not _agree(coldest, warmest):
        cold, warm = (elements.names[rows[k]] for k in (kelvin.argmin(), kelvin.argmax()))
        raise InputError(
            f"The two-level systems of {cold} are at {show(coldest, 'K', 12)}, and those of {warm} "
            f"at {show(warmest, 'K', 12)}. All of a circuit's losses have one temperature, so give "
            "them the same."
        )
    return warmest
