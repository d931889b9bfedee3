"""A plain harmonic-balance solver on dense matrices. It shares no code with the package."""

import re

import numpy as np
from circuits import PHI0

SAMPLES = 128


def _law(name, value):
    """Return functions for I/φ0 and its slope."""
    if name.startswith("Lj"):
        return lambda x: np.sin(x) / value, lambda x: np.cos(x) / value
    word, rest = value.split(None, 1)
    inductance, *others = map(float, rest.split(","))
    if word == "kinetic":
        s = PHI0 / (inductance * others[0])

        def u(x):
            return 2 * np.sinh(np.arcsinh(1.5 * s * x) / 3)

        return lambda x: u(x) / (s * inductance), lambda x: 1 / (inductance * (1 + u(x) ** 2))
    excess = np.polynomial.Polynomial([0, *others])
    slope = sum((-excess) ** k for k in range(len(others) + 1)).cutdeg(len(others)) / inductance
    return slope.integ(), slope


class DenseSolver:
    def __init__(self, rows):
        names = sorted(
            {node for name, a, b, _ in rows if name[0] != "K" for node in (a, b)} - {"0"}
        )
        self.size = len(names)

        def vector(a, b):
            return np.array([(node == a) - (node == b) for node in names], dtype=float)

        port_rows = sorted((row for row in rows if row[0][0] == "P"), key=lambda row: row[3])
        resistors = {row[0]: row for row in rows if row[0][0] == "R"}
        self.ports = []
        for _, a, b, _ in port_rows:
            name = next(name for name, row in resistors.items() if {a, b} == set(row[1:3]))
            self.ports.append((vector(a, b), 1 / resistors.pop(name)[3]))
        self.resistors = [(vector(a, b), 1 / value) for _, a, b, value in resistors.values()]
        self.capacitors, self.laws = [], []
        for name, a, b, value in rows:
            if name[0] == "C":
                parts = re.fullmatch(r"(.*)/\(1\+(.*)im\)", str(value))
                self.capacitors.append(
                    (vector(a, b), float(parts[1]) / (1 + 1j * float(parts[2])) if parts else value)
                )
            elif name.startswith(("Lj", "NL")):
                self.laws.append((vector(a, b), *_law(name, value)))
        inductors = [row for row in rows if row[0][0] == "L" and row[0][:2] != "Lj"]
        matrix = np.diag([row[3] for row in inductors])
        index = {row[0]: k for k, row in enumerate(inductors)}
        for _, a, b, k in (row for row in rows if row[0][0] == "K"):
            i, j = index[a], index[b]
            matrix[i, j] = matrix[j, i] = k * np.sqrt(matrix[i, i] * matrix[j, j])
        incidence = np.array([vector(a, b) for _, a, b, _ in inductors]).reshape(-1, self.size)
        self.stiffness = incidence.T @ np.linalg.inv(matrix) @ incidence

    def losses(self, omega):
        """Return each loss as (vector, conductance)."""
        return self.resistors + [
            (v, -abs(omega) * np.imag(c)) for v, c in self.capacitors if np.imag(c)
        ]

    def linear(self, omega):
        matrix = self.stiffness - omega**2 * sum(
            np.outer(v, v) * np.real(c) for v, c in self.capacitors
        )
        return matrix + 1j * omega * sum(
            np.outer(v, v) * g for v, g in self.ports + self.losses(omega)
        )

    def pump(self, frequency, current, port, harmonics, dc):
        """Solve for two-sided Fourier coefficients, raising the drive in even steps."""
        self.omega = 2 * np.pi * frequency
        self.orders = np.array([k for k in range(-harmonics, harmonics + 1) if k or dc])
        self.waves = np.exp(2j * np.pi * np.outer(self.orders, np.arange(SAMPLES)) / SAMPLES)
        x = np.zeros((len(self.orders), self.size), dtype=complex)
        source = np.outer(abs(self.orders) == 1, self.ports[port - 1][0]) * current / PHI0
        for share in np.linspace(0, 1, 6)[1:]:
            for _ in range(30):
                self.x = x
                residual = (
                    np.array(
                        [
                            self.linear(k * self.omega) @ row
                            for k, row in zip(self.orders, x, strict=True)
                        ]
                    )
                    - share * source
                )
                for v, law, _ in self.laws:
                    residual += np.outer(self.waves.conj() @ law(self.phase(v)) / SAMPLES, v)
                # Least squares leaves the free phase of each island where it is.
                step = np.linalg.lstsq(self.matrix(self.orders, 0), -residual.ravel(), rcond=1e-11)[
                    0
                ].reshape(x.shape)
                x = x + (step + step[::-1].conj()) / 2
                if abs(step).max() < (1e-12 if share == 1 else 1e-3):
                    break
            else:
                raise ArithmeticError("the dense solver did not converge")
        self.x = x

    def phase(self, vector):
        return ((self.x @ vector) @ self.waves).real

    def matrix(self, orders, omega):
        total = sum(
            np.kron(np.diag(orders == k), self.linear(omega + k * self.omega)) for k in orders
        )
        for v, _, slope in self.laws:
            spectrum = np.fft.fft(slope(self.phase(v))) / SAMPLES
            total = total + np.kron(spectrum[orders[:, None] - orders], np.outer(v, v))
        return total

    def scatter(self, frequency, modes):
        """Return S as [out port, out mode, in port, in mode], and each row's Σ|S|² over the
        losses.
        """
        modes = np.array(modes)
        omega = 2 * np.pi * frequency + modes * self.omega
        inverse = np.linalg.inv(self.matrix(modes, 2 * np.pi * frequency)).reshape(
            len(modes), self.size, len(modes), self.size
        )
        ports = np.array([v * np.sqrt(g) for v, g in self.ports])
        outward = np.einsum(
            "pi,m,minj->pmnj", ports, 2j * np.sign(omega) * np.sqrt(abs(omega)), inverse
        )
        s = np.einsum("pmnj,qj,n->pmqn", outward, ports, np.sqrt(abs(omega)))
        s -= np.eye(s.shape[0] * s.shape[1]).reshape(s.shape)
        leaked = sum(
            abs(outward[:, :, n] @ v) ** 2 * g * abs(w)
            for n, w in enumerate(omega)
            for v, g in self.losses(w)
        )
        return s, leaked + np.zeros(s.shape[:2])
