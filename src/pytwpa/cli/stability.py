"""`pytwpa stability`, and the line on stability in other commands' summaries."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pytwpa.base.errors import ConvergenceError, warn
from pytwpa.base.stored import Stored, attributes_of, stable_of
from pytwpa.base.units import show
from pytwpa.cli.inputs import design_from, folder_from, write_plots
from pytwpa.cli.output import Output
from pytwpa.design.design import workings_of
from pytwpa.design.running import operating_point
from pytwpa.solver import backend
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.stability.margin import with_power
from pytwpa.solver.stability.modes import CURES, Mode
from pytwpa.solver.stability.verdict import SLOWEST, Verdict, check_slowest, judge, stability

_PAST_THRESHOLD_DB = (0.1, 0.5)  # tried in turn, until the first mode grows fast enough to be seen


def stability_line(result: Stored, output: Output, *, is_checked: bool) -> None:
    """Add the verdict that a result holds to the summary."""
    stable, held = stable_of(result), attributes_of(result)
    data: dict[str, Any] = {"stable": stable}
    if stable is None:
        why = "there is no verdict" if is_checked else "solver.stability is false"
        text = f"unchecked, since {why}"
    elif stable:
        text = f"stable: no mode grows faster than {held['slowest_growth']:.2g}/s"
    else:
        data |= {name: held[name] for name in ("growth_rate", "oscillation_frequency")}
        text = (
            f"OSCILLATES at {show(held['oscillation_frequency'], 'Hz')}, so the gain above means "
            "nothing. `pytwpa stability` says more."
        )
    output.line("Stability", text, **data)


def stability_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    slowest = SLOWEST if arguments.slowest is None else arguments.slowest
    check_slowest(slowest)
    output.progress("Solving the pump", 0)
    workings = workings_of(design)
    with workings.document.named():
        point = operating_point(workings, arguments.threads)
    output.progress("Looking for growing modes" + " and the margin" * arguments.margin, 0)
    verdict = stability(point, slowest=slowest, margin=arguments.margin, threads=arguments.threads)
    words = {True: "stable", False: "OSCILLATES", None: "none, so stability is unchecked"}
    output.line("Verdict", words[verdict.stable], stable=verdict.stable, notes=verdict.notes)
    output.line("Looked for", f"growth faster than {slowest:.2g}/s", slowest=slowest)
    _list_modes(verdict.modes, output)
    _say_margin(verdict, output)
    if verdict.stable is not None:
        for note in verdict.notes:
            warn(note)
    if verdict.modes and arguments.quiet:
        warn(str(verdict))
    plots: dict[str, Callable[..., Any]] = {
        "modes": lambda plot, ax: plot.modes(verdict, ax, point=point)
    }
    if (first := _past_threshold(point, verdict, arguments.threads)) is not None:
        text = f"Just past the threshold: {first.modes[0]}"
        output.line("First to grow", text, first_mode=_described(first.modes[0]))
        title = f"Just past the threshold, {verdict.margin_db:.2f} dB above this pump power"
        plots["modes-at-threshold"] = lambda plot, ax: plot.modes(first, ax, title=title)
    if not arguments.no_plots and len(steady_of(point).problem.frequencies) <= 1:
        write_plots(arguments, output, folder, plots, [])


def _described(mode: Mode) -> dict[str, Any]:
    names = ("growth_rate", "frequency", "partner_frequency", "cause", "loss_tangent")
    return {name: getattr(mode, name) for name in names} | {"cure": f"{CURES[mode.cause]}."}


def _list_modes(modes: tuple[Mode, ...], output: Output) -> None:
    output.data["modes"] = [_described(mode) for mode in modes]
    if not modes:
        return
    rows = (
        [
            show(mode.frequency, "Hz", 6),
            show(mode.partner_frequency, "Hz", 6),
            f"{mode.growth_rate:.3g}",
            mode.cause,
            f"{mode.loss_tangent:.1e}" if math.isfinite(mode.loss_tangent) else "none",
        ]
        for mode in modes
    )
    output.table(("mode", "paired with", "growth (1/s)", "cause", "damping tan δ"), rows)
    for cause in dict.fromkeys(mode.cause for mode in modes):
        output.line("Cure", f"For {cause}: {CURES[cause]}.")


def _say_margin(verdict: Verdict, output: Output) -> None:
    margin = verdict.margin_db
    if verdict.stable is None or (margin is not None and math.isnan(margin)):
        text = "unknown"
    elif margin is None:
        text = "not looked for; add --margin, which takes about ten times as long"
    elif math.isinf(margin):
        text = "no threshold was found" if margin > 0 else "a mode grows at every power tried"
    else:
        side = "under" if margin > 0 else "over"
        text = f"{margin:.2f} dB: the pump's power is that far {side} the threshold"
    output.line("Margin", text, margin_db=margin)


def _past_threshold(point: OperatingPoint, verdict: Verdict, threads: int | None) -> Verdict | None:
    """Return the mode that would grow first in a stable circuit whose margin is known."""
    if not verdict.stable or verdict.margin_db is None or not math.isfinite(verdict.margin_db):
        return None
    count = backend.thread_count(threads)
    with suppress(ConvergenceError):
        for further in _PAST_THRESHOLD_DB:
            raised = with_power(steady_of(point), verdict.margin_db + further, count)
            if (found := judge(raised, verdict.slowest, count, most=1)).modes:
                return found
    return None
