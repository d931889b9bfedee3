"""Runs the solvers as a design's tables say, and records the design in what they return."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pytwpa.analysis.compression import Compression, compress
from pytwpa.analysis.fridge import unpumped
from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.base.stored import with_origin
from pytwpa.design.distributed import warn_if_coarse
from pytwpa.design.recording import DesignRun, with_recorded, worth_keeping
from pytwpa.design.workings import Workings
from pytwpa.solver.api import scatter, simulate, solve_pump
from pytwpa.solver.operating_point import OperatingPoint
from pytwpa.solver.result import Result


class Run(NamedTuple):
    result: Result
    point: OperatingPoint


def design_run(
    workings: Workings,
    method: str = "",
    options: Mapping[str, Any] | None = None,
    signal: Floats | None = None,
) -> DesignRun:
    """Return what a result records of a design, and of the call that made it."""
    document = workings.document
    return DesignRun(
        document.settled_tables,
        dict(document.files.contents),
        document.keywords,
        workings.pumping.found_frequency,
        method,
        worth_keeping(options or {}),
        signal,
    )


def _refuse_own_inputs(options: Mapping[str, Any], method: str) -> None:
    for key in options.keys() & {"circuit", "drives"}:
        raise InputError(
            f"Design.{method} takes its {key} from the design. Change the design with "
            f"with_values, or call pytwpa.{method} with your own {key}."
        )


def run_simulation(workings: Workings, options: Mapping[str, Any]) -> Result:
    return run_with_point(workings, options).result


def run_with_point(workings: Workings, options: Mapping[str, Any]) -> Run:
    """Simulate, and keep the steady state, so that a verdict can follow."""
    document, device = workings.document, workings.device
    _refuse_own_inputs(options, "simulate")
    options = with_recorded(document.keywords, "simulate", options)
    own_grid = "signal" in options
    signal = options.pop("signal") if own_grid else document.signal()
    frequencies = checks.frequency_grid(signal)
    device.check_fits(options, len(frequencies))
    if own_grid:
        warn_if_coarse(document.spec, float(frequencies.max()))
    out_port, in_port = device.signal_ports()
    with document.named():
        circuit, drives = device.circuit(), workings.pumping.drives()
        keywords = document.solver_options() | options
        inspect.signature(simulate).bind(circuit, drives, signal, **keywords)  # before any work
        if progress := keywords.get("progress"):
            progress("Solving the pump", 0.0)
        of_signal = inspect.signature(scatter).parameters
        of_pump = {key: keywords.pop(key) for key in list(keywords) if key not in of_signal}
        of_pump |= {"threads": keywords.get("threads"), "progress": progress}
        point = solve_pump(circuit, drives, **of_pump)
        result = scatter(point, signal, **keywords)
    grid = result.frequency.copy() if own_grid else None
    origin = design_run(workings, "simulate", options, grid)
    return Run(with_origin(result, origin, signal_in_port=in_port, signal_out_port=out_port), point)


def run_unpumped(workings: Workings, signal: Floats, ports: tuple[int, int]) -> Result:
    """Simulate with the pumps off, and with the noise if the next amplifier's is given."""
    circuit, drives = workings.device.circuit(), workings.pumping.drives()
    noise = workings.spec.noise.amplifier_temperature is not None
    options = workings.document.solver_options()
    return unpumped(circuit, drives, signal, ports, options, None, noise=noise)


def run_compression(workings: Workings, options: Mapping[str, Any]) -> Compression:
    document, device = workings.document, workings.device
    _refuse_own_inputs(options, "compress")
    device.check_fits({"harmonics": 1}, 0)
    table = document.needs("compress")
    out_port, in_port = device.signal_ports()
    given = {key: getattr(table, key) for key in ("spacing", "harmonics", "max_order")}
    given |= {"in_port": in_port, "out_port": out_port, "dc": document.spec.solver.dc}
    given["tolerance"] = document.spec.solver.tolerance
    given["stability"] = bool(document.spec.solver.stability)
    powers = np.linspace(table.start, table.stop, table.points)
    options = with_recorded(document.keywords, "compress", options)
    with document.named():
        circuit, drives = device.circuit(), workings.pumping.drives()
        result = compress(circuit, drives, table.frequency, powers, **(given | options))
    return with_origin(result, design_run(workings, "compress", options))


def operating_point(workings: Workings, threads: int | None) -> OperatingPoint:
    """Solve the pump and the bias alone, as [solver] says."""
    workings.device.check_fits({}, 0)
    solver = workings.spec.solver
    return solve_pump(
        workings.device.circuit(),
        workings.pumping.drives(),
        harmonics=solver.harmonics,
        max_order=solver.max_order,
        dc=solver.dc,
        tolerance=solver.tolerance,
        threads=threads,
    )
