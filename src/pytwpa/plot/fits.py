"""Plots of a fit to measured traces."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.arrays import Floats
from pytwpa.plot.style import FREQUENCY, legend, literal

if TYPE_CHECKING:
    from pytwpa.studies.fit.result import Fit, FittedTrace

SIZE = (10.0, 6.0)  # inches, for four panels
_MOST_TRACES = 8  # that are drawn; a map's other rows would hide them
_LONGEST_LABEL = 40  # characters
_SPIKES = 0.02  # the share of the residuals that may lie beyond a panel's edge
_GAP = 0.12  # between panels, of the whole width
_RESIDUAL_HEIGHT = 0.3  # of the whole height


def fit(result: "Fit", ax: Axes | None = None) -> Axes:
    """The data with the cables taken out, the model, and the residual below them."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE)[1]
    ax.set_axis_off()
    places = np.linspace(0, len(result.traces) - 1, _MOST_TRACES).round().astype(int)
    traces = [result.traces[k] for k in np.unique(places)]
    parts = [
        (label, unit, curves)
        for label, unit, curves in (
            ("Magnitude", "dB", [(trace.data_db, trace.model_db) for trace in traces]),
            ("Phase less a straight line", "rad", _phases(traces)),
        )
        if any(data is not None for data, _ in curves)
    ]
    width = (1 + _GAP) / len(parts) - _GAP
    for column, (label, unit, curves) in enumerate(parts):
        left = column * (width + _GAP)
        lower = ax.inset_axes((left, 0, width, _RESIDUAL_HEIGHT))
        top = _RESIDUAL_HEIGHT + _GAP / 4
        upper = ax.inset_axes((left, top, width, 1 - top), sharex=lower)
        _draw(upper, lower, traces, curves)
        upper.set_ylabel(f"{label} ({unit})")
        lower.set(xlabel=FREQUENCY, ylabel=f"Data − model ({unit})")
    for k, trace in enumerate(traces):
        ax.plot([], [], "o", color=f"C{k}", label=literal(trace.name[:_LONGEST_LABEL]))
    ax.plot([], [], color="k", linewidth=0.8, label="model")
    return legend(ax)


def _phases(traces: list["FittedTrace"]) -> list[tuple[Floats | None, Floats]]:
    """Take one straight line from every phase, since it would hide all else."""
    first = next((trace for trace in traces if trace.data_phase is not None), traces[0])
    line = np.polynomial.Polynomial.fit(first.frequency, first.model_phase, 1)
    curves = []
    for trace in traces:
        taken = line(trace.frequency)
        if trace.on_off:  # such a phase has no delay in it
            taken = 0 * taken
        taken += 2 * np.pi * np.round((trace.model_phase - taken)[0] / (2 * np.pi))
        data = None if trace.data_phase is None else trace.data_phase - taken
        curves.append((data, trace.model_phase - taken))
    return curves


def _draw(
    upper: Axes,
    lower: Axes,
    traces: list["FittedTrace"],
    curves: list[tuple[Floats | None, Floats]],
) -> None:
    residuals, shown = [], []
    for k, (trace, (data, model)) in enumerate(zip(traces, curves, strict=True)):
        if data is None:
            continue
        gigahertz, used = trace.frequency / 1e9, trace.used
        residuals.append((data - model)[used])
        shown.append(model[used])
        upper.plot(gigahertz, data, ".", color=f"C{k}", markersize=3)
        upper.plot(gigahertz, model, color="k", linewidth=0.8, zorder=3)
        lower.plot(gigahertz[used], residuals[-1], ".", color=f"C{k}", markersize=2)
    reach = 2 * float(np.quantile(abs(np.concatenate(residuals)), 1 - _SPIKES)) or 1.0
    lower.set_ylim(-reach, reach)
    lower.axhline(0, color="k", linewidth=0.8)
    seen = np.concatenate(shown)
    margin = reach + 0.05 * np.ptp(seen)
    upper.set_ylim(seen.min() - margin, seen.max() + margin)
    upper.tick_params(labelbottom=False)
    for panel in (upper, lower):
        panel.grid(alpha=0.3)
        panel.margins(x=0)
