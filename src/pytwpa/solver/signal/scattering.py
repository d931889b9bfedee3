"""S in photon amplitudes, checked at every frequency and redone where the check fails."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver import backend
from pytwpa.solver.signal.linearised import CountProgress, Linearised, Request, Response

_COMMUTATION_BOUND = 5e-10
_RELATIVE_BOUND = 1e-12  # of a row's power, where the gain is too high for the bound above
_UNUSABLE = 1e-5
_CACHED_ENTRIES = 8192
_NEAR_ZERO = 1e-10  # of the highest frequency in play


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


@dataclass(eq=False)
class Scattered:
    s: Complexes  # [f, row, port·modes + mode]
    loss: Complexes  # [f, (positive, negative, thermal), noisy, noisy]: Σ S·S* over the losses
    commutation: Floats  # [f]; NaN where no row could be checked
    doubt: Floats  # [f]: the error as a multiple of what is accepted
    relative_error: Floats

    def improve(self, chosen: Ints, other: "Scattered") -> Ints:
        """Take the other's points where they are better, and return which those are."""
        better = other.doubt < self.doubt[chosen]
        for name in ("s", "loss", "commutation", "doubt", "relative_error"):
            getattr(self, name)[chosen[better]] = getattr(other, name)[better]
        return chosen[better]


def sideband_frequencies(signal: Floats, offsets: Floats) -> tuple[Floats, Bools]:
    """Return [f, mode] frequencies with those at 0 Hz moved just above it, and which they are."""
    frequency = signal[:, None] + offsets
    least = _NEAR_ZERO * (abs(offsets[offsets != 0]).min() if offsets.any() else 1e7)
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


def scatter_rows(
    system: Linearised,
    signal: Floats,
    outputs: Outputs,
    loss_temperature: float,
    progress: CountProgress | None = None,
) -> tuple[Scattered, Ints, str]:
    """Return the rows of S, each frequency's status, and the solver's name."""
    network, modes = system.network, len(system.labels)
    rows = (outputs.ports[:, None] * modes + outputs.modes).ravel()
    noisy = (
        np.arange(len(outputs.ports))[:, None] * len(outputs.modes) + outputs.noisy_modes
    ).ravel()
    entries = len(rows) * (len(network.port_numbers) * modes + 4) + 4 * len(noisy) ** 2 + 4 * modes
    check_memory(
        16.0 * len(signal) * entries,
        "This result",
        "Use fewer frequencies or sidebands, or choose out_ports and out_modes.",
    )
    frequency, at_zero = sideband_frequencies(signal, system.offsets)
    request = Request(frequency, loss_temperature, rows, noisy if network.lossy else noisy[:0])
    status = np.zeros(len(signal), dtype=np.int8)

    def finished(chosen: Ints | slice, response: Response) -> Scattered:
        return _normalised(system, request.at(chosen), response, at_zero[chosen])

    if narrow := system.is_narrow(rows):
        result = finished(slice(None), system.by_blocks(request, False, progress))
        if len(bad := np.flatnonzero(result.doubt > 1)):
            result.improve(bad, finished(bad, system.by_blocks(request.at(bad), True)))
        if len(bad := np.flatnonzero(result.doubt > 1)):
            status[result.improve(bad, finished(bad, system.by_sparse_lu(request.at(bad))))] = (
                Status.REDONE
            )
    else:
        result = finished(slice(None), system.by_sparse_lu(request, progress))
    status[at_zero.any(axis=1)] = Status.SIDEBAND_AT_ZERO
    lost = ~(result.relative_error < _UNUSABLE)
    status[lost] = Status.SINGULAR
    result.s[lost] = result.loss[lost] = result.commutation[lost] = np.nan
    return result, status, backend.BLOCK if narrow else backend.SPARSE


def _normalised(
    system: Linearised, request: Request, response: Response, at_zero: Bools
) -> Scattered:
    """S = 2j·sign(ω_out)·√(G_out|ω_out|·G_in|ω_in|)·flux − 1, made in place."""
    network, rows = system.network, request.rows
    ports = len(network.port_numbers)
    sign = np.tile(np.sign(request.frequency), ports)
    root = np.sqrt(
        TWO_PI * abs(request.frequency)[:, None] * network.port_conductance[:, None]
    ).reshape(sign.shape)
    factor = 2j * (sign * root)[:, rows]
    s, loss = np.ascontiguousarray(response.flux), response.dissipation
    with np.errstate(invalid="ignore", over="ignore"):
        s *= factor[:, :, None]
        s *= root[:, None, :]
        s[:, np.arange(len(rows)), rows] -= 1
        noisy = factor[:, None, request.noisy]
        loss = loss.conj() * noisy[..., :, None] * noisy.conj()[..., None, :]

        # Each row obeys Σ sign(ω_in)·|S|² = sign(ω_out), once the losses are counted as inputs.
        error, power = np.moveaxis(weighted_power(s, np.dstack([sign, abs(sign)])), 2, 0)
        error = error - sign[:, rows]
        emitted = np.einsum("fkii->fki", loss).real
        error[:, request.noisy] += emitted[:, 0] - emitted[:, 1]
        checked = request.noisy if network.lossy else np.arange(len(rows))
        error = np.where(np.tile(at_zero, ports)[:, rows], 0, abs(error))[:, checked]
        allowed = np.maximum(_COMMUTATION_BOUND, _RELATIVE_BOUND * power[:, checked])
        # A row that has no check of its own rests on the kernels' estimate.
        doubt = np.maximum(
            (error / allowed).max(axis=1, initial=0),
            response.rounding / (1e-6 if not network.lossy else 1e-8),
        )
        relative = (error / np.maximum(power[:, checked], 1)).max(axis=1, initial=0)
    broken = ~np.isfinite(doubt + power.sum(axis=1))
    doubt[broken] = relative[broken] = np.inf
    commutation = error.max(axis=1) if len(checked) else np.full(len(s), np.nan)
    return Scattered(s, loss, commutation, doubt, relative)
