"""`pytwpa run`, `compress` and `sensitivity`."""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pytwpa.base.errors import warn
from pytwpa.base.stored import attributes_of, has_variable, values_of
from pytwpa.base.units import show
from pytwpa.cli.inputs import design_from, folder_from, say_written, write_plots
from pytwpa.cli.output import Output
from pytwpa.cli.run_plots import RunPlots, stems_of
from pytwpa.cli.stability import stability_line
from pytwpa.cli.summary import doubt, say_target, summarise
from pytwpa.design.design import Design, workings_of
from pytwpa.design.running import Run, run_unpumped, run_with_point
from pytwpa.formats.measured.reader import read_traces
from pytwpa.solver import backend
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.result import Result
from pytwpa.solver.stability.verdict import SLOWEST, judge, with_verdict
from pytwpa.studies.targets import oscillation_note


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
    whole |= {"threads": arguments.threads, "progress": output.progress, "stability": False}
    run = run_with_point(workings, whole | {"check_truncation": True})
    try:
        off = run_unpumped(workings, run.result.frequency, (out, into))
        plots = _plots(design, run.result, off, arguments.measured)
        if not arguments.no_plots:
            arguments.painter.begin(plots, folder)
    finally:
        run.result.save(folder / "result.nc")
    summarise(design, run, off, output)
    arguments.painter.draw_unless_sent()
    is_checked = workings.spec.solver.stability is not False
    if is_checked:
        run = _judged(run, arguments.threads, output)
        run.result.save(folder / "result.nc")
    if run.result.stable is None and (note := oscillation_note(run.result, (out, into))):
        warn(note)
    stability_line(run.result, output, is_checked=is_checked)
    say_target(design, run, off, output)
    arguments.painter.finish()
    written = [] if arguments.no_plots else plots.names
    if written and run.result.stable is False:  # the picture of the gain must say so too
        replace(plots, result=run.result, stems=["s-parameters"]).write(folder)
    say_written(output, folder, ["result.nc", *written])


def _judged(run: Run, threads: int | None, output: Output) -> Run:
    """Add the verdict, whose warning takes the place of the guess from the group delay."""
    output.progress("Checking stability", 0)
    verdict = judge(steady_of(run.point), SLOWEST, backend.thread_count(threads), most=1)
    before, after = run.result, with_verdict(run.result, verdict)
    overruled = set(before.notes) - set(after.notes)
    output.notes[:] = [note for note in output.notes if note not in overruled]
    output.notes += [note for note in after.notes if note not in before.notes]
    return Run(after, run.point)


def _plots(design: Design, result: Result, off: Result, measured: list[str]) -> RunPlots:
    spec, ports = workings_of(design).spec, workings_of(design).device.signal_ports()
    target = (spec.target.band[0], spec.target.band[1], spec.target.gain) if spec.target else None
    stems = stems_of(result, with_noise="noise" in spec.model_fields_set)
    return RunPlots(result, ports, off.gain_db(*ports), target, measured, stems)


def compress_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    is_checked = workings_of(design).spec.solver.stability is not False
    result = design.compress(
        stability=is_checked, threads=arguments.threads, progress=output.progress
    )
    result.save(folder / "compression.nc")
    found = {
        name: float(values_of(result, name)) if has_variable(result, name) else math.nan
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
        f"harmonics {harmonics}{doubt(error)}",
        harmonics=harmonics,
        truncation_error_db=error,
    )
    stability_line(result, output, is_checked=is_checked)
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
