"""Harmonic balance of a uniform ladder by its mesh currents. It shares no code with the package.

Each cell is a nonlinear element with a capacitor across it, and then a lossy capacitor to ground.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

PHI0 = 6.62607015e-34 / (4 * np.pi * 1.602176634e-19)
PORT = 50.0
SAMPLES = 128


def junction(critical):
    """Return a law: the current and its slope, against the phase from rest."""
    return lambda x: (critical * np.sin(x), critical * np.cos(x))


def snail(critical, ratio, flux):
    def law(x):
        large = (x - 2 * np.pi * flux) / 3
        return (
            critical * (ratio * np.sin(x) + np.sin(large)),
            critical * (ratio * np.cos(x) + np.cos(large) / 3),
        )

    rest = brentq(lambda x: law(x)[0], -np.pi, np.pi, xtol=1e-15)
    return lambda x: law(x + rest)


def kinetic(inductance, scaling):
    """L = L0·(1 + u²) with u = I/I*, so that the flux is L0·I*·(u + u³/3)."""

    def law(x):
        u = 2 * np.sinh(np.arcsinh(1.5 * PHI0 * x / (inductance * scaling)) / 3)
        return scaling * u, PHI0 / (inductance * (1 + u**2))

    return law


@dataclass
class Ladder:
    law: object
    cells: int
    ground: float
    across: float = 0.0
    tangent: float = 0.0
    bias: float = 0.0  # a dc current through every element

    def shunt(self, omega):
        capacitance = self.ground / (1 + 1j * self.tangent * np.sign(omega))
        return 1 / (1j * omega * capacitance)

    def meshes(self, omega):
        """Return each mesh's own impedance as [cell, ...], the shared one, and the load."""
        shared = self.shunt(omega)
        load = 1 / (1 / shared + 1 / PORT)
        own = np.array([PORT + shared, *[2 * shared] * (self.cells - 2), shared + load])
        return own, shared, load

    def rest(self):
        reach = 1e-9 + 2 * self.bias / self.law(0.0)[1]
        return brentq(lambda x: self.law(x)[0] - self.bias, -reach, reach, xtol=1e-15)

    def slopes(self, phases):
        """Return the Fourier coefficients of each element's slope, as [cell, order]."""
        return np.fft.fft(self.law(phases)[1]) / SAMPLES

    def pump(self, omega, current, harmonics):
        """Return each element's phase over one period. `current` is the incident wave's peak."""
        orders = np.arange(-harmonics, harmonics + 1)
        waves = np.exp(2j * np.pi * np.outer(orders, np.arange(SAMPLES)) / SAMPLES)
        own, shared, _ = self.meshes(omega * np.where(orders, orders, 1))
        own[:, harmonics], shared[harmonics] = PORT, 0  # at dc, the current is the bias
        beside = -np.tile(shared, self.cells - 1)
        mesh = sparse.diags([own.ravel(), beside, beside], [0, len(orders), -len(orders)])
        voltage = sparse.diags(np.tile(1j * omega * orders * PHI0, self.cells))
        charging = -((omega * orders) ** 2) * self.across * PHI0
        x = np.zeros((self.cells, len(orders)), dtype=complex)
        x[:, harmonics] = self.rest()
        drive = 1.0
        for share in np.sqrt(np.linspace(0, 1, 9)[1:]):
            x[:, orders != 0] *= share / drive
            drive, source = share, np.zeros_like(x)
            source[0, abs(orders) == 1] = PORT * current * share
            source[:, harmonics] = PORT * self.bias
            for _ in range(30):
                phases = (x @ waves).real
                currents = self.law(phases)[0] @ waves.conj().T / SAMPLES + charging * x
                blocks = self.slopes(phases)[:, orders[:, None] - orders] + np.diag(charging)
                rows = np.arange(self.cells + 1)
                jacobian = voltage + mesh @ sparse.bsr_matrix((blocks, rows[:-1], rows))
                residual = voltage @ x.ravel() + mesh @ currents.ravel() - source.ravel()
                step = spsolve(jacobian.tocsc(), -residual, "NATURAL").reshape(x.shape)
                x += (step + step[:, ::-1].conj()) / 2
                if abs(step).max() < (1e-9 if share == 1 else 1e-2):
                    break
            else:
                raise ArithmeticError("the mesh solver did not converge")
        return (x @ waves).real

    def s21(self, frequency, pump=None, *, harmonics=9, modes=range(-8, 9)):
        """Return the transmission. `pump` is a frequency and a power in dBm."""
        if pump is None:
            turning, modes = 0.0, np.zeros(1, dtype=int)
            phases = np.full((self.cells, SAMPLES), self.rest())
        else:
            turning, modes = 2 * np.pi * pump[0], np.array(modes)
            phases = self.pump(turning, np.sqrt(2e-3 * 10 ** (pump[1] / 10) / PORT), harmonics)
        omega = 2 * np.pi * frequency[:, None] + turning * modes
        own, shared, load = self.meshes(omega)
        unit, centre = np.eye(len(modes)), int(np.flatnonzero(modes == 0)[0])
        charging = -(omega**2)[:, :, None] * unit * self.across * PHI0
        # Eliminate the meshes one by one from the input. `drive` is what the next one feels.
        behind, drive = 0, 2.0 * unit[:, [centre]]
        for cell, slopes in enumerate(self.slopes(phases)):
            admittance = slopes[modes[:, None] - modes] + charging
            loop = (own[cell][:, :, None] * unit - behind) @ admittance
            response = admittance @ np.linalg.inv(1j * omega[:, :, None] * unit * PHI0 + loop)
            current = response @ drive
            drive = shared[:, :, None] * current
            behind = shared[:, :, None] * response * shared[:, None, :]
        return current[:, centre, 0] * load[:, centre]
