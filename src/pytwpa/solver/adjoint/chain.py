"""Gradients by the adjoint method: back through the small signal, the pump and the dc state.

The laws act on one element each, so their own derivatives are taken by central differences, for
all elements at once. Everything that couples elements is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.circuit.drives import incident_current
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.adjoint.signal import Lumped, differentiate_signal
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
    return replace(sampling, slope_analysis=np.eye(sampling.synthesis.shape[1]))


def peak_shares(
    steady: SteadyState,
    sampling: Sampling,
    parameters: Floats | None = None,
    offset: Floats | None = None,
) -> Floats:
    """Return |I|/Ic of junctions and |I|/I* of kinetic elements, as [element, sample].

    A Taylor law counts as the kinetic element with the same φ² coefficient.
    """
    network = steady.problem.network
    p = network.law_parameters if parameters is None else parameters
    offset = steady.problem.dc_state.phase if offset is None else offset
    phase = abs(
        np.einsum("ei,is->es", graph.across(steady.x, network.nonlinear_nodes), sampling.synthesis)
        + offset[:, None]
    )
    return network.laws.peak_shares(p, phase)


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
        return np.asarray(_STEP / np.maximum(self.network.law_scale, 1e-3))

    def _along_phase(self, samples: Callable[[Floats], Floats]) -> Floats:
        offset, step = self.problem.dc_state.phase, self._phase_step()
        return np.asarray(((samples(offset + step) - samples(offset - step)).T / (2 * step)).T)

    def add_scattering(self, signal: Floats, rows: Ints, s: Complexes, weights: Complexes) -> None:
        """Add dJ = Re Σ weights·dS, both as [f, row, port, mode]."""
        system, network, labels = self.system, self.network, self.system.labels
        used = weights.any(axis=(1, 2, 3))
        s, weights, frequency = (
            s[used],
            weights[used],
            sideband_frequencies(signal[used], system.offsets)[0],
        )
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

        # S + 1 is also proportional to √(G·|ω|), at its input and at its output.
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

        moments, sampling, parameters = (
            found.by_slope[network.mixer_of].conj().view(float),
            system.sampling,
            network.law_parameters,
        )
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
                rate = self._nport_rate(flat, 1 - 1e-7, 1 + 1e-7)
            except InputError:  # at the very end of a block's data
                rate = self._nport_rate(flat, 1 - 1e-8, 1)
            by_mode = by_mode + (products * rate).sum(axis=0).real.reshape(frequency.shape).sum(
                axis=0
            )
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
            self._through_static()
        self._through_laws()
        self._through_coefficients()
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
        """With Jᵀλ = ∂J/∂x, every parameter adds −λᵀ·∂F/∂p."""
        steady, network, modes, lumped = self.steady, self.network, self.steady.modes, self.lumped
        equations = equations_for(self.problem, modes, self.system.threads, steady.refinement)
        equations.damp(steady.damping)
        multiplier = equations.solve_transposed(
            equations.sample(steady.x)[1], self._to_nodes(self.by_swing)
        )
        waves = phasors(multiplier, modes), phasors(steady.x, modes)
        by_coefficient, by_omega = lumped.by_coefficient(
            self._products(lumped.stamps, *waves), TWO_PI * modes.frequencies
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
            if pump.power_dbm is not None:  # then the current goes as √G
                current = incident_current(pump, 1 / network.port_conductance[port])
                self.by_coefficient[lumped.at_ports, 1][port] += (
                    self.found.by_wave[k].conjugate() * current
                ).real / (2 * network.port_conductance[port])

    def _total(self, parameters: Floats, offset: Floats) -> Floats:
        return np.asarray(sum(local(parameters, offset) for local in self.locals))

    def _through_static(self) -> None:
        network, dc_state, lumped, elements = (
            self.network,
            self.problem.dc_state,
            self.lumped,
            self.network.elements,
        )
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

    def _through_coefficients(self) -> None:
        lumped, by_value = self.lumped, self.found.by_value
        by_resistance = -self.by_coefficient[:, 1] * lumped.coefficients[:, 1] ** 2
        by_value[lumped.resistors, 0], by_value[lumped.ports, 1] = (
            by_resistance[lumped.resistive],
            by_resistance[lumped.at_ports],
        )
        by_value[lumped.capacitors, :2] = self.by_coefficient[lumped.capacitive, 2:]

        self._through_inductors()

    def _through_inductors(self) -> None:
        """Go from the entries of W to those of L, which holds k·√(La·Lb) off its diagonal."""
        inductors, by_value = self.network.inductors, self.found.by_value
        places, shape = (inductors.row, inductors.column), (len(inductors.ends),) * 2
        by_windings = csr_array((self.by_coefficient[self.lumped.inductive, 0], places), shape)
        currents = inductors.currents()
        by_matrix = -currents @ by_windings @ currents.T
        by_flux, current = self.by_coil_flux, self.problem.dc_state.coil_current
        by_own = by_matrix.diagonal() + by_flux * current
        if len(inductors.mutuals):
            a, b = inductors.pairs.T
            by_mutual = np.asarray((by_matrix + by_matrix.T)[a, b]).ravel()
            by_mutual += by_flux[a] * current[b] + by_flux[b] * current[a]
            by_coupling = by_mutual * np.sqrt(inductors.values[a] * inductors.values[b])
            by_value[inductors.mutuals, 0] = by_coupling
            for own in (a, b):
                share = by_coupling * inductors.coupling / (2 * inductors.values[own])
                np.add.at(by_own, own, share)
        by_value[inductors.rows, 0] = by_own
