"""Plots of compression, sweeps, yield and sensitivity."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from pytwpa.base.arrays import Array
from pytwpa.base.errors import InputError, suggestion
from pytwpa.base.stored import has_variable, values_of
from pytwpa.base.units import show
from pytwpa.design.design import workings_of
from pytwpa.plot.style import FREQUENCY, axes, legend, literal, titled
from pytwpa.studies.sweep.verdicts import OSCILLATES

if TYPE_CHECKING:
    from pytwpa.analysis.compression import Compression
    from pytwpa.design.sensitivity import Sensitivity
    from pytwpa.studies.optimise.optimum import Optimum
    from pytwpa.studies.sweep.result import Sweep

_MOST_CURVES = 40  # coloured along a scale; more would merge into a band
_FAILED: dict[str, Any] = {"marker": "x", "color": "red", "label": "failed"}
_OSCILLATING: dict[str, Any] = {"facecolors": "none", "edgecolors": "C1", "label": OSCILLATES}
_TRUE_OF_OSCILLATORS = ("stable", "meets_target", "pump_dbm")


def compression(result: "Compression", ax: Axes | None = None) -> Axes:
    """Gain and phase against the signal's power."""
    ax = axes(ax, "Input power (dBm)", "Gain (dB)")
    ax.plot(result.power_dbm, result.gain_db, "o-", markersize=3, label="gain")
    twin = ax.twinx()
    twin.plot(result.power_dbm, np.degrees(result.phase), "--", color="C1")
    twin.set_ylabel("Phase shift (degrees)")
    ax.plot([], [], "--", color="C1", label="phase")
    if np.isfinite(point := result.input_p1db_dbm):
        ax.plot(
            point,
            values_of(result, "small_signal_gain_db") - 1,
            "kx",
            markersize=9,
            label=f"1 dB at {point:.1f} dBm",
        )
    ax.margins(x=0.02)
    if result.stable is False:
        return titled(legend(ax), "It oscillates, so this gain means nothing", "C3")
    return legend(ax)


def intermodulation(result: "Compression", ax: Axes | None = None) -> Axes:
    """A tone and the third-order product, extended to their intercept."""
    if not has_variable(result, "tone_power"):
        raise InputError("No intermodulation was computed. Give compress a spacing.")
    ax = axes(ax, "Input power of each tone (dBm)", "Output power (dBm)")
    power, meeting = (
        values_of(result, "tone_power"),
        (result.input_ip3_dbm, float(values_of(result, "output_ip3"))),
    )
    for name, label in (("tone_output", "f1"), ("third_order_output", "2f1 − f2")):
        (line,) = ax.plot(power, values_of(result, name), "o", label=label)
        ax.plot(
            [power[0], meeting[0]],
            [values_of(result, name)[0], meeting[1]],
            ":",
            color=line.get_color(),
        )
    ax.plot(*meeting, "kx", markersize=9, label=f"IP3 at {meeting[0]:.1f} dBm")
    ax.margins(x=0.03)
    return legend(ax)


def _scaled(variable: Any) -> tuple[Array, str]:
    """Return values in a unit of their own size, and a label. Words are placed at 0, 1, 2, …"""
    values, unit = variable.values, variable.attrs.get("units", "")
    if values.dtype.kind not in "fiu":
        return np.arange(len(values)), str(variable.name)
    size = np.nanmax(abs(values), initial=0)
    if unit in ("Hz", "A", "H", "F", "s", "K") and size:
        number, unit = show(size, unit, 12).split()
        values = values * (float(number) / size)
    return values, f"{variable.name} ({unit})" if unit not in ("", "1") else str(variable.name)


def _dress(axis: Any, coordinate: Any) -> None:
    if coordinate.dtype.kind not in "fiu":
        axis.set_ticks(range(coordinate.size), [literal(word) for word in coordinate.values])
    elif coordinate.attrs.get("scale") == "log":
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})


