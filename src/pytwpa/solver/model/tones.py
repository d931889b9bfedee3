"""Mixing products of the strong tones: which are kept, and which coincide."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.base.errors import InputError, brief
from pytwpa.base.limits import check_limit

Label = tuple[int, ...]
Order = int | tuple[int, ...]


@dataclass(frozen=True)
class Truncation:
    """Keeps the products k with |k_i| ≤ box_i and Σ|k_i| ≤ total."""

    box: tuple[int, ...]
    total: int

    @classmethod
    def parse(
        cls, value: Order, tones: int, name: str, least: int, total: int | None = None
    ) -> "Truncation":
        """A number bounds the total order, and a tuple bounds each tone's."""
        if isinstance(value, tuple | list):
            if len(value) != tones:
                raise InputError(
                    f"{name} is {brief(value)}, and needs one entry for each of {tones} tones."
                )
            box = tuple(checks.whole(order, name, least) for order in value)
            bound = sum(box)
        else:
            bound = checks.whole(value, name, least)
            box = (bound,) * tones
        check_limit("modes", max(box, default=0), name)
        if math.prod(2 * order + 1 for order in box) > 2e6:
            raise InputError(f"{name} of {brief(value)} is far past the limit on modes. Use fewer.")
        return cls(box, bound if total is None else min(bound, checks.whole(total, "max_order", 1)))

    @property
    def value(self) -> Order:
        is_total = all(order == self.total for order in self.box)
        return self.total if is_total else self.box

    def holds(self, label: Label) -> bool:
        inside = all(abs(k) <= order for k, order in zip(label, self.box, strict=True))
        return inside and sum(map(abs, label)) <= self.total


@lru_cache(maxsize=64)
def labels_within(truncation: Truncation, parity: int | None) -> Ints:
    """Return the kept products, lowest order first. `parity` keeps only odd or even orders."""
    ranges = [range(-order, order + 1) for order in truncation.box]
    labels = np.array(list(itertools.product(*ranges)), dtype=int).reshape(
        -1 if ranges else 1, len(ranges)
    )
    order = abs(labels).sum(axis=1)
    kept = (order <= truncation.total) & (parity is None or order % 2 == parity)
    return np.asarray(labels[kept][np.argsort(order[kept], kind="stable")])


@dataclass(frozen=True, eq=False)
class Tones:
    """Tone i is Σ_b basis[i, b] times the b-th independent base frequency.

    Products of commensurate tones that land on one frequency share their coordinates in that
    basis, and are one mode.
    """

    frequencies: Floats
    basis: Ints

    @classmethod
    def relate(cls, frequencies: Floats, truncation: Truncation) -> "Tones":
        basis = np.eye(len(frequencies), dtype=int)
        if len(frequencies) > 1:
            reach = min(2 * truncation.total + 2, 60 // len(frequencies) + 2)
            labels = labels_within(Truncation((reach,) * len(frequencies), reach), None)[1:]
            for relation in labels[abs(labels @ frequencies) < 1e-12 * (abs(labels) @ frequencies)]:
                basis = _without_relation(basis, relation)
        return cls(frequencies, basis)

    @property
    def independent(self) -> bool:
        return bool(self.basis.shape[0] == self.basis.shape[1])

    def distinct(self, labels: Ints) -> Ints:
        """Return the first label of each mode, in order of frequency."""
        if not self.independent:
            labels = labels[np.unique(labels @ self.basis, axis=0, return_index=True)[1]]
        return labels[np.argsort(labels @ self.frequencies, kind="stable")]


def _without_relation(basis: Ints, relation: Ints) -> Ints:
    """Drop the one direction that `relation` fixes, by Euclid's algorithm on the columns."""
    basis = basis.copy()
    while np.count_nonzero(image := relation @ basis) > 1:
        small, large = sorted(np.flatnonzero(image), key=lambda column: abs(image[column]))[:2]
        basis[:, large] -= image[large] // image[small] * basis[:, small]
    return np.asarray(basis[:, image == 0])


@dataclass(frozen=True, eq=False)
class PumpModes:
    """A node's unknowns: its dc phase if `dc`, then each mode's peak phasor as (re, im)."""

    tones: Tones
    truncation: Truncation
    labels: Ints  # [mode, tone], of positive frequency
    dc: bool
    odd: bool  # every law is odd, so only odd orders arise
    is_selection: bool = False  # only some of the products within the truncation are kept

    @classmethod
    def choose(
        cls, frequencies: Floats, truncation: Truncation, *, odd: bool, dc: bool | None
    ) -> "PumpModes":
        tones = Tones.relate(frequencies, truncation)
        labels = tones.distinct(labels_within(truncation, 1 if odd else None))
        at_dc = ~(labels @ tones.basis).any(axis=1)
        labels = labels[~at_dc & (labels @ frequencies > 0)]
        check_limit("modes", len(labels), "harmonics")
        keeps_dc = not len(labels) or (bool(at_dc.any()) and (dc is None or bool(dc)))
        return cls(tones, truncation, labels, keeps_dc, odd)

    @property
    def size(self) -> int:
        return 2 * len(self.labels) + self.dc

    @property
    def frequencies(self) -> Floats:
        return np.asarray(self.labels @ self.tones.frequencies, dtype=float)

    @property
    def coordinates(self) -> Ints:
        return np.asarray(self.labels @ self.tones.basis)

    def find(self, label: Label) -> int | None:
        matches = (self.coordinates == np.array(label) @ self.tones.basis).all(axis=1)
        return int(matches.argmax()) if matches.any() else None

    def places_of(self, other: "PumpModes") -> tuple[Bools, Ints]:
        """Return which of the other's modes are among these, and where."""
        if not len(self.labels) or self.labels.shape[1] != other.labels.shape[1]:
            return np.zeros(len(other.labels), dtype=bool), np.zeros(len(other.labels), dtype=int)
        matches = ((other.labels @ self.tones.basis)[:, None] == self.coordinates).all(axis=2)
        return matches.any(axis=1), matches.argmax(axis=1)

    def fundamental(self, tone: int) -> int:
        index = self.find(tuple(int(k == tone) for k in range(len(self.tones.frequencies))))
        assert index is not None
        return index


def as_label(mode: Order, tones: int, name: str) -> Label:
    """Read a mode as the caller gives it: a number with one tone, a tuple with several."""
    if isinstance(mode, tuple | list) and len(mode) == tones:
        return tuple(checks.whole(k, name) for k in mode)
    if not isinstance(mode, tuple | list) and (checks.whole(mode, name) == 0 or tones == 1):
        return (int(mode),) * tones
    wanted = f"a tuple with an order for each of the {tones} tones" if tones else "0 without a pump"
    raise InputError(
        f"{name} must be {'a whole number' if tones == 1 else wanted}, not {brief(mode)}."
    )


DC_MODES = PumpModes.choose(np.zeros(0), Truncation((), 0), odd=False, dc=True)
