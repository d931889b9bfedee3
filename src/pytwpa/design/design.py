"""A design: what a line should do, and how it is driven."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from pydantic import ValidationError

from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError, SynthesisError, collected_warnings, warn
from pytwpa.base.files import Files
from pytwpa.base.origin import Origin
from pytwpa.base.stored import with_origin
from pytwpa.circuit.circuit import Circuit, elements_of, html_table
from pytwpa.circuit.drives import Bias, Pump
from pytwpa.circuit.parts import Cell
from pytwpa.design import keys, schema
from pytwpa.design.components import Component, component_table
from pytwpa.design.fields import Table, explain
from pytwpa.design.footprint import check_fits
from pytwpa.design.impedance import impedance_note
from pytwpa.design.line import SynthesisedLine
from pytwpa.design.provenance import DesignRun, Keywords, with_recorded, worth_keeping
from pytwpa.design.tuning import SEARCH_STEPS, tune
from pytwpa.design.wiring import netlist_circuit, surround

if TYPE_CHECKING:
    from pytwpa.analysis.compression import Compression
    from pytwpa.design.estimate import Estimate
    from pytwpa.design.matching import Process
    from pytwpa.design.sensitivity import Sensitivity
    from pytwpa.solver.operating_point import OperatingPoint
    from pytwpa.solver.result import Result

T = TypeVar("T")


class Design:
    """The tables of a design file, as `read_design` reads them or as a mapping.

    Values are numbers in SI units, or strings with a unit. A design cannot be changed;
    `with_values` returns a changed copy.
    """

    def __init__(
        self,
        tables: Mapping[str, Any],
        *,
        _files: Files | None = None,
        _name: str = "",
        _keywords: Keywords | None = None,
    ) -> None:
        if not isinstance(tables, Mapping):
            raise InputError("A Design takes a mapping of tables. To read a file, use read_design.")
        self._tables, self._files, self._name = keys.plain(tables), _files or Files(), _name
        # A design that a result recorded repeats the keywords of its call, by method.
        self._keywords = _keywords or {}
        # Designs that differ only in their drives share one circuit, and so its plan.
        self._built: dict[str, Any] = {}
        with self._named():
            try:
                self._spec = schema.Specification.model_validate(self._tables)
            except ValidationError as error:
                raise explain(error, schema.Specification, self._tables) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._tables, self._files, self._name, self._keywords)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except (InputError, SynthesisError) as error:
            if not self._name or str(error).startswith(self._name):
                raise
            raise type(error)(f"{self._name}: {error}") from None

    def _once(self, name: str, build: Callable[[], T]) -> T:
        """Build something and keep it, with its warnings, which a sweep records at every point."""
        if name not in self._built:
            with self._named(), collected_warnings() as notes:
                self._built[name] = build()
            self._built.setdefault("notes", {}).update(dict.fromkeys(notes))
            for note in notes:
                warn(note)
        return cast(T, self._built[name])

    def with_values(self, values: Mapping[str, Any]) -> "Design":
        """Return a copy with keys changed, as in {"pump.current": "24 uA", "filter.poles.0":
        9.6e9}.
        """
        # A key that is changed wins over a recorded keyword of its name.
        named = {str(key).split(".")[-1] for key in values}
        keywords = {
            method: {key: value for key, value in given.items() if key not in named}
            for method, given in self._keywords.items()
        }
        with self._named():
            tables = keys.with_values(self._tables, values)
            changed = _rebuild(tables, self._files, self._name, keywords)
        if changed._circuit_tables() == self._circuit_tables():
            changed._built = self._built
        return changed

    def _circuit_tables(self) -> list[Any]:
        return [self._tables.get(name) for name in schema.CIRCUIT_TABLES]

    def _fingerprint(self, *ignored: str) -> str:
        """Identify what the design means, whatever its spelling, with the files that it has
        read.
        """

        def meaning(value: Any) -> Any:
            if isinstance(value, Table):
                defaults = type(value).model_fields
                return {
                    key: inner
                    for key, inner in value
                    if inner != defaults[key].default and key not in ignored
                }
            return str(value)

        text = json.dumps(
            [self._spec, sorted(self._files.contents.values())], default=meaning, sort_keys=True
        )
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def _line(self) -> SynthesisedLine:
        def build() -> SynthesisedLine:
            if self._spec.line is None:
                raise InputError("this needs a synthesised [line], and the design is a netlist.")
            line, signal = SynthesisedLine(self._spec), self._spec.signal
            if note := impedance_note(line, signal.grid() if signal else None):
                warn(note)
            return line

        return self._once("line", build)

    def circuit(self) -> Circuit:
        """Return the whole device: the line or netlist, with all that is wired around it."""
        spec, files = self._spec, self._files

        def build() -> Circuit:
            core = self._line.circuit() if spec.netlist is None else netlist_circuit(spec, files)
            return surround(core, spec, files)

        return self._once("circuit", build)

    def _origin(self, *call: Any) -> DesignRun:
        """Return what a result records of this design; `call` is the rest of a `DesignRun`."""
        is_auto = self._spec.pump and self._spec.pump[0].frequency == "auto"
        found = self.__dict__.get("_pump_frequency") if is_auto else None
        return DesignRun(self._tables, dict(self._files.contents), self._keywords, found, *call)

    def cells(self) -> list[Cell]:
        """Return every cell of the line, tapers included."""
        with self._named():
            return list(self._line.cells)

    def supercell(self) -> list[Cell]:
        """Return one period of the line, as it is away from any taper."""
        return list(self._line.supercell)

    def loading(self) -> dict[int, float]:
        """Return the loading coefficients c_n by harmonic, as finished on the lattice."""
        found = self._line.loading
        return (
            dict(zip(found.harmonics.tolist(), found.coefficients.tolist(), strict=True))
            if found
            else {}
        )

    def stopbands(self, start: float, stop: float) -> list[tuple[float, float]]:
        """Return the edges of the supercell's stopbands between two frequencies, in Hz."""
        from pytwpa.dispersion import stopbands

        return stopbands(self._line.supercell, start, stop, dc_current=self._line.dc_current)

    def _highest_frequency(self) -> float:
        """Return a range that shows every requested feature, and the pump's third harmonic."""
        spec = self._spec
        marks = [stopband.upper_edge or stopband.frequency for stopband in spec.stopband]
        marks += [3 * pump.frequency for pump in spec.pump if pump.frequency != "auto"]
        marks += [*spec.filter.zeros, *spec.filter.poles] if spec.filter else []
        marks += [spec.signal.grid().max()] if spec.signal else []
        return float(1.25 * (max(marks, default=0) or 2 * self._line.cutoff))

    def components(self) -> list[Component]:
        """Return the distinct components, with those outside [fabrication] flagged."""
        return component_table(elements_of(self.circuit()), self._spec.fabrication)

    def _needs(self, table: str) -> Any:
        if not (found := getattr(self._spec, table)):
            with self._named():
                raise InputError(
                    f"this needs a [{table.rstrip('_')}] table. `pytwpa new ktwpa` writes a file "
                    "with one to copy."
                )
        return found

    def signal(self) -> Floats:
        """Return the signal frequencies, in Hz."""
        table: schema.Signal = self._needs("signal")
        return table.grid()

    def drives(self) -> list[Pump | Bias]:
        """Return the pumps and biases. A frequency of "auto" is searched for, once."""
        tables = self._spec.pump
        if any(table.frequency == "auto" for table in tables[1:]):
            with self._named():
                raise InputError('only the first pump may have frequency = "auto".')
        return self._drives(self._pump_frequency if tables else 0.0)

    def _drives(self, first_frequency: float) -> list[Pump | Bias]:
        pumps = [
            Pump(
                frequency=t.frequency if k else first_frequency,
                current=t.current,
                power_dbm=t.power,
                port=t.port,
                phase=t.phase,
            )
            for k, t in enumerate(self._spec.pump)
        ]
        return [
            *pumps,
            *(Bias(current=table.current, port=table.port) for table in self._spec.bias),
        ]

    def _ports(self) -> tuple[int, int]:
        """Return the signal's (output, input) ports."""
        numbers, table = sorted(self.circuit().ports), self._spec.signal
        pair = (
            (table and table.out_port) or numbers[min(1, len(numbers) - 1)],
            (table and table.in_port) or numbers[0],
        )
        driven = [t.port for t in self._spec.pump] + [t.port for t in self._spec.bias]
        for number in (*pair, *driven):
            if number not in numbers:
                with self._named():
                    raise InputError(
                        f"port {number} is named, and the circuit's ports are {numbers}."
                    )
        return pair

    def _options(self) -> dict[str, Any]:
        return dict(self._spec.solver) | dict(self._spec.noise)

    def _check_fits(self, options: Mapping[str, Any], frequencies: int) -> None:
        """Refuse a run that is too large for memory, unless the circuit is built already."""
        if "circuit" not in self._built:
            with self._named():
                check_fits(self._spec, options, frequencies)

    def simulate(self, **options: Any) -> "Result":
        """Simulate as the file says. `options` are `pytwpa.simulate`'s keywords, and win."""
        from pytwpa.solver.api import simulate

        options = with_recorded(self._keywords, "simulate", options)
        own_grid = "signal" in options
        signal = options.pop("signal") if own_grid else self.signal()
        self._check_fits(options, len(checks.frequency_grid(signal)))
        out_port, in_port = self._ports()
        with self._named():
            result = simulate(self.circuit(), self.drives(), signal, **(self._options() | options))
        grid = result.frequency.copy() if own_grid else None
        origin = self._origin("simulate", worth_keeping(options), grid)
        return with_origin(result, origin, signal_in_port=in_port, signal_out_port=out_port)

    def compress(self, **options: Any) -> "Compression":
        """Run `pytwpa.compress` as the [compress] table says. `options` are its keywords, and
        win.
        """
        from pytwpa.analysis.compression import compress

        self._check_fits({"harmonics": 1}, 0)
        table, (out_port, in_port) = self._needs("compress"), self._ports()
        given = {key: getattr(table, key) for key in ("spacing", "harmonics", "max_order")}
        given |= {"in_port": in_port, "out_port": out_port, "dc": self._spec.solver.dc}
        powers = np.linspace(table.start, table.stop, table.points)
        options = with_recorded(self._keywords, "compress", options)
        with self._named():
            result = compress(
                self.circuit(), self.drives(), table.frequency, powers, **(given | options)
            )
        return with_origin(result, self._origin("compress", worth_keeping(options)))

    def _band(self) -> tuple[float, float] | None:
        """Return the band that figures of merit are taken over, if one is stated."""
        return self._spec.keep.band or (self._spec.target.band if self._spec.target else None)

    def chip(self, index: int) -> Circuit:
        """Return one chip of the [yield] table, exactly as `monte_carlo` builds it."""
        from pytwpa.design.chips import chip

        return chip(self.circuit(), self._needs("yield_"), checks.whole(index, "index", 0))

    def _operating_point(self, threads: int | None) -> "OperatingPoint":
        from pytwpa.solver.api import solve_pump

        self._check_fits({}, 0)
        solver = self._spec.solver
        return solve_pump(
            self.circuit(),
            self.drives(),
            harmonics=solver.harmonics,
            max_order=solver.max_order,
            dc=solver.dc,
            threads=threads,
        )

    def gradient(
        self,
        keys: Iterable[str],
        *,
        signal: Any = None,
        weights: Any = None,
        threads: int | None = None,
    ) -> dict[str, float]:
        """Return the derivative by each key, in SI units, of what `pytwpa.gradient`
        differentiates.
        """
        from pytwpa.analysis.gradients import gradient, key_gradient

        grid, solver = (
            checks.frequency_grid(self.signal() if signal is None else signal),
            self._spec.solver,
        )
        fixed = (
            self.with_values({"pump.0.frequency": self._pump_frequency})
            if self._spec.pump
            else self
        )
        found = gradient(
            self._operating_point(threads),
            grid,
            weights=weights or {self._ports(): 1 / len(grid)},
            sidebands=solver.sidebands,
            threads=threads,
        )
        with self._named():
            return key_gradient(fixed, [keys] if isinstance(keys, str) else keys, found)

    def sensitivity(self, *, threads: int | None = None) -> "Sensitivity":
        """Return how each element's error moves the gain and the ripple in the band."""
        from pytwpa.design.sensitivity import sensitivity

        return with_origin(sensitivity(self, threads), self._origin())

    @cached_property
    def _process(self) -> "Process":
        from pytwpa.design.matching import Process

        line, table = self._line, self._needs("pump")[0]
        self._needs("element")
        return Process.of(line, table, self._spec)

    def phase_mismatch(self, signal: Any, *, pump_frequency: float | None = None) -> Floats:
        """Return Δk in radians per cell, with self- and cross-phase modulation. NaN in a
        stopband.
        """
        grid = checks.frequency_grid(signal)
        pump = (
            self._pump_frequency
            if pump_frequency is None
            else checks.positive(pump_frequency, "pump_frequency")
        )
        return self._process.mismatch(np.full_like(grid, pump), grid)

    def estimated_gain_db(self, signal: Any, *, pump_frequency: float | None = None) -> Floats:
        """Return a quick coupled-mode estimate, with loss and reflections but few modes.

        It is NaN, with a warning that says why, where more modes matter or the pump has no sound
        steady state. Use `simulate` for numbers to rely on.
        """
        estimate = self._estimate(checks.frequency_grid(signal), pump_frequency)
        if estimate.doubt:
            warn(f"The estimated gain is withheld: {estimate.doubt} Simulate the design instead.")
        return estimate.gain_db

    def _estimate(self, grid: Floats, pump_frequency: float | None = None) -> "Estimate":
        from pytwpa.design.estimate import estimate_gain

        waves = self._process.waves
        drives = (
            self.drives()
            if pump_frequency is None
            else self._drives(checks.positive(pump_frequency, "pump_frequency"))
        )
        with self._named():
            return estimate_gain(
                self.circuit(), drives, grid, self._ports(), waves=waves, dc=self._spec.solver.dc
            )

    def _search_range(self) -> tuple[float, float]:
        if given := self._needs("pump")[0].search:
            return min(given), max(given)
        grid, factor = self.signal(), 2 / (self._process.waves - 2)
        return max(factor * grid.min(), 1e6), max(factor, 1.5) * grid.max()

    def _matched(self) -> list[tuple[float, float]]:
        with self._named():
            return self._process.matched_pumps(
                *self._search_range(), self._needs("pump")[0].detuning
            )

    def matched_pump(self) -> float:
        """Return the pump frequency at which Δk = 0, for the signal at pump.detuning."""
        return self._matched()[0][0]

    @cached_property
    def _pump_frequency(self) -> float:
        table = self._needs("pump")[0]
        if table.frequency != "auto":
            return float(table.frequency)
        from pytwpa.solver.api import quick_gain_db

        ports = self._ports()

        def gain_db(pump: float, signal: Floats) -> Floats:
            drives, options = self._drives(pump), self._options()
            return quick_gain_db(self.circuit(), drives, signal, ports, options, SEARCH_STEPS)

        return tune(self._process, gain_db, self._matched(), table.detuning, self._search_range())

    def _contents(self) -> dict[str, object]:
        spec = self._spec
        contents: dict[str, object] = {
            "file": self._name,
            "netlist": spec.netlist if isinstance(spec.netlist, str | None) else "inline",
            "cells": spec.line and spec.line.cells,
        }
        contents |= {
            "element": spec.element and spec.element.kind,
            "stopbands": len(spec.stopband),
            "pumps": len(spec.pump),
        }
        return {key: value for key, value in contents.items() if value}

    def __repr__(self) -> str:
        return f"<Design: {', '.join(f'{key} {value}' for key, value in self._contents().items())}>"

    def _repr_html_(self) -> str:
        return html_table("Design", self._contents())


def _rebuild(
    tables: Mapping[str, Any], files: Files, name: str, keywords: Keywords | None = None
) -> Design:
    return Design(tables, _files=files, _name=name, _keywords=keywords)


def restore(origin: Origin, name: str = "") -> Design:
    """Return the design that a result recorded. Its files are the recorded ones."""
    return _rebuild(origin.tables, Files(contents=origin.files), name, origin.keywords)
