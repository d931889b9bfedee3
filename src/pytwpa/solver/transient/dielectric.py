"""A causal, passive stand-in for a loss tangent.

A capacitor C' − jC'' becomes C' + C''·χ(s), where χ should be −j. No causal χ is that everywhere:
a constant loss brings a real part of −(2/π)·ln f (Djordjević and others, IEEE Trans. Electromagn.
Compat. 43, 662, 2001). But it need be −j only where the run has waves. Absorption on either side
of a band makes the real part rise across it, which cancels that fall.

So χ is a constant and a sum of damped resonances at fixed places: broad ones across the band, and a
sharp one far to each side. Their weights are the least-squares fit that has gain at no frequency.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.solver.transient.band import Band

# The loss is kept right from this share of the strongest tone. The second is for a drive whose
# spectrum reaches to dc.
_FLAT_FROM, _BROADBAND_FROM = 0.4, 0.03
_LEAST_REACH = 2.0  # and up to the band's reach, or at least this multiple of the highest drive
_FALL, _FITTED_MARGIN = 5, 2.5  # past it the weight falls as this power, and ends at this factor
# Weights of an error between the waves, at a lesser wave, and at a tone or an idler. One in the
# loss changes a wave's size at once, and one in the real part only its phase.
_REAL_WEIGHTS, _LOSS_WEIGHTS = (1.0, 15.0, 1000.0), (70.0, 400.0, 1000.0)
_FINER, _HEAVIER = 1.6, 3.0  # each refinement narrows the broad resonances, and favours the tones
_GRID_SPACING = 0.035  # in ln f
_BROAD_SPACING, _BROAD_DAMPING, _BROAD_MARGIN = 0.35, 0.85, 1.35  # in ln f; 1/Q; past the flat part
# The sharp resonances lie this far past the flat part. The factor is no simple ratio, so that they
# miss the pump's harmonics.
_SHARP_MARGIN, _SHARP_DAMPING = 4.87, 0.04
_RIDGE = 0.01  # keeps weights small that nothing else fixes
_LEAST_LOSS = 0.02  # of −Im χ where passivity is imposed, so that it holds between those points too
_DENSER = 6  # passivity is checked at so many times the points at which it is first imposed


@dataclass(frozen=True, eq=False)
class Dielectric:
    """χ(s) = instant + Σ (a + b·u)/(1 + damping·u + u²), with u = s/resonance."""

    resonances: Floats  # in rad/s; an even number, since the kernel takes two at once
    damping: Floats
    weights: Floats  # [resonance, (a, b)]
    instant: float

    def states(self, s: Complexes) -> Complexes:
        """Return [..., resonance, 2]: the terms that a and b multiply."""
        u = s[..., None] / self.resonances
        return np.asarray(np.stack([u**0, u], axis=-1) / (1 + self.damping * u + u**2)[..., None])

    def relaxing(self, s: Complexes) -> Complexes:
        """Return χ(s) without its instant part."""
        return np.asarray((self.states(s) * self.weights).sum(axis=(-1, -2)))

    def at(self, frequency: Floats) -> Complexes:
        return self.instant + self.relaxing(1j * TWO_PI * frequency)


def polarisation(frequency: Floats, thermal: float) -> Floats:
    """Return tanh(hf/2kT), for `thermal` = kT/h. It is 1 for a loss that is constant."""
    return np.tanh(frequency / (2 * thermal)) if thermal else np.ones_like(frequency)


@lru_cache(maxsize=16)
def fit_dielectric(band: Band, tangent: float, thermal: float = 0.0) -> Dielectric:
    """Fit χ to −j·`polarisation`. `tangent`, the largest C''/C', bounds the instant part."""
    main, lesser = band.waves()
    low = (_BROADBAND_FROM if band.is_broadband else _FLAT_FROM) * band.strongest
    low = min(low, main[main > _BROADBAND_FROM * band.low].min(initial=low))
    harmonics = band.reach * max(band.pumps, default=band.high) * band.mixes
    high = max(harmonics, _LEAST_REACH * band.high, *main)
    shape = _resonances(low, high, band)

    def presence(frequency: Floats) -> Floats:
        inside = np.minimum(frequency / low, high / frequency)
        return np.asarray(np.minimum(inside, 1) ** _FALL * (inside * _FITTED_MARGIN > 1))

    grid = _log_grid(low / _FITTED_MARGIN, high * _FITTED_MARGIN, _GRID_SPACING)
    frequency = np.concatenate([grid, lesser, main])
    counts = [len(grid), len(lesser), len(main)]
    favour = np.repeat([1, 1, _HEAVIER**band.detail], counts) * presence(frequency)
    weight, loss_weight = (favour * np.repeat(w, counts) for w in (_REAL_WEIGHTS, _LOSS_WEIGHTS))
    if band.is_broadband:  # over so wide a band the real part must drift, and phase grows with f
        weight *= np.minimum(frequency / band.high, 1)
    wanted, rows = polarisation(frequency, thermal), _terms(shape, frequency)
    size = rows.shape[1]
    matrix = [rows.real * weight[:, None], -rows.imag * loss_weight[:, None], _RIDGE * np.eye(size)]
    sides = [np.zeros(len(rows)), wanted * loss_weight, np.zeros(size)]

    found = _passive_fit(shape, np.vstack(matrix), np.concatenate(sides), tangent, grid, thermal)
    return Dielectric(shape.resonances, shape.damping, found[:-1].reshape(-1, 2), float(found[-1]))


