"""`pytwpa design`."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import SynthesisError, warn
from pytwpa.base.units import show
from pytwpa.circuit.drives import Pump, incident_current
from pytwpa.cli.components import show_components
from pytwpa.cli.inputs import design_from, folder_from, write_plots
from pytwpa.cli.output import Output
from pytwpa.design.design import Design, workings_of
from pytwpa.dispersion.bloch import BlochWave
from pytwpa.dispersion.cell_chain import CellChain

_NEXT_LINE = "\n" + " " * 20  # under the text of a summary's line
_IMPEDANCE_POINTS = 401  # enough for its percentiles
_ESTIMATE_POINTS = 250  # at most; finer grids are thinned, to keep the estimate quick
_MOST_UNKNOWN = 0.1  # of the frequencies; a few unsettled ones beside a band edge do not matter
_NARROWEST = 1e-5  # of its frequency: the edges of a narrower stopband would print alike


def design_command(arguments: argparse.Namespace, output: Output) -> None:
    design, folder = design_from(arguments), folder_from(arguments)
    show_components(design, output, folder / "components.csv")
    write_plots(
        arguments,
        output,
        folder,
        _describe_line(design, output) if workings_of(design).spec.line else {},
        ["components.csv"],
    )


def _describe_line(design: Design, output: Output) -> dict[str, Callable[..., Any]]:
    workings = workings_of(design)
    line, spec = workings.device.line, workings.spec
    origin = "as built" if spec.is_built else f"cutoff {show(line.cutoff, 'Hz')}"
    if spec.is_distributed and line.table.length:
        cells, each = line.table.cells, show(line.table.length / line.table.cells, "m")
        output.line("Cut", f"into {cells} cells of {each}", cells=cells)
    output.line(
        "Supercell",
        f"{line.period} cell{'s' * (line.period > 1)}, {origin}",
        supercell=line.period,
        cutoff=line.cutoff,
    )
    if loading := design.loading():
        output.line(
            "Loading", ", ".join(f"c{n} = {c:.5f}" for n, c in loading.items()), loading=loading
        )
    is_one_flux = all(entry.flux is None for entry in spec.pattern)
    if line.element and line.element.flux and is_one_flux:
        output.line("Flux", f"{line.element.flux:.6f} flux quanta", flux=line.element.flux)
    top = workings.device.highest_frequency()
    bands = [
        (low, high) for low, high in design.stopbands(0, top) if high - low > _NARROWEST * high
    ]
    text = [
        f"{show(low, 'Hz', 6)} to "
        f"{show(high, 'Hz', 6) if high < top else 'beyond ' + show(top, 'Hz', 3)}"
        for low, high in bands
    ]
    output.line(
        "Stopbands", _NEXT_LINE.join(text) or f"none below {show(top, 'Hz', 3)}", stopbands=bands
    )
    plots: dict[str, Callable[..., Any]] = {
        name: lambda plot, ax, name=name: getattr(plot, name)(design, ax)
        for name in ("schematic", "transmission", "dispersion")
    }
    _describe_impedance(design, output)
    can_mix = spec.pump and spec.element and spec.signal
    if can_mix:
        _describe_matching(design, output)
    if spec.pump:
        if spec.pump[0].frequency == "auto":
            output.progress("Searching for the pump", 0)
        _describe_pumps(design, output)
    if can_mix:
        _describe_gain(design, output)
        plots["phase-mismatch"] = lambda plot, ax: plot.phase_mismatch(design, ax)
    return plots


def _bloch_impedance(design: Design, frequency: Floats) -> Complexes:
    """Return the Bloch impedance at the supercell's input, and NaN in a stopband."""
    chain = CellChain.of(design.supercell(), workings_of(design).pumping.dc_current, lossless=True)
    wave = BlochWave(chain, frequency)
    return np.where(wave.in_passband, wave.impedance, np.nan)


def _describe_impedance(design: Design, output: Output) -> None:
    workings = workings_of(design)
    band = workings.document.band() or (design.signal() if workings.spec.signal else None)
    if band is None:
        band = 0.0, workings.device.highest_frequency()
    low, high = min(band), max(band)
    sizes = abs(_bloch_impedance(design, np.linspace(low, high, _IMPEDANCE_POINTS)))
    where = f"from {show(low, 'Hz')} to {show(high, 'Hz')}"
    if np.isnan(sizes).all():
        output.line("Bloch impedance", f"imaginary {where}, in a stopband", bloch_impedance=None)
        return
    # It runs to zero or infinity at every band edge, so its extremes would say nothing.
    least, median, most = np.nanpercentile(sizes, [5, 50, 95]).tolist()
    output.line(
        "Bloch impedance",
        f"{show(median, 'ohm', 3)} {where} (the median of |Z|; nine tenths of the passband lie "
        f"from {show(least, 'ohm', 3)} to {show(most, 'ohm', 3)})",
        bloch_impedance=median,
        bloch_impedance_range=[least, most],
    )


def _describe_matching(design: Design, output: Output) -> None:
    workings = workings_of(design)
    try:
        matched = design.matched_pump()
    except SynthesisError as error:
        if workings.spec.pump[0].frequency == "auto":
            raise
        note = "none in the range searched"
        output.line("Matched pump", note, matched_pump=None, matched_pump_note=str(error))
        return
    text = f"{show(matched, 'Hz', 5)}, by formula, for {workings.pumping.process.waves}-wave mixing"
    if len(workings.spec.pump) > 1:
        text += " with the first pump alone"
    output.line("Matched pump", text, matched_pump=matched)


def _describe_pumps(design: Design, output: Output) -> None:
    workings_of(design).device.signal_ports()  # refuses a port that the circuit lacks
    pumps = [drive for drive in design.drives() if isinstance(drive, Pump)]
    sizes = abs(_bloch_impedance(design, np.array([pump.frequency for pump in pumps])))
    lines, entries = [], []
    for pump, size in zip(pumps, sizes.tolist(), strict=True):
        current = abs(incident_current(pump, design.circuit().ports[pump.port]))
        meets = "in a stopband" if math.isnan(size) else f"|Z| = {show(size, 'ohm', 3)}"
        lines.append(
            f"{show(pump.frequency, 'Hz', 6)}, {show(current, 'A')}, into port {pump.port}; {meets}"
        )
        entries.append(
            {
                "frequency": pump.frequency,
                "current": current,
                "port": pump.port,
                "bloch_impedance": size,
            }
        )
        if math.isnan(size):
            warn(
                f"The pump at {show(pump.frequency, 'Hz', 6)} lies in a stopband, and will be "
                "reflected. Move it."
            )
    output.line("Pump", _NEXT_LINE.join(lines), pump_frequency=pumps[0].frequency, pumps=entries)


def _describe_gain(design: Design, output: Output) -> None:
    grid = design.signal()
    grid = grid[:: math.ceil(len(grid) / _ESTIMATE_POINTS)]
    estimate = workings_of(design).pumping.estimate(grid)
    best = estimate.peak_db
    if math.isnan(best) or np.isnan(estimate.gain_db).mean() > _MOST_UNKNOWN:
        note = f"withheld: {estimate.doubt or 'it is not finite.'} `pytwpa run` simulates it."
        output.line("Estimated gain", note, estimated_gain_db=None, estimated_gain_note=note)
        return
    output.line(
        "Estimated gain",
        f"about {best:.1f} dB at best (a coupled-mode estimate; `pytwpa run` simulates it)",
        estimated_gain_db=best,
    )
