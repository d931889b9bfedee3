"""Draws every computed figure of M. Malnou, Phys. Rev. Appl. 25, 054016 (2026).

python examples/paper_figures.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pytwpa as tw
from pytwpa import dispersion, elements, synthesis

G = 2**0.5


def panels(rows, columns, width=4.6, height=3.3):
    figure = Figure(figsize=(width * columns, height * rows), dpi=80, layout="constrained")
    return figure, figure.subplots(rows, columns)


def periodic_loading():
    """Figure 2: two stopbands in the continuum."""
    wanted = [{"frequency": 8e9, "upper_edge": 8.2e9}, {"frequency": 24e9, "lower_edge": 22e9}]
    coefficients = synthesis.loading_coefficients(wanted)
    figure, axes = panels(1, 4, width=3.5)
    bands = dispersion.band_diagram(np.linspace(-1, 1, 1601), capacitance=coefficients)
    edges = 16 * dispersion.band_diagram([0.5], capacitance=coefficients).omega[0]
    views = [((-1, 1), (0, 32)), ((0.45, 0.55), (7.4, 8.6)), ((0.25, 0.75), (20, 29))]
    for ax, (k_range, f_range) in zip(axes, views, strict=False):
        for direction, label in ((1, "forward"), (-1, "backward")):
            lines = ax.plot(
                bands.k,
                np.where(bands.direction == direction, 16 * bands.omega, np.nan)[:, :5],
                color=f"C{int(direction < 0)}",
            )
            lines[0].set_label(label)
        for first in (0, 2):
            ax.axhspan(*edges[first : first + 2], color="0.85")
        ax.set(xlim=k_range, ylim=f_range, xlabel="k (2π/d)", ylabel="Frequency (GHz)")
    axes[1].legend(loc="upper center")
    cell = np.arange(60)
    axes[3].plot(
        cell,
        1 + sum(2 * c * np.cos(2 * np.pi * n * cell / 59) for n, c in coefficients.items()),
        ".-",
    )
    axes[3].set(xlabel="Cell", ylabel="C / C0")
    return figure


def unit_cell(**transformation):
    """A Butterworth cell with a cutoff of 1 GHz, so that gigahertz stand for normalised units."""
    return tw.Cell(
        *(
            synthesis.foster(G, 1e9, branch=branch, **transformation)
            for branch in ("series", "shunt")
        )
    )


def prototype():
    """Figure 3b: a second-order Butterworth filter, and the endless line of them."""
    figure, ax = panels(1, 1)
    x = np.linspace(0, 3, 1200)
    ax.plot(x, dispersion.bloch(unit_cell(), 1e9 * x).transmission(), label="line")
    ax.plot(x, abs(dispersion.line_s(unit_cell(), 1e9 * x)[:, 1, 0]) ** 2, label="filter")
    ax.set(xlabel="ω / ωc", ylabel="1 − |Γ|²")
    ax.legend()
    return figure


def transformations():
    """Figure 4: what the frequency transformations make of that line."""
    figure, axes = panels(2, 4, width=3.5, height=2.6)
    x = np.linspace(0.005, 4, 4000)
    kinds = {
        "low-pass": {},
        "high-pass": {"poles": [0]},
        "band-pass": {"zeros": [1.5e9]},
        "low-pass and notch": {"poles": [0.7e9], "zeros": [0.9e9]},
    }
    for (top, bottom), (title, transformation) in zip(axes.T, kinds.items(), strict=True):
        wave = dispersion.bloch(unit_cell(**transformation), 1e9 * x)
        top.plot(x, wave.transmission())
        top.set(title=title, ylabel="1 − |Γ|²", xlim=(0, 4))
        bottom.plot(x, np.where(wave.in_passband, wave.k, np.nan))
        bottom.set(xlabel="ω / ωc", ylabel="k", xlim=(0, 4), ylim=(-3.3, 3.3))
    return figure


def ktwpa_linear():
    """Figure 5."""
    figure, axes = panels(1, 2, width=6)
    tw.plot.transmission(tw.read_design("ktwpa-published"), axes[0])
    tw.plot.dispersion(tw.read_design("ktwpa-published"), axes[1])
    return figure


def response(result):
    figure, axes = panels(1, 3)
    for draw, ax in zip(
        (tw.plot.s_parameters, tw.plot.idlers, tw.plot.quantum_efficiency), axes, strict=True
    ):
        draw(result, ax)
    return figure


def ktwpa_gain():
    """Figure 6."""
    return response(tw.read_design("ktwpa-published").simulate())


def btwpa_matching():
    """Figure 7b: signal and idler, both left-handed, add up to the backward pump."""
    design = tw.read_design("btwpa-published")
    figure, ax = panels(1, 1, width=5.5, height=4)
    frequency, pump = np.linspace(1.4e9, 20e9, 1500), design.matched_pump()
    k = dispersion.bloch(design.supercell(), frequency).k
    ax.plot(k, frequency / 1e9, "k", linewidth=1, label="forward")
    ax.plot(-k, frequency / 1e9, color="0.6", linewidth=1, label="backward")
    tones = np.array([pump / 2 - 0.5e9, pump / 2 + 0.5e9, pump])
    (ks, ki, kp), (fs, fi, fp) = dispersion.bloch(design.supercell(), tones).k, tones / 1e9
    ax.plot([0, ks], [0, fs], "C0o-", label="signal")
    ax.plot([ks, ks + ki], [fs, fs + fi], "C9o--", label="idler")
    ax.plot([0, -kp], [0, fp], "C4", label="pump")
    ax.set(xlim=(-0.6, 0.6), ylim=(0, 20), xlabel="k (rad per cell)", ylabel="Frequency (GHz)")
    ax.legend(loc="lower right")
    return figure


def btwpa_gain():
    """Figure 8. Five sidebands are enough to draw it; the paper keeps ten."""
    return response(tw.read_design("btwpa-published").simulate(harmonics=6, sidebands=5))


def half_trace():
    """Figure 9: the half-trace turns only in stopbands, so k rises in every passband."""
    figure, axes = panels(2, 2, height=2.6)
    x = np.linspace(0.002, 1.7, 3000)
    for (top, bottom), depth in zip(axes.T, (0, 0.4), strict=True):
        shunts = [
            elements.capacitor(G / (50 * 2e9 * np.pi) * (1 + depth * np.cos(2 * np.pi * n / 3)))
            for n in range(3)
        ]
        wave = dispersion.bloch([tw.Cell(unit_cell().series, shunt) for shunt in shunts], 1e9 * x)
        top.plot(x, wave.half_trace.real)
        top.axhspan(-1, 1, color="0.9")
        top.set(
            title="loaded" if depth else "unloaded",
            ylabel="T of three cells",
            ylim=(-2, 2),
            xlim=(0, 1.7),
        )
        bottom.plot(x, np.where(wave.in_passband, wave.k, np.nan), label="unfolded")
        bottom.plot(
            x, np.where(wave.in_passband, abs(wave.k_reduced), np.nan), "--", label="first zone"
        )
        bottom.set(xlabel="ω / ωc", ylabel="k", xlim=(0, 1.7))
    bottom.legend()
    return figure


def components():
    """Figure 10."""
    figure, axes = panels(2, 1, width=13, height=3.2)
    for name, ax in zip(("ktwpa-published", "btwpa-published"), axes, strict=True):
        tw.plot.schematic(tw.read_design(name), ax)
    return figure


def third_harmonic():
    """Figure 11: the KTWPA without its resonators, with and without its stopband."""
    design = tw.read_design("ktwpa-published")
    wire = design.supercell()[0].series
    loaded = [tw.Cell(wire, cell.shunt) for cell in design.cells()]
    plain = [tw.Cell(wire, elements.capacitor(40e-15))] * len(loaded)
    figure, axes = panels(3, 2, width=6, height=2.8)
    for column, cells, title in zip(
        axes.T, (loaded, plain), ("with the stopband", "without it"), strict=True
    ):
        result = tw.simulate(
            tw.ladder(cells), design.drives(), design.signal(), harmonics=7, sidebands=4
        )
        tw.plot.pump(result, column[0]).set_ylim(-125, -45)
        column[0].set_title(title, loc="right")
        column[1].plot(result.frequency / 1e9, result.gain_db(), linewidth=1)
        column[1].set(xlabel="Frequency (GHz)", ylabel="Gain (dB)", xlim=(4, 14))
        tw.plot.quantum_efficiency(result, column[2])
    return figure


FIGURES = [
    periodic_loading,
    prototype,
    transformations,
    ktwpa_linear,
    ktwpa_gain,
    btwpa_matching,
    btwpa_gain,
    half_trace,
    components,
    third_harmonic,
]

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "paper-results")
    folder.mkdir(parents=True, exist_ok=True)
    for draw in FIGURES:
        draw().savefig(path := folder / f"{draw.__name__.replace('_', '-')}.png")
        print(path)
