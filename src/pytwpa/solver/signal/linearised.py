"""The circuit linearised about a steady state, and its raw port responses.

Both solvers work on the transposed system. A drive at an output then gives a whole row of S,
and the power that it dissipates gives the noise that the losses send to that output.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.constants import BOLTZMANN, PLANCK, TWO_PI
from pytwpa.base.limits import check_limit, check_memory
from pytwpa.solver import backend
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.sampling import Sampling, slope_sampling
from pytwpa.solver.model.tones import Truncation, labels_within
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.conversion import ConversionFactors, ConversionMatrix
from pytwpa.solver.signal.joining import Joiner
from pytwpa.solver.signal.slopes import Slopes, keys_of, sample_slopes, steps_between

CountProgress = Callable[[int], object]
_TABLE_BYTES = 32 * 2**20  # of N-port matrices held at once: small beside the rest of a solve
_WHOLE_BATCHES = 64  # frequencies; a chunk of a multiple of this leaves no vector lane idle
_SPARSE_BYTES = 375.0  # allowed for each entry of a node's block: its LU factors and their fill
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


def labels_of(steady: SteadyState, sidebands: Truncation) -> Ints:
    """Return the sidebands that mix with the signal, in order of frequency."""
    return steady.modes.tones.distinct(labels_within(sidebands, 0 if steady.modes.odd else None))


class Linearised:
    """`sidebands` is a truncation, or labels in order of frequency."""

    def __init__(
        self,
        steady: SteadyState,
        sidebands: Truncation | Ints,
        threads: int,
        known: Slopes | None = None,
    ) -> None:
        self.steady, self.network, self.threads = steady, steady.problem.network, threads
        tones = steady.modes.tones
        self.labels = (
            labels_of(steady, sidebands) if isinstance(sidebands, Truncation) else sidebands
        )
        check_limit("modes", len(self.labels), "sidebands")
        self.offsets = np.asarray(self.labels @ tones.frequencies, dtype=float)
        coordinates = self.labels @ tones.basis
        self._steps, self.harmonic_of = steps_between(coordinates, coordinates)
        self._known = known

    @cached_property
    def slopes(self) -> Complexes:
        """Of each mixer, at each of the steps that `harmonic_of` indexes."""
        if self._known is None:
            return sample_slopes(self.steady, self._steps, self.threads)
        return self._known.at(self._steps)

    @property
    def sampling(self) -> Sampling:
        return slope_sampling(self.steady.modes, self.steady.refinement, self._steps)

    @property
    def centre(self) -> int:
        """The signal's own index among the modes."""
        return int(np.argmin(abs(self.labels).sum(axis=1)))

    def holds(self, labels: Ints) -> Bools:
        """Return which of its sidebands are among these."""
        basis = self.steady.modes.tones.basis
        return np.isin(keys_of(self.labels @ basis), keys_of(labels @ basis))

    def only(self, modes: Ints) -> "Linearised":
        """Return the same circuit with fewer sidebands."""
        return Linearised(self.steady, self.labels[modes], self.threads, self._known)

    def first_port(self, rows: Ints) -> int:
        """Start away from the outputs, whose columns then join the sweep only at its end."""
        load = np.bincount(rows // len(self.labels), minlength=len(self.network.port_numbers))
        return int(load.argmin())

    def is_narrow(self, rows: Ints) -> bool:
        if backend.sparse_forced():
            return False
        return bool(self.network.pieces) or self.network.signal_plan(self.first_port(rows)).narrow

    def by_blocks(
        self, request: Request, careful: bool, progress: CountProgress | None = None
    ) -> Response:
        entries = sum(len(nport.terminals) ** 2 for nport in self.network.elements.nports)
        chunk = len(request.frequency)
        if entries:
            fitting = _TABLE_BYTES // (16 * len(self.labels) * entries)  # 16 bytes to a complex
            chunk = max(fitting // _WHOLE_BATCHES, 1) * _WHOLE_BATCHES
        if len(request.frequency) > chunk:
            parts = []
            for start in range(0, len(request.frequency), chunk):
                if progress is not None:
                    progress(start)
                parts.append(self.by_blocks(request.at(slice(start, start + chunk)), careful))
            return _joined(parts)
        # A careful sweep takes the chip whole if it can, in case a piece alone was singular.
        if self.network.pieces and not (careful and self.network.signal_plan(0).narrow):
            joiner = Joiner(
                self.network,
                self.network.pieces,
                self.slopes,
                self.harmonic_of,
                TWO_PI * BOLTZMANN * request.temperature / PLANCK,
                _GROWTH_LIMITS[careful],
                not careful and backend.solver_choice() == "auto",
                self.threads,
            )
            return Response(
                *joiner.scatter(request.frequency, request.rows, request.noisy, progress)
            )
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

    def conversion_matrix(self, *, transposed: bool) -> ConversionMatrix:
        harmonic_of = self.harmonic_of if transposed else self.harmonic_of.T
        return ConversionMatrix(self.network, self.slopes[:, harmonic_of], transposed=transposed)

    def by_sparse_lu(self, request: Request, progress: CountProgress | None = None) -> Response:
        network, modes = self.network, len(self.labels)
        check_memory(
            _SPARSE_BYTES * network.size * modes**2 * self.threads,
            "The general sparse solver",
            "Use fewer sidebands or threads.",
        )
        matrix = self.conversion_matrix(transposed=True)
        tasks = [
            partial(self._sparse_point, matrix, request.at(slice(f, f + 1)))
            for f in range(len(request.frequency))
        ]
        return _joined(sparse.interruptibly(tasks, self.threads, progress))

    def _sparse_point(self, matrix: ConversionMatrix, request: Request) -> Response:
        factors = ConversionFactors(matrix, request.frequency[0])
        x = factors.solve_refined(factors.into_nodes(self.unit_drives(request.rows)))
        flux = graph.across(x, self.network.port_nodes).reshape(-1, len(request.rows)).T
        dissipation = self._dissipation(request, factors.stamp_values, x[..., request.noisy])
        return Response(flux[None], dissipation[None], np.zeros(1))

    def unit_drives(self, rows: Ints) -> Complexes:
        """Return a unit current at each row's port and mode, as [row, port, mode]."""
        ports, modes = len(self.network.port_numbers), len(self.labels)
        drives = np.zeros((len(rows), ports * modes), dtype=complex)
        drives[np.arange(len(rows)), rows] = 1
        return drives.reshape(len(rows), ports, modes)

    def _dissipation(self, request: Request, values: Complexes, x: Complexes) -> Complexes:
        """Sum the power that the fluxes x leave in the losses, as `Response.dissipation`."""
        network, frequency = self.network, request.frequency[0]
        fluxes = [graph.across(x, network.edge_nodes)]
        weights = [abs(values[: len(network.edge_nodes)].imag)]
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
