"""`pytwpa optimize`."""

import argparse
import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pytwpa.base.errors import InputError, warn
from pytwpa.base.files import read_text, write_text
from pytwpa.base.units import show
from pytwpa.cli.components import show_components
from pytwpa.cli.inputs import changes, design_from, is_netlist, is_result, write_plots
from pytwpa.cli.output import Output, printable
from pytwpa.design.design import workings_of
from pytwpa.design.design_file import changed_text, locate, moved_text, write_changed
from pytwpa.studies.invent.commentary import completed_text
from pytwpa.studies.optimise.optimum import Optimum
from pytwpa.studies.optimise.report import Report, TradeOff
from pytwpa.studies.optimise.watch import OSCILLATES
from pytwpa.studies.optimising import is_staged, optimize
from pytwpa.studies.search.verifying import MARGIN

_TEXT_WIDTH = 80  # beside a summary's label
_NEXT_LINE = "\n" + " " * 20
_COMPONENT_ROWS = 12  # a loaded line has hundreds of values, which the CSV file lists
_TRADE_OFF = (
    "The fewest cells with this element and pump. These lines were not simulated: they come from "
    "the coupled-mode estimate, scaled to agree with the line above."
)
_UNCHECKED = "The best so far of an unfinished search. It may oscillate, or miss its target."


def _paragraphs(texts: Sequence[str]) -> str:
    return _NEXT_LINE.join(line for text in texts for line in textwrap.wrap(text, _TEXT_WIDTH))


def _heading(best: Optimum) -> list[str]:
    assert best.report is not None
    verdict = "It meets its target." if best.met else "It MISSES its target."
    return [
        f"Designed by `pytwpa optimize` from [target] and [process]. {verdict}",
        *(f"- {check}" for check in best.checks),
        "",
        " ".join([*best.report.reasons[1:], best.report.limit]),
    ]


def _source_of(arguments: argparse.Namespace) -> Path:
    if is_netlist(arguments.file):
        raise InputError(
            "optimize writes a design file, so it needs one. Start it with netlist = "
            f'"{arguments.file}".'
        )
    if is_result(arguments.file):
        raise InputError("optimize rewrites a design file, so it needs one, and not a result.")
    return locate(arguments.file)


def optimize_command(arguments: argparse.Namespace, output: Output) -> int:
    source, design = _source_of(arguments), design_from(arguments)
    text, target = read_text(source), Path(arguments.out or f"{source.stem}-optimized.toml")
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give --out a file, such as new.toml.")
    is_new = workings_of(design).spec.awaits_line
    if is_new and target.resolve() == source.resolve():
        raise InputError(
            f"--out would replace {source}, which a search resumes from. Choose another."
        )
    with workings_of(design).document.named():
        resumes = arguments.scheduler is not None or is_staged(design)
    folder = target.with_name(f"{target.stem}-search") if resumes else None
    kept: list[object] = []

    def keep(values: dict[str, Any], heading: Sequence[str] = (_UNCHECKED,)) -> None:
        if is_new:
            whole = completed_text(changed_text(text, changes(arguments)), values, heading)
            write_text(target, moved_text(whole, source.parent, target))
        else:
            write_changed(text, source.parent, target, changes(arguments) | values)
        kept.append(values)

    def say_at_once(reason: str) -> None:
        print(f"warning: {printable(reason)} Now for the nearest target.", file=sys.stderr)
        output.data["out_of_reach"] = reason

    try:
        best = optimize(
            design,
            minutes=arguments.minutes,
            workers=arguments.workers,
            progress=output.progress,
            on_improvement=keep,
            on_out_of_reach=say_at_once,
            folder=folder,
            client=arguments.scheduler,
        )
    except KeyboardInterrupt:
        warn(
            f"The best design so far is in {target}; it has not had its final check."
            if kept
            else "No design had been tried yet."
        )
        if folder is not None:
            warn(f"Finished steps are kept in {folder}. Run the same command to go on.")
        raise
    keep(best.values, _heading(best) if is_new else ())
    written = [target.name]
    plots: dict[str, Callable[..., Any]] = {target.stem: lambda plot, ax: plot.optimum(best, ax)}
    if is_new:
        written.append(f"{target.stem}-components.csv")
        show_components(best.design, output, target.with_name(written[-1]), _COMPONENT_ROWS)
        _say_line(best, output)
    else:
        rows = ([key, str(value)] for key, value in best.values.items())
        output.table(("key", "value"), rows, values=best.values)
    _say_checks(best, output)
    if best.report is not None:
        _say_report(best, best.report, output)
    if not best.met:
        remedy = (
            "Ease the process or the target."
            if is_new
            else "Widen target.vary, or ease the target."
        )
        missed = ", ".join(check.name for check in best.checks if not check.met)
        warn(f"The target was missed: {missed}. {target} holds the best design found. {remedy}")
    write_plots(arguments, output, target.parent, plots, written)
    return int(not best.met)


