"""Synthesis and harmonic-balance simulation of traveling-wave parametric amplifiers.

The names in `__all__` are the public interface. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pytwpa._version import __version__
from pytwpa.base.errors import ConvergenceError, InputError, SynthesisError, TwpaError, TwpaWarning

if TYPE_CHECKING:
    from pytwpa import dispersion, elements, plot, synthesis
    from pytwpa.analysis.compression import compress
    from pytwpa.analysis.gradients import gradient
    from pytwpa.analysis.readout.api import readout
    from pytwpa.analysis.readout.result import Readout
    from pytwpa.circuit.circuit import Circuit
    from pytwpa.circuit.drives import Bias, Pump
    from pytwpa.circuit.joining import join
    from pytwpa.circuit.ladder import ladder
    from pytwpa.circuit.parts import Cell
    from pytwpa.circuit.waveforms import Pulse, Waveform
    from pytwpa.design.design import Design
    from pytwpa.design.design_file import read_design
    from pytwpa.exchange.export import export
    from pytwpa.exchange.load import load
    from pytwpa.formats.netlist import read_netlist
    from pytwpa.solver.api import scatter, simulate, solve_pump
    from pytwpa.solver.operating_point import OperatingPoint
    from pytwpa.solver.result import Result
    from pytwpa.solver.stability.verdict import stability
    from pytwpa.solver.transient.api import transient
    from pytwpa.solver.transient.result import Transient
    from pytwpa.studies.fit.fitter import fit
    from pytwpa.studies.monte_carlo import monte_carlo
    from pytwpa.studies.optimising import optimize
    from pytwpa.studies.sweep.runner import sweep

_SUBMODULES = ("dispersion", "elements", "plot", "synthesis")
_HOMES = {
    "circuit.circuit": ("Circuit",),
    "circuit.joining": ("join",),
    "circuit.ladder": ("ladder",),
    "circuit.parts": ("Cell",),
    "design.design_file": ("read_design",),
    "exchange.export": ("export",),
    "exchange.load": ("load",),
    "formats.netlist": ("read_netlist",),
    "solver.api": ("scatter", "simulate", "solve_pump"),
    "circuit.drives": ("Bias", "Pump"),
    "solver.operating_point": ("OperatingPoint",),
    "circuit.waveforms": ("Pulse", "Waveform"),
    "solver.transient.api": ("transient",),
    "solver.transient.result": ("Transient",),
    "analysis.readout.api": ("readout",),
    "analysis.readout.result": ("Readout",),
    "solver.stability.verdict": ("stability",),
    "solver.result": ("Result",),
    "studies.fit.fitter": ("fit",),
    "studies.monte_carlo": ("monte_carlo",),
    "analysis.compression": ("compress",),
    "analysis.gradients": ("gradient",),
    "studies.optimising": ("optimize",),
    "studies.sweep.runner": ("sweep",),
    "design.design": ("Design",),
}

__all__ = [
    "Bias",
    "Cell",
    "Circuit",
    "ConvergenceError",
    "Design",
    "InputError",
    "OperatingPoint",
    "Pulse",
    "Pump",
    "Readout",
    "Result",
    "SynthesisError",
    "Transient",
    "TwpaError",
    "TwpaWarning",
    "Waveform",
    "__version__",
    "compress",
    "dispersion",
    "elements",
    "export",
    "fit",
    "gradient",
    "join",
    "ladder",
    "load",
    "monte_carlo",
    "optimize",
    "plot",
    "read_design",
    "read_netlist",
    "readout",
    "scatter",
    "simulate",
    "solve_pump",
    "stability",
    "sweep",
    "synthesis",
    "transient",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"pytwpa.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"pytwpa.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'pytwpa' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
