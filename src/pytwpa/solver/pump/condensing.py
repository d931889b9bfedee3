"""Newton steps for a chip whose linear surroundings are eliminated once, one mode at a time.

With r for the removed nodes and j for the joints, the surroundings act on the joints through the
Schur complement A_jj − A_jr·A_rr⁻¹·A_rj. No step changes it, and det J is det A_rr times the
determinant of what remains. See "Chips in pieces" in docs/theory.md.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa import _core
from pytwpa.base.arrays import Array, Complexes, Floats, Ints
from pytwpa.solver import backend
from pytwpa.solver.model import sparse
from pytwpa.solver.model.condensed import Condensed
from pytwpa.solver.pump.equations import Equations

# A removed node's flux, for a unit flux at a joint. Past this the surroundings are so near a
# resonance of their own that a step would keep under eight digits, and the chip is solved whole.
_LARGEST_RESPONSE = 1e4


class CondensedEquations(Equations):
    """The same equations, whose exact factors leave out the surroundings wherever that pays."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self.is_sparse and not backend.sparse_forced():
            self.is_sparse = self.network.condensed is None

    @cached_property
    def _factors(self) -> Any:
        def factors_of(plan: _core.PumpPlan) -> _core.Factors:
            return _core.Factors(plan, self.isa, self.modes.size, self._keeps_record)

        # The chip is looked at only now, since rough factors have no need of its pieces.
        network, condensed = self.network, self.network.condensed
        if condensed is None:
            return factors_of(self.plan)
        if self.stamps is not network.stamps:  # they are transposed
            nodes = network.nonlinear_nodes
            condensed = Condensed(condensed.is_removed, self.stamps, nodes, self.plan.level)
        return CondensedFactors(condensed, self.plan, factors_of)


class Eliminated:
    """The surroundings' factors for some modes, given their stamps' values as [stamp, mode].

    `unknowns` are those modes' places among a node's real unknowns.
    """

    def __init__(self, condensed: Condensed, values: Array, unknowns: slice) -> None:
        self.unknowns, self._kind = unknowns, values.dtype
        removed, joints, modes = len(condensed.removed), len(condensed.joints), values.shape[1]
        each, split = np.arange(modes), removed * modes
        places = removed + joints, condensed.outer_stamps, each, each
        matrix = sparse.block_matrix(*places, values, modes)
        self._into_joints = matrix[split:, :split].tocsr()
        # No mode mixes with another, so one column drives all the modes of a joint.
        columns = matrix[:, split:] @ np.repeat(np.eye(joints), modes, axis=0)
        self.sign = 0  # of the determinant, or 0 if these factors are of no use
        try:
            # A network of lines has no dense panels for SuperLU to look for.
            self._factors = scipy.sparse.linalg.splu(matrix[:split, :split], panel_size=1, relax=1)
        except RuntimeError:
            return
        response = self._factors.solve(columns[:split])
        schur = columns[split:] - self._into_joints @ response
        self.between_joints = schur.reshape(joints, modes, joints).swapaxes(1, 2)[condensed.pairs]
        self._response = np.ascontiguousarray(response.T).reshape(joints, removed, modes)
        if abs(response).max() < _LARGEST_RESPONSE:
            # A complex system's determinant, in real and imaginary parts, is never negative.
            self.sign = 1 if np.iscomplexobj(values) else sparse.determinant_sign(self._factors)

    def _by_mode(self, x: Floats) -> Array:
        return np.ascontiguousarray(x[..., self.unknowns]).view(self._kind)

    def forwards(self, at_removed: Floats, at_joints: Floats) -> None:
        """Solve the removed nodes with the joints held, and move their currents to the joints."""
        sides = self._by_mode(at_removed).reshape(len(at_removed), -1)
        fluxes = self._factors.solve(sides.T)
        for x, columns in (at_removed, fluxes), (at_joints, -(self._into_joints @ fluxes)):
            real = np.ascontiguousarray(columns.T).view(float)
            x[..., self.unknowns] = real.reshape(*x.shape[:2], -1)

    def backwards(self, at_removed: Floats, at_joints: Floats) -> None:
        """Add what the joints' fluxes cause at the removed nodes."""
        caused = np.einsum("sjm,jnm->snm", self._by_mode(at_joints), self._response, order="C")
        at_removed[..., self.unknowns] -= caused.view(float)


