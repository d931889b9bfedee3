"""Plots of one simulation."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.base.files import PathLike
from pytwpa.base.stored import has_variable, values_of
from pytwpa.formats.measured.reader import pick, read_traces
from pytwpa.plot.style import FREQUENCY, axes, legend, literal
from pytwpa.solver.result import axes_of

if TYPE_CHECKING:
    from pytwpa.solver.result import Result

_MOST_CURVES = 6  # more cannot be told apart in one legend


def _line(ax: Axes, result: "Result", values: Floats, **style: Any) -> None:
    order = np.argsort(result.frequency)
    style = {"linewidth": 1, "marker": "o" if len(order) < 12 else "", **style}
    ax.plot(result.frequency[order] / 1e9, values[order], **style)


def _decibels(power: Floats) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))


def _clip(ax: Axes, depth: float) -> None:
    """Stopbands fall without end, so show only `depth` below the top."""
    low, top = ax.dataLim.intervaly
    if np.isfinite(top):
        ax.set_ylim(max(low, top - depth) - 1, top + max(0.04 * min(top - low, depth), 1))


def _product(orders: Any, signal: bool) -> str:
    """Name a mixing product, as in "fs − 2fp"."""
    text = "fs" if signal else ""
    for tone, k in enumerate(orders, 1):
        if k:
            sign = (" + " if k > 0 else " − ") if text else "−" * int(k < 0)
            text += f"{sign}{abs(k) if abs(k) > 1 else ''}f{'p' if len(orders) == 1 else tone}"
    return text


def s_parameters(
    result: "Result",
    ax: Axes | None = None,
    *,
    out_port: int | None = None,
    in_port: int | None = None,
) -> Axes:
    """Gain both ways and reflection at both ends of the signal's path."""
    ax = axes(ax, FREQUENCY, "|S|² (dB)")
    out, into = axes_of(result).port_numbers(out_port, in_port)
    for rank, (i, j) in enumerate(
        dict.fromkeys([(out, into), (into, out), (into, into), (out, out)])
    ):
        if i in values_of(result, "out_port"):
            _line(
                ax,
                result,
                np.maximum(result.gain_db(i, j), -300),
                label=f"S{i}{j}",
                zorder=6 - rank,
                alpha=1 if rank < 2 else 0.6,
            )
    _clip(ax, 60)
    return legend(ax)


def idlers(
    result: "Result",
    ax: Axes | None = None,
    *,
    out_port: int | None = None,
    in_port: int | None = None,
) -> Axes:
    """Conversion of the signal into its strongest sidebands: forward, and faint for backward."""
    ax = axes(ax, "Signal frequency (GHz)", "Photon conversion (dB)")
    if not has_variable(result, "sideband_order"):
        raise InputError("There is no pump, so there are no idlers to plot.")
    out, into = axes_of(result).port_numbers(out_port, in_port)
    kept = values_of(result, "sideband_order")[
        np.isin(values_of(result, "in_mode"), values_of(result, "out_mode"))
    ]
    curves = {
        mode: abs(result.s(out, into, mode)) ** 2 for mode in map(tuple, kept.tolist()) if any(mode)
    }
    for rank, mode in enumerate(sorted(curves, key=lambda mode: -np.nanmean(curves[mode]))[:4]):
        _line(
            ax,
            result,
            _decibels(curves[mode]),
            color=f"C{rank}",
            label=_product(mode, True),
            zorder=9 - rank,
        )
        if into != out and into in values_of(result, "out_port"):
            backward = _decibels(abs(result.s(into, into, mode)) ** 2)
            _line(
                ax,
                result,
                backward,
                color=f"C{rank}",
                alpha=0.25,
                linewidth=0.7,
                label=None if rank else "backward (faint)",
            )
    _clip(ax, 80)
    return legend(ax)


def quantum_efficiency(
    result: "Result",
    ax: Axes | None = None,
    *,
    out_port: int | None = None,
    in_port: int | None = None,
) -> Axes:
    """Quantum efficiency, relative to an ideal amplifier of the same gain."""
    ax = axes(ax, FREQUENCY, "QE / ideal QE")
    _line(ax, result, result.quantum_efficiency(out_port, in_port))
    ax.set_ylim(0, 1.05)
    return ax


def noise(
    result: "Result",
    ax: Axes | None = None,
    *,
    out_port: int | None = None,
    in_port: int | None = None,
) -> Axes:
    """Added noise, against the quantum limit."""
    ax = axes(ax, FREQUENCY, "Added noise (photons)")
    added = result.added_noise(out_port, in_port)
    _line(ax, result, added, label="simulated")
    _line(
        ax,
        result,
        (1 - 10 ** (-np.maximum(result.gain_db(out_port, in_port), 0) / 10)) / 2,
        label="quantum limit",
        color="gray",
        linestyle="--",
    )
    ax.set_ylim(0, max(1.0, 2.5 * float(np.median(np.nan_to_num(added, posinf=0)))))
    return legend(ax)


def squeezing(result: "Result", ax: Axes | None = None, *, port: int | None = None) -> Axes:
    """Two-mode squeezing of the signal and its idler."""
    ax = axes(ax, FREQUENCY, "Variance relative to vacuum (dB)")
    _line(ax, result, result.squeezing_db(port))
    return ax


def pump(result: "Result", ax: Axes | None = None) -> Axes:
    """The power of the strongest pump harmonics along the line."""
    ax = axes(ax, "Nonlinear cell", "Power (dBm)")
    if not has_variable(result, "pump_power"):
        raise InputError(
            "There is no pump or no nonlinear element, so there is nothing to plot along the line."
        )
    power, cell = values_of(result, "pump_power"), values_of(result, "cell")
    for rank, index in enumerate(sorted(np.argsort(-power.mean(axis=0))[:_MOST_CURVES])):
        name = _product(values_of(result, "harmonic_order")[index], False)
        ax.plot(
            cell,
            _decibels(power[:, index] / 1e-3),
            linewidth=0.6,
            marker="o" if len(cell) < 12 else "",
            label=name,
            zorder=9 - rank,
        )
    _clip(ax, 100)
    return legend(ax)


def measured(path: PathLike, ax: Axes | None = None, *, curves: list[str] | None = None) -> Axes:
    """Lay curves from a Touchstone or CSV file over a plot. `curves` picks them by name."""
    traces = read_traces(path)
    shown = [pick(traces, name, path) for name in curves] if curves else traces[:_MOST_CURVES]
    ax = ax or axes(None, FREQUENCY, "|S|² (dB)")
    # A trace takes the colour of the simulated curve of its ports, unless an earlier one has.
    taken = {line.get_color() for line in ax.get_lines()}
    free = [colour for colour in ("black", *(f"C{k}" for k in range(4, 10))) if colour not in taken]
    dotted = {line.get_color() for line in ax.get_lines() if line.get_linestyle() == "None"}
    simulated = {
        str(line.get_label()): line.get_color()
        for line in ax.get_lines()
        if line.get_color() not in dotted
    }
    for trace in shown:
        colour = simulated.pop("S{}{}".format(*trace.ports), None) if trace.ports else None
        ax.plot(
            trace.frequency / 1e9,
            np.where(trace.db > -300, trace.db, np.nan),  # analysers save unmeasured entries as 0
            ".",
            markersize=3,
            color=colour or (free.pop(0) if free else None),
            label=f"measured {literal(trace.name[:30])}",
            zorder=10,
        )
    if not ax.get_autoscaley_on() and (top := ax.dataLim.y1) > ax.get_ylim()[1]:
        ax.set_ylim(top=top + 0.04 * (top - ax.get_ylim()[0]))
    return legend(ax)
