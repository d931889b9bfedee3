"""`pytwpa run`, `compress` and `sensitivity`."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pytwpa.analysis.figures import figures
from pytwpa.base.errors import warn
from pytwpa.base.stored import attributes_of, has_variable, values_of
from pytwpa.base.units import show
from pytwpa.cli.inputs import design_from, folder_from, write_plots
from pytwpa.cli.output import Output
from pytwpa.design.design import Design, workings_of
from pytwpa.formats.measured.reader import read_traces
from pytwpa.solver.result import Result, axes_of
from pytwpa.solver.signal.scattering import Status
from pytwpa.studies.targets import oscillation_note

_MARKS = {
    Status.REDONE: "redone by sparse LU",
    Status.SIDEBAND_AT_ZERO: "with a sideband at 0 Hz, given as the limit",
    Status.SINGULAR: "singular, left as NaN",
}


def _doubt(error: float) -> str:
    return f", truncation error {f'about {error:.2g} dB' if math.isfinite(error) else 'unknown'}"


def run_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    if arguments.measured:
        for path in arguments.measured:
            read_traces(path)
    output.progress("Building the circuit", 0)
    grid = design.signal()
    workings = workings_of(design)
    workings.device.check_fits({}, len(grid))
    out, into = workings.device.signal_ports()
    # The summary and the plots need a rising grid and all of S, whatever a result recorded.
    whole: dict[str, Any] = {"out_ports": None, "out_modes": None, "noise": True}
    if (np.diff(grid) <= 0).any():
        whole["signal"] = np.unique(grid)
    result = design.simulate(
        threads=arguments.threads, check_truncation=True, progress=output.progress, **whole
    )
    result.save(folder / "result.nc")
    if note := oscillation_note(result, (out, into)):
        warn(note)
    _summarise(design, result, (out, into), output)
    path = {"out_port": out, "in_port": into}

    def s_parameters(plot: Any, ax: Any) -> None:
        plot.s_parameters(result, ax, **path)
        for file in arguments.measured:
            plot.measured(file, ax)

    plots: dict[str, Callable[..., Any]] = {
        "s-parameters": s_parameters,
        "quantum-efficiency": lambda plot, ax: plot.quantum_efficiency(result, ax, **path),
    }
    if has_variable(result, "pump_power"):
        plots |= {
            "idlers": lambda plot, ax: plot.idlers(result, ax, **path),
            "pump": lambda plot, ax: plot.pump(result, ax),
        }
    if "noise" in workings.spec.model_fields_set:
        plots["noise"] = lambda plot, ax: plot.noise(result, ax, **path)
        if (
            has_variable(result, "pump_power")
            and axes_of(result).mode(axes_of(result).idler(), "idler") is not None
        ):
            plots["squeezing"] = lambda plot, ax: plot.squeezing(result, ax, port=out)
    write_plots(arguments, output, folder, plots, ["result.nc"])


def _summarise(design: Design, result: Result, ports: tuple[int, int], output: Output) -> None:
    band = workings_of(design).document.band()
    if band and not result.frequency[0] <= band[0] <= band[1] <= result.frequency[-1]:
        band = None
    found = figures(
        result.frequency, result.gain_db(*ports), result.quantum_efficiency(*ports), band
    )
    where = (
        f"from {show(band[0], 'Hz')} to {show(band[1], 'Hz')}"
        if band
        else "within the 3 dB bandwidth"
    )
    output.line("Circuit", repr(design.circuit())[10:-1])
    if has_variable(result, "pump_frequency"):
        pumps = list(
            zip(
                *(
                    values_of(result, f"pump_{key}").tolist()
                    for key in ("frequency", "current", "port")
                ),
                strict=True,
            )
        )
        output.line(
            "Pump",
            "; ".join(f"{show(f, 'Hz', 6)}, {show(i, 'A')}, into port {p}" for f, i, p in pumps),
            pumps=[{"frequency": f, "current": i, "port": p} for f, i, p in pumps],
        )
    output.line(
        "Peak gain",
        f"{found['peak_gain_db']:.2f} dB at {show(found['peak_frequency'], 'Hz')} "
        f"(S{ports[0]}{ports[1]})",
        **found,
    )
    output.line("3 dB bandwidth", show(found["bandwidth"], "Hz", 3))
    output.line("Mean gain", f"{found['band_gain_db']:.2f} dB {where}")
    output.line(
        "Ripple",
        f"{found['ripple_db']:.2f} dB peak to peak, {where if band else 'about the trend'}",
    )
    output.line("QE", f"{found['band_quantum_efficiency']:.3f} of the ideal, {where}")
    steps, error = int(attributes_of(result)["newton_steps"]), result.truncation_error_db
    truncation = {
        "harmonics": result.harmonics,
        "sidebands": result.sidebands,
        "truncation_error_db": error,
    }
    output.line(
        "Convergence",
        f"{result.harmonics} harmonics, {result.sidebands} sidebands{_doubt(error)}; "
        f"{steps} Newton steps",
        **truncation,
    )
    worst, status = (
        float(np.nan_to_num(result.commutation_error).max()),
        values_of(result, "status"),
    )
    marked = "".join(
        f"; {count} {text}" for code, text in _MARKS.items() if (count := (status == code).sum())
    )
    output.line(
        "Commutation error",
        f"at most {worst:.1e} ({attributes_of(result)['solver']}{marked})",
        commutation_error=worst,
    )


def compress_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    result = design.compress(threads=arguments.threads, progress=output.progress)
    result.save(folder / "compression.nc")
    found = {
        name: float(values_of(result, name))
        for name in (
            "frequency",
            "small_signal_gain_db",
            "input_p1db",
            "output_p1db",
            "input_ip3",
            "output_ip3",
        )
    }

    def referred(name: str) -> str:
        return (
            "not reached"
            if math.isnan(found[f"input_{name}"])
            else f"{found[f'input_{name}']:.2f} dBm in, {found[f'output_{name}']:.2f} dBm out"
        )

    curve = {
        "power_dbm": result.power_dbm.tolist(),
        "gain_db": result.gain_db.tolist(),
        "phase": result.phase.tolist(),
    }
    output.table(
        ("input (dBm)", "gain (dB)", "phase (deg)"),
        (
            [f"{p:.1f}", f"{g:.2f}", f"{math.degrees(a):.2f}"]
            for p, g, a in zip(*curve.values(), strict=True)
        ),
        **curve,
    )
    output.line(
        "Small-signal gain",
        f"{found['small_signal_gain_db']:.2f} dB at {show(found['frequency'], 'Hz')}",
        **found,
    )
    output.line("1 dB compression", referred("p1db"))
    output.line("IP3", referred("ip3"))
    harmonics, error = (
        tuple(attributes_of(result)["harmonics"].tolist()),
        attributes_of(result)["truncation_error_db"],
    )
    output.line(
        "Convergence",
        f"harmonics {harmonics}{_doubt(error)}",
        harmonics=harmonics,
        truncation_error_db=error,
    )
    plots: dict[str, Callable[..., Any]] = {
        "compression": lambda plot, ax: plot.compression(result, ax),
    }
    if has_variable(result, "tone_power"):
        plots["intermodulation"] = lambda plot, ax: plot.intermodulation(result, ax)
    write_plots(arguments, output, folder, plots, ["compression.nc"])


def sensitivity_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    output.progress("Differentiating", 0)
    result = design.sensitivity(threads=arguments.threads)
    result.save(folder / "sensitivity.nc")
    names, cell, gain, ripple = (
        values_of(result, key).tolist() for key in ("element", "cell", "band_gain", "ripple")
    )
    worst = [
        {"name": names[k], "cell": cell[k], "band_gain": gain[k], "ripple": ripple[k]}
        for k in np.argsort(-np.hypot(gain, ripple))[:10]
    ]
    rows = (
        [w["name"], str(w["cell"]), f"{0.01 * w['band_gain']:+.4f}", f"{0.01 * w['ripple']:+.4f}"]
        for w in worst
    )
    output.table(
        ("element", "cell", "gain (dB per 1%)", "ripple (dB per 1%)"), rows, most_sensitive=worst
    )
    if not math.isnan(result.spread_db):
        output.line(
            "First-order spread",
            f"{result.spread_db:.3f} dB in the mean gain, for [yield]",
            spread_db=result.spread_db,
        )
    write_plots(
        arguments,
        output,
        folder,
        {"sensitivity": lambda plot, ax: plot.sensitivity(result, ax)},
        ["sensitivity.nc"],
    )
