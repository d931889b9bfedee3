"""`pytwpa transient` and `readout`."""

import argparse
import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from pytwpa.analysis.readout.result import Readout
from pytwpa.base.stored import attributes_of, values_of
from pytwpa.base.units import show
from pytwpa.cli.inputs import design_from, folder_from, write_plots
from pytwpa.cli.output import INTERRUPTED, Output
from pytwpa.solver.transient.result import FEWEST_SAMPLES, Transient

_MOST_PRODUCTS = 30  # that are printed, the strongest first; the result holds them all


def _prepare_to_stop() -> None:
    """Load what saves and prints a result, which would take most of a second after Ctrl-C."""
    for module in ("pytwpa.base.netcdf", "rich.console", "rich.table"):
        import_module(module)


def _step_line(output: Output, step: float, error_db: float) -> None:
    error = f"error about {error_db:.2g} dB" if math.isfinite(error_db) else "unchecked"
    output.line("Step", f"{show(step, 's', 3)}, {error}", step=step, error_db=error_db)


def transient_command(arguments: argparse.Namespace, output: Output) -> int:
    design, folder = design_from(arguments), folder_from(arguments)
    output.progress("Building the circuit", 0)
    _prepare_to_stop()
    run = design.transient(threads=arguments.threads, progress=output.progress)
    run.save(folder / "transient.nc")
    _summarise(run, output)
    plots: dict[str, Callable[..., Any]] = {}
    if len(values_of(run, "frequency")):
        plots["envelopes"] = lambda plot, ax: plot.envelopes(run, ax)
    else:
        plots["waves"] = lambda plot, ax: plot.waves(run, ax)
    if len(run.time) > FEWEST_SAMPLES:
        plots["spectrum"] = lambda plot, ax: plot.spectrum(run, ax)
    if run.snapshots()[1].size:
        plots["wave-along-line"] = lambda plot, ax: plot.wave_along_line(run, ax)
    # Ctrl-C must be prompt, so it leaves the pictures to be drawn from the file.
    was_interrupted = bool(attributes_of(run)["interrupted"])
    arguments.no_plots |= was_interrupted
    write_plots(arguments, output, folder, plots, ["transient.nc"])
    return INTERRUPTED if was_interrupted else int(not run.finished)


def _summarise(run: Transient, output: Output) -> None:
    port = int(attributes_of(run)["signal_out_port"])
    impedance = values_of(run, "port_impedance")[values_of(run, "port") == port].item()
    peaks = []
    for frequency, onset in zip(
        values_of(run, "frequency").tolist(), values_of(run, "onset"), strict=True
    ):
        time, current = run.envelope(port, frequency)
        current = current[time >= onset]  # before a pulse, there is only the pump's turn-on
        if len(current):
            watts = max(abs(current).max() ** 2 * impedance / 2, 1e-33)
            peaks.append({"frequency": frequency, "peak_dbm": 10 * math.log10(watts) + 30})
    rows = ([show(peak["frequency"], "Hz", 6), f"{peak['peak_dbm']:.2f}"] for peak in peaks)
    output.data["envelopes"] = peaks
    if peaks:
        output.table(("envelope", f"peak out of port {port} (dBm)"), rows)
    output.line("Duration", show(run.duration, "s"), duration=run.duration, finished=run.finished)
    _step_line(output, run.step, run.error_db)
    output.data |= {"fit_errors": run.fit_errors, "slips": [slip._asdict() for slip in run.slips]}
    if run.fit_errors:
        errors = ", ".join(f"{name} {error:.2g}" for name, error in run.fit_errors.items())
        output.line("Causal fits' errors", errors)
    if run.loss_error_db:
        effect = f"moves a gain by up to about {run.loss_error_db:.2g} dB"
        output.line("Causal loss", effect, loss_error_db=run.loss_error_db)
    slips = "none"
    if run.slips:
        time_of_first, element, cell = run.slips[0]
        slips = f"{len(run.slips)}; first {element}, in cell {cell}, at {show(time_of_first, 's')}"
    output.line("Phase slips", slips)


def readout_command(arguments: argparse.Namespace, output: Output) -> int:
    design, folder = design_from(arguments), folder_from(arguments)
    output.progress("Building the circuit", 0)
    _prepare_to_stop()
    result = design.readout(threads=arguments.threads, progress=output.progress)
    result.save(folder / "readout.nc")
    _tone_table(result, output)
    _product_table(result, output)
    stored = attributes_of(result)
    output.line("Output", f"port {stored['out_port']}", out_port=int(stored["out_port"]))
    output.line(
        "Window",
        f"{show(stored['window'], 's')}, after {show(stored['wait'], 's')} to settle",
        window=stored["window"],
    )
    _step_line(output, stored["step"], stored["error_db"])
    plots: dict[str, Callable[..., Any]] = {"readout": lambda plot, ax: plot.readout(result, ax)}
    if len(result.frequency) > 1:
        plots["crosstalk"] = lambda plot, ax: plot.crosstalk(result, ax)
    arguments.no_plots |= not stored["finished"]
    write_plots(arguments, output, folder, plots, ["readout.nc"])
    return 0 if stored["finished"] else INTERRUPTED


def _tone_table(result: Readout, output: Output) -> None:
    power, count = values_of(result, "power"), len(result.frequency)
    rows = (
        [
            f"f{k + 1}",
            show(result.frequency[k], "Hz", 7),
            f"{power[k]:.1f}",
            f"{result.gain_db[k]:.2f}",
            f"{result.weak_gain_db[k]:.2f}",
            f"{math.degrees(result.phase[k]):+.2f}",
        ]
        for k in range(count)
    )
    names = ("frequency", "gain_db", "weak_gain_db", "phase", "gain_change_db", "phase_change")
    output.table(
        ("tone", "frequency", "input (dBm)", "gain (dB)", "if weak (dB)", "phase shift (deg)"),
        rows,
        power_dbm=power.tolist(),
        **{name: values_of(result, name).tolist() for name in names},
    )
    tables = (
        ("gain (dB)", result.gain_change_db),
        ("phase (deg)", np.degrees(result.phase_change)),
    )
    for title, changes in tables if count > 1 else ():
        output.table(
            (f"change in {title}", *(f"f{k + 1} on" for k in range(count))),
            (
                [f"f{k + 1}", *("" if math.isnan(x) else f"{x:+.3f}" for x in row)]
                for k, row in enumerate(changes)
            ),
        )


def _product_table(result: Readout, output: Output) -> None:
    near = show(attributes_of(result)["near"], "Hz")
    products = sorted(result.products, key=lambda p: np.nan_to_num(-p.relative_db, nan=np.inf))
    rows = [
        [
            product.name,
            str(product.order),
            f"f{product.tone + 1}",
            f"{(product.frequency - result.frequency[product.tone]) / 1e6:+.3f}",
            *(
                "" if math.isnan(x) else f"{x:.1f}"
                for x in (product.power_dbm, product.relative_db)
            ),
            "no: it lies on a drive"
            if math.isnan(product.power_dbm)
            else "with others" * product.blended,
        ]
        for product in products[:_MOST_PRODUCTS]
    ]
    if rows:
        output.table(("product", "order", "near", "offset (MHz)", "dBm", "dBc", "measured"), rows)
    shown = f"; the strongest {len(rows)} are listed" if len(rows) < len(products) else ""
    output.line(
        "Products",
        f"{len(products) or 'none'} within {near} of a tone{shown}",
        products=[product._asdict() for product in result.products],
    )
