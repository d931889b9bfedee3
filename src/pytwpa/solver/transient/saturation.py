"""The saturation of two-level systems, in the time domain.

The capacitors' linear model holds the whole unsaturated loss. Each capacitor then follows the
phasor a of its own voltage v at every frequency that carries a wave of the run:

    da/dt = 2·gain·(v − Σ Re(a·e^(jωt)))·e^(−jωt),

and gives back the share 1 − 1/√(1 + |a/Vc|²) of that phasor's loss. Each strong tone thus burns a
hole in the loss; `followers.py` chooses the gains, which set its width. For steady tones the
bracket vanishes, however close they are, and the law is that of harmonic balance. What is left in
it is a wave that the model takes to be unsaturated, so its size is the model's check.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.circuit.kinds import GROUND
from pytwpa.solver.model import graph
from pytwpa.solver.transient import method
from pytwpa.solver.transient.band import SAME, Band
from pytwpa.solver.transient.capacitors import Arrays, Capacitors
from pytwpa.solver.transient.followers import rates_and_gains
from pytwpa.solver.transient.start import Start


@dataclass(frozen=True, eq=False)
class Saturation:
    nodes: Ints  # of each capacitor
    loss: Floats  # its C''
    per_critical: Floats  # its φ0/Vc
    frequencies: Floats  # that are followed
    rates: Floats  # at which each phasor settles, in 1/s
    gains: Complexes
    shares: Floats  # of C'' that the linear model has as loss, at each frequency

    @classmethod
    def of(cls, capacitors: Capacitors, band: Band) -> "Saturation | None":
        """Return None if nothing can saturate."""
        network = capacitors.network
        if (two_level := network.two_level) is None:
            return None
        nodes = network.ends[two_level.rows]
        kept = (two_level.loss > 0) & (nodes[:, 0] != nodes[:, 1])
        if not kept.any():
            return None
        frequencies = np.sort(np.concatenate(band.waves()))
        rates, gains = rates_and_gains(frequencies, band.strongest)
        shares = -capacitors.materials[-1].model.at(frequencies).imag
        per_critical = PHI0 / two_level.critical_voltage[kept]
        loss = two_level.loss[kept]
        return cls(nodes[kept], loss, per_critical, frequencies, rates, gains, shares)

    def rate_at(self, frequency: float) -> float:
        """Return the rate at which the nearest phasor settles."""
        if not len(self.rates):
            return 1.0
        return float(self.rates[abs(self.frequencies - frequency).argmin()])

    def arrays(self, start: Start, size: int, step: float) -> Arrays:
        """The last bank is filled up with phasors that stay zero."""
        padding = 0, -len(self.frequencies) % method.STAGES
        frequencies = np.pad(self.frequencies, padding)
        omegas = TWO_PI * frequencies.reshape(-1, method.STAGES)
        gains = np.pad(self.gains, padding).reshape(omegas.shape)
        shares = np.pad(self.shares, padding).reshape(omegas.shape)
        is_own = abs(start.frequencies[:, None] - frequencies) <= SAME * frequencies
        voltage = graph.across(start.phasors, self.nodes) * (1j * TWO_PI * start.frequencies)
        phasors = self.per_critical[:, None] * voltage @ is_own
        phasors = phasors.reshape(len(self.nodes), -1, 1, method.STAGES)
        return {
            "nodes": np.where(self.nodes == GROUND, size, self.nodes),
            "losses": self.loss,
            "per_critical": self.per_critical,
            "banks": [_bank(omegas[k], gains[k], shares[k], step) for k in range(len(omegas))],
            "to_rates": method.to_rates(step),
            "phasors": np.concatenate([phasors.real, phasors.imag], 2).reshape(-1, method.STAGES),
        }

    def missed_share(self, mean_square: float) -> float:
        """Return the share of its loss that an unfollowed wave should have been spared.

        `mean_square` is the kernel's Σ C''·(V/Vc)² of that wave, for one step.
        """
        return float(1 - 1 / np.sqrt(1 + 2 * mean_square / self.loss.sum()))


def _bank(omega: Floats, gains: Complexes, shares: Floats, step: float) -> Arrays:
    """Phasors are those at the start of the step."""
    turns = np.exp(1j * np.outer(method.NODES * step, omega))  # [stage, frequency]
    parts = {
        "expect": turns.conj(),
        "learn": 2 * step * gains[:, None] * turns.conj().T * method.WEIGHTS,
        "draw": method.TO_MODES @ (turns.conj() * omega * shares),
        "turn": np.exp(1j * omega * step),
    }
    real = {f"{name}_real": values.real for name, values in parts.items()}
    return real | {f"{name}_imaginary": values.imag for name, values in parts.items()}
