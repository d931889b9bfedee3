"""The harmonic-balance equations at one truncation: Kirchhoff's current law for every mode.

See K. S. Kundert, J. K. White and A. Sangiovanni-Vincentelli, Steady-State Methods for Simulating
Analog and Microwave Circuits (Kluwer, 1990), and "Harmonic balance" in docs/theory.md.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.limits import check_memory
from pytwpa.solver import backend
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.laws import laws_at, sample_laws
from pytwpa.solver.model.network import Network
from pytwpa.solver.model.sampling import Sampling, pump_sampling
from pytwpa.solver.model.tones import PumpModes
from pytwpa.solver.model.two_level import Saturation
from pytwpa.solver.pump.rough import RoughFactors

TINY = 1e-300  # added to a divisor that may be zero; near the least double, so it changes no other
FINAL_TOLERANCE = 1e-10  # far under any truncation error, and still above a long line's rounding
# Block elimination pivots only within a level. Multipliers this large leave seven digits, and past
# that the step is taken again by sparse LU.
_LARGEST_GROWTH = 1e9
_RECORD_BYTES = 100e6  # past this, every step factors anew and memory stays at a third
_THREADS_FROM = 20_000  # elements × unknowns of each; under this, threads do not repay their start
_SPARSE_BLOCKS = 40  # a generous count of the blocks that sparse LU fills in, for each node
_WORK_VECTORS = 24  # a generous count of the arrays of x's size that are alive at once


def phasors(x: Floats, modes: PumpModes) -> Complexes:
    """View the ac unknowns as [node, mode] peak phasors."""
    return x[..., int(modes.dc) :].view(complex)


def length(x: Any) -> float:
    """The 2-norm, without waking BLAS's threads."""
    flat = np.ascontiguousarray(x).view(float).ravel()
    return float(np.sqrt(np.einsum("i,i", flat, flat)))


class Slope(NamedTuple):
    """The part of J that depends on the state."""

    moments: Floats  # the Fourier moments of each element's dI/dφ
    saturation: Saturation | None = None  # of two-level systems


@dataclass(frozen=True, eq=False)
class State:
    """The equations evaluated at x, which need not solve them."""

    x: Floats
    share: float  # of the full drive
    residual: Floats  # F(x, share)
    find_slope: Callable[[], Slope]

    @property
    def slope(self) -> Slope:
        return self.find_slope()


