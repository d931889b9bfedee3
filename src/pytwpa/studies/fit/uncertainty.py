"""How well the data fix each key, and which keys they cannot tell apart."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pytwpa.base.arrays import Array, Floats
from pytwpa.base.units import show
from pytwpa.studies.fit.noise import KNEE
from pytwpa.studies.fit.space import Space
from pytwpa.studies.fit.views import Comparison, View

# Of a key's range. A value drawn at random from the range has 0.29, so such data add little.
_UNKNOWN = 0.15
_FAINT_PULL = 1e-2  # in 1/range²: keeps the inverse finite, and is far too weak to fix a key
_TIED = 0.95  # a correlation at which a combination is known three times better than either key
_VAGUE = 0.01  # of a key's value: tied keys that are known no better are named as confused
_INVOLVED = 0.3  # the correlation that puts two unknown keys in one group
_SEPARATE = 6.0  # standard deviations; a rival further off than this is another solution
_BANDS = 12  # stretches of frequency whose misfits are taken as independent
_WHITE = 1.05  # the residual over the point-to-point noise, up to which it is noise alone
_ABSORBED = 0.1  # a key whose effect the cables cut to under this share is confused with them


def _score(residual: Floats) -> tuple[Floats, Floats]:
    """Return the loss's pull ψ on each residual, and its derivative ψ′."""
    share = (residual / KNEE) ** 2
    return residual / (1 + share), (1 - share) / (1 + share) ** 2


