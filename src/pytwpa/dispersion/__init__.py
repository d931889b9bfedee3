"""Linear waves on a line: Bloch waves of any cell or supercell, and spatial harmonics.

Nonlinear elements count as their small-signal inductance. Wavenumbers are in radians per cell.
"""

from pytwpa.dispersion.bloch import BlochWave, bloch, line_s, stopbands
from pytwpa.dispersion.harmonics import BandDiagram, band_diagram, determinant

__all__ = [
    "BandDiagram",
    "BlochWave",
    "band_diagram",
    "bloch",
    "determinant",
    "line_s",
    "stopbands",
]
