"""Matrices between harmonics and samples of the pump's period. The tones' phases form a grid."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver.model.tones import Label, PumpModes

_REFINEMENT = 1.5  # times the samples at each refinement: enough to show aliasing, at a modest cost
_LEAST_SAMPLES = 32  # of one tone: a sine law has harmonics far past those of a cubic
_VECTOR = 8  # samples in the widest vector register; the kernels take whole ones
_BYTES_PER_ENTRY = 64.0  # of a matrix below, with the complex copies that building it takes


@dataclass(frozen=True, eq=False)
class Sampling:
    synthesis: Floats  # [unknown, sample]
    current_analysis: Floats  # [sample, unknown]
    slope_analysis: Floats  # [sample, moment]: the slope's Fourier coefficients, as (re, im)
    moment_of: Ints  # a Jacobian entry is the weighted sum of two moments
    moment_weight: Floats


def _key(coordinates: Ints) -> tuple[Label, ...]:
    return tuple(map(tuple, coordinates.tolist()))


def grid_shape(modes: PumpModes, refinement: int) -> tuple[int, ...]:
    """Return samples per axis: enough for a cubic law, and half as many again per refinement."""
    reach = abs(modes.coordinates).max(axis=0, initial=0)
    # A cubic of harmonics up to n aliases none of them on more than 4n samples.
    needed = 4 * reach + 4
    multiple = 2  # so that half a period is a whole number of samples
    if len(reach) == 1:
        needed, multiple = np.maximum(needed, _LEAST_SAMPLES), 2 * _VECTOR
    refined = needed * _REFINEMENT**refinement
    return tuple(multiple * int(np.ceil(count / multiple)) for count in refined)


def pump_sampling(modes: PumpModes, refinement: int) -> Sampling:
    halved = modes.odd and modes.tones.independent and not modes.dc
    return _sampling(_key(modes.coordinates), modes.dc, halved, grid_shape(modes, refinement), None)


def slope_sampling(modes: PumpModes, refinement: int, wanted: Ints) -> Sampling:
    """Return a sampling whose moments are the slope's coefficients at the `wanted` coordinates."""
    halved = modes.odd and modes.tones.independent and not modes.dc
    extra = abs(wanted).max(axis=0, initial=0)
    shape = tuple(
        n + 2 * ((int(k) + 1) // 2)
        for n, k in zip(grid_shape(modes, refinement), extra, strict=True)
    )
    return _sampling(_key(modes.coordinates), modes.dc, halved, shape, _key(wanted))


@lru_cache(maxsize=24)
def _sampling(
    modes: tuple[Label, ...],
    dc: bool,
    halved: bool,
    shape: tuple[int, ...],
    wanted: tuple[Label, ...] | None,
) -> Sampling:
    axes = len(shape)
    coordinates = np.array(modes, dtype=int).reshape(len(modes), axes)
    if wanted is None:
        moments, moment_of, moment_weight = _jacobian_map(coordinates, dc)
    else:
        moments = np.array(wanted, dtype=int).reshape(len(wanted), axes)
        moment_of, moment_weight = np.zeros((0, 0, 2), dtype=np.int32), np.zeros((0, 0, 2))
    check_memory(
        _BYTES_PER_ENTRY * np.prod(shape) * (len(moments) + len(modes)),
        "Sampling these tones",
        "Use fewer harmonics.",
    )
    # With odd laws the waveform changes sign when every phase advances by π: half the grid will do.
    counts = tuple(n // 2 if halved and axis == 0 else n for axis, n in enumerate(shape))
    count, steps = int(np.prod(counts)), TWO_PI / np.array(shape, dtype=float)
    angles = np.indices(counts).reshape(axes, count).T * steps
    # Samples are repeated to fill the last vector, and the repeats weigh nothing.
    index = np.arange(_VECTOR * math.ceil(count / _VECTOR))
    angles, weight = angles[index % count], np.where(index < count, 1 / count, 0)[:, None]

    def waves(orders: Ints) -> Floats:
        phases = np.einsum("sa,ma->sm", angles, orders, order="C")
        return np.asarray(np.exp(-1j * phases).view(float))

    basis = np.hstack([np.ones((len(angles), int(dc))), waves(coordinates)])
    scale = np.where(np.arange(basis.shape[1]) < dc, 1.0, 2.0)
    return Sampling(
        basis.T.copy(), basis * scale * weight, waves(moments) * weight, moment_of, moment_weight
    )


def _jacobian_map(coordinates: Ints, dc: bool) -> tuple[Ints, Ints, Floats]:
    """δI_k = γ_{k−l}·δφ_l + γ_{k+l}·δφ_l*, split into real and imaginary parts.

    δI_k and δφ_k are small changes of the current and the phase in mode k, and γ_m is the slope's
    m-th Fourier coefficient, or moment. dc enters as a mode whose imaginary part is dropped and
    whose row is halved.
    """
    modes = np.vstack([np.zeros((int(dc), coordinates.shape[1]), dtype=int), coordinates])
    count = len(modes)
    pairs = np.stack([modes[:, None] - modes, modes[:, None] + modes], axis=2)
    # The slope is real, so opposite moments are conjugates, and one of each pair is computed.
    # Read as digits in a base that holds any sum of two modes, each moment is one signed number.
    base = 4 * abs(modes).max(initial=0) + 1
    leading = pairs @ base ** np.arange(modes.shape[1])
    sign = np.where(leading < 0, -1, 1)
    _, first, index = np.unique(abs(leading), return_index=True, return_inverse=True)
    moments = (pairs * sign[..., None]).reshape(2 * count**2, modes.shape[1])[first]
    real = 2 * index.reshape(count, count, 2)
    moment_of = np.empty((count, 2, count, 2, 2), dtype=np.int32)
    weight = np.empty(moment_of.shape)
    moment_of[:, 0, :, 0], weight[:, 0, :, 0] = real, 1
    moment_of[:, 0, :, 1], weight[:, 0, :, 1] = real + 1, sign * [-1, 1]
    moment_of[:, 1, :, 0], weight[:, 1, :, 0] = real + 1, sign
    moment_of[:, 1, :, 1], weight[:, 1, :, 1] = real, [1, -1]
    weight[: int(dc)] /= 2
    kept = np.delete(np.arange(2 * count), [1] if dc else [])
    square = (2 * count, 2 * count, 2)
    return (
        moments,
        moment_of.reshape(square)[np.ix_(kept, kept)],
        weight.reshape(square)[np.ix_(kept, kept)],
    )
