"""The line and the circuit that a design describes, each built once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from pytwpa.base.errors import InputError, collected_warnings, warn
from pytwpa.circuit.circuit import Circuit
from pytwpa.design.built import BuiltLine
from pytwpa.design.distributed import DistributedLine
from pytwpa.design.document import Document
from pytwpa.design.footprint import check_fits
from pytwpa.design.impedance import impedance_note
from pytwpa.design.line import SynthesisedLine
from pytwpa.design.line_base import Line
from pytwpa.design.wiring import netlist_circuit, surround

T = TypeVar("T")
_PLOT_MARGIN = 1.25  # times the highest feature, which then stands clear of a plot's edge


@dataclass(frozen=True, eq=False)
class Device:
    """Builds on demand. Designs that differ only in their drives share `built` and `notes`."""

    document: Document
    built: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)  # the warnings so far, in order

    def for_document(self, document: Document) -> "Device":
        """Return the device of a changed document, with all that is still valid kept."""
        if document.has_circuit_of(self.document):
            return Device(document, self.built, self.notes)
        return Device(document)

    def once(self, name: str, build: Callable[[], T]) -> T:
        """Build something and keep it, with its warnings, which a sweep records at every point."""
        if name not in self.built:
            with self.document.named(), collected_warnings() as notes:
                self.built[name] = build()
            self.notes.update(dict.fromkeys(notes))
            for note in notes:
                warn(note)
        return cast(T, self.built[name])

    @property
    def line(self) -> Line:
        return self.once("line", self._build_line)

    def _build_line(self) -> Line:
        spec = self.document.spec
        self.document.refuse_without_line()
        if spec.line is None:
            raise InputError("this needs a [line], and the design is a netlist.")
        if spec.is_built:
            return DistributedLine(spec) if spec.is_distributed else BuiltLine(spec)
        line = SynthesisedLine(spec)
        if note := impedance_note(line, spec.signal.grid() if spec.signal else None):
            warn(note)
        return line

    def circuit(self) -> Circuit:
        """Return the line or netlist, with all that is wired around it."""
        return self.once("circuit", self._build_circuit)

    def _build_circuit(self) -> Circuit:
        spec, files = self.document.spec, self.document.files
        core = self.line.circuit() if spec.netlist is None else netlist_circuit(spec, files)
        return surround(core, spec, files)

    def check_fits(self, options: Mapping[str, Any], frequencies: int) -> None:
        """Refuse a run that is too large for memory, unless the circuit is built already."""
        self.document.refuse_without_line()
        if "circuit" not in self.built:
            with self.document.named():
                check_fits(self.document.spec, options, frequencies)

    def signal_ports(self) -> tuple[int, int]:
        """Return the signal's (output, input) ports, and refuse any port that the circuit lacks."""
        spec, numbers = self.document.spec, sorted(self.circuit().ports)
        out_port, in_port = numbers[min(1, len(numbers) - 1)], numbers[0]
        if spec.signal:
            out_port, in_port = spec.signal.out_port or out_port, spec.signal.in_port or in_port
        driven = [pump.port for pump in spec.pump] + [bias.port for bias in spec.bias]
        for number in (out_port, in_port, *driven):
            if number not in numbers:
                with self.document.named():
                    raise InputError(
                        f"port {number} is named, and the circuit's ports are {numbers}."
                    )
        return out_port, in_port

    def highest_frequency(self) -> float:
        """Return a range that shows every requested feature, and the pump's third harmonic."""
        spec = self.document.spec
        marks = [stopband.upper_edge or stopband.frequency for stopband in spec.stopband]
        marks += [3 * pump.frequency for pump in spec.pump if pump.frequency != "auto"]
        marks += [*spec.filter.zeros, *spec.filter.poles] if spec.filter else []
        marks += [spec.signal.grid().max()] if spec.signal else []
        return float(_PLOT_MARGIN * (max(marks, default=0) or 2 * self.line.cutoff))
