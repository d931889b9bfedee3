"""Maps between harmonics and samples of the pump's period. The tones' phases form a grid."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver.model import transforms
from pytwpa.solver.model.tones import Label, PumpModes

SPARING = -1  # a refinement that aliases, but far less than the truncation itself leaves out
_REFINEMENT = 1.5  # times the samples at each refinement: enough to show aliasing, at a modest cost
_LEAST_SAMPLES = 32  # of one tone: a sine law has harmonics far past those of a cubic
_SHARED_GRID = 16  # one tone's samples are a multiple of this, which includes each quarter period
_BYTES_PER_ENTRY = 48.0  # of a dense matrix below, with the complex copies that building it takes
_BYTES_PER_SAMPLE = 1536.0  # that the kernel holds for a batch of elements


@dataclass(frozen=True, eq=False)
class Sampling:
    """A grid of instants, the modes that make the waveform, and the slope's wanted moments."""

    coordinates: Ints  # [mode, axis]
    dc: bool
    angles: list[Floats]  # along each axis; the first runs fastest among the samples
    moments: Ints | None  # [moment, axis]; None asks for the slope at each sample instead

    @cached_property
    def to_samples(self) -> _core.Transform:
        return transforms.synthesis(self.coordinates, self.dc, self.angles)

    @cached_property
    def to_current(self) -> _core.Transform:
        return transforms.analysis(self.coordinates, self.dc, self.angles, 2.0)

    @cached_property
    def to_slope(self) -> _core.Transform:
        if self.moments is None:
            return transforms.identity(len(self._grid), synthesises=False)
        return transforms.analysis(self.moments, False, self.angles, 1.0)

    @cached_property
    def in_time(self) -> "Sampling":
        """The same grid, with the slope at each sample in place of its moments."""
        return replace(self, moments=None)

    @cached_property
    def currents_alone(self) -> "Sampling":
        """The same grid, with no moments."""
        return replace(self, moments=self.coordinates[:0])

    @cached_property
    def with_mean_slope(self) -> "Sampling":
        """The same grid, with only the moment of order zero."""
        return replace(self, moments=0 * self.coordinates[:1])

    @cached_property
    def _grid(self) -> Floats:
        """The angles, [sample, axis]."""
        axes = np.meshgrid(*self.angles[::-1], indexing="ij")[::-1]
        return np.column_stack([axis.ravel() for axis in axes])

    def _waves(self, orders: Ints) -> Floats:
        size = _BYTES_PER_ENTRY * len(self._grid) * len(orders)
        check_memory(size, "Sampling these tones", "Use fewer harmonics.")
        phases = np.einsum("sa,ma->sm", self._grid, orders, order="C")
        return np.asarray(np.exp(-1j * phases).view(float))

    @cached_property
    def synthesis(self) -> Floats:
        """`to_samples` as one matrix, [unknown, sample]."""
        constant = np.ones((len(self._grid), int(self.dc)))
        return np.hstack([constant, self._waves(self.coordinates)]).T.copy()

    @cached_property
    def slope_analysis(self) -> Floats:
        """`to_slope` as one matrix, [sample, moment], with each moment as (re, im)."""
        assert self.moments is not None
        return self._waves(self.moments) / len(self._grid)

    @cached_property
    def signed_moment(self) -> Ints:
        """For a `pump_sampling`, which moments join two modes. See `_mixing_moments`."""
        return _mixing_moments(self.coordinates, self.dc)[1]

    @cached_property
    def mixing(self) -> tuple[Ints, Floats]:
        """For a `pump_sampling`, each Jacobian entry as two real moments and their weights."""
        return _real_entries(self.signed_moment, self.dc)

    @property
    def moment_of(self) -> Ints:
        return self.mixing[0]

    @property
    def moment_weight(self) -> Floats:
        return self.mixing[1]


def _key(coordinates: Ints) -> tuple[Label, ...]:
    return tuple(map(tuple, coordinates.tolist()))


