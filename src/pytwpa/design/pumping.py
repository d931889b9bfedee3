"""A design's drives, the search for its pump frequency, and the coupled-mode estimate."""

from functools import cached_property
from typing import Final

from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError
from pytwpa.circuit.drives import Bias, Pump
from pytwpa.design.device import Device
from pytwpa.design.estimate import Estimate, estimate_gain
from pytwpa.design.line_bias import bias_in_line
from pytwpa.design.matching import Process
from pytwpa.design.tuning import SEARCH_STEPS, tune
from pytwpa.solver.api import quick_gain_db

_LOWEST_PUMP = 1e6  # Hz: keeps the search off dc when the signal's grid starts there
_LEAST_REACH = 1.5  # times the highest signal, since a pump may lie above the whole grid


class Pumping:
    """Turns [pump] and [bias] into drives. A frequency of "auto" is searched for once."""

    def __init__(self, device: Device) -> None:
        self.device: Final = device
        self.document: Final = device.document
        self.found_frequency: float | None = None  # until "auto" has been searched for

    @cached_property
    def dc_current(self) -> float:
        """The dc current along the synthesised line: the element's own, and that of [[bias]]."""
        return self.device.line.dc_current + bias_in_line(self.device)

    @cached_property
    def process(self) -> Process:
        """The mixing process of the first pump on the synthesised line."""
        line, table = self.device.line, self.document.needs("pump")[0]
        self.document.needs("element")
        with self.document.named():
            return Process.of(line, table, self.document.spec, self.dc_current)

    def drives(self) -> list[Pump | Bias]:
        tables = self.document.spec.pump
        if any(table.frequency == "auto" for table in tables[1:]):
            with self.document.named():
                raise InputError('only the first pump may have frequency = "auto".')
        return self.drives_at(self.frequency() if tables else 0.0)

    def drives_at(self, first_frequency: float) -> list[Pump | Bias]:
        """Return the drives, with the first pump at this frequency."""
        spec = self.document.spec
        pumps = [
            table.drive(table.frequency if rank else first_frequency)
            for rank, table in enumerate(spec.pump)
        ]
        biases = [Bias(current=table.current, port=table.port) for table in spec.bias]
        return [*pumps, *biases]

    def frequency(self) -> float:
        """Return the first pump's frequency, as given or as found."""
        table = self.document.needs("pump")[0]
        if table.frequency != "auto":
            return float(table.frequency)
        if self.found_frequency is None:
            self.found_frequency = self._search(table.detuning)
        return self.found_frequency

    def _search(self, detuning: float) -> float:
        ports, options = self.device.signal_ports(), self.document.solver_options()

        def gain_db(pump: float, signal: Floats) -> Floats:
            circuit, drives = self.device.circuit(), self.drives_at(pump)
            return quick_gain_db(circuit, drives, signal, ports, options, SEARCH_STEPS)

        return tune(self.process, gain_db, self.matched_pumps(), detuning, self._search_range())

    def _search_range(self) -> tuple[float, float]:
        if given := self.document.needs("pump")[0].search:
            return min(given), max(given)
        grid = self.document.signal()
        # The pump lies at the centre of the band with four waves, and at twice that with three.
        pump_per_signal = 2 / (self.process.waves - 2)
        lowest = max(pump_per_signal * grid.min(), _LOWEST_PUMP)
        return lowest, max(pump_per_signal, _LEAST_REACH) * grid.max()

    def matched_pumps(self) -> list[tuple[float, float]]:
        """Return what `Process.matched_pumps` finds in the range that is searched."""
        with self.document.named():
            process, (low, high) = self.process, self._search_range()
            return process.matched_pumps(low, high, self.document.needs("pump")[0].detuning)

    def estimate(self, grid: Floats, pump_frequency: float | None = None) -> Estimate:
        """Return the coupled-mode gain, at the design's own pump frequency or at another."""
        waves, dc = self.process.waves, self.document.spec.solver.dc
        if pump_frequency is None:
            drives = self.drives()
        else:
            drives = self.drives_at(checks.positive(pump_frequency, "pump_frequency"))
        with self.document.named():
            circuit, ports = self.device.circuit(), self.device.signal_ports()
            return estimate_gain(circuit, drives, grid, ports, waves=waves, dc=dc)
