"""Linear systems dz/dt = A·z + B·u, y = C·z + D·u, which stand for N-ports in the time domain."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI


@dataclass(frozen=True, eq=False)
class StateSpace:
    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @classmethod
    def constant(cls, d: Floats) -> "StateSpace":
        return cls(np.zeros((0, 0)), np.zeros((0, len(d))), np.zeros((len(d), 0)), d)

    def then(self, later: "StateSpace") -> "StateSpace":
        """Return the system in which this one's output drives another."""
        apart = np.zeros((len(self.a), len(later.a)))
        return StateSpace(
            np.block([[self.a, apart], [later.b @ self.c, later.a]]),
            np.vstack([self.b, later.b @ self.d]),
            np.hstack([later.d @ self.c, later.c]),
            later.d @ self.d,
        )

    def response(self, frequency: Floats) -> Complexes:
        """Return [frequency, output, input]."""
        s = 1j * TWO_PI * frequency[:, None, None]
        states = np.linalg.solve(s * np.eye(len(self.a)) - self.a, self.b[None])
        return np.asarray(self.c @ states + self.d)