def _covariance(view: View, best: Comparison, jacobian: Floats) -> Floats:
    """Return the sandwich A⁻¹·B·A⁻¹ of a robust estimate, with A = Σψ′·JJᵀ and B = Σψ²·JJᵀ.

    ψ′ and ψ² are averaged over each trace. If the residual is more than noise, neighbouring points
    err together. B then also gets the scatter of the pulls of whole bands of frequency.
    """
    count = jacobian.shape[1]
    curvature, scatter = _FAINT_PULL * np.eye(count), _FAINT_PULL * np.eye(count)
    pull, slope = _score(best.residual)
    frequency = np.empty(len(pull))
    for channel in view.channels:
        rows = np.arange(len(pull))[channel.rows][view.weights[channel.rows] > 0]
        # A point far from the model says nothing, however fast it moves with a key.
        near = rows[abs(best.residual[rows]) < 2 * KNEE]
        if len(near):
            information = jacobian[near].T @ jacobian[near]
            curvature += max(slope[near].mean(), 0.1) * information
            scatter += max((pull[near] ** 2).mean(), 0.1) * information
        frequency[channel.rows] = channel.trace.frequency
    points = np.count_nonzero(view.weights)
    fitted = count + sum(unknowns.basis.shape[1] for unknowns in view.unknowns)
    scatter *= points / max(points - fitted, 1)
    if view.excess > _WHITE:
        bands = np.array_split(np.argsort(frequency), _BANDS)
        pulls = np.array([pull[band] @ jacobian[band] for band in bands])
        scatter += pulls.T @ pulls * _BANDS / max(_BANDS - count, _BANDS / 3)
    inverse = np.linalg.inv(curvature)
    return np.asarray(inverse @ scatter @ inverse)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """All in the coordinates of the unit cube."""

    space: Space
    x: Floats
    covariance: Floats  # near the minimum
    sigma: Floats  # widened to take in the rivals
    other: Floats | None  # a second solution, if there is one
    absorbed_by: list[str]  # for each key, what in the cables mimics it, if anything
    support: Floats  # for each key, the share of its variance that one frequency has at most

    @classmethod
    def of(
        cls, space: Space, view: View, best: Comparison, held: Floats, rivals: list[Comparison]
    ) -> "Uncertainty":
        """`held` is the Jacobian with the cables held."""
        jacobian = view.projected(best, held)
        covariance = _covariance(view, best, jacobian)
        sigma = near = np.sqrt(np.diag(covariance))
        other, least = None, np.inf
        for rival in rivals:
            # A rival that is n standard deviations worse must lie within n of them.
            worse = np.sqrt(max(rival.cost - best.cost, 1))
            distance = abs(rival.x - best.x)
            sigma = np.maximum(sigma, distance / worse)
            if (distance > _SEPARATE * near * worse).any() and rival.cost < least:
                other, least = rival.x, rival.cost
        absorbed = [_absorber(view, *pair) for pair in zip(held.T, jacobian.T, strict=True)]
        return cls(
            space,
            best.x,
            covariance,
            sigma,
            other,
            absorbed,
            _support(view, best, jacobian @ covariance),
        )

    @property
    def is_unknown(self) -> Array:
        return np.asarray(self.sigma > _UNKNOWN)

    @property
    def correlation(self) -> Floats:
        near = np.sqrt(np.diag(self.covariance))
        return np.asarray(self.covariance / np.outer(near, near))

    def confused(self) -> list[list[int]]:
        """Return the groups of keys that the data leave open, or fix only together."""
        unknown, linked = self.is_unknown, abs(self.correlation)
        joined = (linked > _TIED) | ((linked > _INVOLVED) & np.outer(unknown, unknown))
        is_vague = self.space.is_log & (self.sigma * self.space.widths > _VAGUE)
        unknown = unknown | (is_vague & ((linked > _TIED).sum(axis=1) > 1))
        if self.other is not None:
            joined |= np.outer(self._differs, self._differs)
            unknown = unknown | self._differs
        count, labels = connected_components(joined, directed=False)
        groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
        return [group for group in groups if unknown[group].any()]

    @property
    def _differs(self) -> Array:
        other = self.x if self.other is None else self.other
        return np.asarray(abs(other - self.x) > _SEPARATE / 2 * np.sqrt(np.diag(self.covariance)))

    def describe(self, group: list[int]) -> str:
        """Say what the data leave open about a group, and what would fix it."""
        names = [self.space.keys[k] for k in group]
        listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        remedy = "add traces at another flux, bias or pump power, or a reflection."
        if self.other is not None and self._differs[group].any():
            numbers, units = self.space.numbers(self.other), self.space.box.units
            values = ", ".join(show(numbers[k], units[k] or "") for k in group)
            return (
                f"The data cannot tell the values of {listed} from another set, such as {values}, "
                f"which fits about as well. Narrow fit.vary to rule it out, or {remedy}"
            )
        cables = " and ".join(sorted({self.absorbed_by[k] for k in group} - {""}))
        if len(group) > 1:
            verb = "cannot" if self.is_unknown[group].any() else "can hardly"
            beside = f", or from the cables' {cables}" if cables else ""
            return (
                f"The data {verb} tell {listed} apart{beside}.{self._combination(group)} Take one "
                f"out of fit.vary, or {remedy}"
            )
        cause = f"cannot tell {listed} from the cables' {cables}" if cables else ""
        return (
            f"The data {cause or f'hardly depend on {listed} within its range'}. Take it out of "
            f"fit.vary, or {remedy}"
        )

    def _combination(self, group: list[int]) -> str:
        """Name the product of powers that is known, for a pair of positive keys."""
        if len(group) != 2 or not self.space.is_log[group].all():
            return ""
        widths = self.space.widths[group]
        (first, mixed), (_, second) = self.covariance[np.ix_(group, group)] * np.outer(
            widths, widths
        )
        spread = np.sqrt(max(first - mixed**2 / second, 0))
        if spread > _UNKNOWN * widths[0]:
            return ""
        a, b = (self.space.keys[k] for k in group)
        return f" They fix only {a} × {b}^{-mixed / second:.2f}, to {100 * spread:.2g}%."


def _support(view: View, best: Comparison, influence: Floats) -> Floats:
    """`influence` is how far each residual moves each key, as [residual, key]."""
    frequency = np.concatenate([channel.trace.frequency for channel in view.channels])
    places = np.unique(frequency, return_inverse=True)[1]
    is_near = abs(best.residual) < 2 * KNEE
    totals = np.array([np.bincount(places, is_near * column**2) for column in influence.T])
    return np.asarray(totals.max(axis=1) / np.maximum(totals.sum(axis=1), np.finfo(float).tiny))


def _absorber(view: View, held: Floats, followed: Floats) -> str:
    """Name the cables' unknown that takes up most of a key's effect, if little is left."""
    if np.linalg.norm(held) < 1 or np.linalg.norm(followed) > _ABSORBED * np.linalg.norm(held):
        return ""
    most = max(view.unknowns, key=lambda unknowns: float(np.linalg.norm(held[unknowns.rows])))
    return "delay" if most.is_phase else "loss"
