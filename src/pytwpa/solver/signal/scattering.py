"""S in photon amplitudes, checked at every frequency and redone where the check fails.

The check is the commutation relation, which in classical terms is the Manley–Rowe relation (Proc.
IRE 44, 904, 1956). See "Photon normalisation" and "The commutation relation" in docs/theory.md.
"""

import math
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.tones import Label
from pytwpa.solver.signal.linearised import CountProgress, Linearised, Request, Response

_COMMUTATION_BOUND = 5e-10  # keeps every row's error under 1e-9, with a margin of two
_RELATIVE_BOUND = 1e-12  # of a row's power, where the gain is too high for the bound above
_UNUSABLE = 1e-5  # of a row's power; no solver loses eleven digits unless the system is singular
# Bounds on the kernels' own estimate of their rounding. In a lossless circuit every row has the
# commutation check as well, so the bound can be looser.
_ROUNDING_LOSSLESS, _ROUNDING_LOSSY = 1e-6, 1e-8
_CACHED_ENTRIES = 8192  # of S: 128 kB, which stays in a core's second-level cache
# S has a limit at 0 Hz, but the equations are singular there. A sideband is moved up to this share
# of the lowest sideband offset, which is under 1 Hz and so changes nothing else.
_NEAR_ZERO = 1e-10
_UNPUMPED_OFFSET = 1e7  # Hz; stands in for that offset where there is no pump, which gives 1 mHz


class Status(IntEnum):
    OK = 0
    REDONE = 1  # a pivot was bad, and the general solver gave this point
    SIDEBAND_AT_ZERO = 2  # the limit as that sideband approaches 0 Hz from above
    SINGULAR = 3  # no finite answer; the values are NaN


@dataclass(frozen=True, eq=False)
class Outputs:
    """Which rows of S are wanted, by index."""

    ports: Ints
    modes: Ints
    noisy_modes: Ints  # indices into `modes`

    def request(self, frequency: Floats, temperature: float, *, lossy: bool) -> Request:
        """`frequency` is [f, mode], and `temperature` is that of the losses."""
        rows = (self.ports[:, None] * frequency.shape[1] + self.modes).ravel()
        first_rows = np.arange(len(self.ports)) * len(self.modes)
        noisy = (first_rows[:, None] + self.noisy_modes).ravel()
        return Request(frequency, temperature, rows, noisy if lossy else noisy[:0])


