"""Gradients of weighted gains and reflections, by element and by drive.

They come from the adjoint method (Director and Rohrer, IEEE Trans. Circuit Theory 16, 318 (1969)).
J is the number that is differentiated, S the scattering matrix, and QE the quantum efficiency.
"""

import cmath
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any, Final

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError
from pytwpa.base.stored import values_of
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.drives import Drives, Pump, incident_current, split_drives
from pytwpa.circuit.kinds import Kind
from pytwpa.solver import backend
from pytwpa.solver.adjoint.backward import Adjoint, Derivatives
from pytwpa.solver.api import scatter
from pytwpa.solver.model.network import network_of
from pytwpa.solver.model.tones import Order
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump import settling
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.result import Result, axes_of
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import Outputs, scatter_rows

Weights = Mapping[tuple[int, int], Any]
_DB_PER_NEPER = 20 / np.log(10)  # gain_db = this × ln|S|


class Gradient:
    """What `gradient` returns: the derivatives of one number, in SI units.

    Attributes:
        result: the S-parameters that were differentiated.
    """

    def __init__(
        self,
        _steady: SteadyState,
        _found: Derivatives,
        _result: Result,
        _change_on_grid: Callable[[Floats], float],
    ) -> None:
        self._steady: Final = _steady
        self._found: Final = _found
        self.result: Final = _result
        self._change_on_grid: Final = _change_on_grid

    @cached_property
    def elements(self) -> dict[str, tuple[float, ...]]:
        """By element name, a derivative for each value of its row.

        A capacitor has those for C' and C'' of C' − jC'', and a port has that for its impedance.
        Two-level systems add those for their loss tangent, critical voltage and temperature.
        """
        elements = self._steady.problem.network.elements
        rows = zip(
            elements.names,
            elements.kinds.tolist(),
            self._found.by_value.tolist(),
            elements.counts.tolist(),
            strict=True,
        )
        return {
            name: tuple(values[1:2] if kind == Kind.PORT else values[:count])
            for name, kind, values, count in rows
        }

    @cached_property
    def pumps(self) -> list[dict[str, float]]:
        """For each pump, the derivatives by "current", "power_dbm", "phase" and "frequency".

        Pumps of one frequency move together, and each shows that whole derivative.
        """
        problem, listed = self._steady.problem, []
        for pump, by_wave in zip(problem.pumps, self._found.by_wave.conj(), strict=True):
            current = incident_current(pump, problem.circuit.ports[pump.port])
            by_current = float((by_wave * cmath.rect(1, pump.phase)).real)
            by_frequency = float(
                self._found.by_tone[list(problem.frequencies).index(pump.frequency)]
            )
            by_power, by_phase = (
                by_current * abs(current) / _DB_PER_NEPER,
                float(-(by_wave * current).imag),
            )
            listed.append(
                {
                    "current": by_current,
                    "power_dbm": float(by_power),
                    "phase": by_phase,
                    "frequency": by_frequency,
                }
            )
        return listed

    @property
    def biases(self) -> list[float]:
        """For each bias, the derivative by its current."""
        return [float(value) for value in self._found.by_bias]

    def __repr__(self) -> str:
        return (
            f"<Gradient: {len(self._found.by_value)} elements, {len(self.pumps)} pump(s), "
            f"{len(self.biases)} bias(es)>"
        )


def derivatives_of(gradient: Gradient) -> Derivatives:
    """Return the derivatives as arrays, by element and by drive."""
    return gradient._found


def change_to(gradient: Gradient, circuit: Circuit, drives: Drives) -> float:
    """Return the first-order change on going to a nearby circuit and drives."""
    problem, found = gradient._steady.problem, gradient._found
    old, new = problem.network.elements, elements_of(circuit)
    if old.values.shape != new.values.shape or not np.array_equal(old.nodes, new.nodes):
        raise InputError(
            "it changes which elements the circuit has, so there is no gradient there. Start from "
            "a value at which the element that it adds or removes is present."
        )
    moves = new.values - old.values
    fluxes = old.of_kind(Kind.FLUX)
    moves[fluxes] -= moves[fluxes].round()  # a dc-SQUID's flux wraps at half a quantum
    change = float((found.by_value * moves).sum())
    if found.by_nport and circuit is not problem.circuit:
        change += found.through_nports(network_of(circuit)) - found.through_nports(problem.network)
    pumps, biases = split_drives(drives)
    moved: dict[float, float] = {}

    def wave(pump: Pump) -> complex:  # the ports' own effect on it is in by_value
        return incident_current(pump, problem.circuit.ports[pump.port])

    for before, after, by_wave, listed in zip(
        problem.pumps, pumps, found.by_wave, gradient.pumps, strict=True
    ):
        change += float((by_wave.conjugate() * (wave(after) - wave(before))).real)
        if after.frequency != before.frequency:
            moved[before.frequency] = listed["frequency"] * (after.frequency - before.frequency)
    shifts = [
        after.current - before.current for before, after in zip(problem.biases, biases, strict=True)
    ]
    return change + sum(moved.values()) + float(found.by_bias @ np.array(shifts))