class Equations:
    """F(x, share) = linear(x) + I(x + offset) − I(offset) − share·source.

    x[node] holds the node's phase: its dc shift if that is kept, then the real and imaginary parts
    of each mode. I is the nonlinear elements' current, and `offset` is each element's static phase,
    about which x swings. Currents are divided by φ0 = ħ/2e. J is the Jacobian ∂F/∂x.
    Two-level systems are unsaturated in `linear`, and F also holds what saturation takes away.
    """

    def __init__(
        self,
        network: Network,
        modes: PumpModes,
        source: Floats,
        offset: Floats,
        threads: int,
        *,
        refinement: int = 0,
    ) -> None:
        self.network, self.modes, self.source = network, modes, source
        self.offset, self.refinement = offset, refinement
        self.plan, self.stamps = network.pump_plan, network.stamps
        self.isa = backend.instruction_set()
        self.is_sparse = backend.sparse_forced() or not self.plan.narrow
        self.steps = 0
        self.tolerance = FINAL_TOLERANCE  # of the solution at the full drive
        self.rough: RoughFactors | None = None  # if set, `solve` is only approximate
        self._is_rough_checked = False
        self.last_step = source  # of Newton's method; after a failure it shows what is to blame
        self.damping: Floats = np.zeros(len(modes.labels))
        # Applies the last `solve`'s J⁻¹ to another right side, if its factors were kept.
        self.solve_again: Callable[[Floats], Floats] | None = None
        self.threads = threads if len(offset) * modes.size > _THREADS_FROM else 1
        self.sampling = pump_sampling(modes, refinement)
        self.linear = self._undamped = network.stamp_values(modes.frequencies, dc=modes.dc)

    @staticmethod
    def check_size(network: Network, modes: PumpModes, *, rough: bool = False) -> None:
        plan, size = network.pump_plan, modes.size
        if rough:  # its factors are checked when they are made
            needed = 8.0 * _WORK_VECTORS * network.size * size
            check_memory(needed, "The pump", "Use fewer harmonics or cells.")
            return
        stored = plan.workspace(size) if plan.narrow else _SPARSE_BLOCKS * network.size * size**2
        doubles = stored + _WORK_VECTORS * network.size * size
        record = min(3 * 8.0 * stored, _RECORD_BYTES)  # about three times the factors
        check_memory(8.0 * doubles + record, "The pump", "Use fewer harmonics or cells.")

    def sample(
        self, x: Floats, sampling: Sampling | None = None, *, extremes: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return each element's current, its slope's moments and, if asked, its extremes."""
        return sample_laws(
            self.network, self.offset, x, sampling or self.sampling, self.threads, extremes
        )

    @cached_property
    def _at_rest(self) -> tuple[Floats, Floats]:
        return laws_at(self.network, self.offset)

    @property
    def rest_slope(self) -> Slope:
        """The slope with no drive. Its first moment is the slope itself."""
        assert self.sampling.moments is not None
        moments = np.zeros((len(self.offset), 2 * len(self.sampling.moments)))
        moments[:, 0] = self.slope_at_rest
        return Slope(moments)

    @property
    def slope_at_rest(self) -> Floats:
        return self._at_rest[1]

    @property
    def is_linear(self) -> bool:
        return not len(self.offset) and self.network.two_level is None

    def slope_at(self, x: Floats) -> Slope:
        return Slope(self.sample(x)[1], self._saturation(x))

    def _saturation(self, x: Floats) -> Saturation | None:
        if (two_level := self.network.two_level) is None:
            return None
        return two_level.saturation(phasors(x, self.modes), TWO_PI * self.modes.frequencies)

    def _by_stamp(self, by_edge: Complexes) -> Complexes:
        """Pad [edge, ac mode] to the shape of `linear`."""
        values = np.zeros_like(self.linear)
        values[: len(by_edge), int(self.modes.dc) :] = by_edge
        return values

    def _linear_terms(self, slope: Slope) -> list[Complexes]:
        """Return J's stamps on the phasors and, if it has any, those on their conjugates."""
        if slope.saturation is None:
            return [self.linear]
        _, direct, conjugate = slope.saturation
        return [self.linear + self._by_stamp(direct), self._by_stamp(conjugate)]

    def damp(self, loss_tangent: Floats) -> None:
        """Give the capacitors this further loss, by mode, in place of any given before."""
        if not loss_tangent.any() and not self.damping.any():
            return
        self.solve_again = None
        self.damping, self.linear = loss_tangent, self._undamped + self.loss(loss_tangent)

    def loss(self, loss_tangent: Floats) -> Complexes:
        """Return the stamps of a loss in every capacitor, given by mode."""
        per_farad = 1j * loss_tangent * (TWO_PI * self.modes.frequencies) ** 2
        return self._by_stamp(self.network.edge_values[:, 2:3] * per_farad)

    def refine(self) -> None:
        """Sample the period more finely from now on."""
        self.refinement += 1
        self.sampling = pump_sampling(self.modes, self.refinement)

    def state(self, x: Floats, share: float) -> State:
        # The moments of many products are several times the size of x, and a chord step needs none.
        defers = self.modes.is_selection
        current, moments, _ = self.sample(x, self.sampling.currents_alone if defers else None)
        if self.modes.dc:
            current[:, 0] -= self._at_rest[0]
        linear, saturation = self.linear, self._saturation(x)
        if saturation is not None:
            linear = linear + self._by_stamp(saturation.secant)
        residual = self.plan.node_currents(linear, x, current)
        residual[self._driven] -= share * self.source[self._driven]
        if defers:
            # This must not refer to `self`, or the factors that keep it would outlive their use.
            laws = partial(sample_laws, self.network, self.offset, x, self.sampling, self.threads)
            return State(x, share, residual, lambda: Slope(laws()[1], saturation))
        return State(x, share, residual, lambda: Slope(moments, saturation))

    @cached_property
    def _driven(self) -> Ints:
        return np.unique(np.flatnonzero(self.source) // self.modes.size)

    def use_rough_factors(self, amplitudes: Floats) -> None:
        """`amplitudes` are the tones' expected sizes, in any unit."""
        self.rough = RoughFactors(self.network, self.modes, self.sampling, amplitudes, self.threads)

    def use_exact_factors(self) -> None:
        self.check_size(self.network, self.modes)
        self.rough = self.solve_again = None

    def gives_up_rough_factors(self) -> bool:
        """Test them, after a first failure. Return whether exact ones now take their place."""
        if self.rough is None or self._is_rough_checked:
            return False
        self._is_rough_checked, self.solve_again = True, None
        at_rest = self.rest_slope.moments
        self.rough.factorise(self.linear, lambda: at_rest)
        if self.rough.are_adequate(self.source):
            return False
        self.use_exact_factors()
        return True

    @cached_property
    def _factors(self) -> _core.Factors:
        return _core.Factors(self.plan, self.isa, self.modes.size, self._keeps_record)

    @cached_property
    def _keeps_record(self) -> bool:
        return 8 * self.plan.record_size(self.modes.size) <= _RECORD_BYTES

    def solve(self, at: Slope | State, right_sides: Floats) -> tuple[Floats, int]:
        """Return J⁻¹ times one or two right sides, and the sign of det J (0 if singular)."""
        find_slope = at.find_slope if isinstance(at, State) else lambda: at
        self.steps += 1
        self.solve_again = None
        if self.rough is not None:
            sign = self.rough.factorise(self.linear, lambda: find_slope().moments)
            solutions = np.array([self.rough.solve(side) for side in right_sides])
            if np.isfinite(solutions).all():
                self.solve_again = self.rough.solve
                return solutions, sign
            if not self.gives_up_rough_factors():
                return np.zeros_like(right_sides), 0
        slope = find_slope()
        if not self.is_sparse:
            mixing = self.sampling.moment_of, self.sampling.moment_weight
            linear, *conjugate = self._linear_terms(slope)
            solutions, sign, growth = self._factors.solve(
                linear, slope.moments, *mixing, right_sides, *conjugate
            )
            if growth < _LARGEST_GROWTH and np.isfinite(solutions).all():
                self.solve_again = self._factors.solve_again if self._keeps_record else None
                return solutions, sign
        (factors,) = sparse.interruptibly([lambda: sparse.factorise(self.jacobian(slope))], 1)
        if factors is None:
            return np.zeros_like(right_sides), 0
        self.solve_again = lambda side: factors.solve(side.ravel()).reshape(side.shape)
        solutions = factors.solve(right_sides.reshape(len(right_sides), -1).T).T
        sign = sparse.determinant_sign(factors)
        return np.ascontiguousarray(solutions).reshape(right_sides.shape), sign

    def solve_transposed(self, slope: Slope, right_side: Floats) -> Floats:
        """Return J⁻ᵀ·right_side. The laws' blocks are symmetric once the dc row is doubled."""
        mirror = copy.copy(self)
        mirror.stamps, mirror.linear = self.stamps[:, [2, 3, 0, 1]], self.linear.conj()
        if self.network.terminals:
            nonlinear = np.tile(self.network.nonlinear_nodes, 2)
            mirror.plan = _core.PumpPlan(
                self.network.size, mirror.stamps, nonlinear, self.network.port_nodes.ravel()
            )
            mirror.__dict__.pop("_factors", None)
        if (saturation := slope.saturation) is not None:  # its conjugate part is symmetric
            slope = Slope(slope.moments, saturation._replace(direct=saturation.direct.conj()))
        weight = np.where(np.arange(self.modes.size) < self.modes.dc, 1.0, 2.0)
        return np.asarray(mirror.solve(slope, (weight * right_side)[None])[0][0] / weight)

    def jacobian(self, slope: Slope) -> Any:
        """Return J as a sparse matrix."""
        network, size, dc = self.network, self.modes.size, int(self.modes.dc)
        blocks = self.plan.mixing_blocks(
            slope.moments, self.sampling.moment_of, self.sampling.moment_weight
        )
        # A complex admittance a + jb acts on a mode's (real, imaginary) pair as [a −b; b a].
        # On the conjugate it acts as [a b; b −a].
        direct, *conjugate = self._linear_terms(slope)
        re, ac = np.arange(dc, size, 2), direct[:, dc:]
        rows = np.concatenate([np.arange(dc), re, re, re + 1, re + 1])
        columns = np.concatenate([np.arange(dc), re, re + 1, re, re + 1])
        values = np.hstack([direct[:, :dc].real, ac.real, -ac.imag, ac.imag, ac.real])
        for ac in (term[:, dc:] for term in conjugate):
            values[:, dc:] += np.hstack([ac.real, ac.imag, ac.imag, -ac.real])
        linear = sparse.block_matrix(network.size, self.stamps, rows, columns, values, size)
        return linear + sparse.dense_blocks(network.size, network.nonlinear_nodes, blocks)

    def swing(self, x: Floats) -> Floats:
        """Return the phase across each nonlinear element, without its offset."""
        return graph.across(x, self.network.nonlinear_nodes)
