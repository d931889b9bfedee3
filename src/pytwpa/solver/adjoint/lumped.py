"""The linear elements' share of a gradient: from their stamps back to the values in their rows.

A stamp's current per flux at angular frequency ω is K = 1/L + jωG − ω²C' + jω|ω|C''. Its
"coefficients" are (1/L, G, C', C''). J is the number that is differentiated, and `by_x` is ∂J/∂x.

Two-level systems add two coefficients, which multiply j·b and j·∂b/∂T of `model/two_level.py`. The
first is C'·tan δ0. The second is zero, and is there for its derivative, which gives that by T.
"""

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.two_level import TANGENT, TEMPERATURE, VOLTAGE
from pytwpa.solver.model.network import Network


class Lumped:
    """A stamp for each linear element, where the network merges those in parallel.

    Inverse inductances come first, then resistors, ports and capacitors.
    """

    def __init__(self, network: Network) -> None:
        elements, self._inductors = network.elements, network.inductors
        inverse = network.inductors.value
        self.resistors, self.ports = elements.of_kind(Kind.RESISTOR), elements.port_rows()
        self.capacitors = elements.of_kind(Kind.CAPACITOR)
        own = np.concatenate([self.resistors, self.ports, self.capacitors])
        self.stamps = np.vstack([network.inductors.stamps(), np.tile(network.ends[own], 2)])
        edges = np.cumsum(
            [0, len(inverse), len(self.resistors), len(self.ports), len(self.capacitors)]
        )
        self.inductive, self.resistive, self.at_ports, self.capacitive = (
            slice(*edges[k : k + 2]) for k in range(4)
        )
        self._two_level = two_level = network.two_level
        self.coefficients = np.zeros((len(self.stamps), 6 if two_level else 4))
        self.coefficients[self.inductive, 0] = inverse
        self.coefficients[self.resistive, 1] = 1 / elements.values[self.resistors, 0]
        self.coefficients[self.at_ports, 1] = network.port_conductance
        self.coefficients[self.capacitive, 2:4] = elements.values[self.capacitors, :2]
        if two_level:
            self._saturable = self.capacitive.start + two_level.among_capacitors
            self.coefficients[self._saturable, 4] = two_level.loss

    def by_coefficient(self, products: Complexes, omega: Floats) -> tuple[Floats, Floats]:
        """Turn dJ = Re Σ products[stamp, mode]·dK into derivatives by coefficient and by ω."""
        basis = np.array([1 + 0 * omega, 1j * omega, -(omega**2), 1j * omega * abs(omega)])
        rate = np.array([0 * omega, 1j + 0 * omega, -2 * omega, 2j * abs(omega)])  # its d/dω
        if self._two_level:
            b, by_temperature, by_omega = 1j * self._two_level.basis(omega).T
            basis = np.vstack([basis, b, by_temperature])
            rate = np.vstack([rate, by_omega, 0 * omega])
        by_coefficient = np.einsum("sm,km->sk", products, basis).real
        by_basis = np.einsum("sm,sk->km", products, self.coefficients)
        return by_coefficient, (by_basis * rate).sum(axis=0).real

    def through_saturation(
        self, products: Complexes, omega: Floats, x: Complexes, by_value: Floats
    ) -> tuple[Floats, Floats]:
        """As `by_coefficient`, for strong tones whose phasors at the nodes are x.

        It also fills in the derivatives by the critical voltages, in `by_value`.
        """
        by_coefficient, by_omega = self.by_coefficient(products, omega)
        if not (two_level := self._two_level):
            return by_coefficient, by_omega
        g = two_level.unsaturated_share(x, omega)
        b, by_temperature, rate = two_level.basis(omega).T
        by_loss = -products[self._saturable].imag  # ∂J/∂(Im K)
        by_coefficient[self._saturable, 4] = (by_loss * g) @ b
        by_coefficient[self._saturable, 5] = (by_loss * g) @ by_temperature
        # g depends on ω/Vc, and dg/d(ln Vc) = g·(1 − g²).
        by_log_voltage = two_level.loss[:, None] * by_loss * b * g * (1 - g**2)
        by_value[two_level.rows, VOLTAGE] = by_log_voltage.sum(axis=1) / two_level.critical_voltage
        by_omega += two_level.loss @ (by_loss * (g - 1)) * rate - by_log_voltage.sum(axis=0) / omega
        return by_coefficient, by_omega

    def set_by_value(self, by_value: Floats, by_coefficient: Floats) -> None:
        """Fill in the rows of `by_value` that belong to resistors, ports and capacitors."""
        by_resistance = -by_coefficient[:, 1] * self.coefficients[:, 1] ** 2
        by_value[self.resistors, 0] = by_resistance[self.resistive]
        by_value[self.ports, 1] = by_resistance[self.at_ports]
        by_value[self.capacitors, :2] = by_coefficient[self.capacitive, 2:4]
        if two_level := self._two_level:
            by_loss, by_warming = by_coefficient[self._saturable, 4:].T
            by_value[two_level.rows, 0] += by_loss * two_level.tangent
            by_value[two_level.rows, TANGENT] = by_loss * two_level.capacitance
            by_value[two_level.rows, TEMPERATURE] = by_warming * two_level.loss

    def set_by_inductance(
        self, by_value: Floats, by_coefficient: Floats, by_flux: Floats, current: Floats
    ) -> None:
        """Fill in the rows of inductors and their couplings, given each coil's dc flux and current.

        This goes from the entries of the stamped matrix, `Inductors`' W, to those of the inductance
        matrix, which holds k·√(La·Lb) for coils a and b whose coupling coefficient is k.
        """
        inductors = self._inductors
        places, shape = (inductors.row, inductors.column), (len(inductors.ends),) * 2
        by_windings = scipy.sparse.csr_array((by_coefficient[self.inductive, 0], places), shape)
        currents = inductors.currents()
        by_matrix = -currents @ by_windings @ currents.T
        by_own = by_matrix.diagonal() + by_flux * current
        if len(inductors.mutuals):
            a, b = inductors.pairs.T
            by_mutual = np.asarray((by_matrix + by_matrix.T)[a, b]).ravel()
            by_mutual += by_flux[a] * current[b] + by_flux[b] * current[a]
            by_coupling = by_mutual * np.sqrt(inductors.values[a] * inductors.values[b])
            by_value[inductors.mutuals, 0] = by_coupling
            for own in (a, b):
                share = by_coupling * inductors.coupling / (2 * inductors.values[own])
                np.add.at(by_own, own, share)
        by_value[inductors.rows, 0] = by_own