@dataclass(eq=False)
class Scattered:
    """Rows of S at each signal frequency f, and how far each can be trusted."""

    s: Complexes  # [f, row, port·modes + mode]
    loss: Complexes  # [f, (positive, negative, thermal), noisy, noisy]: Σ S·S* over the losses
    commutation: Floats  # [f]; NaN where no row could be checked
    doubt: Floats  # [f]: the error as a multiple of what is accepted
    relative_error: Floats  # [f]: the commutation error over the row's power

    def at(self, chosen: Bools | Ints) -> "Scattered":
        return Scattered(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def put(self, chosen: Ints, other: "Scattered") -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(other, field.name)

    def improve(self, chosen: Ints, other: "Scattered") -> Ints:
        """Take the other's points where they are better, and return which those are."""
        better = other.doubt < self.doubt[chosen]
        self.put(chosen[better], other.at(better))
        return chosen[better]


def idler_of(tones: int, *, odd: bool) -> Label:
    """Return −2 with four waves, −1 with three, and −1 of each of two four-wave pumps."""
    if odd:
        return (-2,) if tones == 1 else (-1, -1) + (0,) * (tones - 2)
    return (-1,) + (0,) * (tones - 1)


def is_signal_or_idler(labels: Ints) -> Bools:
    return np.asarray((labels <= 0).all(axis=1) & (labels.sum(axis=1) >= -2))


def sideband_frequencies(signal: Floats, offsets: Floats) -> tuple[Floats, Bools]:
    """Return [f, mode] frequencies with those at 0 Hz moved just above it, and which they are."""
    frequency = signal[:, None] + offsets
    lowest = abs(offsets[offsets != 0]).min() if offsets.any() else _UNPUMPED_OFFSET
    least = _NEAR_ZERO * lowest
    at_zero = abs(frequency) < least
    frequency[at_zero] = least
    return frequency, at_zero


def weighted_power(s: Complexes, weights: Floats) -> Floats:
    """Return Σ weight·|S|² along each row, for each of weights[f, column, sum].

    It goes a few frequencies at a time, which stay in cache and need no copy of S.
    """
    sums = np.empty((*s.shape[:2], weights.shape[2]))
    step = max(_CACHED_ENTRIES // math.prod(s.shape[1:]), 1)
    for chunk in (slice(start, start + step) for start in range(0, len(s), step)):
        np.matmul(s[chunk].view(float) ** 2, np.repeat(weights[chunk], 2, axis=1), out=sums[chunk])
    return sums


def check_size(system: Linearised, frequencies: int, outputs: Outputs) -> None:
    rows, noisy = (
        len(outputs.ports) * len(modes) for modes in (outputs.modes, outputs.noisy_modes)
    )
    ports, modes = len(system.network.port_numbers), len(system.labels)
    # Complex numbers held for each frequency: S, the forms of the losses, and working arrays.
    entries = rows * (ports * modes + 4) + 4 * noisy**2 + 4 * modes
    check_memory(
        16.0 * frequencies * entries,
        "This result",
        "Use fewer frequencies or sidebands, or choose out_ports and out_modes.",
    )


def scatter_rows(
    system: Linearised,
    signal: Floats,
    outputs: Outputs,
    loss_temperature: float,
    progress: CountProgress | None = None,
) -> tuple[Scattered, Ints, str]:
    """Return the rows of S, each frequency's status, and the solver's name."""
    network = system.network
    check_size(system, len(signal), outputs)
    frequency, at_zero = sideband_frequencies(signal, system.offsets)
    request = outputs.request(frequency, loss_temperature, lossy=network.lossy)
    status = np.zeros(len(signal), dtype=np.int8)

    def finished(chosen: Ints | slice, response: Response) -> Scattered:
        return normalised(network, request.at(chosen), response, at_zero[chosen])

    if narrow := system.is_narrow(request.rows):
        result = finished(slice(None), system.by_blocks(request, False, progress))
        # What is in doubt is swept again with no shortcuts, and then solved with pivoting.
        if len(bad := np.flatnonzero(result.doubt > 1)):
            careful = finished(bad, system.by_blocks(request.at(bad), True))
            result.improve(bad, careful)
        if len(bad := np.flatnonzero(result.doubt > 1)):
            pivoted = finished(bad, system.by_sparse_lu(request.at(bad)))
            status[result.improve(bad, pivoted)] = Status.REDONE
    else:
        result = finished(slice(None), system.by_sparse_lu(request, progress))
    status[at_zero.any(axis=1)] = Status.SIDEBAND_AT_ZERO
    lost = ~(result.relative_error < _UNUSABLE)
    status[lost] = Status.SINGULAR
    result.s[lost] = result.loss[lost] = result.commutation[lost] = np.nan
    return result, status, backend.BLOCK if narrow else backend.SPARSE


def normalised(network: Network, request: Request, response: Response, at_zero: Bools) -> Scattered:
    """Turn the ports' fluxes into S, in place, and check each row.

    S = 2j·sign(ω_out)·√(G_out|ω_out|·G_in|ω_in|)·flux − 1, where G is a port's conductance, ω is a
    sideband's signed angular frequency, `flux` answers a unit current, and 1 is the identity.
    """
    rows, ports = request.rows, len(network.port_numbers)
    sign = np.tile(np.sign(request.frequency), ports)
    admittance = TWO_PI * abs(request.frequency)[:, None] * network.port_conductance[:, None]
    root = np.sqrt(admittance).reshape(sign.shape)
    factor = 2j * (sign * root)[:, rows]
    s, loss = np.ascontiguousarray(response.flux), response.dissipation
    with np.errstate(invalid="ignore", over="ignore"):
        s *= factor[:, :, None]
        s *= root[:, None, :]
        s[:, np.arange(len(rows)), rows] -= 1
        noisy = factor[:, None, request.noisy]
        loss = loss.conj() * noisy[..., :, None] * noisy.conj()[..., None, :]

        # Each row obeys Σ sign(ω_in)·|S|² = sign(ω_out), once the losses are counted as inputs.
        sums = weighted_power(s, np.dstack([sign, abs(sign)]))
        error, power = sums[..., 0] - sign[:, rows], sums[..., 1]
        emitted = np.einsum("fkii->fki", loss).real
        error[:, request.noisy] += emitted[:, 0] - emitted[:, 1]
        checked = request.noisy if network.lossy else np.arange(len(rows))
        row_at_zero = np.tile(at_zero, ports)[:, rows]
        error = np.where(row_at_zero, 0, abs(error))[:, checked]
        allowed = np.maximum(_COMMUTATION_BOUND, _RELATIVE_BOUND * power[:, checked])
        # A row that has no check of its own rests on the kernels' estimate.
        rounding = response.rounding / (_ROUNDING_LOSSY if network.lossy else _ROUNDING_LOSSLESS)
        doubt = np.maximum((error / allowed).max(axis=1, initial=0), rounding)
        relative = (error / np.maximum(power[:, checked], 1)).max(axis=1, initial=0)
    broken = ~np.isfinite(doubt + power.sum(axis=1))
    doubt[broken] = relative[broken] = np.inf
    commutation = error.max(axis=1) if len(checked) else np.full(len(s), np.nan)
    return Scattered(s, loss, commutation, doubt, relative)