def grid_shape(modes: PumpModes, refinement: int) -> tuple[int, ...]:
    """Return samples per axis: enough for a cubic law, and half as many again per refinement."""
    reach = abs(modes.coordinates).max(axis=0, initial=0)
    # A cubic of harmonics up to n aliases none of them on more than 4n samples.
    needed = 4 * reach + 4
    multiple = 2  # so that half a period is a whole number of samples
    if len(reach) == 1 and refinement >= 0:
        needed, multiple = np.maximum(needed, _LEAST_SAMPLES), _SHARED_GRID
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
    check_memory(_BYTES_PER_SAMPLE * np.prod(shape), "Sampling these tones", "Use fewer harmonics.")
    shape = shape or (1,)  # with no tones there is one instant

    def array(labels: tuple[Label, ...]) -> Ints:
        return np.array([label or (0,) for label in labels], dtype=int).reshape(-1, len(shape))

    coordinates = array(modes)
    moments = _mixing_moments(coordinates, dc)[0] if wanted is None else array(wanted)
    # With odd laws the waveform changes sign when every phase advances by π: half the grid will do.
    counts = [n // 2 if halved and axis == 0 else n for axis, n in enumerate(shape)]
    angles = [TWO_PI / n * np.arange(count) for n, count in zip(shape, counts, strict=True)]
    return Sampling(coordinates, dc, angles, moments)


def _mixing_moments(coordinates: Ints, dc: bool) -> tuple[Ints, Ints]:
    """Return the moments in δI_k = γ_{k−l}·δφ_l + γ_{k+l}·δφ_l*, and where each is used.

    δI_k and δφ_k are small changes of the current and the phase in mode k, and γ_m is the slope's
    m-th Fourier coefficient, or moment. The second array is [k, l, (difference, sum)], with dc as
    the first mode. It holds twice the moment's index, plus 1 where its conjugate is meant.
    """
    modes = np.vstack([np.zeros((int(dc), coordinates.shape[1]), dtype=int), coordinates])
    pairs = np.stack([modes[:, None] - modes, modes[:, None] + modes], axis=2)
    # The slope is real, so opposite moments are conjugates, and one of each pair is computed.
    # Read as digits in a base that holds any sum of two modes, each moment is one signed number.
    base = 4 * abs(modes).max(initial=0) + 1
    leading = pairs @ base ** np.arange(modes.shape[1])
    _, first, index = np.unique(abs(leading), return_index=True, return_inverse=True)
    moments = np.where(leading[..., None] < 0, -pairs, pairs).reshape(-1, modes.shape[1])[first]
    return moments, (2 * index.reshape(leading.shape) + (leading < 0)).astype(np.int32)


def _real_entries(signed_moment: Ints, dc: bool) -> tuple[Ints, Floats]:
    """Split the mixing into real and imaginary parts.

    dc enters as a mode whose imaginary part is dropped and whose row is halved.
    """
    count = len(signed_moment)
    real, sign = signed_moment // 2 * 2, 1 - signed_moment % 2 * 2
    moment_of = np.empty((count, 2, count, 2, 2), dtype=np.int32)
    weight = np.empty(moment_of.shape)
    moment_of[:, 0, :, 0], weight[:, 0, :, 0] = real, 1
    moment_of[:, 0, :, 1], weight[:, 0, :, 1] = real + 1, sign * [-1, 1]
    moment_of[:, 1, :, 0], weight[:, 1, :, 0] = real + 1, sign
    moment_of[:, 1, :, 1], weight[:, 1, :, 1] = real, [1, -1]
    weight[: int(dc)] /= 2
    kept = np.delete(np.arange(2 * count), [1] if dc else [])
    square = (2 * count, 2 * count, 2)
    chosen = np.ix_(kept, kept)
    return moment_of.reshape(square)[chosen], weight.reshape(square)[chosen]
