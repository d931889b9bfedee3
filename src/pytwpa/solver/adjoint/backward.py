"""Gradients by the adjoint method: back through the small signal, the pump and the dc state.

J is the one real number that is differentiated, and `by_x` is ∂J/∂x. Each stage solves equations
F(x, p) = 0 for its unknowns x. With the multiplier λ from (∂F/∂x)ᵀ·λ = ∂J/∂x, every parameter p
gains −λᵀ·∂F/∂p (Giles and Pierce, Flow Turbul. Combust. 65, 393, 2000).

The laws act on one element each, so their own derivatives are taken by central differences, for
all elements at once. Everything that couples elements is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.circuit.drives import incident_current
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.adjoint.lumped import Lumped
from pytwpa.solver.adjoint.peaks import peak_shares
from pytwpa.solver.adjoint.signal import differentiate_signal
from pytwpa.solver.dc.loops import Loops
from pytwpa.solver.dc.resistive import Resistive
from pytwpa.solver.model import graph
from pytwpa.solver.model.laws import laws_at, sample_laws
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import Sampling
from pytwpa.solver.pump.equations import phasors
from pytwpa.solver.pump.solve import equations_for
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import sideband_frequencies

# Of central differences, relative. Near the cube root of the rounding error, that error and the
# truncation error are both about 1e-10.
_STEP = 1e-5
_LEAST_REACH = 0.1  # rad. An idle element is stepped as if it saw this, to keep its steps finite
_LEAST_SCALE = 1e-3  # 1/rad. A law that is linear has a scale of 0, and would take an endless step
# Relative steps in frequency for an N-port: fine beside the spacing of measured data, yet leaving
# eight digits. The second is one-sided, for the very end of the data.
_FREQUENCY_STEP, _ONE_SIDED_STEP = 1e-7, 1e-8
Local = Callable[[Floats, Floats], Floats]  # (law parameters, offsets) → one number per element


@dataclass(eq=False)
class Derivatives:
    by_value: Floats  # shaped like Elements.values
    by_wave: Complexes  # per pump: dJ = Re(conj(g)·d(incident current))
    by_tone: Floats  # per Hz; NaN for tones that are locked together
    by_bias: Floats
    # dJ = Re Σ g·d(N-port stamp values), as (frequencies, g[stamp, frequency]).
    by_nport: list[tuple[Floats, Complexes]] = field(default_factory=list)

    def through_nports(self, network: Network) -> float:
        """Return the part of J that is linear in a network's N-ports."""
        return sum(float((g * network.nport_values(f)).sum().real) for f, g in self.by_nport)


def _by_sample(sampling: Sampling) -> Sampling:
    """Return a sampling whose "moments" are the slope's samples themselves."""
    return sampling.in_time