def _say_line(best: Optimum, output: Output) -> None:
    assert best.report is not None
    winner, pump = best.report.contenders[0], workings_of(best.design).spec.pump[0]
    output.line("Line", f"{winner.cells} cells: {winner.description}", values=best.values)
    output.line("Pump", f"{show(pump.frequency, 'Hz', 6)}, {show(pump.current or 0.0, 'A')}")
    least = float(np.nanmin(best.after.quantum_efficiency()))
    output.line("QE", f"at least {least:.3f} of the ideal in the band", quantum_efficiency=least)


def _say_checks(best: Optimum, output: Output) -> None:
    for check in best.checks:
        output.line("Met" if check.met else "MISSED", str(check).rsplit(":", 1)[0])
    if best.after.stable is None and not any("stability" in check.name for check in best.checks):
        output.line("Stability", "unchecked")
    output.data |= {
        "stable": best.after.stable,
        "met": best.met,
        "checks": [asdict(check) | {"met": check.met} for check in best.checks],
    }


def _band(band: tuple[float, float]) -> str:
    return f"{show(band[0], 'Hz', 3)} to {show(band[1], 'Hz', 3)}"


def _say_report(best: Optimum, report: Report, output: Output) -> None:
    winner = report.contenders[0]
    if not best.met:
        band = _band(workings_of(best.design).document.needs("target").band)
        reached = f"{winner.gain:.2f} dB from {band}, with {winner.ripple:.2f} dB of ripple"
        if any(check.name == MARGIN and check.value == OSCILLATES for check in best.checks):
            reached = "Nothing: no stable design was found, so the gains below do not hold."
        output.line("Nearest", reached)
    if report.limit:
        output.line("Limit", _paragraphs([report.limit]))
    effort = ", ".join(f"{count:,} {stage}" for stage, count in report.effort.items())
    output.line("Designs", effort, report=asdict(report))
    output.line("Why", _paragraphs(report.reasons))
    output.table(
        ("design", "cells", "parts", "gain (dB)", "ripple (dB)", ""),
        (
            [
                c.description,
                str(c.cells or ""),
                str(c.parts),
                f"{c.gain:.2f}",
                f"{c.ripple:.2f}",
                c.fate,
            ]
            for c in report.contenders
        ),
    )
    if report.trade_offs:
        _say_trade_offs(report.trade_offs, output)


def _say_trade_offs(entries: list[TradeOff], output: Output) -> None:
    gains = list(dict.fromkeys(entry.gain for entry in entries))
    rows: dict[str, list[str]] = {}
    for entry in entries:
        rows.setdefault(_band(entry.band), []).append(str(entry.cells or "none found"))
    output.line("Trade-off", _paragraphs([_TRADE_OFF]))
    output.table(
        ["band", *(f"{gain:g} dB" for gain in gains)],
        ([band, *cells] for band, cells in rows.items()),
    )