class CondensedFactors:
    """Stands in for the `_core.Factors` of the whole chip, whose plan is `whole`."""

    def __init__(
        self,
        condensed: Condensed,
        whole: _core.PumpPlan,
        factors_of: Callable[[_core.PumpPlan], _core.Factors],
    ) -> None:
        self._condensed, self._whole_plan, self._factors_of = condensed, whole, factors_of
        self._kept = factors_of(condensed.plan)
        self._outer_values: Complexes = np.zeros(0, dtype=complex)
        self._parts: list[Eliminated] = []
        self.is_whole = False  # whether the last solve had to take the chip whole

    @cached_property
    def _whole(self) -> _core.Factors:
        return self._factors_of(self._whole_plan)

    def _eliminate(self, values: Complexes, size: int) -> int:
        """Factorise the surroundings if they have changed, and return their determinant's sign."""
        if not np.array_equal(values, self._outer_values):
            dc = size % 2
            kinds = (values[:, :dc].real, slice(0, dc)), (values[:, dc:], slice(dc, size))
            self._parts = [Eliminated(self._condensed, *kind) for kind in kinds if kind[0].size]
            self._outer_values = values
        return int(np.prod([part.sign for part in self._parts]))

    def solve(
        self,
        linear: Complexes,
        moments: Floats,
        moment_of: Ints,
        moment_weight: Floats,
        right_sides: Floats,
        *conjugate: Complexes,
    ) -> tuple[Floats, int, float]:
        condensed, mixing = self._condensed, (moments, moment_of, moment_weight)
        outer_sign = self._eliminate(linear[condensed.outer], right_sides.shape[-1])
        self.is_whole = outer_sign == 0
        if self.is_whole:
            if not self._whole_plan.narrow:  # this growth sends the caller to sparse LU
                return right_sides, 0, np.inf
            return self._whole.solve(linear, *mixing, right_sides, *conjugate)
        between = np.hstack([part.between_joints for part in self._parts])
        at_removed, at_kept = self._forwards(right_sides)
        at_kept, sign, growth = self._kept.solve(
            np.vstack([linear[condensed.inner], between]),
            *mixing,
            at_kept,
            *(np.vstack([values[condensed.inner], 0 * between]) for values in conjugate),
        )
        return self._backwards(at_removed, at_kept), outer_sign * sign, growth

    def solve_again(self, right_side: Floats) -> Floats:
        if self.is_whole:
            return self._whole.solve_again(right_side)
        at_removed, (at_kept,) = self._forwards(right_side[None])
        return np.asarray(self._backwards(at_removed, self._kept.solve_again(at_kept)[None])[0])

    def _forwards(self, sides: Floats) -> tuple[Floats, Floats]:
        condensed = self._condensed
        at_removed, at_kept = sides.take(condensed.removed, 1), sides.take(condensed.kept, 1)
        at_joints = np.empty((len(sides), len(condensed.joints), sides.shape[2]))
        for part in self._parts:
            part.forwards(at_removed, at_joints)
        at_kept[:, condensed.joints] += at_joints
        return at_removed, at_kept

    def _backwards(self, at_removed: Floats, at_kept: Floats) -> Floats:
        condensed, (count, kept, size) = self._condensed, at_kept.shape
        with np.errstate(invalid="ignore", over="ignore"):  # the caller checks for these
            for part in self._parts:
                part.backwards(at_removed, at_kept[:, condensed.joints])
        solutions = np.empty((count, kept + len(condensed.removed), size))
        solutions[:, condensed.kept], solutions[:, condensed.removed] = at_kept, at_removed
        return solutions