class Adjoint:
    """Accumulates dJ, one stage at a time."""

    def __init__(self, steady: SteadyState, system: Linearised) -> None:
        self.steady, self.system, self.network = steady, system, system.network
        self.problem, self.lumped = steady.problem, Lumped(system.network)
        self.by_coefficient = np.zeros_like(self.lumped.coefficients)
        self.by_swing = np.zeros((len(self.network.nonlinear), steady.modes.size))
        self.locals: list[Local] = []
        self.by_coil_flux: Floats = np.zeros(len(self.network.inductors.rows))  # in the dc state
        problem = self.problem
        self.found = Derivatives(
            np.zeros_like(self.network.elements.values),
            np.zeros(len(problem.pumps), complex),
            np.zeros(len(problem.frequencies)),
            np.zeros(len(problem.biases)),
        )

    def _sample(
        self, sampling: Sampling, parameters: Floats, offset: Floats, x: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        return sample_laws(
            self.network,
            offset,
            self.steady.x if x is None else x,
            sampling,
            self.system.threads,
            False,
            parameters,
        )

    def _phase_step(self) -> Floats:
        return np.asarray(_STEP / np.maximum(self.network.law_scale, _LEAST_SCALE))

    def _along_phase(self, samples: Callable[[Floats], Floats]) -> Floats:
        offset, step = self.problem.dc_state.phase, self._phase_step()
        return np.asarray(((samples(offset + step) - samples(offset - step)).T / (2 * step)).T)

    def add_scattering(self, signal: Floats, rows: Ints, s: Complexes, weights: Complexes) -> None:
        """Add dJ = Re Σ weights·dS, both as [f, row, port, mode]."""
        system, network, labels = self.system, self.network, self.system.labels
        used = weights.any(axis=(1, 2, 3))
        s, weights = s[used], weights[used]
        frequency = sideband_frequencies(signal[used], system.offsets)[0]
        root = np.sqrt(TWO_PI * abs(frequency)[:, None] * network.port_conductance[:, None])
        port, mode = np.divmod(rows, len(labels))
        factor = 2j * np.sign(frequency[:, mode]) * root[:, port, mode]
        found = differentiate_signal(
            system,
            self.lumped,
            frequency,
            rows,
            weights * factor[:, :, None, None] * root[:, None],
        )
        self.by_coefficient += found.by_coefficient

        # S + 1 is also proportional to √(G·|ω|), at its input and at its output, where G is the
        # port's conductance and ω the mode's angular frequency.
        through = s.copy()
        through[:, np.arange(len(rows)), port, mode] += 1
        half = (weights * through).real / 2
        by_log = half.sum(axis=1)
        by_log[:, port, mode] += half.sum(axis=(2, 3))
        self.by_coefficient[self.lumped.at_ports, 1] += (
            by_log.sum(axis=(0, 2)) / network.port_conductance
        )
        by_frequency = TWO_PI * found.by_omega + (by_log.sum(axis=1) / frequency).sum(axis=0)
        self._add_frequencies(by_frequency, labels, frequency, found.by_table.swapaxes(0, 1))

        moments = found.by_slope[network.mixer_of].conj().view(float)
        sampling, parameters = system.sampling, network.law_parameters
        self.locals.append(
            lambda p, offset: (self._sample(sampling, p, offset)[1] * moments).sum(axis=1)
        )
        curvature = self._along_phase(
            lambda offset: self._sample(_by_sample(sampling), parameters, offset)[1]
        )
        self._add_swing(
            curvature * np.einsum("eq,sq->es", moments, sampling.slope_analysis), sampling
        )

    def _add_swing(self, by_sample: Floats, sampling: Sampling) -> None:
        self.by_swing += np.einsum("es,is->ei", by_sample, sampling.synthesis)

    def _add_frequencies(
        self, by_mode: Floats, labels: Ints, frequency: Floats, by_table: Complexes
    ) -> None:
        """`by_table` is [N-port stamp, f, mode], at frequency[f, mode]."""
        if by_table.size:
            flat, products = frequency.ravel(), by_table.reshape(len(by_table), -1)
            self.found.by_nport.append((flat, products))
            try:
                rate = self._nport_rate(flat, 1 - _FREQUENCY_STEP, 1 + _FREQUENCY_STEP)
            except InputError:  # at the very end of a block's data
                rate = self._nport_rate(flat, 1 - _ONE_SIDED_STEP, 1)
            by_frequency = (products * rate).sum(axis=0).real.reshape(frequency.shape)
            by_mode = by_mode + by_frequency.sum(axis=0)
        self.found.by_tone += by_mode @ labels

    def _nport_rate(self, frequency: Floats, below: float, above: float) -> Complexes:
        low, high = frequency * below, frequency * above
        return np.asarray(
            (self.network.nport_values(high) - self.network.nport_values(low)) / (high - low)
        )

    def add_peak_shares(self, weights: Floats, sampling: Sampling) -> None:
        """Add dJ = Σ weights·d(peak_shares)."""
        steady = self.steady
        self.locals.append(
            lambda p, offset: (peak_shares(steady, sampling, p, offset) * weights).sum(axis=1)
        )
        self._add_swing(
            weights * self._along_phase(lambda offset: peak_shares(steady, sampling, None, offset)),
            sampling,
        )

    @property
    def _is_symmetric(self) -> bool:
        """Whether negating every phase only delays the drives.

        J is then even in all that breaks that symmetry: bias, flux and odd Taylor terms.
        """
        return self.problem.odd and self.steady.modes.tones.independent

    def finish(self) -> Derivatives:
        if self.problem.pumps:
            self._through_pump()
        elements = self.network.elements
        has_bias = self.problem.biases or len(elements.of_kind(Kind.FLUX, Kind.SOURCE))
        if has_bias and not self._is_symmetric and len(self.network.nonlinear):
            self._through_dc()
        self._through_laws()
        self.lumped.set_by_value(self.found.by_value, self.by_coefficient)
        self.lumped.set_by_inductance(
            self.found.by_value,
            self.by_coefficient,
            self.by_coil_flux,
            self.problem.dc_state.coil_current,
        )
        if not self.steady.modes.tones.independent:
            self.found.by_tone[:] = np.nan
        return self.found

    def _to_nodes(self, by_element: Floats) -> Floats:
        return np.asarray(
            graph.incidence(self.network.size, self.network.nonlinear_nodes).T @ by_element
        )

    def _products(self, stamps: Ints, multiplier: Array, x: Array) -> Array:
        return np.asarray(
            -graph.across(multiplier, stamps[:, :2]).conj() * graph.across(x, stamps[:, 2:])
        )

    def _through_pump(self) -> None:
        """Go back through harmonic balance, whose F is the current that leaves each node."""
        steady, network, modes, lumped = self.steady, self.network, self.steady.modes, self.lumped
        equations = equations_for(self.problem, modes, self.system.threads, steady.refinement)
        equations.damp(steady.damping)
        multiplier = equations.solve_transposed(
            equations.slope_at(steady.x), self._to_nodes(self.by_swing)
        )
        waves = phasors(multiplier, modes), phasors(steady.x, modes)
        by_coefficient, by_omega = lumped.through_saturation(
            self._products(lumped.stamps, *waves),
            TWO_PI * modes.frequencies,
            waves[1],
            self.found.by_value,
        )
        self.by_coefficient += by_coefficient
        by_table = self._products(network.nport_stamps, *waves)[:, None]
        self._add_frequencies(TWO_PI * by_omega, modes.labels, modes.frequencies[None], by_table)
        across = equations.swing(multiplier)
        self.locals.append(
            lambda p, offset: -(self._sample(equations.sampling, p, offset)[0] * across).sum(axis=1)
        )
        if modes.dc:
            self.by_coefficient[:, 0] += self._products(
                lumped.stamps, multiplier[:, 0], steady.x[:, 0]
            )
            self.locals.append(lambda p, offset: laws_at(network, offset, p)[0] * across[:, 0])
        at_ports = graph.across(waves[0], network.port_nodes) * network.drive_sign[:, None]
        tones = list(self.problem.frequencies)
        for k, pump in enumerate(self.problem.pumps):
            port = network.port_index(pump.port)
            self.found.by_wave[k] = (
                2 / PHI0 * at_ports[port, modes.fundamental(tones.index(pump.frequency))]
            )
            if pump.power_dbm is not None:  # then the current goes as √conductance
                current = incident_current(pump, 1 / network.port_conductance[port])
                by_log_current = (self.found.by_wave[k].conjugate() * current).real
                by_conductance = by_log_current / (2 * network.port_conductance[port])
                self.by_coefficient[lumped.at_ports, 1][port] += by_conductance

    def _total(self, parameters: Floats, offset: Floats) -> Floats:
        return np.asarray(sum(local(parameters, offset) for local in self.locals))

    def _through_dc(self) -> None:
        network, lumped = self.network, self.lumped
        dc_state, elements = self.problem.dc_state, network.elements
        by_offset = self._along_phase(lambda offset: self._total(network.law_parameters, offset))
        slope = laws_at(network, dc_state.phase)[1]
        loops = Loops(network, network.nonlinear_nodes)
        if (solve := loops.factorise(network.nonlinear_nodes, slope)) is None:
            raise InputError("The dc state has no unique value here, so there is no gradient.")
        # The dc matrix is symmetric, so it is its own transpose.
        solved = solve(graph.incidence(loops.size, network.nonlinear_nodes).T @ by_offset)
        multiplier = solved[: network.size]
        self.by_coil_flux = solved[network.size :][: len(dc_state.coil_current)]
        across = graph.across(multiplier, network.nonlinear_nodes)
        self.locals.append(lambda p, offset: -laws_at(network, offset, p)[0] * across)

        by_element = np.zeros(len(elements.names))
        by_element[network.nonlinear] = TWO_PI * (by_offset - across * slope)
        fluxes, sources = elements.of_kind(Kind.FLUX), elements.of_kind(Kind.SOURCE)
        self.found.by_value[fluxes, 0] = by_element[elements.nodes[fluxes, 0]]

        # The resistors take their share of any injected current.
        if self.problem.biases or dc_state.voltage.any():
            resistive = Resistive(network)
            multiplier = multiplier - resistive.potential(resistive.conductance.T @ multiplier, "T")
        self.by_coefficient[:, 1] += (
            self._products(lumped.stamps, multiplier, dc_state.voltage) / PHI0
        )
        self.found.by_value[sources, 0] = graph.across(multiplier, network.ends[sources]) / PHI0
        ports = [network.port_index(bias.port) for bias in self.problem.biases]
        at_ports = graph.across(multiplier, network.port_nodes) * network.drive_sign
        self.found.by_bias = at_ports[ports] / PHI0

    def _through_laws(self) -> None:
        if not self.locals:
            return
        laws, offset = self.network.laws, self.problem.dc_state.phase
        swing = abs(graph.across(self.steady.x, self.network.nonlinear_nodes)).sum(axis=1)
        reach = np.maximum(swing + abs(offset), _LEAST_REACH)
        steps = _STEP * laws.value_sizes(reach, keep_odd=self._is_symmetric)
        for column in np.flatnonzero(steps.any(axis=0)):
            step, shift = steps[:, column], np.zeros_like(steps)
            shift[:, column] = step
            above = self._total(laws.parameters_for(laws.values + shift), offset)
            below = self._total(laws.parameters_for(laws.values - shift), offset)
            self.found.by_value[laws.rows, column] = np.divide(
                above - below, 2 * step, out=np.zeros_like(step), where=step > 0
            )
