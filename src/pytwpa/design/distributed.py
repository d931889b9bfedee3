"""A distributed kinetic line, given by its length, impedance and velocity, and cut into cells.

The cells are of one length. Each has the inductance and the capacitance of its stretch of line,
so its values move smoothly with every key, wherever the pattern's steps fall.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from pytwpa import elements
from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError, warn
from pytwpa.base.limits import check_limit
from pytwpa.base.units import show
from pytwpa.circuit.parts import Cell, Part
from pytwpa.design.capacitors import line_capacitor
from pytwpa.design.line_base import Line
from pytwpa.design.nonlinear import build_element
from pytwpa.design.schema import Element, Specification

# A ladder with θ radians in each cell runs ahead by θ²/24 of its phase. At the highest frequency
# that is driven, the whole line may err by this much: small against a phase mismatch that matters.
_PHASE_ERROR = 0.05
_LONGEST_CELL = 0.05  # rad at that frequency; the cutoff then lies past its 40th harmonic
_CELLS_IN_A_PERIOD = 16  # at least; averaging over a cell then narrows a stopband by under 1%
_USUAL_FREQUENCY = 10e9  # Hz, for a design that names none
# A cut serves while it has between these multiples of the cells that are needed.
_COARSEST, _FINEST = 0.7, 4.0
_STEPS_IN_AN_OCTAVE = 3  # of the counts that are chosen from, so that similar files get the same
_DIGITS = 11  # cells that agree to so many are one object, which saves time and memory


def _stretches(spec: Specification) -> dict[str, Floats]:
    """Return the keys of each entry of the pattern, or of the whole of a plain line."""
    assert spec.line is not None
    usual = dict(spec.line) | dict(spec.element or {})
    rows = [usual | {key: value for key, value in entry if value} for entry in spec.pattern]
    keys = ("length", "impedance", "velocity", "scaling_current", "quartic_current")
    return {key: np.array([row.get(key) or np.inf for row in rows or [usual]]) for key in keys}


def _periods(spec: Specification) -> list[float]:
    lengths = [modulation.length or 0.0 for modulation in spec.modulation]
    return [*lengths, float(_stretches(spec)["length"].sum())] if spec.pattern else lengths


def _highest_frequency(spec: Specification) -> float:
    signal = float(spec.signal.grid().max()) if spec.signal else 0.0
    marks = [signal]
    for pump in spec.pump:
        # With three waves, the pump that is searched for may lie at twice the signal.
        marks += [pump.frequency] if pump.frequency != "auto" else pump.search or [2 * signal]
    return max(marks) or _USUAL_FREQUENCY


def _cells_needed(spec: Specification, frequency: float = 0.0) -> float:
    assert spec.line is not None and spec.line.length is not None
    length, slowest = spec.line.length, float(_stretches(spec)["velocity"].min())
    phase = TWO_PI * max(_highest_frequency(spec), frequency) * length / slowest
    per_cell = min(_LONGEST_CELL, math.sqrt(24 * _PHASE_ERROR / phase))
    for_periods = [_CELLS_IN_A_PERIOD * length / period for period in _periods(spec)]
    return max([phase / per_cell, 1.0, *for_periods])


def serves(cells: int, spec: Specification) -> bool:
    """Tell whether a cut that was chosen for a similar line may be kept for this one."""
    return _COARSEST <= cells / _cells_needed(spec) <= _FINEST


def warn_if_coarse(spec: Specification, frequency: float = 0.0) -> None:
    """Warn if a distributed line has too few cells for its own frequencies, or for this one."""
    if spec.line is None or not spec.is_distributed:
        return
    if spec.line.cells < _COARSEST * (needed := _cells_needed(spec, frequency)):
        highest = max(_highest_frequency(spec), frequency)
        warn(
            f"line.cells = {spec.line.cells} cuts this line too coarsely at {show(highest, 'Hz')}, "
            f"where it needs about {needed:.0f}. Raise it, or leave it out and the line is cut "
            "for the frequencies of [signal] and [pump]."
        )


def cell_count(spec: Specification, frequency: float = 0.0) -> int:
    """Return a number of cells that is the same in each period, and fine enough.

    It serves the design's own frequencies, and this one too.
    """
    assert spec.line is not None and spec.line.length is not None
    needed = _cells_needed(spec, frequency)
    check_limit("cells", needed, "line.length")
    repeats = max(round(spec.line.length / max(_periods(spec), default=math.inf)), 1)
    steps = math.ceil(_STEPS_IN_AN_OCTAVE * math.log2(needed / repeats))
    return repeats * math.ceil(math.pow(2, steps / _STEPS_IN_AN_OCTAVE))


class DistributedLine(Line):
    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        assert self.table.length is not None
        self._length, self._keys = self.table.length, _stretches(spec)
        warn_if_coarse(spec)
        self._period_length = self._common_period()
        self.period = max(round(self.table.cells * self._period_length / self._length), 1)
        self.element = None
        if spec.element is not None:
            values = self._series_values(np.array([0, self._period_length]))[0]
            mean = values[0] / self.period, *values[1:]
            self.element = build_element(_element_with(spec.element, mean))
        self.dc_current = self.element.dc_current if self.element else 0.0
        self.measure()

    def _common_period(self) -> float:
        """Return the length after which all repeats, or the whole line's if nothing does."""
        periods = np.array(_periods(self.spec))
        if not len(periods):
            return self._length / self.table.cells
        ratios = periods.max() / periods
        return float(periods.max()) if np.allclose(ratios, ratios.round()) else self._length

    def _integral(self, density: Floats, edges: Floats) -> Floats:
        """Integrate between the edges something that has one value in each of the stretches."""
        steps = np.concatenate([[0], np.cumsum(self._keys["length"])])
        sums = np.concatenate([[0], np.cumsum(self._keys["length"] * density)])
        repeats, within = np.divmod(edges, steps[-1])
        return np.asarray(np.diff(repeats) * sums[-1] + np.diff(np.interp(within, steps, sums)))

    def _factor(self, key: str, edges: Floats) -> Floats:
        """Return the modulation of a key, as its mean between the edges."""
        factor = np.ones(len(edges) - 1)
        for modulation in self.spec.modulation:
            turns = edges / (modulation.length or 1.0)
            wave = np.cos(np.pi * (turns[1:] + turns[:-1]) + modulation.phase)
            factor += getattr(modulation, key) * wave * np.sinc(np.diff(turns))
        if (factor <= 0).any():
            raise InputError(f"modulation: the depths of {key} add up to 100%. Lower them.")
        return factor

    def _series_values(self, edges: Floats) -> list[tuple[float, ...]]:
        """Return the inductance and the two scaling currents between the edges."""
        per_length = self._keys["impedance"] / self._keys["velocity"]
        plain = self._integral(per_length, edges)
        inductance = plain * self._factor("impedance", edges) / self._factor("velocity", edges)
        # Inductors in series add their terms L·(I/I*)ⁿ.
        with np.errstate(divide="ignore"):
            scaling, quartic = (
                (plain / self._integral(per_length / self._keys[key] ** power, edges))
                ** (1 / power)
                for key, power in (("scaling_current", 2), ("quartic_current", 4))
            )
        scaling = scaling * self._factor("scaling_current", edges)
        return list(zip(*map(_rounded, (inductance, scaling, quartic)), strict=True))

    def _capacitances(self, edges: Floats) -> list[float]:
        plain = self._integral(1 / (self._keys["impedance"] * self._keys["velocity"]), edges)
        return _rounded(plain / self._factor("impedance", edges) / self._factor("velocity", edges))

    def _series_part(self, values: Sequence[float]) -> Part:
        if self.spec.element is None:
            return elements.inductor(values[0])
        if self.spec.element.law == "taylor":
            return build_element(_element_with(self.spec.element, values)).part
        quartic = values[2] if math.isfinite(values[2]) else None
        return elements.kinetic(values[0], values[1], quartic_current=quartic)

    def _cut(self, length: float, count: int) -> list[Cell]:
        """Each node holds the capacitance of half a cell to either side, as in a chain of pis."""
        nodes = np.linspace(0, length, count + 1)
        first, *shunts = self._capacitances(np.array([0, *(nodes[1:] + nodes[:-1]) / 2, length]))

        @cache
        def cell(series: tuple[float, ...], shunt: float) -> Cell:
            return Cell(self._series_part(series), line_capacitor(shunt, self.table, self.kelvin))

        rest = map(cell, self._series_values(nodes), shunts)
        return [Cell(None, line_capacitor(first, self.table, self.kelvin)), *rest]

    def host_branch(self, factor: float) -> Part:
        assert self.element is not None
        return elements.inductor(factor * self.element.inductance)

    @cached_property
    def supercell(self) -> list[Cell]:
        return self._cut(self._period_length, self.period)

    @cached_property
    def cells(self) -> list[Cell]:
        return self._cut(self._length, self.table.cells)


def _element_with(element: Element, values: Sequence[float]) -> Element:
    inductance, scaling, quartic = values
    numbers = {"inductance": inductance, "scaling_current": scaling}
    return element.with_numbers(
        numbers | {"quartic_current": quartic if math.isfinite(quartic) else None}
    )


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.{_DIGITS}e}") for value in values.tolist()]