def sweep(
    result: "Sweep",
    ax: Axes | None = None,
    *,
    figure: str = "peak_gain_db",
    at: dict[str, int | slice] | None = None,
) -> Axes:
    """A figure against one key, or as a map over two, with failed points crossed.

    Points that oscillate are marked, and their figures are left out.

    figure: any per-point variable, or "gain_db" for the curves of a sweep over one key.
    at: an index for each further key.
    """
    data = result.dataset.isel(at or {})
    if figure not in data:
        raise InputError(f"The sweep has no {figure!r}.{suggestion(figure, map(str, data))}")
    keys = [str(name) for name in data["status"].dims]
    sampled = [
        str(name) for name in data.coords if data[name].dims == ("sample",) and name != "sample"
    ]
    is_curve = "frequency" in data[figure].dims
    if not 1 <= len(keys) <= 2 - is_curve:
        raise InputError(
            f"The sweep runs over {keys}. Fix some of them, as in at={{{keys[-1:]}: 0}}, to plot "
            f"{figure}."
        )
    if is_curve:
        return _curves(data, figure, keys[0], ax)
    failed = np.isin(data["status"].values, ["not converged", "not synthesised"])
    oscillates = data["status"].values == OSCILLATES
    values, label = _scaled(data[figure])
    if figure not in _TRUE_OF_OSCILLATORS and data[figure].dtype.kind in "fiu":
        values = np.where(oscillates, np.nan, values)
    names = sampled[:2] if keys == ["sample"] and sampled else keys
    (x, xlabel), *others = (_scaled(data[name]) for name in names)
    placing: dict[str, Any] = {}
    if not others:
        ax = axes(ax, xlabel, label)
        order = np.argsort(x)
        ax.plot(x[order], values[order], "o-" if len(x) < 200 else "-", markersize=3)
        y, placing = np.full(len(x), 0.03), {"transform": ax.get_xaxis_transform()}
        ax.update_datalim(np.c_[x, x], updatey=False)  # failed points have no y
        ax.margins(x=0.02)
    else:
        y, ylabel = others[0]
        ax = axes(ax, xlabel, ylabel)
        ax.grid(False)
        if names is keys:
            columns, rows = np.argsort(x), np.argsort(y)
            shown: Any = ax.pcolormesh(
                x[columns], y[rows], values[np.ix_(columns, rows)].T, shading="nearest"
            )
            x, y = np.meshgrid(x, y, indexing="ij")
        else:
            shown = ax.scatter(x, y, c=values, s=18)
            ax.margins(0.02)
        ax.figure.colorbar(shown, ax=ax, label=literal(label))
        _dress(ax.yaxis, data[names[1]])
    _dress(ax.xaxis, data[names[0]])
    for marked, style in ((failed, _FAILED), (oscillates, _OSCILLATING)):
        if marked.any():
            ax.scatter(x[marked], y[marked], s=16, linewidths=1, **style, **placing)
    return legend(ax)


def _curves(data: Any, figure: str, key: str, ax: Axes | None) -> Axes:
    data = data.isel(
        {key: np.unique(np.linspace(0, data.sizes[key] - 1, _MOST_CURVES).round().astype(int))}
    )
    ax = axes(ax, FREQUENCY, "Gain (dB)" if figure == "gain_db" else figure)
    values, label = _scaled(data[key])
    colours = ScalarMappable(Normalize(values.min(), values.max()), colormaps["viridis"])
    curves = abs(data[figure].values) if np.iscomplexobj(data[figure]) else data[figure].values
    oscillates = data["status"].values == OSCILLATES
    for rank, curve in enumerate(curves[oscillates]):  # faint, and no part of the scale
        name = None if rank else OSCILLATES
        ax.plot(data["frequency"] / 1e9, curve, ":", color="C1", linewidth=0.6, label=name)
    curves = np.where(oscillates[:, None], np.nan, curves)
    is_worded = data[key].dtype.kind not in "fiu"
    for name, value, curve in zip(data[key].values, values, curves, strict=True):
        style = {"label": literal(name)} if is_worded else {"color": colours.to_rgba(value)}
        ax.plot(data["frequency"] / 1e9, curve, linewidth=1, **style)
    if figure == "gain_db" and np.isfinite(curves).any():
        ax.set_ylim(
            bottom=max(np.nanmin(curves), min(np.nanmax(curves), 0) - 10) - 1,
            top=np.nanmax(curves) + 1,
        )
    elif oscillates.any() and np.isfinite(curves).any():
        finite = curves[np.isfinite(curves)]
        spare = 0.05 * np.ptp(finite) + 1e-9
        ax.set_ylim(finite.min() - spare, finite.max() + spare)
    if not is_worded:
        ax.figure.colorbar(colours, ax=ax, label=literal(label))
    return legend(ax)


