"""The impedance that a line really has, which a filter in one branch moves from that asked for."""

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.units import show
from pytwpa.design.line import SynthesisedLine

_TOLERATED = 1.15  # a ratio of impedances that reflects −23 dB, about as a good connector does
_SAMPLES = 201  # across the band; the level varies slowly, so a coarse grid serves


def _filtered_level(line: SynthesisedLine, frequency: Floats) -> Floats:
    """Return √(ΣX/ΣB) over one period of the filters, in ohms. NaN where it is imaginary.

    This is the Bloch impedance of waves much longer than that period. It needs no compiled sweep,
    which would slow every command's start.
    """
    spec, reactance = line.spec.filter, line.reactance
    assert spec is not None
    square = (frequency / line.cutoff) ** 2
    # λ(s)/s at s = jω: what the filter multiplies a branch's reactance or susceptance by.
    factor = -1 / square if reactance.pole_at_dc else np.ones_like(square)
    with np.errstate(divide="ignore", invalid="ignore"):
        for zero in reactance.zeros:
            factor = factor * (zero**2 - square)
        for pole in reactance.poles:
            factor = factor / (pole**2 - square)
        mean = (factor + spec.every - 1) / spec.every
        return np.asarray(line.table.impedance * mean ** (0.5 if spec.branch == "series" else -0.5))


def impedance_note(line: SynthesisedLine, band: Floats | None) -> str | None:
    """Say so if the filter leaves the line far from its impedance, over most of the band.

    With no band, it is the first passband: under the lowest pole or zero, or else above it.
    """
    spec = line.spec.filter
    if spec is None or spec.branch == "both":
        return None
    lowest = min((mark for mark in (*spec.zeros, *spec.poles) if mark), default=line.cutoff)
    if band is None:
        band = lowest * np.array([1.1, 2.0] if line.reactance.pole_at_dc else [0.1, 0.5])
    low, high = float(band.min()), float(band.max())
    level = _filtered_level(line, np.linspace(max(low, 1.0), max(high, 1.0), _SAMPLES))
    if not np.isfinite(level).any():
        return None
    ohms = float(np.median(level[np.isfinite(level)]))
    # A line may be drawn at another impedance on purpose, so that it comes out at its ports'.
    for wanted in (line.table.impedance, line.port_impedances[0]):
        if 1 / _TOLERATED < ohms / wanted < _TOLERATED:
            return None
    return (
        f"The line's impedance is about {show(ohms, 'ohm', 3)} from {show(low, 'Hz')} to "
        f"{show(high, 'Hz')}, and not the {show(line.table.impedance, 'ohm')} of line.impedance, "
        f"because the filter rescales the {spec.branch} branch alone. Pair each pole with a zero "
        'close to it, set filter.branch = "both", or change line.impedance to make up for it '
        "and give line.port_impedance."
    )
