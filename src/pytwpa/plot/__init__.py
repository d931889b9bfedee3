"""Plots. Each function draws on the Axes that it is given, or on a new one, and returns it."""

from pytwpa.plot.designs import dispersion, phase_mismatch, transmission
from pytwpa.plot.fits import fit
from pytwpa.plot.results import (
    gain,
    idlers,
    measured,
    noise,
    pump,
    quantum_efficiency,
    s_parameters,
    squeezing,
)
from pytwpa.plot.schematics import schematic
from pytwpa.plot.stability import modes
from pytwpa.plot.studies import (
    compression,
    intermodulation,
    optimum,
    percentiles,
    sensitivity,
    sweep,
)
from pytwpa.plot.transients import crosstalk, envelopes, readout, spectrum, wave_along_line, waves

__all__ = [
    "compression",
    "crosstalk",
    "dispersion",
    "envelopes",
    "fit",
    "gain",
    "idlers",
    "intermodulation",
    "measured",
    "modes",
    "noise",
    "optimum",
    "percentiles",
    "phase_mismatch",
    "pump",
    "quantum_efficiency",
    "readout",
    "s_parameters",
    "schematic",
    "sensitivity",
    "spectrum",
    "squeezing",
    "sweep",
    "transmission",
    "wave_along_line",
    "waves",
]
