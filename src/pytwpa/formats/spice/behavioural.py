"""A nonlinear law as SPICE cards, which the writer writes and the reader recognises."""

from collections.abc import Sequence

from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.circuit.kinds import LAWS, Kind


def law_body(kind: Kind, values: Sequence[float], flux: float) -> list[str]:
    """Return behavioural cards from a to b. Node ph integrates the voltage into a phase.

    Its capacitor has an arbitrary 1 nF, which the gain of the source that charges it cancels.
    """
    phase = f"(v(ph)+({TWO_PI * flux!r}))" if flux else "v(ph)"
    current = LAWS[kind].spice_current(values, phase)
    return [f"Gph 0 ph a b {1e-9 / PHI0!r}", "Cph ph 0 1e-9", f"Blaw a b I={current}"]
