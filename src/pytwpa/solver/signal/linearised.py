"""The circuit linearised about a steady state, and its raw port responses.

Both solvers work on the transposed system. A drive at an output then gives a whole row of S,
and the power that it dissipates gives the noise that the losses send to that output.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import BOLTZMANN, PLANCK, TWO_PI
from pytwpa.base.limits import check_limit, check_memory
from pytwpa.solver import backend
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.laws import sample_laws
from pytwpa.solver.model.sampling import slope_sampling
from pytwpa.solver.model.tones import Truncation, labels_within
from pytwpa.solver.pump.state import SteadyState

CountProgress = Callable[[int], object]
_TABLE_BYTES = 32 * 2**20
# Transfer steps may grow about this much between rebases: at first, and in a careful retry.
_GROWTH_LIMITS = {False: 1e3, True: 1.0}


def occupation(frequency: Floats, temperature: float | Floats) -> Floats:
    """Return the Bose–Einstein photon number."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(
            1 / np.expm1(PLANCK * abs(frequency) / (BOLTZMANN * np.asarray(temperature)))
        )


@dataclass(frozen=True, eq=False)
class Request:
    frequency: Floats  # [f, mode], signed and never zero
    temperature: float  # of the losses
    rows: Ints  # port·modes + mode, of each output
    noisy: Ints  # which of those rows need the noise of the losses

    def at(self, chosen: Ints | slice) -> "Request":
        return Request(self.frequency[chosen], self.temperature, self.rows, self.noisy)


@dataclass(frozen=True, eq=False)
class Response:
    flux: Complexes  # [f, row, port·modes + mode]
    dissipation: Complexes  # [f, (positive, negative, thermal), noisy, noisy]
    rounding: Floats  # [f]: what the kernels saw of their own rounding error