def _terms(shape: Dielectric, frequency: Floats) -> Complexes:
    """Return [frequency, term]: what each weight multiplies, and then the instant part."""
    states = shape.states(1j * TWO_PI * frequency).reshape(len(frequency), -1)
    return np.column_stack([states, np.ones(len(frequency))])


def _passive_fit(
    shape: Dielectric, matrix: Floats, sides: Floats, tangent: float, grid: Floats, thermal: float
) -> Floats:
    """No frequency may have gain, and the capacitance must stay positive at the highest."""
    dense = _passivity_grid(shape)
    losses, is_imposed = -_terms(shape, dense).imag, np.arange(len(dense)) % _DENSER == 0
    least = _LEAST_LOSS * np.minimum(np.minimum(dense / grid[0], grid[-1] / dense), 1)
    least *= polarisation(np.maximum(dense, grid[0]), thermal)
    while True:
        bounded = np.vstack([losses[is_imposed], np.eye(matrix.shape[1])[-1]])
        bounds = np.append(least[is_imposed], -1 / tangent)
        found = _bounded_least_squares(matrix, sides, bounded, bounds)
        if not (is_missed := (losses @ found < least / 2) & ~is_imposed).any():
            return found
        is_imposed |= is_missed


def _log_grid(low: float, high: float, spacing: float) -> Floats:
    return np.geomspace(low, high, int(np.log(high / low) / spacing) + 2)


def _resonances(low: float, high: float, band: Band) -> Dielectric:
    """Return the resonances for a loss that is flat between two frequencies, with no weights."""
    first, last = low / _BROAD_MARGIN, high * _BROAD_MARGIN
    density = _FINER**band.detail
    count = 2 * round(np.log(last / first) * density / _BROAD_SPACING / 2)
    places = [low / _SHARP_MARGIN, *np.geomspace(first, last, count), high * _SHARP_MARGIN]
    damping = np.array([_SHARP_DAMPING, *[_BROAD_DAMPING / density] * count, _SHARP_DAMPING])
    if band.is_broadband:  # a sharp resonance under the band would lie in the drive's spectrum
        places[0], damping[0] = first / _BROAD_MARGIN, _BROAD_DAMPING
    return Dielectric(TWO_PI * np.array(places), damping, np.zeros((count + 2, 2)), 0.0)


def _passivity_grid(shape: Dielectric) -> Floats:
    """Return frequencies across each sharp resonance, between them, and far to both sides."""
    ends = shape.resonances[[0, -1]] / TWO_PI
    across = np.exp(_SHARP_DAMPING / 2 * np.sinh(np.linspace(-3.5, 3.5, 36 * _DENSER)))
    far = ends * np.geomspace([1e-3, 1e3], [0.2, 5], 2 * _DENSER)
    between = _log_grid(ends[0] / 5, ends[1] * 5, _GRID_SPACING / _DENSER)
    return np.concatenate([np.outer(ends, across).ravel(), far.ravel(), between])


def _bounded_least_squares(matrix: Floats, sides: Floats, rows: Floats, bounds: Floats) -> Floats:
    """Minimise |matrix·x − sides| with rows·x ≥ bounds.

    In the coordinates in which the misfit is a distance, the dual problem is one of least squares
    with non-negative unknowns.
    """
    from scipy.optimize import nnls  # defers a heavy import

    orthogonal, triangle = np.linalg.qr(matrix)
    free = np.linalg.solve(triangle, orthogonal.T @ sides)
    dual = np.vstack([np.linalg.solve(triangle.T, rows.T), bounds - rows @ free])
    dual /= np.linalg.norm(dual, axis=0)
    target = np.eye(len(dual))[-1]
    residual = dual @ nnls(dual, target, maxiter=30 * len(bounds))[0] - target
    return np.asarray(free - np.linalg.solve(triangle, residual[:-1] / residual[-1]))
