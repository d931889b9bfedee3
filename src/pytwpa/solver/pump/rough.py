"""Factors of the Jacobian in single precision, which are ten times quicker on a long line.

They only steer Newton's method. The residual is still found in double precision, so the solution
is as precise as with exact factors. See "Rough factors" in docs/theory.md.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.limits import check_memory
from pytwpa.base.memory import release_free_memory
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import Sampling
from pytwpa.solver.model.tones import PumpModes
from pytwpa.solver.pump.krylov import gmres

T = TypeVar("T")
ROUGH_ERROR = 0.02  # of a solution; 1e-5 is usual, and standing waves cost the rest
_LEAST_NODES = 100  # under this, Python's own time hides that of exact factors
_PADDING = 8  # floats in the kernels' vectors
_TRUSTED_MODES = 24  # with more, some pivot is likely to be poor, so each solution is checked
_FACTOR_BYTES = 260e6  # past this the modes are factorised in groups, and GMRES joins them
_LARGE_BYTES = 100e6  # such factors repay the time to clear room for them, and to start threads
# Of the strongest tone's amplitude. A tone under this hardly joins its orders, and GMRES takes
# about five iterations. At three times this it takes twenty, which one factorisation beats.
_WEAK = 0.015
_MOST_ITERATIONS = 25  # of GMRES; larger groups are quicker than more
_NEAR_ENOUGH = 2  # times its aim; if it ends further off, the groups are made larger
_LOOSEST = 0.3  # a step with a larger error is no help to Newton's method


def suits(network: Network) -> bool:
    """Return whether rough factors are worth trying."""
    is_line = network.size >= _LEAST_NODES and network.pump_plan.narrow
    is_plain = len(network.nonlinear) > 0 and network.two_level is None
    return is_line and is_plain and not backend.sparse_forced()


def _bytes(network: Network, groups: list[Ints]) -> float:
    blocks, _ = network.pump_plan.rough_cost()
    sizes = 2 * np.array([len(group) for group in groups])
    return float(4 * blocks * (sizes * np.ceil(sizes / _PADDING) * _PADDING).sum())


def _compiled(network: Network, signed_moment: Ints, moments: int, dc: bool) -> _core.Rough:
    plan, isa = network.pump_plan, backend.instruction_set()
    return _core.Rough(plan, isa, signed_moment, 2 * moments, dc, network.typical_inductance)


def unmixed_factors(network: Network, modes: int) -> _core.Rough:
    """Return factors for modes that feel only the mean slope. A second moment must be zero."""
    signed_moment = np.full((modes, modes, 2), 2, dtype=np.int32)
    signed_moment[np.arange(modes), np.arange(modes), 0] = 0
    return _compiled(network, signed_moment, 2, False)


def _families(modes: PumpModes, strongest: int) -> list[Ints]:
    """Sort the modes, with dc as the first, by their orders in all tones but the strongest.

    That tone mixes only the members of one family. The lowest orders come first.
    """
    labels = np.vstack([np.zeros((int(modes.dc), modes.labels.shape[1]), int), modes.labels])
    others = np.delete(labels, strongest, axis=1)
    key = abs(others @ (2 * abs(others).max(initial=0) + 1) ** np.arange(others.shape[1]))
    families = [np.flatnonzero(key == value) for value in np.unique(key)]
    return sorted(families, key=lambda family: abs(others[family[0]]).sum())


def _joined(families: list[Ints], groups: int) -> list[Ints]:
    """Join neighbouring families into at most so many groups, of about equal size."""
    sizes = np.array([len(family) for family in families])
    place = ((np.cumsum(sizes) - sizes / 2) * groups // sizes.sum()).astype(int)
    by_mode = np.repeat(place, sizes)
    return [np.concatenate(families)[by_mode == group] for group in np.unique(place)]


class RoughFactors:
    """The factors of all the modes together or, where that saves much, of each of a few groups."""

    def __init__(
        self,
        network: Network,
        modes: PumpModes,
        sampling: Sampling,
        amplitudes: Floats,
        threads: int,
    ) -> None:
        """`amplitudes` are the tones' expected sizes, in any unit."""
        assert sampling.moments is not None
        self._network, self._dc, self._threads = network, int(modes.dc), threads
        self._signed_moment, self._moments = sampling.signed_moment, len(sampling.moments)
        self._families = _families(modes, int(amplitudes.argmax()))
        self._is_checked = len(self._signed_moment) > _TRUSTED_MODES
        is_weak = np.sort(amplitudes)[:-1].sum() < _WEAK * amplitudes.max()
        self._fewest = 1  # groups, whose factors fit in the memory that is meant for them
        while self._fewest < len(self._families) and self._bytes_with(self._fewest) > _FACTOR_BYTES:
            self._fewest += 1
        self.negligible = 0.0  # the 2-norm of an error that no solution needs to be rid of
        self._regroup(len(self._families) if is_weak and self._is_checked else self._fewest)

    def _bytes_with(self, count: int) -> float:
        return _bytes(self._network, _joined(self._families, count))

    def _regroup(self, count: int) -> None:
        check_memory(self._bytes_with(count), "The pump", "Use fewer harmonics or cells.")
        self._groups = [np.sort(group) for group in _joined(self._families, count)]
        self._linear: Complexes | None = None
        self._parts: list[_core.Rough] = []
        self._is_large = self._bytes_with(count) > _LARGE_BYTES
        if self._is_large:
            release_free_memory()
        for group in self._groups:
            mixing, has_dc = self._signed_moment[np.ix_(group, group)], self._dc > group[0]
            self._parts.append(_compiled(self._network, mixing, self._moments, bool(has_dc)))

    @cached_property
    def _whole(self) -> _core.Rough:
        """This is only multiplied by, so the room for its factors is never touched."""
        return _compiled(self._network, self._signed_moment, self._moments, bool(self._dc))

    @property
    def _sides(self) -> int:
        """How many ends of the line to work from at once. Groups have threads of their own."""
        return min(self._threads, 2) if self._is_checked and len(self._groups) == 1 else 1

    def _for_each_group(self, work: Callable[[Ints, _core.Rough], T]) -> list[T]:
        threads = min(self._threads, len(self._groups))
        if threads == 1 or not self._is_large:
            return list(map(work, self._groups, self._parts))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, self._groups, self._parts))

    def factorise(self, linear: Complexes, find_moments: Callable[[], Floats]) -> int:
        """Return the sign of the determinant, which with several groups is that of their own.

        The moments are large, so they are not kept. They are found again if the groups change.
        """
        moments, is_split = find_moments(), len(self._groups) > 1
        for group, part in zip(self._groups, self._parts, strict=True):
            if linear is not self._linear:
                part.set_linear(linear[:, group] if is_split else linear)
            part.set_slope(moments)
        if is_split:
            self._whole.set_slope(moments)
        self._linear, self._find_moments = linear, find_moments if is_split else None
        self._is_poor = self._is_checked or is_split
        del moments
        if self._is_large:
            release_free_memory()
        return int(np.prod(self._for_each_group(lambda _, part: part.factorise(self._sides))))

    def solve(self, right_side: Floats) -> Floats:
        """Return J⁻¹·right_side, to about ROUGH_ERROR."""
        x = self.substitute(right_side)
        if not self._is_poor:
            return x
        aim = max(ROUGH_ERROR, self.negligible / (np.sqrt(np.einsum("ij,ij", x, x)) or 1.0))
        aim = min(aim, _LOOSEST)
        x, error, iterations = gmres(self._round_trip, x, aim, _MOST_ITERATIONS)
        self._is_poor = iterations > 1 or len(self._groups) > 1
        if (
            error > _NEAR_ENOUGH * aim
            and self._find_moments is not None
            and self._linear is not None
        ):
            linear, find_moments = self._linear, self._find_moments
            count = len(self._groups)
            self._regroup(self._fewest if count > self._fewest else count // 2)
            self.factorise(linear, find_moments)
            return self.solve(right_side)
        return x

    def substitute(self, right_side: Floats) -> Floats:
        """Apply the factors as they are, with no mixing between the groups and no check."""
        if len(self._groups) == 1:
            return self._parts[0].solve(right_side, self._sides)
        x = np.empty_like(right_side)

        def in_group(group: Ints, part: _core.Rough) -> None:
            unknowns = np.add.outer(2 * group, [0, 1]).ravel() - self._dc
            unknowns = unknowns[unknowns >= 0]  # dc has only one
            x[:, unknowns] = part.solve(right_side.take(unknowns, axis=1))

        self._for_each_group(in_group)
        return x

    def _round_trip(self, x: Floats) -> Floats:
        """Multiply by J and substitute, which gives x again if the factors are exact."""
        assert self._linear is not None
        whole = self._parts[0] if len(self._groups) == 1 else self._whole
        x = self._network.pump_plan.node_currents(self._linear, x, whole.mix(x))
        return self.substitute(x)

    def are_adequate(self, right_side: Floats) -> bool:
        x = self.substitute(right_side)
        error = abs(self._round_trip(x) - x).max()
        return bool(np.isfinite(error) and error <= ROUGH_ERROR * abs(x).max())
