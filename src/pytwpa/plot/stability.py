"""Plots of a verdict on stability."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.errors import InputError, collected_warnings
from pytwpa.plot.results import s_parameters
from pytwpa.plot.style import FREQUENCY, axes, legend, panel_below, titled
from pytwpa.solver.api import scatter
from pytwpa.solver.operating_point import OperatingPoint, steady_of

if TYPE_CHECKING:
    from pytwpa.solver.stability.verdict import Verdict

_MOST_SHAPES = 5  # more cannot be told apart
_SURVEY_POINTS, _SURVEY_SIDEBANDS = 600, 6  # a rough look, which costs less than the verdict
_SURVEY_REACH = 2.5  # pump frequencies: past the idler of any signal


def modes(
    verdict: "Verdict",
    ax: Axes | None = None,
    *,
    point: OperatingPoint | None = None,
    title: str | None = None,
) -> Axes:
    """Each growing mode's rate and frequency, and under that its energy along the line.

    point: the state that was judged. If nothing grows, its gain and reflections are drawn, whose
        sharpest peaks show where it comes nearest to oscillating.
    """
    if not hasattr(verdict, "modes"):
        raise InputError("plot.modes needs what pytwpa.stability returns.")
    count = len(verdict.modes)
    if not count:
        title = title or (str(verdict) if verdict.stable else "There is no verdict on stability.")
    if not count and point is not None and len(steady_of(point).problem.frequencies) == 1:
        return titled(_survey(point, ax), title or "")
    ax = axes(ax, FREQUENCY, "Growth rate (1/s)", is_tall=bool(count))
    rates = [mode.growth_rate for mode in verdict.modes]
    ax.set(yscale="log", ylim=(verdict.slowest / 3, 3 * max(rates, default=30 * verdict.slowest)))
    ax.axhspan(verdict.slowest / 3, verdict.slowest, color="0.9", label="too slow to be seen")
    for rank, mode in enumerate(verdict.modes):
        colour = f"C{rank}" if rank < _MOST_SHAPES else "0.4"
        for frequency, face, label in (
            (mode.frequency, colour, "mode"),
            (mode.partner_frequency, "none", "its partner"),
        ):
            style = {"color": colour, "markerfacecolor": face, "label": None if rank else label}
            ax.plot(frequency / 1e9, mode.growth_rate, "o", **style)  # type: ignore[arg-type]
    ax.margins(x=0.05)
    if count and (lower := panel_below(ax, "Nonlinear cell", "Energy, relative")) is not None:
        _shapes(verdict, lower)
    return titled(legend(ax), title or f"It oscillates. Growing modes found: {count}")


def _shapes(verdict: "Verdict", ax: Axes) -> None:
    for rank, mode in enumerate(verdict.modes[:_MOST_SHAPES]):
        ax.plot(
            np.arange(len(mode.shape)) + 1,
            mode.shape,
            linewidth=0.8,
            marker="o" if len(mode.shape) < 12 else "",
            label=f"{mode.frequency / 1e9:.4f} GHz, {mode.cause}",
            zorder=9 - rank,
        )
    ax.margins(x=0.02)
    ax.set_ylim(0, 1.05)
    legend(ax)


def _survey(point: OperatingPoint, ax: Axes | None) -> Axes:
    steady = steady_of(point)
    steps = (np.arange(_SURVEY_POINTS) + 0.5) / _SURVEY_POINTS
    grid = _SURVEY_REACH * steady.problem.frequencies[0] * steps
    try:
        with collected_warnings():
            rough = scatter(
                OperatingPoint(steady, False),
                grid,
                sidebands=_SURVEY_SIDEBANDS,
                out_modes=[0],
                noise=False,
            )
    except InputError:  # a measured block's data end sooner
        return axes(ax, FREQUENCY, "|S|² (dB)")
    return s_parameters(rough, ax)
