"""Floquet exponents from a dense period map. It shares no code with the package."""

import numpy as np
from dense_solver import DenseSolver
from scipy.linalg import expm

STEPS = 600


def exponents(rows, frequency, current, harmonics, dc):
    """Return σ + jω of each mode about the pumped state, with ω up to half the pump's.

    Every node needs a capacitance, and losses must be resistors.
    """
    solver = DenseSolver(rows)
    solver.pump(frequency, current, 1, harmonics, dc)
    size, omega = solver.size, solver.omega
    inverse = np.linalg.inv(sum(np.outer(v, v) * c for v, c in solver.capacitors))
    damping = inverse @ sum(np.outer(v, v) * g for v, g in solver.ports + solver.resistors) / omega

    def generator(angle):
        """Of (flux, its rate), by the pump's phase."""
        x = (np.exp(1j * solver.orders * angle) @ solver.x).real
        stiffness = solver.stiffness + sum(
            np.outer(v, v) * slope(v @ x) for v, _, slope in solver.laws
        )
        return np.block([[0 * damping, np.eye(size)], [-inverse @ stiffness / omega**2, -damping]])

    # The fourth-order Magnus integrator, with Gauss points.
    step, period_map = 2 * np.pi / STEPS, np.eye(2 * size)
    for k in range(STEPS):
        a, b = (generator((k + 0.5 + side / np.sqrt(12)) * step) for side in (-1, 1))
        period_map = expm(step * (a + b) / 2 + step**2 * (b @ a - a @ b) / np.sqrt(48)) @ period_map
    multipliers = np.linalg.eigvals(period_map).astype(complex)
    return np.log(multipliers[multipliers.imag >= 0]) * frequency
