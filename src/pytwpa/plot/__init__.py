"""Plots. Each function draws on the Axes that it is given, or on a new one, and returns it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
    from pytwpa.plot.transients import (
        crosstalk,
        envelopes,
        readout,
        spectrum,
        wave_along_line,
        waves,
    )

_HOMES = {
    "designs": ("dispersion", "phase_mismatch", "transmission"),
    "fits": ("fit",),
    "results": (
        "gain",
        "idlers",
        "measured",
        "noise",
        "pump",
        "quantum_efficiency",
        "s_parameters",
        "squeezing",
    ),
    "schematics": ("schematic",),
    "stability": ("modes",),
    "studies": ("compression", "intermodulation", "optimum", "percentiles", "sensitivity", "sweep"),
    "transients": ("crosstalk", "envelopes", "readout", "spectrum", "wave_along_line", "waves"),
}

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


def __getattr__(name: str) -> Any:
    """Import on first use, so that plotting a result does not load the solvers."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
