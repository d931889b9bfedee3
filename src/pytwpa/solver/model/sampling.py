"""Matrices between harmonics and samples of the pump's period. The tones' phases form a grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver.model.tones import Label, PumpModes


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
    if len(reach) == 1:
        return (16 * int(np.ceil(max(32, 4 * reach[0] + 4) * 1.5**refinement / 16)),)
    return tuple(2 * int(np.ceil((2 * order + 2) * 1.5**refinement)) for order in reach)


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
        64.0 * np.prod(shape) * (len(moments) + len(modes)),
        "Sampling these tones",
        "Use fewer harmonics.",
    )
    # With odd laws the waveform changes sign when every phase advances by π: half the grid will do.
    counts = tuple(n // 2 if halved and axis == 0 else n for axis, n in enumerate(shape))
    angles = np.indices(counts).reshape(axes, int(np.prod(counts))).T * (
        TWO_PI / np.array(shape, dtype=float)
    )
    count = len(angles)
    index = np.arange(-(-count // 8) * 8)  # the kernels want whole vectors; repeats weigh nothing
    angles, weight = angles[index % count], np.where(index < count, 1 / count, 0)[:, None]

    def waves(orders: Ints) -> Floats:
        return np.asarray(
            np.exp(-1j * np.einsum("sa,ma->sm", angles, orders, order="C")).view(float)
        )

    basis = np.hstack([np.ones((len(angles), int(dc))), waves(coordinates)])
    scale = np.where(np.arange(basis.shape[1]) < dc, 1.0, 2.0)
    return Sampling(
        basis.T.copy(), basis * scale * weight, waves(moments) * weight, moment_of, moment_weight
    )


def _jacobian_map(coordinates: Ints, dc: bool) -> tuple[Ints, Ints, Floats]:
    """δI_k = γ_{k−l}·δφ_l + γ_{k+l}·δφ_l*, split into real and imaginary parts.

    dc enters as a mode whose imaginary part is dropped and whose row is halved.
    """
    modes = np.vstack([np.zeros((int(dc), coordinates.shape[1]), dtype=int), coordinates])
    count = len(modes)
    pairs = np.stack([modes[:, None] - modes, modes[:, None] + modes], axis=2)
    # The slope is real, so opposite moments are conjugates, and one of each pair is computed.
    leading = pairs @ (4 * abs(modes).max(initial=0) + 1) ** np.arange(modes.shape[1])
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
