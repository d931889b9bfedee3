"""Plots of a run in the time domain, and of a multiplexed readout."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.base.stored import attributes_of, values_of
from pytwpa.base.units import show
from pytwpa.plot.style import FREQUENCY, axes, legend
from pytwpa.solver.transient.filters import power_spectrum

if TYPE_CHECKING:
    from pytwpa.analysis.readout.result import Readout
    from pytwpa.solver.transient.result import Transient

_TIME = "Time (ns)"
_UNDER_WEAKEST, _DEEPEST = 40.0, 140.0  # dB shown under the weakest envelope, and in a spectrum
_MOST_POINTS = 4000  # of a spectrum; a picture shows no more
_MOST_LABELLED = 8  # tones whose crosstalk is written in its squares


def _out_port(run: "Transient", port: int | None) -> int:
    ports = values_of(run, "port").tolist()
    usual = attributes_of(run).get("signal_out_port", 2 if 2 in ports else ports[0])
    return int(usual) if port is None else port


def _impedance(run: "Transient", port: int) -> float:
    return float(values_of(run, "port_impedance")[values_of(run, "port") == port].item())


def _mark_slip(run: "Transient", ax: Axes) -> None:
    if run.slips:
        ax.axvline(run.slips[0].time * 1e9, color="k", linestyle=":", label="first slip")


def envelopes(run: "Transient", ax: Axes | None = None, *, port: int | None = None) -> Axes:
    """The power that leaves a port about each recorded frequency, against time."""
    port = _out_port(run, port)
    ax, peaks = axes(ax, _TIME, f"Power out of port {port} (dBm)"), []
    for frequency in values_of(run, "frequency"):
        time, current = run.envelope(port, frequency)
        power = 10 * np.log10(np.maximum(abs(current) ** 2 * _impedance(run, port) / 2e-3, 1e-30))
        ax.plot(time * 1e9, power, linewidth=1, label=show(frequency, "Hz", 6))
        peaks.append(power.max(initial=-300))
    if peaks:
        ax.set_ylim(max(min(peaks) - _UNDER_WEAKEST, max(peaks) - _DEEPEST), max(peaks) + 5)
    _mark_slip(run, ax)
    return legend(ax)


def waves(run: "Transient", ax: Axes | None = None) -> Axes:
    """The current of the wave that leaves each port, against time."""
    ax = axes(ax, _TIME, "Outgoing current (µA)")
    for port in values_of(run, "port").tolist():
        ax.plot(run.time * 1e9, run.wave(port) * 1e6, linewidth=0.7, label=f"port {port}")
    _mark_slip(run, ax)
    return legend(ax)


def _thinned(frequency: Floats, power: Floats) -> tuple[Floats, Floats]:
    """Return gigahertz and dBm, with the highest point of each group."""
    starts = np.arange(0, len(power), len(power) // _MOST_POINTS + 1)
    return frequency[starts] / 1e9, np.maximum.reduceat(power, starts)


def spectrum(
    run: "Transient",
    ax: Axes | None = None,
    *,
    port: int | None = None,
    window: tuple[float, float] | None = None,
) -> Axes:
    """The spectrum of the wave that leaves a port. Left out, the window is the whole run."""
    port = _out_port(run, port)
    begin, end = window or (0.0, run.duration)
    frequency, power = run.spectrum(port, (begin, end))
    ax = axes(ax, FREQUENCY, f"Power out of port {port} (dBm)")
    ax.plot(*_thinned(frequency, power), linewidth=0.8, label="output")
    if np.isfinite(run.error_db):
        index, inside = values_of(run, "port") == port, (run.time >= begin) & (run.time <= end)
        error, impedance = values_of(run, "wave_error")[index][0], _impedance(run, port)
        floor = power_spectrum(run.time[inside], error[inside], impedance, frequency[-1])
        ax.plot(*_thinned(*floor), color="0.7", linewidth=0.6, zorder=1, label="the step's error")
    if len(tones := values_of(run, "tone")):
        top = np.full(len(tones), power.max() + 6)
        ax.plot(tones / 1e9, top, "v", color="C1", markersize=5, label="drives")
    ax.set_ylim(power.max() - _DEEPEST, power.max() + 10)
    return legend(ax)


def _local_amplitude(voltage: Floats) -> Floats:
    """Return the size of the wave about each cell, over two wavelengths of its strongest part."""
    cells = voltage.shape[1]
    waves_in_line = (abs(np.fft.rfft(voltage)) ** 2).sum(axis=0).argmax()
    if waves_in_line < 8:  # few enough to be drawn as they are
        return abs(voltage)
    weight = np.hanning(2 * round(2 * cells / waves_in_line) + 1)
    covered = np.convolve(np.ones(cells), weight, "same")
    return np.sqrt([2 * np.convolve(row**2, weight, "same") / covered for row in voltage])


def wave_along_line(run: "Transient", ax: Axes | None = None) -> Axes:
    """The amplitude of the voltage along the line, against time, from the snapshots."""
    time, voltage = run.snapshots()
    if not voltage.size:
        raise InputError("No snapshots were recorded. Pass snapshots=200 to transient.")
    ax = axes(ax, "Cell, from the first port", _TIME)
    ax.grid(False)
    cell = np.arange(voltage.shape[1] + 1) + 0.5
    edges = np.concatenate([[0], (time[1:] + time[:-1]) / 2, [max(run.duration, time[-1])]])
    mesh = ax.pcolormesh(
        cell, edges * 1e9, _local_amplitude(voltage) * 1e6, vmin=0, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Amplitude (µV)")
    if run.slips:
        first = run.slips[0]
        ax.plot(first.cell, first.time * 1e9, "rx", markersize=9, clip_on=False, label="first slip")
    return legend(ax)


def readout(result: "Readout", ax: Axes | None = None) -> Axes:
    """Each tone's output power, and the products that land near it."""
    ax = axes(ax, FREQUENCY, "Output power (dBm)")
    power = values_of(result, "power") + result.gain_db
    ax.plot(result.frequency / 1e9, power, "o", label="tones")
    for number, (frequency, level) in enumerate(zip(result.frequency, power, strict=True), 1):
        place = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
        ax.annotate(f"f{number}", (frequency / 1e9, level), **place)  # type: ignore[arg-type]
    measured = [product for product in result.products if np.isfinite(product.power_dbm)]
    for order in sorted({product.order for product in measured}):
        chosen = [product for product in measured if product.order == order]
        points = np.array([(product.frequency / 1e9, product.power_dbm) for product in chosen])
        ax.plot(*points.T, "x", label=f"products of order {order}")
    ax.margins(x=0.05, y=0.12)
    return legend(ax)


