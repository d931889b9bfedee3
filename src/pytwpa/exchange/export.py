"""`export`: circuits, designs and results in other tools' formats."""

import json
import re

from pytwpa.base import checks
from pytwpa.base.errors import InputError, warn
from pytwpa.base.files import PathLike, as_path, write_text
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.drives import split_drives
from pytwpa.design.chip_file import write_chip
from pytwpa.design.components import component_table
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema import Fabrication
from pytwpa.exchange import spreadsheets
from pytwpa.exchange.writers.julia import julia_text
from pytwpa.exchange.writers.run import Run
from pytwpa.exchange.writers.spice import spice_text
from pytwpa.formats.netlist import SPICE_SUFFIXES
from pytwpa.formats.touchstone.networks import touchstone_text
from pytwpa.solver.result import Result

FORMATS = ("json", "julia", "josim", "ngspice", "components", "results", "touchstone", "design")
_BY_SUFFIX = {".json": "json", ".jl": "julia", ".ts": "touchstone", ".toml": "design"}
_BY_SUFFIX |= dict.fromkeys(SPICE_SUFFIXES, "josim")


def export(source: Circuit | Design | Result, path: PathLike, *, format: str | None = None) -> None:
    """Write a circuit, a design or a result. Left out, the format follows from the suffix.

    Circuits: "json" (.json), "julia" (.jl), "josim" (.cir), "ngspice", "components" (.csv).
    Results: "results" (.csv), "touchstone" (.s2p and so on, or .ts). A design is simulated for
    those. Designs: "design" (.toml), which freezes a synthesised line into a chip as built.
    """
    if not isinstance(source, Circuit | Design | Result):
        raise InputError(
            f"export takes a Circuit, a Design or a Result, not a {type(source).__name__}."
        )
    suffix = as_path(path).suffix.lower()
    format = format or _format_for(suffix, isinstance(source, Result))
    checks.one_of(format, "format", FORMATS)
    if format in ("results", "touchstone"):
        if isinstance(source, Circuit):
            raise InputError(f"A circuit has no {format} until it is simulated. Export the Result.")
        _export_result(
            source.simulate() if isinstance(source, Design) else source, path, format, suffix
        )
    elif isinstance(source, Result):
        raise InputError(
            f"A result does not hold its circuit. For {format}, export the design or netlist."
        )
    elif format != "design":
        _export_circuit(source, path, format)
    elif isinstance(source, Design):
        write_chip(workings_of(source), path)
    else:
        raise InputError("A circuit is not a design. Write it as .json, and name that as netlist.")


def _format_for(suffix: str, is_result: bool) -> str:
    if suffix == ".csv":
        return "results" if is_result else "components"
    if re.fullmatch(r"\.s\d+p", suffix):
        return "touchstone"
    if suffix not in _BY_SUFFIX:
        raise InputError(
            f"The suffix {suffix!r} names no format. Use .json, .jl, .cir, .csv, .s2p, .ts or "
            ".toml, or give the format."
        )
    return _BY_SUFFIX[suffix]


def _export_result(result: Result, path: PathLike, format: str, suffix: str) -> None:
    if result.stable is False:
        warn(f"The circuit oscillates, so no real chip would show the numbers in {path}.")
    if format == "results":
        spreadsheets.write_result(path, result)
    else:
        write_text(path, touchstone_text(result.to_network(), suffix))


def _export_circuit(source: Circuit | Design, path: PathLike, format: str) -> None:
    design, circuit = (source, source.circuit()) if isinstance(source, Design) else (None, source)
    if format == "json":
        return write_text(path, _json_text(circuit))
    if format == "components":
        limits = workings_of(design).spec.fabrication if design else Fabrication()
        return spreadsheets.write_components(path, component_table(elements_of(circuit), limits))
    run = _run_of(design) if design else Run()
    if format == "julia":
        options = workings_of(design).document.solver_options() if design else {}
        return write_text(path, julia_text(circuit, run, options))
    return write_text(path, spice_text(circuit, format, run))


def _run_of(design: Design) -> Run:
    workings = workings_of(design)
    _, in_port = workings.device.signal_ports()
    pumps, biases = split_drives(design.drives())
    signal = design.signal().tolist() if workings.spec.signal else []
    return Run(pumps, [bias for bias in biases if bias.current], signal, in_port)


def _json_text(circuit: Circuit) -> str:
    rows = ",\n".join(map(json.dumps, circuit.to_rows()))
    return f'{{"convention": "spice", "rows": [\n{rows}\n]}}\n'
