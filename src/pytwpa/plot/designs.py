"""Plots of a design's linear behaviour."""

import numpy as np
from matplotlib.axes import Axes

from pytwpa.base.arrays import Floats
from pytwpa.design.design import Design, workings_of
from pytwpa.dispersion import bloch, line_s
from pytwpa.plot.style import FREQUENCY, axes, legend


def _grid(design: Design, ax: Axes, stop: float | None) -> Floats:
    """Shade the stopbands, and return frequencies that crowd at their edges."""
    stop = stop or workings_of(design).device.highest_frequency()
    bands = design.stopbands(0, stop)
    for rank, (lower, upper) in enumerate(bands):
        ax.axvspan(lower / 1e9, upper / 1e9, color="0.85", label=None if rank else "stopband")
    beside = np.geomspace(1e-7, 0.02, 25)
    grid = np.concatenate(
        [np.linspace(0, stop, 8000)[1:], np.outer(bands, [*(1 - beside), *(1 + beside)]).ravel()]
    )
    return np.unique(grid[(grid > 0) & (grid <= stop)])


def transmission(design: Design, ax: Axes | None = None, *, stop: float | None = None) -> Axes:
    """Transmission and reflection of the finite, unpumped line."""
    ax = axes(ax, FREQUENCY, "|S|² (dB)")
    grid, workings = _grid(design, ax, stop), workings_of(design)
    impedance, bias = workings.device.line.port_impedances, workings.pumping.dc_current
    s = line_s(design.cells(), grid, impedance=impedance, dc_current=bias)
    s = 20 * np.log10(np.maximum(abs(s), 1e-15))
    ax.plot(grid / 1e9, s[:, 1, 0], linewidth=1, label="S21", zorder=4)
    ax.plot(grid / 1e9, s[:, 0, 0], linewidth=0.6, alpha=0.5, label="S11")
    ax.set_ylim(-50, 2)
    return legend(ax)


def dispersion(design: Design, ax: Axes | None = None, *, stop: float | None = None) -> Axes:
    """The wavenumber of the endless line, unfolded, reduced, and less its linear part."""
    ax = axes(ax, FREQUENCY, "k (rad per cell)")
    grid = _grid(design, ax, stop)
    workings = workings_of(design)
    wave = bloch(design.supercell(), grid, dc_current=workings.pumping.dc_current)
    ax.plot(grid / 1e9, np.where(wave.in_passband, wave.k, np.nan), label="k")
    if workings.device.line.period > 1:
        ax.plot(
            grid / 1e9,
            np.where(wave.in_passband, abs(wave.k_reduced), np.nan),
            "--",
            linewidth=1,
            label="|k| in the first zone",
        )
    _less_linear_part(ax, grid, np.where(wave.in_passband, wave.k, np.nan))
    return legend(ax)


def _less_linear_part(ax: Axes, grid: Floats, k: Floats) -> None:
    """Phase matching depends on this remainder, which is too small to see in k itself."""
    if not len(known := np.flatnonzero(np.isfinite(k))):
        return
    slope = k[known[0]] / grid[known[0]]  # the delay of a cell at the lowest frequency
    excess, twin = 1e3 * (k - slope * grid), ax.twinx()
    twin.plot(grid / 1e9, excess, color="C3", linewidth=1)
    twin.set_ylabel("k less its linear part (mrad per cell)", color="C3")
    # It diverges at band edges, so the scale is taken from evenly spaced frequencies.
    even = np.interp(np.linspace(grid[0], grid[-1], 500), grid[known], excess[known])
    low, high = np.percentile(even, [2, 90])
    twin.set_ylim(low - 0.3 * (high - low) - 1e-6, high + 0.3 * (high - low) + 1e-6)
    ax.plot([], [], color="C3", linewidth=1, label="k less its linear part (right axis)")


def phase_mismatch(
    design: Design, ax: Axes | None = None, *, pump_frequency: float | None = None
) -> Axes:
    """Δk over the whole line, and the range within which the gain is exponential."""
    ax = axes(ax, "Signal frequency (GHz)", "Phase mismatch over the line (rad)")
    grid = np.linspace(design.signal()[0], design.signal()[-1], 2000)
    workings = workings_of(design)
    pump = pump_frequency or workings.pumping.frequency()
    terms, cells = (
        workings.pumping.process.terms(np.full_like(grid, pump), grid),
        workings.device.line.table.cells,
    )
    reach = np.where(terms.passes, 2 * terms.coupling * cells, np.nan)
    ax.fill_between(
        grid / 1e9,
        -reach,
        reach,
        color="C2",
        alpha=0.2,
        linewidth=0,
        label="exponential gain (coupled-mode estimate)",
    )
    ax.plot(
        grid / 1e9,
        np.where(terms.passes, terms.mismatch * cells, np.nan),
        linewidth=1,
        label=f"pump at {pump / 1e9:.4g} GHz",
    )
    limit = 4 * max(float(np.median(np.nan_to_num(reach))), 1.0)
    ax.set_ylim(-limit, limit)
    return legend(ax)