def crosstalk(result: "Readout", ax: Axes | None = None) -> Axes:
    """The change in each tone's gain as each other tone is switched on, with that in its phase."""
    ax = axes(ax, "Tone that is switched on", "Tone that changes")
    ax.grid(False)
    gain, count = result.gain_change_db, len(result.frequency)
    edges, extent = np.arange(count + 1) + 0.5, np.nan_to_num(abs(gain)).max() or 1.0
    mesh = ax.pcolormesh(edges, edges, gain, cmap="RdBu", vmin=-extent, vmax=extent)
    ax.figure.colorbar(mesh, ax=ax, label="Change in gain (dB)")
    numbers = np.arange(1, count + 1, count // 16 + 1)
    ax.set_xticks(numbers, [f"f{number}" for number in numbers])
    ax.set_yticks(numbers, [f"f{number}" for number in numbers])
    ax.invert_yaxis()
    for i, j in np.argwhere(np.isfinite(gain)) if count <= _MOST_LABELLED else ():
        text = f"{gain[i, j]:+.3f} dB\n{np.degrees(result.phase_change[i, j]):+.2f}°"
        colour = "w" if abs(gain[i, j]) > 0.6 * extent else "k"
        ax.text(j + 1, i + 1, text, ha="center", va="center", fontsize="x-small", color=colour)
    return ax
