"""The steady state, as users see it."""

from collections.abc import Callable

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.circuit.drives import incident_current
from pytwpa.solver.model import graph
from pytwpa.solver.model.tones import Order, as_label
from pytwpa.solver.pump import products
from pytwpa.solver.pump.equations import phasors
from pytwpa.solver.pump.solve import solve_modes
from pytwpa.solver.pump.state import SteadyState


class OperatingPoint:
    """What `solve_pump` returns, and `scatter` linearises about.

    A `mode` is a harmonic of the pump. With several tones it is a tuple, and (2, -1) means
    2·f1 − f2; the tones are in the order of the drives.
    """

    def __init__(self, _steady: SteadyState, _automatic: bool) -> None:
        self._steady, self._automatic = _steady, _automatic
        self._wider: dict[int, SteadyState] = {}  # with every product up to this order

    @property
    def harmonics(self) -> Order:
        """The highest harmonic that was kept."""
        return self._steady.modes.truncation.value

    @property
    def dc(self) -> bool:
        """Whether the pump was allowed to shift the dc state."""
        return self._steady.modes.dc and bool(self._steady.problem.pumps)

    @property
    def newton_steps(self) -> int:
        """How many times a Jacobian was factored."""
        return self._steady.steps

    def _holding(self, mode: Order) -> SteadyState:
        """Return the state, or one with more products if this one was too faint to be chosen."""
        modes = self._steady.modes
        label = as_label(mode, len(modes.tones.frequencies), "mode")
        order = sum(map(abs, label))
        is_kept = any(modes.find(k) is not None for k in (label, tuple(-n for n in label)))
        is_made = order % 2 or not modes.odd
        if is_kept or not (
            modes.is_selection and order and is_made and modes.truncation.holds(label)
        ):
            return self._steady
        if order not in self._wider:
            labels = np.vstack([modes.labels, products.up_to_order(modes, order)])
            wider, problem = products.with_labels(modes, labels), self._steady.problem
            self._wider[order] = solve_modes(problem, wider, 1, self._steady, is_rung=True)
        return self._wider[order]

    def _pick(self, values_of: Callable[[SteadyState], Complexes], mode: Order) -> Complexes:
        """Select a mode from the last axis. One that symmetry forbids is zero."""
        steady = self._holding(mode)
        modes, values = steady.modes, values_of(steady)
        label = as_label(mode, len(modes.tones.frequencies), "mode")
        if (index := modes.find(label)) is not None:
            return values[..., index]
        if (index := modes.find(tuple(-k for k in label))) is not None:
            return values[..., index].conj()
        if not modes.truncation.holds(label):
            raise InputError(f"Mode {mode} was not kept: harmonics is {self.harmonics}. Raise it.")
        return np.zeros(values.shape[:-1], dtype=complex)

    def output_wave(self, port: int = 2, mode: Order = 1) -> complex:
        """Return the peak current of the wave that leaves a port, as a phasor."""
        index = self._steady.problem.network.port_index(port)
        return complex(self._pick(lambda steady: steady.outgoing()[index], mode))

    def output_power(self, port: int = 2, mode: Order = 1) -> float:
        """Return the power that leaves a port, in watts."""
        return abs(self.output_wave(port, mode)) ** 2 * self._steady.problem.circuit.ports[port] / 2

    def transmission(self, port: int = 2) -> float:
        """Return the share of the first pump's power that leaves a port at its own frequency."""
        problem = self._steady.problem
        if not problem.pumps:
            raise InputError("There is no pump. Read the linear response from scatter instead.")
        impedance = (
            1 / problem.network.port_conductance[problem.network.port_index(problem.pumps[0].port)]
        )
        incident = abs(incident_current(problem.pumps[0], impedance)) ** 2 * impedance / 2
        first = (1,) + (0,) * (len(problem.frequencies) - 1)
        return float(self.output_power(port, first) / incident) if incident else float("nan")

    def reflection(self) -> float:
        """Return the share of the first pump's power that returns to its port."""
        pumps = self._steady.problem.pumps
        return self.transmission(pumps[0].port if pumps else 1)

    def power_along_line(self, mode: Order = 1) -> Floats:
        """Return |V|²/2Z in watts at each nonlinear cell, in order from the first port."""
        if not self._steady.problem.pumps:
            raise InputError("There is no pump, so there is no power along the line.")
        return self._pick(lambda steady: steady.line_power().astype(complex), mode).real

    def element_phase(self, name: str, mode: Order = 1) -> complex:
        """Return the peak phasor of the phase across a nonlinear element. Mode 0 is its mean."""
        steady = self._steady
        network = steady.problem.network
        names = [network.elements.names[row] for row in network.nonlinear]
        if name not in names:
            raise InputError(
                f"No nonlinear element is named {brief(name)}.{suggestion(str(name), names)}"
            )
        index = names.index(name)
        ends = network.nonlinear_nodes[index : index + 1]

        def swing(state: SteadyState) -> Complexes:
            return phasors(graph.across(state.x, ends)[0], state.modes)

        label = as_label(mode, len(steady.problem.frequencies), "mode")
        if (np.array(label, dtype=int) @ steady.modes.tones.basis).any():
            return complex(self._pick(swing, mode))
        shift = graph.across(steady.x, ends)[0, 0] if steady.modes.dc else 0
        return complex(steady.problem.dc_state.phase[index] + shift)

    def __repr__(self) -> str:
        return (
            f"<OperatingPoint: {len(self._steady.problem.pumps)} pump(s), harmonics "
            f"{self.harmonics}, dc {self.dc}, {self.newton_steps} Newton steps>"
        )


def steady_of(point: OperatingPoint) -> SteadyState:
    """Return the solved state behind an operating point."""
    return point._steady


def is_automatic(point: OperatingPoint) -> bool:
    """Return whether its harmonics were left to be chosen."""
    return point._automatic
