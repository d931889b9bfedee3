"""How long a tone takes to cross a circuit, which a readout must wait for."""

from collections.abc import Sequence

import numpy as np

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import collected_warnings
from pytwpa.circuit.drives import Pump
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.solver.api import simulate
from pytwpa.solver.operating_point import OperatingPoint, steady_of

_NUDGE = 500.0  # Hz; the phase turns by under π over this, for any delay up to 1 ms
_FAINT = 0.03  # an S smaller than this may be near a zero, where its phase jumps
_LONGEST_GROUP_DELAY = 1e-6  # more is a resonance's, whose ringing the runs themselves show


def longest_delay(point: OperatingPoint, tones: Sequence[Pump]) -> float:
    """Return the unpumped group delay to any port, or the transmission lines' sum if it is more."""
    problem = steady_of(point).problem
    models = [nport.model for nport in problem.network.elements.nports]
    delay = sum(model.delay for model in models if isinstance(model, TransmissionLine))
    frequencies = np.array([tone.frequency for tone in tones])
    grid = np.unique([frequencies - _NUDGE, frequencies])
    with collected_warnings():  # the runs give those that matter
        linear = simulate(problem.circuit, list(problem.biases), signal=grid, noise=False)
    for tone in tones:
        at = np.searchsorted(grid, tone.frequency)
        for port in problem.circuit.ports:
            below, s = linear.s(port, tone.port)[at - 1 : at + 1]
            if abs(s) > _FAINT:
                group_delay = np.angle(below * s.conjugate()) / (TWO_PI * _NUDGE)
                delay = max(delay, min(group_delay, _LONGEST_GROUP_DELAY))
    return float(delay)