def change_on_grid(gradient: Gradient, signal: Floats) -> float:
    """Return the first-order change on going to nearby signal frequencies."""
    return gradient._change_on_grid(signal)


def _used_for(result: Result, steady: SteadyState, threads: int) -> SteadyState:
    """Return the state with the harmonics that scattering raised this one to."""
    if not steady.problem.pumps:
        return steady
    used = len(values_of(result, "harmonic_order"))
    states = chain([steady], settling.refinements(steady, threads))
    return next(state for state in states if len(state.modes.labels) >= used)


class Cotangent:
    """Collects dJ = Re Σ weight·dS over the signal rows of one result."""

    def __init__(self, steady: SteadyState, result: Result, threads: int | None) -> None:
        count = backend.thread_count(threads)
        self.steady, self.result = _used_for(result, steady, count), result
        labels = np.zeros((1, 0), dtype=int)
        if steady.problem.pumps:
            labels = values_of(result, "sideband_order")
        self.system = Linearised(self.steady, labels, count)
        self.centre = axes_of(result).mode(0, "mode") or 0
        self.s = np.nan_to_num(
            values_of(result, "s")[:, :, axes_of(result).among("out_mode", self.centre, 0)]
        )
        self.weights: Complexes = np.zeros_like(self.s)
        self.adjoint = Adjoint(self.steady, self.system)

    def add_gain(self, ports: tuple[int, int], weight: Any) -> None:
        """Add Σ weight·gain_db."""
        out, into = axes_of(self.result).ports(*ports)
        s = self.s[:, out, into, self.centre]
        self.weights[:, out, into, self.centre] += np.divide(
            _DB_PER_NEPER * weight + 0j, s, out=np.zeros_like(s), where=s != 0
        )

    def add_efficiency(self, ports: tuple[int, int], weight: Floats) -> None:
        """Add Σ weight·QE, holding the losses' own share of the noise fixed."""
        out, into = axes_of(self.result).ports(*ports)
        gain = abs(self.s[:, out, into, self.centre]) ** 2
        efficiency = np.nan_to_num(self.result.quantum_efficiency(*ports))
        ideal = np.where(gain > 1, 2 * gain - 1, gain) + 1e-300  # QE = ideal/Σ|S|²
        by_log_gain = weight * efficiency * np.where(gain > 1, 2, 1) * gain / ideal
        self.add_gain(ports, by_log_gain * 2 / _DB_PER_NEPER)
        by_sum = 2 * weight * efficiency**2 / ideal
        self.weights[:, out] -= by_sum[:, None, None] * self.s[:, out].conj()

    def finish(self) -> Gradient:
        if len(used := np.flatnonzero(self.weights.any(axis=(0, 2, 3)))):
            ports = [
                self.system.network.port_index(int(port))
                for port in values_of(self.result, "out_port")[used]
            ]
            rows = np.array(ports) * len(self.system.labels) + self.centre
            self.adjoint.add_scattering(
                self.result.frequency, rows, self.s[:, used], self.weights[:, used]
            )
        return Gradient(self.steady, self.adjoint.finish(), self.result, self._change_on_grid)

    def _change_on_grid(self, signal: Floats) -> float:
        """Return the change of J when the signal frequencies move a little."""
        change = self._rows_at(signal) - self._own_rows
        return float((self.weights * change).sum().real)

    @cached_property
    def _own_rows(self) -> Complexes:
        """The result's own rows may have kept fewer sidebands, or fewer digits."""
        return self._rows_at(self.result.frequency)

    def _rows_at(self, signal: Floats) -> Complexes:
        network = self.system.network
        ports = [network.port_index(int(port)) for port in values_of(self.result, "out_port")]
        outputs = Outputs(np.array(ports), np.array([self.centre]), np.arange(0))
        s = scatter_rows(self.system, signal, outputs, 0.0)[0].s
        return np.nan_to_num(s).reshape(self.s.shape)


def gradient(
    point: OperatingPoint,
    signal: Any,
    *,
    weights: Weights | Callable[[Result], Weights] | None = None,
    sidebands: Order | None = None,
    threads: int | None = None,
) -> Gradient:
    """Differentiate Σ weight·gain_db by every element's values and by the drives.

    weights: by (out_port, in_port), a number or one for each frequency. A function of the Result
        may give them, as the derivatives of any objective. Left out, it is the mean gain.
    """
    result = scatter(point, signal, sidebands=sidebands, out_modes=[0], threads=threads)
    given = weights(result) if callable(weights) else weights
    cotangent = Cotangent(steady_of(point), result, threads)
    if given is None:
        given = {axes_of(result).port_numbers(None, None): 1 / len(result.frequency)}
    for ports, weight in given.items():
        if (
            not isinstance(ports, tuple)
            or len(ports) != 2
            or np.shape(weight) not in ((), result.frequency.shape)
        ):
            raise InputError(
                "weights maps (out_port, in_port) to a number, or to one for each frequency."
            )
        cotangent.add_gain(ports, np.asarray(weight, dtype=float))
    return cotangent.finish()