class Linearised:
    def __init__(self, steady: SteadyState, truncation: Truncation, threads: int) -> None:
        self.network = network = steady.problem.network
        self.threads = threads
        tones = steady.modes.tones
        self.labels = tones.distinct(labels_within(truncation, 0 if steady.modes.odd else None))
        check_limit("modes", len(self.labels), "sidebands")
        self.offsets = np.asarray(self.labels @ tones.frequencies, dtype=float)
        coordinates = self.labels @ tones.basis
        count = len(coordinates)
        steps = (coordinates - coordinates[:, None]).reshape(count**2, coordinates.shape[1])
        keys = steps @ (2 * abs(steps).max(initial=0) + 1) ** np.arange(steps.shape[1])
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        self.harmonic_of = index.reshape(count, count).astype(np.int32)
        check_memory(
            32.0 * len(first) * len(network.nonlinear),
            "The mixing matrices",
            "Use fewer sidebands.",
        )
        self.sampling = slope_sampling(steady.modes, steady.refinement, steps[first])
        slopes = sample_laws(
            network, steady.problem.dc_state.phase, steady.x, self.sampling, threads
        )[1]
        self.slopes = network.by_mixer(slopes).view(complex)

    def first_port(self, rows: Ints) -> int:
        """Start away from the outputs, whose columns then join the sweep only at its end."""
        load = np.bincount(rows // len(self.labels), minlength=len(self.network.port_numbers))
        return int(load.argmin())

    def is_narrow(self, rows: Ints) -> bool:
        return (
            not backend.sparse_forced() and self.network.signal_plan(self.first_port(rows)).narrow
        )

    def by_blocks(
        self, request: Request, careful: bool, progress: CountProgress | None = None
    ) -> Response:
        entries = sum(len(nport.terminals) ** 2 for nport in self.network.elements.nports)
        chunk = (
            max(_TABLE_BYTES // (16 * len(self.labels) * entries) // 64, 1) * 64
            if entries
            else 2**40
        )
        if len(request.frequency) > chunk:
            parts = []
            for start in range(0, len(request.frequency), chunk):
                if progress is not None:
                    progress(start)
                parts.append(self.by_blocks(request.at(slice(start, start + chunk)), careful))
            return _joined(parts)
        shape = request.frequency.shape
        matrices = self.network.wave_matrices(request.frequency, transposed=True)
        tables = np.concatenate(
            [np.zeros((*shape, 0), complex), *(s.reshape(*shape, -1) for s in matrices)], axis=-1
        )
        flux, dissipation, defect, growth = self.network.signal_plan(
            self.first_port(request.rows)
        ).scatter(
            backend.instruction_set(),
            TWO_PI * request.frequency,
            self.slopes,
            self.harmonic_of,
            tables,
            TWO_PI * BOLTZMANN * request.temperature / PLANCK,
            request.rows,
            request.noisy,
            _GROWTH_LIMITS[careful],
            not careful and backend.solver_choice() == "auto",
            self.threads,
            progress,
        )
        return Response(flux, dissipation, np.maximum(defect, 1e-16 * growth))

    def by_sparse_lu(self, request: Request, progress: CountProgress | None = None) -> Response:
        network, modes = self.network, len(self.labels)
        check_memory(
            1500.0 * network.size * modes**2 * self.threads / 4,
            "The general sparse solver",
            "Use fewer sidebands or threads.",
        )
        mixing = sparse.dense_blocks(
            network.size, network.mixer_nodes, self.slopes[:, self.harmonic_of]
        )
        tasks = [
            partial(self._sparse_point, mixing, request.at(slice(f, f + 1)))
            for f in range(len(request.frequency))
        ]
        return _joined(sparse.interruptibly(tasks, self.threads, progress))

    def _sparse_point(self, mixing: object, request: Request) -> Response:
        network, modes = self.network, len(self.labels)
        values, diagonal = (
            network.stamp_values(request.frequency[0], transposed=True),
            np.arange(modes),
        )
        factors = sparse.factorise(
            sparse.block_matrix(network.size, network.stamps, diagonal, diagonal, values, modes)
            + mixing
        )
        drives = np.zeros((len(network.port_numbers) * modes, len(request.rows)), dtype=complex)
        drives[request.rows, np.arange(len(request.rows))] = 1
        ports = graph.incidence(network.size, network.port_nodes)
        source = (ports.T @ drives.reshape(ports.shape[0], -1)).reshape(network.size, modes, -1)
        if factors is None:
            x = np.full_like(source, np.nan)
        else:
            x = factors.solve(source.reshape(network.size * modes, -1)).reshape(source.shape)
            # One refinement, with currents taken from differences so that no digits cancel.
            residual = source - self._currents(values, x)
            x += factors.solve(residual.reshape(network.size * modes, -1)).reshape(source.shape)
        flux = graph.across(x, network.port_nodes).reshape(-1, len(request.rows)).T
        return Response(
            flux[None], self._dissipation(request, values, x[..., request.noisy])[None], np.zeros(1)
        )

    def _currents(self, values: Complexes, x: Complexes) -> Complexes:
        network = self.network
        linear = values[..., None] * graph.across(x, network.stamps[:, 2:])
        mixed = np.einsum(
            "emn,end->emd", self.slopes[:, self.harmonic_of], graph.across(x, network.mixer_nodes)
        )
        into = graph.incidence(
            network.size, np.vstack([network.stamps[:, :2], network.mixer_nodes])
        )
        return np.asarray(into.T @ np.vstack([linear, mixed]).reshape(into.shape[0], -1)).reshape(
            x.shape
        )

    def _dissipation(self, request: Request, values: Complexes, x: Complexes) -> Complexes:
        network, frequency = self.network, request.frequency[0]
        fluxes, weights = (
            [graph.across(x, network.edge_nodes)],
            [abs(values[: len(network.edge_nodes)].imag)],
        )
        for nport, ends in zip(network.elements.nports, network.terminals, strict=True):
            weight = TWO_PI * abs(frequency) / nport.model.impedances[:, None] * nport.model.lossy
            fluxes += [graph.across(x, ends[:, :2]) - x[ends[:, 2]], x[ends[:, 2]]]
            weights += [weight, -weight]
        flux = np.vstack(fluxes)
        by_mode = np.einsum("em,emi,emj->mij", np.vstack(weights), flux.conj(), flux)
        thermal = occupation(frequency, request.temperature)
        return np.asarray(
            np.einsum("km,mij->kij", np.array([frequency > 0, frequency < 0, thermal]), by_mode)
        )


def _joined(parts: list[Response]) -> Response:
    return Response(
        np.concatenate([part.flux for part in parts]),
        np.concatenate([part.dissipation for part in parts]),
        np.concatenate([part.rounding for part in parts]),
    )
