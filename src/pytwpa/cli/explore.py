"""`pytwpa sweep` and `yield`."""

import argparse
import math
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pytwpa.base.errors import warn
from pytwpa.cli.inputs import design_from, folder_from, write_plots
from pytwpa.cli.output import Output
from pytwpa.studies.monte_carlo import monte_carlo
from pytwpa.studies.sweep.runner import sweep
from pytwpa.studies.sweep.verdicts import INFERRED, OSCILLATES

_MOST_PLOTTED = 250_000  # points: 500 by 500, about as many as a picture has pixels for
_SOLVED = ("ok", "warning", OSCILLATES)
_MAPPED = {
    "peak_gain_db": "peak-gain",
    "band_gain_db": "band-gain",
    "bandwidth": "bandwidth",
    "ripple_db": "ripple",
}


def _run(
    study: Callable[..., Any], arguments: argparse.Namespace, output: Output, folder: Path
) -> Any:
    def progress(done: int, total: int) -> None:
        output.progress(f"Simulating, {done} of {total} points", done / total)
        if done and not arguments.no_plots and arguments.workers != 1:
            import_module("pytwpa.plot.studies")  # while the workers leave this process idle

    def check_progress(done: int, total: int) -> None:
        output.progress(f"Checking stability, {done} of {total} points", done / total)

    try:
        result = study(
            design_from(arguments),
            folder,
            workers=arguments.workers,
            client=arguments.scheduler,
            progress=progress,
            check_progress=check_progress,
        )
    except KeyboardInterrupt:
        warn(f"Finished points are kept in {folder}. Run the same command to go on.")
        raise
    counts = result.counts()
    output.line(
        "Points", ", ".join(f"{count} {status}" for status, count in counts.items()), counts=counts
    )
    _say_stability(result.dataset, output)
    if oscillating := counts.get(OSCILLATES):
        warn(f"The circuit oscillates at {oscillating} of the points, whose gains mean nothing.")
    if set(counts) - {"ok", OSCILLATES}:
        warn("Some points failed or came with a warning. points.csv gives each one's reason.")
    return result


def _say_stability(data: Any, output: Output) -> None:
    stable = data["stable"].values[np.isin(data["status"].values, _SOLVED)]
    found = {
        word: int((stable == code).sum())
        for word, code in (("stable", 1), ("oscillating", 0), ("unchecked", -1))
    }
    inferred = int((data["stability_basis"].values == INFERRED).sum())
    text = ", ".join(f"{count} {word}" for word, count in found.items() if count) or "unchecked"
    if inferred:
        text += f"; {inferred} of the stable are inferred from a slightly stronger pump"
    output.line("Stability", text, stability=found | {"inferred": inferred})


def sweep_command(arguments: argparse.Namespace, output: Output) -> int:
    folder = folder_from(arguments, "sweep")
    result = _run(sweep, arguments, output, folder)
    from pytwpa.studies.sweep.result import manifest_of  # defers xarray

    sizes = manifest_of(result).grid.sizes
    # Further keys are held at their middle values, and a huge axis is thinned.
    shown = sorted(sizes, key=lambda name: -sizes[name])[: 1 if "sample" in sizes else 2]
    most = int(_MOST_PLOTTED ** (1 / len(shown)))
    at = {
        name: slice(None, None, math.ceil(size / most)) if name in shown else size // 2
        for name, size in sizes.items()
    }
    plots: dict[str, Callable[..., Any]] = {
        stem: lambda plot, ax, name=name: plot.sweep(result, ax, figure=name, at=at)
        for name, stem in _MAPPED.items()
    }
    if result.dataset["snr_improvement_db"].notnull().any():
        plots["snr-improvement"] = lambda plot, ax: plot.sweep(
            result, ax, figure="snr_improvement_db", at=at
        )
    if len(sizes) == 1 and "sample" not in sizes:
        plots["gain"] = lambda plot, ax: plot.sweep(result, ax, figure="gain_db")
    write_plots(arguments, output, folder, plots, ["points.csv"])
    return _all_failed(output)


def _all_failed(output: Output) -> int:
    return int(not set(_SOLVED) & set(output.data["counts"]))


def yield_command(arguments: argparse.Namespace, output: Output) -> int:
    folder = folder_from(arguments, "yield")
    result = _run(monte_carlo, arguments, output, folder)
    from pytwpa.studies.sweep.result import count_unsolved  # defers xarray

    data = result.dataset
    gains = data["band_gain_db"].where(data["status"] != OSCILLATES).dropna("sample")
    if gains.size:
        low, median, high = gains.quantile([0.05, 0.5, 0.95]).values.tolist()
        output.line(
            "Mean gain",
            f"median {median:.2f} dB; 90% of chips lie from {low:.2f} to {high:.2f} dB",
            band_gain_percentiles={5: low, 50: median, 95: high},
        )
    if "meets_target" in result.dataset:
        share, least, most = result.yield_share()
        output.line(
            "Yield",
            "unknown, since no chip was solved"
            if math.isnan(share)
            else f"{share:.1%} meet [target] (95% interval {least:.1%} to {most:.1%})",
            yield_share=share,
            yield_interval=[least, most],
        )
        unsolved = count_unsolved({name: data[name].values for name in ("status", "reason")})
        if overdriven := output.data["counts"].get("not converged", 0) - unsolved:
            output.line(
                "Overdriven",
                f"{overdriven} chips cannot take the pump or the bias, and count as bad",
                overdriven=overdriven,
            )
        if unsolved:
            worst = float(data["meets_target"].mean())
            output.line(
                "Not solved",
                f"{unsolved} chips are left out; if they are all bad, the yield is {worst:.1%}",
                unsolved=unsolved,
                worst_yield_share=worst,
            )
    write_plots(
        arguments,
        output,
        folder,
        {"percentiles": lambda plot, ax: plot.percentiles(result, ax)},
        ["points.csv"],
    )
    return _all_failed(output)
