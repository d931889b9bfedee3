"""Turns a proposal's numbers into the tables of a design file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import SynthesisError
from pytwpa.base.units import show
from pytwpa.design import keys
from pytwpa.design.design import Design, with_tables, workings_of
from pytwpa.design.drawing import Drawing
from pytwpa.studies.invent.layouts import PORT_OHMS, Layout, variables_of
from pytwpa.studies.invent.palette import element_table
from pytwpa.studies.invent.proposals import Brief
from pytwpa.studies.invent.sketch import Sketch
from pytwpa.studies.search.space import KeySpace, Numbers, Space, Variable, without_grid

Tables = dict[str, Any]
_DIGITS = 7  # that are written: a resonator's pull is then right to better than 1e-3
_BEYOND_BAND = 0.25  # of its width, that [signal] shows on each side
_SIGNAL_POINTS = 601  # of which 401 lie in the band
_RETUNED_CURRENT = 0.15  # to either side; it moves 20 dB of gain by 3 dB or more
_RETUNED_FREQUENCY = 0.4  # of the way from the pump to its resonance or gap
_UNMATCHED_REACH = 0.05  # of the pump's frequency, which stands for that way if there is none
_UNITS = {
    **dict.fromkeys(("critical_current", "scaling_current", "dc_current", "current"), "A"),
    **dict.fromkeys(("frequency", "plasma_frequency", "cutoff", "width", "poles", "zeros"), "Hz"),
    **dict.fromkeys(("impedance", "port_impedance"), "ohm"),
    "inductance": "H",
}


def _written(value: Any, key: str = "") -> Any:
    """Return tables with their numbers as a person would type them."""
    if isinstance(value, dict):
        return {name: _written(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        return [_written(inner, key) for inner in value]
    if not isinstance(value, float):
        return value
    return show(value, _UNITS[key], _DIGITS) if key in _UNITS else float(f"{value:.{_DIGITS}g}")


class Blueprint(Space):
    """The lines of one architecture, with the resonators' spacing and the supercell fixed."""

    strength = "drive"

    def __init__(self, given: Design, request: Design, layout: Layout, numbers: Numbers) -> None:
        """`given` is the user's own design, and `request` that with the usual limits added."""
        self.given, self.request, self.layout = given, request, layout
        self.brief = Brief.of(workings_of(request).spec)
        every = int(numbers["every"])
        self.variables = []
        for variable in variables_of(layout, self.brief.process, self.brief.target):
            if variable.name == "cells":
                variable = replace(variable, unit=every)
            if variable.name == "drive":  # under the pumps at which other lines oscillated
                variable = replace(variable, high=numbers.get("ceiling", variable.high))
            # Loading fixes the pump, which only served to choose the supercell.
            is_fixed = variable.name == "pump" and layout.matching == "loading"
            if variable.low < variable.high and not is_fixed:
                self.variables.append(variable)
        if layout.has_resonators and layout.has_stopband and every > 1:
            self.variables.append(Variable("position", 1, every, 1, unit=1, is_smooth=False))
        knob = "pull" if layout.has_resonators else "detuning"
        self.first = [v for v in self.variables if v.name in ("drive", "cells", knob)]
        self._last: tuple[Tables, Design] | None = None

    def weakened(self, numbers: Numbers, strides: float) -> dict[str, float]:
        """With four waves the resonators must follow, since the Kerr shift goes as the power."""
        moved = super().weakened(numbers, strides)
        if self.layout.waves == 4 and self.layout.has_resonators:
            moved["pull"] *= (moved["drive"] / numbers["drive"]) ** 2
        return moved

    def sketch(self, numbers: Numbers) -> Sketch:
        arrays = {name: np.array([[value]], dtype=float) for name, value in numbers.items()}
        return Sketch(self.brief.process, self.layout, arrays, is_exact=True)

    def _line_tables(self, sketch: Sketch, numbers: Numbers) -> Tables:
        layout, process = self.layout, self.brief.process
        cells = int(sketch.cells.item())
        line: Tables = {"cells": cells, "impedance": numbers["impedance"]}
        line |= {"port_impedance": PORT_OHMS, "cell": "pi", "loss_tangent": process.loss_tangent}
        if layout.is_diluted:  # L = g·Z/ωc, with the prototype's g = √2
            line["cutoff"] = math.sqrt(2) * line["impedance"] / (TWO_PI * sketch.inductance.item())
        sizes = numbers["size"], numbers["shape"], numbers["inductance"]
        tables: Tables = {"line": line, "element": element_table(process, layout.flux, *sizes)}
        if layout.has_resonators:
            every = int(numbers["every"])
            tables["filter"] = {
                "poles": [sketch.pole.item()],
                "zeros": [sketch.zero.item()],
                "branch": layout.matching,
                "foster_form": 2 if layout.matching == "series" else 1,
                "every": every,
                "position": int(numbers.get("position", (every + 1) // 2)),
            }
        gaps = [sketch.matching_gap()] if layout.matching == "loading" else []
        gaps += [sketch.harmonic_gap()] if layout.has_stopband else []
        if gaps:
            tables["stopband"] = [
                {"frequency": (low + high).item() / 2, "width": (high - low).item()}
                for low, high in gaps
            ]
            apodise = numbers["apodise"] * cells
            tables["loading"] = {"supercell": int(numbers["supercell"]), "apodise": apodise}
        if layout.is_tapered:
            tables["taper"] = {"cells": numbers["taper"] * cells, "edge": sketch.edge().item()}
        return tables

    def _other_tables(self) -> Tables:
        """Return the request's own tables, with the limits and the grid that it leaves out."""
        tables, process = dict(workings_of(self.request).document.tables), self.brief.process
        # A SNAIL's small junction lies under the range, which is that of its large ones.
        if process.critical_current and process.kind != "snail":
            ends = [float(process.critical_current[0]), float(process.critical_current[-1])]
            limits = {"critical_current": [show(end, "A", 12) for end in ends]}
            tables["fabrication"] = limits | tables.get("fabrication", {})
        if "signal" not in tables:
            low, high = self.brief.target.band
            beyond = _BEYOND_BAND * ((high - low) or low)
            ends = [max(low - beyond, low / 4), high + beyond]
            start, stop = (show(end, "Hz", _DIGITS) for end in ends)
            tables["signal"] = {"start": start, "stop": stop, "points": _SIGNAL_POINTS}
        return tables

    def _real_gaps(self, design: Design, sketch: Sketch) -> list[tuple[float, float]]:
        """Return the lattice's own edges of each stopband that was asked for."""
        found = []
        for stopband in workings_of(design).spec.stopband:
            assert stopband.width is not None
            reach = stopband.width + stopband.frequency / 8
            near = design.stopbands(stopband.frequency - reach, stopband.frequency + reach)
            if not near:
                raise SynthesisError("The loading opens no stopband where it was meant to.")
            width = stopband.width
            found.append(min(near, key=lambda gap: abs(gap[1] - gap[0] - width)))
        return found

    def _pump(self, design: Design, sketch: Sketch, numbers: Numbers) -> Tables:
        frequency = sketch.pump.item()
        if self.layout.matching == "loading":
            gaps = workings_of(design).device.once("gaps", lambda: self._real_gaps(design, sketch))
            frequency = gaps[0][self.layout.side < 0] * (1 - self.layout.side * numbers["detuning"])
        return {"frequency": frequency, "current": sketch.current.item()}

    def design(self, numbers: Numbers) -> Design:
        sketch = self.sketch(numbers)
        tables = self._line_tables(sketch, numbers)
        if self._last is None or self._last[0] != tables:
            whole = with_tables(self.request, tables | self._other_tables())
            self._last = tables, without_grid(whole)
        line = self._last[1]
        return line.with_values({"pump": self._pump(line, sketch, numbers)})

    def final(self, numbers: Numbers) -> Design:
        spec = workings_of(self.request).spec
        if junctions := Drawing.of(spec).junctions:  # the line is then matched to its real junction
            numbers = {**numbers, "size": junctions.drawn(numbers["size"])}
        exact, sketch = self.design(numbers), self.sketch(numbers)
        tables = self._line_tables(sketch, numbers)
        # A stopband's frequency only names it, and must lie inside it.
        for table, gap in zip(
            tables.get("stopband", []), self._real_gaps(exact, sketch), strict=True
        ):
            table["frequency"] = float(f"{sum(gap) / 2:.4g}")
        for name, key in (("loading", "apodise"), ("taper", "cells")):
            if name in tables:
                tables[name][key] = max(round(tables[name][key]), 1)
        tables["pump"] = self._pump(exact, sketch, numbers)
        return with_tables(self.request, _written(tables) | self._other_tables())

    def _pump_ranges(self, design: Design, numbers: Numbers) -> dict[str, list[str]]:
        pump, layout = workings_of(design).spec.pump[0], self.layout
        assert pump.current is not None
        way = _UNMATCHED_REACH * pump.frequency
        if layout.has_resonators:
            way = min(way, abs(self.sketch(numbers).pole.item() - pump.frequency))
        elif layout.matching == "loading":
            way = numbers["detuning"] * pump.frequency
        low, high = (pump.frequency + sign * _RETUNED_FREQUENCY * way for sign in (-1, 1))
        if (distance := self.brief.target.pump_distance) is not None:
            bottom, top = self.brief.target.band
            if layout.is_pump_below:
                high = max(min(high, bottom - distance), pump.frequency)
            else:
                low = min(max(low, top + distance), pump.frequency)
        currents = [pump.current * (1 + sign * _RETUNED_CURRENT) for sign in (-1, 1)]
        return {
            "pump.frequency": [show(end, "Hz", _DIGITS) for end in (low, high)],
            "pump.current": [show(end, "A", 4) for end in currents],
        }

    def pump_space(self, design: Design, numbers: Numbers) -> KeySpace:
        return KeySpace(design, self._pump_ranges(design, numbers), keeps_grid=True)

    def completed(self, design: Design, numbers: Numbers) -> Design:
        """Let each chip's pump be retuned, unless [yield] says how."""
        table = workings_of(design).spec.yield_
        if table is None or table.retune:
            return design
        return design.with_values({"yield.retune": self._pump_ranges(design, numbers)})

    def values(self, design: Design) -> dict[str, Any]:
        given: Mapping[str, Any] = workings_of(self.given).document.tables
        tables = keys.plain(workings_of(design).document.tables)
        return {name: table for name, table in tables.items() if table != given.get(name)}
