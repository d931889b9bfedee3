"""The amplifiers that are timed. Each is a bundled example at a fixed truncation."""

import os
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

import pytwpa as tw

# `--smoke` sets this, so that subprocesses shrink their circuits too.
SMOKE_VARIABLE = "PYTWPA_BENCH_SMOKE"
_SMOKE_VALUES = {"line.cells": 198, "signal.points": 8}  # whole supercells of 9 and of 11
_SMOKE_BY_EXAMPLE = {  # so that what fades in and out at the ends still fits
    "floquet": {"taper.cells": 44},
    "snail": {"loading.apodise": 20},
    "ktwpa-3wm": {"loading.apodise": 20},
}

_SPREAD = {
    "yield.samples": 2,
    **{f"yield.{kind}.element": "2 %" for kind in ("capacitance", "inductance", "nonlinear")},
    # Resonators that scatter by 2% come close to the pump, so it is moved off and weakened.
    "pump.frequency": "8.5 GHz",
    "pump.current": "10 uA",
}
# By name: the example, the keys that are changed, and (harmonics, sidebands, dc).
_CASES = {
    "ktwpa": ("ktwpa-published", {}, (7, 4, None)),
    "ktwpa, 2% spread": ("ktwpa-published", _SPREAD, (7, 4, None)),
    "jtwpa": ("jtwpa", {}, (15, 10, None)),
    # Interpolation does not help this line, so a few frequencies cost the same each as many.
    "btwpa": ("btwpa-published", {"signal.points": 48}, (20, 10, False)),
    "floquet": ("floquet", {}, (7, 4, None)),
    "cables": ("cables", {}, (11, 8, None)),
}


def sized(full, smoke):
    """Return the first in a real run, and the second in a smoke test."""
    return smoke if os.environ.get(SMOKE_VARIABLE) else full


def shrunk(example, values=None):
    """Return the keys to change in an example: these, and in a smoke test its size."""
    tiny = _SMOKE_VALUES | _SMOKE_BY_EXAMPLE.get(example, {})
    return (values or {}) | sized({}, tiny)


def example(name, values=None):
    return tw.read_design(name).with_values(shrunk(name, values))


@dataclass(frozen=True, eq=False)
class Case:
    circuit: tw.Circuit
    pump: tw.Pump
    signal: np.ndarray
    harmonics: int
    sidebands: int
    dc: bool | None

    def solve_pump(self, circuit=None, pump=None, **options):
        options = {"harmonics": self.harmonics, "dc": self.dc, "threads": 1} | options
        return tw.solve_pump(circuit or self.circuit, pump or self.pump, **options)

    @cached_property
    def point(self):
        return self.solve_pump()

    def scatter(self, signal=None, **options):
        options = {"sidebands": self.sidebands, "threads": 1} | options
        return tw.scatter(self.point, self.signal if signal is None else signal, **options)

    def simulate(self):
        """Solve the pump and the signal, on every core."""
        options = {"harmonics": self.harmonics, "sidebands": self.sidebands, "dc": self.dc}
        return tw.simulate(self.circuit, self.pump, self.signal, **options)


@cache
def case_named(name):
    source, values, truncation = _CASES[name]
    design = example(source, values)
    circuit = design.chip(0) if "yield.samples" in values else design.circuit()
    (pump,) = design.drives()
    return Case(circuit, pump, design.signal(), *truncation)
