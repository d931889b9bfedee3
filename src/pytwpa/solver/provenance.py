"""A simulation of a bare circuit, written as the tables of a design that repeats it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.origin import Origin
from pytwpa.circuit.circuit import Circuit, convention_of
from pytwpa.circuit.drives import Bias, Pump


@dataclass(frozen=True, eq=False)
class CircuitRun:
    """Holds references only. Calling it writes the rows."""

    circuit: Circuit
    pumps: Sequence[Pump]
    biases: Sequence[Bias]
    signal: Floats
    tables: Mapping[str, Any]  # [solver] and [noise]
    keywords: Mapping[str, Any]

    def __call__(self) -> Origin:
        tables = {
            "netlist": self.circuit.to_rows(),
            "convention": "spice",  # as every circuit is held, however it was read
            "pump": [_pump_table(pump) for pump in self.pumps],
            "bias": [{"current": bias.current, "port": bias.port} for bias in self.biases],
            "signal": signal_table(self.signal),
            **self.tables,
        }
        return Origin(tables, convention_of(self.circuit), keywords={"simulate": self.keywords})


def _pump_table(pump: Pump) -> dict[str, Any]:
    strength = {"power": pump.power_dbm} if pump.current is None else {"current": pump.current}
    return {"frequency": pump.frequency, **strength, "port": pump.port, "phase": pump.phase}


def signal_table(grid: Floats) -> dict[str, Any]:
    """Return a [signal] table that gives exactly these frequencies."""
    # The table's ends refuse what looks like a forgotten unit, and a list takes any frequency.
    is_usual = 1e6 <= grid[0] < grid[-1] <= 1e13
    if is_usual and np.array_equal(grid, np.linspace(grid[0], grid[-1], len(grid))):
        return {"start": float(grid[0]), "stop": float(grid[-1]), "points": len(grid)}
    return {"frequencies": grid.tolist()}
