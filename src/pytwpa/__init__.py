"""Synthesis and harmonic-balance simulation of traveling-wave parametric amplifiers.

The names in `__all__` are the public interface. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pytwpa._errors import ConvergenceError, InputError, SynthesisError, TwpaError, TwpaWarning
from pytwpa._version import __version__

if TYPE_CHECKING:
    from pytwpa import dispersion, elements, plot, synthesis
    from pytwpa.circuit.circuit import Circuit
    from pytwpa.circuit.joining import join
    from pytwpa.circuit.ladder import ladder
    from pytwpa.circuit.parts import Cell
    from pytwpa.io.design_file import read_design
    from pytwpa.io.export import export
    from pytwpa.io.loading import load
    from pytwpa.io.netlist import read_netlist
    from pytwpa.solver.api import scatter, simulate, solve_pump
    from pytwpa.solver.drives import Bias, Pump
    from pytwpa.solver.point import OperatingPoint
    from pytwpa.solver.result import Result
    from pytwpa.studies.chips import monte_carlo
    from pytwpa.studies.compression import compress
    from pytwpa.studies.gradients import gradient
    from pytwpa.studies.optimisation import optimize
    from pytwpa.studies.sweeps import sweep
    from pytwpa.synthesis.design import Design

_SUBMODULES = ("dispersion", "elements", "plot", "synthesis")
_HOMES = {
    "circuit.circuit": ("Circuit",),
    "circuit.joining": ("join",),
    "circuit.ladder": ("ladder",),
    "circuit.parts": ("Cell",),
    "io.design_file": ("read_design",),
    "io.export": ("export",),
    "io.loading": ("load",),
    "io.netlist": ("read_netlist",),
    "solver.api": ("scatter", "simulate", "solve_pump"),
    "solver.drives": ("Bias", "Pump"),
    "solver.point": ("OperatingPoint",),
    "solver.result": ("Result",),
    "studies.chips": ("monte_carlo",),
    "studies.compression": ("compress",),
    "studies.gradients": ("gradient",),
    "studies.optimisation": ("optimize",),
    "studies.sweeps": ("sweep",),
    "synthesis.design": ("Design",),
}

__all__ = [
    "Bias",
    "Cell",
    "Circuit",
    "ConvergenceError",
    "Design",
    "InputError",
    "OperatingPoint",
    "Pump",
    "Result",
    "SynthesisError",
    "TwpaError",
    "TwpaWarning",
    "__version__",
    "compress",
    "dispersion",
    "elements",
    "export",
    "gradient",
    "join",
    "ladder",
    "load",
    "monte_carlo",
    "optimize",
    "plot",
    "read_design",
    "read_netlist",
    "scatter",
    "simulate",
    "solve_pump",
    "sweep",
    "synthesis",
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