def percentiles(result: "Sweep", ax: Axes | None = None) -> Axes:
    """Bands of gain over the chips of a Monte Carlo run."""
    ax = axes(ax, FREQUENCY, "Gain (dB)")
    bands = result.percentiles([5, 25, 50, 75, 95])
    frequency, (p5, p25, median, p75, p95) = bands["frequency"].values / 1e9, bands.values
    ax.fill_between(
        frequency, p5, p95, color="C0", alpha=0.2, linewidth=0, label="5th to 95th percentile"
    )
    ax.fill_between(frequency, p25, p75, color="C0", alpha=0.4, linewidth=0, label="25th to 75th")
    ax.plot(frequency, median, color="C0", linewidth=1, label="median")
    if np.isfinite(p95).any():
        ax.set_ylim(max(np.nanmin(p5), min(np.nanmax(p95), 0) - 10) - 1, np.nanmax(p95) + 1)
    else:
        ax.set(xticks=[], yticks=[])
        ax.text(0.5, 0.5, "No chip has a gain to show.", ha="center", transform=ax.transAxes)
    if count := result.counts().get(OSCILLATES):
        return titled(legend(ax), f"Left out, since they oscillate: {count} chips")
    return legend(ax)


def sensitivity(result: "Sensitivity", ax: Axes | None = None) -> Axes:
    """What a 1% error in each cell's elements costs, as the root sum of their squares."""
    ax = axes(ax, "Cell", "Change for a 1% error (dB)")
    cell = values_of(result, "cell")
    for name, label, layer in (("band_gain", "mean gain", 3), ("ripple", "ripple", 2)):
        size = np.sqrt(np.bincount(cell, values_of(result, name) ** 2))
        ax.plot(
            np.arange(len(size))[1:],
            0.01 * size[1:],
            linewidth=0.7,
            marker="o" if len(size) < 30 else "",
            label=label,
            zorder=layer,
            alpha=0.8,
        )
    ax.set_ylim(bottom=0)
    return legend(ax)


def optimum(result: "Optimum", ax: Axes | None = None) -> Axes:
    """The gain before and after optimisation, against the target."""
    ax = axes(ax, FREQUENCY, "Gain (dB)")
    workings = workings_of(result.design)
    target, ports = (
        workings.document.needs("target"),
        workings.device.signal_ports(),
    )
    floor = max(target.gain, float(np.nanmin(result.after.gain_db(*ports))))
    ax.axhline(target.gain, color="C2", linewidth=1, label="target")
    if target.ripple is not None:
        ax.axhspan(
            floor,
            floor + target.ripple,
            color="C2",
            alpha=0.15,
            linewidth=0,
            label="ripple allowed",
        )
    for run, label, colour in ((result.before, "before", "0.6"), (result.after, "after", "C0")):
        if run is not None:
            ax.plot(
                run.frequency / 1e9,
                run.gain_db(*ports),
                color=colour,
                linewidth=1,
                marker="o" * (len(run.frequency) == 1),
                label=label,
            )
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -5))
    return legend(ax)
