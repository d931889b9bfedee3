"""Plots of one simulation."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.base.files import PathLike
from pytwpa.base.stored import has_variable, values_of
from pytwpa.base.units import show
from pytwpa.formats.measured.reader import pick, read_traces
from pytwpa.formats.measured.trace import Trace
from pytwpa.plot.style import FREQUENCY, axes, legend, literal, titled
from pytwpa.solver.result import axes_of

if TYPE_CHECKING:
    from pytwpa.design.design import Design
    from pytwpa.solver.result import Result

_MOST_CURVES = 6  # more cannot be told apart in one legend
_UNDER_PASSBAND_DB = 6.0  # enough to show a stopband's edges and the loss's slope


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


def gain(
    result: "Result",
    ax: Axes | None = None,
    *,
    out_port: int | None = None,
    in_port: int | None = None,
    design: "Design | None" = None,
) -> Axes:
    """The gain with the pump on and off, the pump's frequency, and the target's band.

    design: what made the result. Left out, it is built again from the result's own record.
    """
    from pytwpa.design.design import workings_of  # these defer pydantic and SciPy
    from pytwpa.design.running import run_unpumped

    ports = axes_of(result).port_numbers(out_port, in_port)
    off_db, target = None, None
    with suppress(InputError):  # an old result may record no design
        workings = workings_of(design or result.design())
        if has_variable(result, "pump_frequency"):
            off_db = run_unpumped(workings, result.frequency, ports).gain_db(*ports)
        if (table := workings.spec.target) is not None:
            target = table.band[0], table.band[1], table.gain
    return gain_beside(result, ax, ports, off_db, target)


def gain_beside(
    result: "Result",
    ax: Axes | None,
    ports: tuple[int, int],
    off_db: Floats | None,
    target: tuple[float, float, float] | None,
) -> Axes:
    """Draw `gain`, given the curve with the pump off, and the target's two edges and gain."""
    ax = axes(ax, FREQUENCY, "Gain (dB)")
    curve, is_pumped = result.gain_db(*ports), has_variable(result, "pump_frequency")
    label = "S{}{}".format(*ports) + ", pump on" * is_pumped
    _line(ax, result, np.maximum(curve, -300), color="C0", label=label, zorder=5)
    known = [curve]
    if is_pumped and off_db is not None:
        known.append(off_db)
        _line(ax, result, np.maximum(off_db, -300), color="0.45", label="pump off")
    _scale_to_gain(ax, result, known)
    if target is not None:
        band, level = np.array(target[:2]) / 1e9, target[2]
        ax.axvspan(*band, color="C2", alpha=0.12, linewidth=0, label="target")
        ax.plot(band, [level] * 2, color="C2", linewidth=1)
        ax.set_ylim(top=max(ax.get_ylim()[1], level + 1))
    pumps = np.unique(values_of(result, "pump_frequency")) if is_pumped else np.zeros(0)
    for rank, frequency in enumerate(pumps / 1e9):
        if ax.get_xlim()[0] <= frequency <= ax.get_xlim()[1]:
            ax.axvline(frequency, color="C3", linestyle=":", label=None if rank else "pump")
    title = f"Gain, pumped at {' and '.join(show(f, 'Hz', 5) for f in pumps)}"
    if result.stable is False:
        return titled(legend(ax), "It oscillates, so this gain means nothing", "C3")
    return titled(legend(ax), title if is_pumped else "Transmission, with no pump")


def _scale_to_gain(ax: Axes, result: "Result", curves: list[Floats]) -> None:
    """Show the passbands, on and off, and let the stopbands fall out of the picture."""
    if len(result.frequency) > 1:
        ax.set_xlim(result.frequency.min() / 1e9, result.frequency.max() / 1e9)
    finite = [curve[np.isfinite(curve)] for curve in curves if np.isfinite(curve).any()]
    if finite:
        top, lowest = max(c.max() for c in finite), min(c.min() for c in finite)
        floor = min(np.percentile(curve, 75) for curve in finite) - _UNDER_PASSBAND_DB
        bottom = float(max(lowest - 1, floor))
        ax.set_ylim(bottom, top + max(0.05 * (top - bottom), 0.5))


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
    return _overlay(shown, ax or axes(None, FREQUENCY, "|S|² (dB)"))


def measured_gain(path: PathLike, ax: Axes, ports: tuple[int, int]) -> Axes:
    """Lay over the gain's panel only the curves that may be gains."""
    gains = [trace for trace in read_traces(path) if trace.ports in (None, ports)]
    return _overlay(gains[:_MOST_CURVES], ax)


def _overlay(shown: list[Trace], ax: Axes) -> Axes:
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
