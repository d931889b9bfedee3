"""The architectures that the paper's reasoning allows, and the numbers that each leaves open.

The numbers are chosen so that each does one job. A resonator, for example, is placed by its pull
on the pump's wavenumber, and so follows the pump when that moves.
"""

import itertools
from dataclasses import dataclass
from typing import Literal

from pytwpa.design.schema import Target
from pytwpa.design.schema_process import ProcessTable
from pytwpa.studies.invent.palette import shape_range
from pytwpa.studies.search.space import Variable

PORT_OHMS = 50.0
Matching = Literal["none", "shunt", "series", "loading"]
_MATCHINGS: tuple[Matching, ...] = ("none", "shunt", "series", "loading")
_TAPER_ROOM = 1.5  # the ratio of element sizes under which a taper would change too little
_BESIDE_BAND = 0.01  # of the pump's frequency: its least distance from the band
_HARDEST = 1.07  # of the strongest pump that is proposed; a simulation may show this to be safe
_SHORTEST = 0.03  # of the most cells, or else _FEWEST_CELLS
_FEWEST_CELLS, _ALWAYS_TRIED = 16, 150


@dataclass(frozen=True)
class Layout:
    """An architecture."""

    flux: float | None  # in flux quanta for four waves, and None for three
    matching: Matching  # what gives the pump its phase: resonators in a branch, or loading
    has_stopband: bool  # for the pump's first overtone
    is_diluted: bool  # by a linear inductor in each cell
    is_tapered: bool
    is_pump_below: bool  # the band

    @property
    def waves(self) -> int:
        return 3 if self.flux is None else 4

    @property
    def has_resonators(self) -> bool:
        return self.matching in ("shunt", "series")

    @property
    def is_loaded(self) -> bool:
        return self.has_stopband or self.matching == "loading"

    @property
    def side(self) -> int:
        """+1 if the pump lies under its resonance or gap, where its wavenumber is raised.

        Four waves need that, since cross-phase modulation is twice the pump's own. With three, the
        line's dispersion makes the pump's wavenumber too large, so the pump lies over it.
        """
        return 1 if self.waves == 4 else -1

    def __str__(self) -> str:
        matching = {"none": "no phase matching", "loading": "periodic loading"}
        words = [f"{self.waves} waves", matching.get(self.matching, f"{self.matching} resonators")]
        extras = {
            "half a flux quantum": bool(self.flux),
            "stopband": self.has_stopband,
            "inductors": self.is_diluted,
            "taper": self.is_tapered,
            "pump under the band": self.is_pump_below,
        }
        return ", ".join(words + [word for word, is_used in extras.items() if is_used])


def size_range(process: ProcessTable) -> tuple[float, float]:
    sizes = process.critical_current or process.scaling_current
    assert sizes is not None
    return sizes[0], sizes[-1]


def pump_range(layout: Layout, target: Target) -> tuple[float, float]:
    """The idler must have a positive frequency, and the pump's own notch must miss the band."""
    (low, high), distance = target.band, target.pump_distance or 0.0
    if layout.is_pump_below:
        return 0.6 * high, min(low - distance, low * (1 - _BESIDE_BAND))
    least = max(high + distance, high * (1 + _BESIDE_BAND))
    if layout.waves == 4:
        return least, max(1.7 * high, 1.2 * least)
    least = max(least, high + 0.6 * low)
    return least, max(1.3 * (low + high), 1.2 * least)


def layouts_for(process: ProcessTable, target: Target) -> list[Layout]:
    is_loop = process.kind in ("rf_squid", "snail")
    mixing = process.mixing or [3 if is_loop else 4]
    fluxes: list[float | None] = [None] if 3 in mixing else []
    if 4 in mixing:
        fluxes += [0.0, 0.5] if is_loop else [0.0]
    ranges = [size_range(process), *([process.inductance] if process.inductance else [])]
    can_taper = all(ends[-1] >= _TAPER_ROOM * ends[0] for ends in ranges)
    found = []
    choices = itertools.product((False, True), repeat=4)
    for flux, matching, flags in itertools.product(fluxes, _MATCHINGS, choices):
        layout = Layout(flux, matching, *flags)
        # A taper shrinks the cells, and would detune any loading.
        if layout.is_tapered and (layout.is_loaded or layout.is_diluted or not can_taper):
            continue
        # At half a quantum the Kerr term is reversed, and itself cancels the line's dispersion.
        if flux and matching != "none":
            continue
        low, high = pump_range(layout, target)
        if low < high and not (layout.is_pump_below and layout.waves == 3):
            found.append(layout)
    return found


def variables_of(layout: Layout, process: ProcessTable, target: Target) -> list[Variable]:
    """Return the open numbers. Each stride is the relative change that moves the gain by ~1 dB."""
    most = process.most_cells
    fewest = max(min(_SHORTEST * most, _ALWAYS_TRIED), _FEWEST_CELLS)
    inductances = process.inductance or [1.0]
    rows = [
        ("pump", *pump_range(layout, target), 0.012),
        ("size", *size_range(process), 0.03),
        ("inductance", inductances[0], inductances[-1], 0.03),
        ("shape", *shape_range(process, layout.flux), 0.04),
        ("impedance", 0.8 * PORT_OHMS, 1.15 * PORT_OHMS, 0.015),
        ("drive", 0.05, _HARDEST, 0.1 / layout.waves),  # as a share of the strongest pump
        ("cells", fewest, most, 0.05),
    ]
    if layout.is_diluted:  # the cell's inductance over the element's
        rows.append(("dilution", 1.2, 5.0, 0.04))
    if layout.has_resonators:
        # From the pole to the zero, relatively. A narrower gap needs impractically large parts.
        rows.append(("gap", 0.003, 0.06, 0.15))
        rows.append(("pull", 0.004, 0.3, 0.08))  # the relative change of L·C at the pump
    if layout.matching == "loading":
        rows.append(("depth", 0.008, 0.18, 0.08))  # the loading's coefficient c
        rows.append(("detuning", 0.003, 0.12, 0.12))  # of the pump, from the gap's edge
    if layout.has_stopband:
        rows.append(("harmonic_depth", 0.04, 0.34, 0.06))
    if layout.is_loaded:
        # As a share of the line, at each end. Where a stopband fades, the overtone grows freely.
        rows.append(("apodise", 0.01, 0.06 if layout.has_stopband else 0.2, 0.25))
    if layout.is_tapered:
        rows.append(("taper", 0.08, 0.35, 0.15))  # likewise
        rows.append(("edge", 0.05, 0.7, 0.15))
    return [Variable(*row, is_relative=True) for row in rows]


def spacings_of(layout: Layout) -> list[Variable]:
    """Return the numbers that only choose whole numbers of cells."""
    rows = []
    if layout.has_resonators:  # in half wavelengths of the pump, and under the paper's limit of ½
        rows.append(("spacing", 0.04, 0.4, 0.2))
    if layout.has_stopband:  # its centre over the overtone; a lower one also stops signal + pump
        rows.append(("offset", 0.75, 1.12, 0.05))
    return [Variable(*row, is_relative=True) for row in rows]
