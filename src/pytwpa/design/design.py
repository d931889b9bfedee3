"""`Design`: the public face of a design file. Its parts, in `Workings`, do the work."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pytwpa.analysis.compression import Compression
from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError, warn
from pytwpa.base.files import Files
from pytwpa.base.origin import Origin
from pytwpa.circuit.circuit import Circuit, elements_of, html_table
from pytwpa.circuit.drives import Bias, Pump
from pytwpa.circuit.parts import Cell
from pytwpa.design.chips import chip
from pytwpa.design.components import Component, component_table, with_areas
from pytwpa.design.device import Device
from pytwpa.design.document import Document
from pytwpa.design.drawing import Drawing
from pytwpa.design.key_gradients import key_gradient
from pytwpa.design.recording import Keywords
from pytwpa.design.running import run_compression, run_simulation
from pytwpa.design.schema import Specification
from pytwpa.design.sensitivity import Sensitivity, sensitivity
from pytwpa.design.workings import Workings
from pytwpa.dispersion import stopbands
from pytwpa.solver.result import Result
from pytwpa.solver.signal.outputs import StageProgress

if TYPE_CHECKING:
    from pytwpa.analysis.readout.result import Readout
    from pytwpa.solver.transient.result import Transient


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
        document = Document(tables, _files or Files(), _name, _keywords or {})
        self._workings = Workings.of(Device(document))

    def __reduce__(self) -> tuple[Any, ...]:
        document = self._workings.document
        return _rebuild, (document.tables, document.files, document.name, document.keywords)

    @property
    def _spec(self) -> Specification:
        return self._workings.spec

    @property
    def _tables(self) -> Mapping[str, Any]:
        return self._workings.document.tables

    def _fingerprint(self) -> str:
        return self._workings.document.fingerprint()

    def with_values(self, values: Mapping[str, Any]) -> "Design":
        """Return a copy with keys changed.

        An example of `values` is {"pump.current": "24 uA", "filter.poles.0": 9.6e9}.
        """
        changed = object.__new__(Design)
        changed._workings = self._workings.with_values(values)
        return changed

    def circuit(self) -> Circuit:
        """Return the whole device: the line or netlist, with all that is wired around it."""
        return self._workings.device.circuit()

    def cells(self) -> list[Cell]:
        """Return every cell of the line, tapers included."""
        with self._workings.document.named():
            return list(self._workings.device.line.cells)

    def supercell(self) -> list[Cell]:
        """Return one period of the line, as it is away from any taper."""
        return list(self._workings.device.line.supercell)

    def loading(self) -> dict[int, float]:
        """Return the loading coefficient c_n of each harmonic n, as finished on the lattice."""
        found = self._workings.device.line.loading
        if not found:
            return {}
        return dict(zip(found.harmonics.tolist(), found.coefficients.tolist(), strict=True))

    def stopbands(self, start: float, stop: float) -> list[tuple[float, float]]:
        """Return the edges of the supercell's stopbands between two frequencies, in Hz."""
        cells, current = self.supercell(), self._workings.pumping.dc_current
        return stopbands(cells, start, stop, dc_current=current)

    def components(self) -> list[Component]:
        """Return the distinct components, with those outside [fabrication] flagged.

        With a [process], each also has an `area`, a `width` and a `height`.
        """
        elements = elements_of(self.circuit())
        table = component_table(elements, self._spec.fabrication)
        return with_areas(table, elements, Drawing.of(self._spec)) if self._spec.process else table

    def signal(self) -> Floats:
        """Return the signal frequencies, in Hz."""
        return self._workings.document.signal()

    def drives(self) -> list[Pump | Bias]:
        """Return the pumps and biases. A frequency of "auto" is searched for, once."""
        return self._workings.pumping.drives()

    def simulate(self, **options: Any) -> Result:
        """Simulate as the file says. A keyword of `pytwpa.simulate` overrides the file."""
        return run_simulation(self._workings, options)

    def compress(self, **options: Any) -> Compression:
        """Run `pytwpa.compress` as [compress] says. One of its keywords overrides the file."""
        return run_compression(self._workings, options)

    def transient(
        self, *, threads: int | None = None, progress: StageProgress | None = None
    ) -> "Transient":
        """Run `pytwpa.transient` as [transient] says."""
        from pytwpa.design.time_runs import run_transient  # defers the time-domain solver

        return run_transient(self._workings, threads, progress)

    def readout(
        self, *, threads: int | None = None, progress: StageProgress | None = None
    ) -> "Readout":
        """Run `pytwpa.readout` as [readout] says."""
        from pytwpa.design.time_runs import run_readout  # defers the time-domain solver

        return run_readout(self._workings, threads, progress)

    def chip(self, index: int) -> Circuit:
        """Return one chip of the [yield] table, exactly as `monte_carlo` builds it."""
        circuit, table = self.circuit(), self._workings.document.needs("yield_")
        return chip(circuit, table, checks.whole(index, "index", 0))

    def gradient(
        self,
        keys: Iterable[str],
        *,
        signal: Any = None,
        weights: Any = None,
        threads: int | None = None,
    ) -> dict[str, float]:
        """Return how the mean gain in dB changes with each key, per SI unit of that key.

        `signal` and `weights` choose the frequencies and their shares, as in `pytwpa.gradient`.
        """
        listed = [keys] if isinstance(keys, str) else keys
        return key_gradient(self._workings, listed, signal, weights, threads)

    def sensitivity(self, *, threads: int | None = None) -> Sensitivity:
        """Return how each element's error moves the gain and the ripple in the band."""
        return sensitivity(self._workings, threads)

    def phase_mismatch(self, signal: Any, *, pump_frequency: float | None = None) -> Floats:
        """Return the phase mismatch Δk in radians per cell, and NaN in a stopband.

        It includes self- and cross-phase modulation.
        """
        grid, pumping = checks.frequency_grid(signal), self._workings.pumping
        if pump_frequency is None:
            pump = pumping.frequency()
        else:
            pump = checks.positive(pump_frequency, "pump_frequency")
        return pumping.process.mismatch(np.full_like(grid, pump), grid)

    def estimated_gain_db(self, signal: Any, *, pump_frequency: float | None = None) -> Floats:
        """Return a quick coupled-mode estimate, with loss and reflections but few modes.

        It is NaN, with a warning that says why, where more modes matter or the pump has no sound
        steady state. Use `simulate` for numbers to rely on.
        """
        estimate = self._workings.pumping.estimate(checks.frequency_grid(signal), pump_frequency)
        if estimate.doubt:
            warn(f"The estimated gain is withheld: {estimate.doubt} Simulate the design instead.")
        return estimate.gain_db

    def matched_pump(self) -> float:
        """Return the pump frequency at which Δk = 0, for the signal at pump.detuning."""
        return self._workings.pumping.matched_pumps()[0][0]

    def _contents(self) -> dict[str, object]:
        spec = self._spec
        contents: dict[str, object] = {
            "file": self._workings.document.name,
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


def workings_of(design: Design) -> Workings:
    """Return a design's parts, which are for the package's own use."""
    return design._workings


def with_tables(design: Design, tables: Mapping[str, Any]) -> Design:
    """Return a design of other tables, which has this one's name and reads its files."""
    document = workings_of(design).document
    return _rebuild(tables, document.files, document.name)


def _rebuild(
    tables: Mapping[str, Any], files: Files, name: str, keywords: Keywords | None = None
) -> Design:
    return Design(tables, _files=files, _name=name, _keywords=keywords)


def restore(origin: Origin, name: str = "") -> Design:
    """Return the design that a result recorded. Its files are the recorded ones."""
    return _rebuild(origin.tables, Files(contents=origin.files), name, origin.keywords)
