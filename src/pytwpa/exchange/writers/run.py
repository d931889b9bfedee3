"""The drives and the signal that an export carries beside its circuit."""

from collections.abc import Sequence
from dataclasses import dataclass

from pytwpa.circuit.drives import Bias, Pump

TYPICAL_FREQUENCY = 10e9  # Hz, which stands in where no pump or signal gives one


@dataclass(frozen=True)
class Run:
    """What a design asks of its circuit. For a bare circuit it is empty."""

    pumps: Sequence[Pump] = ()
    biases: Sequence[Bias] = ()
    signal: Sequence[float] = ()  # evenly spaced
    in_port: int | None = None

    @property
    def highest_frequency(self) -> float:
        frequencies = [*(pump.frequency for pump in self.pumps), *self.signal]
        return float(max(frequencies, default=TYPICAL_FREQUENCY))
