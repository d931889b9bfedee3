"""`pytwpa design`."""

import argparse
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pytwpa._errors import SynthesisError, warn
from pytwpa._units import show
from pytwpa.cli.inputs import design_from, folder_from, write_plots
from pytwpa.cli.output import Output
from pytwpa.io.tables import write_components
from pytwpa.synthesis.design import Design

_MOST_ROWS = 40


def design_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    components = design.components()
    write_components(folder / "components.csv", components)
    flagged = [component for component in components if component.flag]
    shown = set(sorted(components, key=lambda c: (not c.flag, -c.count))[:_MOST_ROWS])
    rows = (
        [c.name, c.kind, show(c.value, c.unit, 7), str(c.count), c.detail, c.flag]
        for c in components
        if c in shown
    )
    output.table(
        ("first", "kind", "value", "count", "", "limit"),
        rows,
        components=[asdict(c) for c in components],
    )
    if len(components) > _MOST_ROWS:
        output.line(
            "Not shown", f"{len(components) - _MOST_ROWS} rarer values, which components.csv lists"
        )
    if flagged:
        first = flagged[0]
        warn(
            f"{sum(c.count for c in flagged)} components are outside [fabrication]. The first is "
            f"{first.name}, {show(first.value, first.unit)}, {first.flag}."
        )
    write_plots(
        arguments,
        output,
        folder,
        _describe_line(design, output) if design._spec.line else {},
        ["components.csv"],
    )


def _describe_line(design: Design, output: Output) -> dict[str, Callable[..., Any]]:
    line, spec = design._line, design._spec
    output.line(
        "Supercell",
        f"{line.period} cell{'s' * (line.period > 1)}, cutoff {show(line.cutoff, 'Hz')}",
        supercell=line.period,
        cutoff=line.cutoff,
    )
    if loading := design.loading():
        output.line(
            "Loading", ", ".join(f"c{n} = {c:.5f}" for n, c in loading.items()), loading=loading
        )
    if line.element and line.element.flux:
        output.line("Flux", f"{line.element.flux:.6f} flux quanta", flux=line.element.flux)
    bands = design.stopbands(0, top := design._highest_frequency())
    text = [
        f"{show(low, 'Hz', 6)} to "
        f"{show(high, 'Hz', 6) if high < top else 'beyond ' + show(top, 'Hz', 3)}"
        for low, high in bands
    ]
    output.line(
        "Stopbands", f"\n{'':20}".join(text) or f"none below {show(top, 'Hz', 3)}", stopbands=bands
    )
    plots: dict[str, Callable[..., Any]] = {
        name: lambda plot, ax, name=name: getattr(plot, name)(design, ax)
        for name in ("schematic", "transmission", "dispersion")
    }
    if spec.pump and spec.element and spec.signal:
        try:
            matched = design.matched_pump()
            output.line(
                "Matched pump",
                f"{show(matched, 'Hz', 5)}, by formula, for {design._process.waves}-wave mixing",
                matched_pump=matched,
            )
        except SynthesisError as error:
            if spec.pump[0].frequency == "auto":
                raise
            output.line(
                "Matched pump",
                "none in the range searched",
                matched_pump=None,
                matched_pump_note=str(error),
            )
        if spec.pump[0].frequency == "auto":
            output.progress("Searching for the pump", 0)
        output.line(
            "Pump", show(design._pump_frequency, "Hz", 6), pump_frequency=design._pump_frequency
        )
        estimate = float(np.percentile(design.estimated_gain_db(design.signal()), 95))
        output.line(
            "Estimated gain",
            f"about {estimate:.1f} dB at best (a coupled-mode estimate; `pytwpa run` simulates it)",
            estimated_gain_db=estimate,
        )
        plots["phase-mismatch"] = lambda plot, ax: plot.phase_mismatch(design, ax)
    return plots
