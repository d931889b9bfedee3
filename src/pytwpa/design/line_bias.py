"""The dc current that [[bias]] sends along a design's line."""

import numpy as np

from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.circuit.bias import conducts_dc
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Bias
from pytwpa.design.device import Device
from pytwpa.design.line_base import Line
from pytwpa.design.wiring import surround
from pytwpa.dispersion.cell_chain import CellChain
from pytwpa.solver.dc.state import solve_dc
from pytwpa.solver.model.network import network_of

_STAND_IN = "NL the whole line"  # a name that no netlist around the line is likely to hold
_NEAR_DC = 1e3  # Hz: far below any resonance, so that a series branch is a plain inductor


def bias_in_line(device: Device) -> float:
    """Return the current from port 1 to port 2, once the ports and all around have had their share.

    At dc the line is one inductor, and is solved as such. If a capacitor breaks it, or a shunt
    inductor grounds it, no current gets past its ends.
    """
    spec, line = device.document.spec, device.line
    biases = tuple(Bias(current=table.current, port=table.port) for table in spec.bias)
    if not any(bias.current for bias in biases) or not _carries_dc(line):
        return 0.0
    inductance, (first, last) = _series_inductance(line), line.port_impedances
    rows = [
        *(("P1", "in", "0", 1), ("R1", "in", "0", first)),
        *(("P2", "out", "0", 2), ("R2", "out", "0", last)),
        (_STAND_IN, "in", "out", f"poly {inductance!r}, 0"),  # a law, so that its phase is solved
    ]
    with device.document.named():
        core = Circuit.from_rows(rows, convention="spice")
        network = network_of(surround(core, spec, device.document.files))
        phases = solve_dc(network, biases).phase
    is_line = [network.elements.names[row].startswith(_STAND_IN) for row in network.nonlinear]
    return float(phases[is_line][0] * PHI0 / inductance)


def _carries_dc(line: Line) -> bool:
    return all(
        (cell.series is None or conducts_dc(cell.series)) and not conducts_dc(cell.shunt)
        for cell in line.supercell
    )


def _series_inductance(line: Line) -> float:
    chain = CellChain.of(line.supercell, line.dc_current, lossless=True)
    abcd, log_scale = chain.abcd(np.array([_NEAR_DC]))
    reactance = abcd[0, 1].imag * np.exp(log_scale[0])
    return float(reactance / (TWO_PI * _NEAR_DC) * line.table.cells / line.period)
