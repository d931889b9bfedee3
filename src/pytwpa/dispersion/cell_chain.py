"""Cells in a row, compiled for the sweeps."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import BOLTZMANN, PLANCK, TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.circuit.bias import linearised
from pytwpa.circuit.kinds import Kind, has_two_levels
from pytwpa.circuit.parts import Cell, Group, Leaf, Part, combine
from pytwpa.dispersion import small_sweeps
from pytwpa.dispersion.programs import ADD, ADD_TWO_LEVEL, INVERT, PUSH

_LOWEST = 1e-3  # Hz: stands in for dc, where reactances are 0 or infinite
_COLDEST = 1e-30  # K: stands in for 0 K, where tanh(ħω/2kT) is 1
_UNIT = 1e10  # rad/s, to keep polynomial coefficients in range
_CUTS = 128  # frequencies in each round of a search for edges: one block of the kernels
_EDGE_PRECISION = 2e-14  # of the frequency: a few roundings of its logarithm, which is searched
# Loading numba takes a second and 100 MB, and a sweep within both of these takes NumPy about 1 ms.
_FEW_CELLS, _FEW_STEPS = 128, 2**15  # steps are cells times frequencies
_FEW_ROUNDS = 400  # of searches for edges in one process, after which numba repays its loading
_rounds = count()
Step = tuple[int, tuple[float, float, float, float]]
_NOTHING = (0.0, 0.0, 0.0, 0.0)


def without_loss(part: Part | None) -> Part | None:
    """Drop loss tangents and resistors, taken as shorts in series and open in parallel."""
    if isinstance(part, Group):
        members = [kept for member in part.members if (kept := without_loss(member)) is not None]
        return combine(members, in_series=part.in_series) if members else None
    if not isinstance(part, Leaf) or part.kind == Kind.RESISTOR:
        return None
    return replace(part, values=(part.values[0], 0.0)) if part.kind == Kind.CAPACITOR else part


def _term(leaf: Leaf, as_impedance: bool) -> tuple[float, float, float, float] | None:
    """Return (a, b, c, d) of a + b·ω + j(c·ω − d/ω), if the leaf has that form."""
    value = leaf.values[0]
    if leaf.kind == Kind.RESISTOR:
        return (value if as_impedance else 1 / value, 0, 0, 0)
    if leaf.kind == Kind.INDUCTOR:
        return (0, 0, value, 0) if as_impedance else (0, 0, 0, 1 / value)
    if not as_impedance:
        return (0, leaf.values[1], value, 0)
    return None if any(leaf.values[1:3]) or not value else (0, 0, 0, 1 / value)


def _two_level_steps(leaf: Leaf) -> list[Step]:
    """Return what adds the unsaturated loss of two-level systems to a capacitor's admittance."""
    if not has_two_levels(leaf.kind, leaf.values):
        return []
    capacitance, _, tangent, _, kelvin = leaf.values
    per_omega = PLANCK / TWO_PI / (2 * BOLTZMANN * max(kelvin, _COLDEST))
    return [(ADD_TWO_LEVEL, (per_omega, capacitance * tangent, 0, 0))] if tangent else []


def _program(part: Part, as_impedance: bool) -> list[Step]:
    if isinstance(part, Leaf) and (term := _term(part, as_impedance)):
        return [(PUSH, term), *_two_level_steps(part)]
    if not isinstance(part, Group) or part.in_series != as_impedance:
        return [*_program(part, not as_impedance), (INVERT, _NOTHING)]
    programs = [_program(member, as_impedance) for member in part.members]
    # Members that are a single term are added here, once, and the others at every frequency.
    terms = [program[0][1] for program in programs if len(program) == 1]
    a, b, c, d = map(sum, zip(_NOTHING, *terms, strict=True))
    steps: list[Step] = [(PUSH, (a, b, c, d))]
    for program in programs:
        steps += [*program, (ADD, _NOTHING)] if len(program) > 1 else []
    return steps


@dataclass(frozen=True, eq=False)
class CellChain:
    """Each branch is a span of steps in one program, which the sweeps run."""

    codes: Ints
    values: Floats
    spans: Ints  # [cell, (series, shunt), (first, last)]
    scales: Floats  # [cell, (series impedance, shunt admittance)]
    depth: int

    @classmethod
    def of(
        cls, cells: Cell | Iterable[Cell], dc_current: float = 0.0, *, lossless: bool = False
    ) -> "CellChain":
        listed = list(cells) if isinstance(cells, Iterable) else [cells]
        if not listed or not all(isinstance(cell, Cell) for cell in listed):
            raise InputError("Give a Cell, or a list of at least one.")
        steps: list[Step] = []
        known: dict[tuple[int, bool], tuple[int, int]] = {}

        def span(part: Part | None, in_series: bool) -> tuple[int, int]:
            if (id(part), in_series) not in known:
                first = len(steps)
                linear = part and linearised(part, dc_current if in_series else 0.0)
                if (linear := without_loss(linear) if lossless else linear) is not None:
                    steps.extend(_program(linear, in_series))
                known[id(part), in_series] = first, len(steps)
            return known[id(part), in_series]

        spans = np.array(
            [(span(cell.series, True), span(cell.shunt, False)) for cell in listed], dtype=np.int64
        )
        codes = np.array([code for code, _ in steps], dtype=np.int64)
        values = np.array([value for _, value in steps], dtype=float).reshape(-1, 4)
        depth = int((spans[..., 1] - spans[..., 0]).max()) + 1
        return cls(codes, values, spans, np.ones((len(listed), 2)), depth)

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def cells(self) -> int:
        """A symmetric supercell is listed with a half branch left over, which is no cell."""
        return max(int((self.spans[..., 1] > self.spans[..., 0]).sum(axis=0).min()), 1)

    def _arguments(self, frequency: Floats) -> tuple[Ints, Floats, Ints, Floats, int, Floats]:
        omega = TWO_PI * np.maximum(frequency, _LOWEST)
        return self.codes, self.values, self.spans, self.scales, self.depth, omega

    def _sweeps(self, frequencies: int, *, prefers_numba: bool = False) -> Any:
        """Choose by size, so that rounding does not depend on what a process did before."""
        is_small = len(self) <= _FEW_CELLS and len(self) * frequencies <= _FEW_STEPS
        if is_small and not prefers_numba:
            return small_sweeps
        from pytwpa.dispersion import kernels  # defers numba

        return kernels

    def abcd(self, frequency: Floats) -> tuple[Complexes, Floats]:
        """Return (A, B, C, D) as [f, 4], and the logarithm of the factor taken out of it."""
        abcd, log_scale = self._sweeps(len(frequency)).cascade(*self._arguments(frequency))
        return abcd, log_scale

    def forward_wave(self, abcd: Complexes) -> tuple[Complexes, Complexes, Floats]:
        """Return the forward Bloch wave's eigenvalue and impedance, and what is < 0 in a band."""
        factor, impedance, gap = self._sweeps(len(abcd)).forward_wave(abcd)
        return factor, impedance, gap

    def phase(self, frequency: Floats, impedance: Complexes) -> Floats:
        """Return the phase across all cells, with this impedance as the load."""
        sweeps = self._sweeps(len(frequency))
        return np.asarray(sweeps.winding(*self._arguments(frequency), impedance))

    def zone(self, frequency: Floats) -> Floats:
        """Return 2j in the stopband where the Bloch phase is jπ, and 2j + 1 in the band above it.

        For lossless cells this never falls between one pole and the next (Foster's theorem).
        """
        # Both kinds of sweep give the same zones, so many small searches may move to the quicker.
        sweeps = self._sweeps(len(frequency), prefers_numba=next(_rounds) > _FEW_ROUNDS)
        job = self._arguments(frequency)
        _, impedance, gap = sweeps.forward_wave(sweeps.cascade(*job)[0])
        half_turns = sweeps.winding(*job, impedance) / np.pi
        in_gap, in_band = 2 * np.round(half_turns), 2 * np.floor(half_turns) + 1
        return np.asarray(np.where(gap >= 0, in_gap, in_band))

    def poles(self) -> Floats:
        """Return the frequencies at which a lossless branch blocks the line."""
        found = [
            self._poles_of(first, last)
            for first, last in np.unique(self.spans.reshape(-1, 2), axis=0)
            if last > first + 1
        ]
        return np.unique(np.concatenate([np.zeros(0), *found]))

    def _poles_of(self, first: int, last: int) -> Floats:
        """Run the program on reactances as ratios of polynomials in ω."""
        stack: list[tuple[Polynomial, Polynomial]] = []
        for code, (_, _, c, d) in zip(self.codes[first:last], self.values[first:last], strict=True):
            if code == PUSH:
                stack.append((Polynomial([-d / _UNIT, 0, c * _UNIT]), Polynomial([0, 1])))
            elif code == INVERT:
                top, bottom = stack.pop()
                stack.append((-bottom, top))
            else:
                (top, bottom), (other_top, other_bottom) = stack[-2:]
                stack[-2:] = [(top * other_bottom + other_top * bottom, bottom * other_bottom)]
        coefficients = np.trim_zeros(stack[0][1].coef)
        roots = Polynomial(coefficients).roots().real if len(coefficients) else np.zeros(0)
        return np.asarray(roots[roots > 0] * _UNIT / TWO_PI)

    def first_reaching(self, zones: Floats, low: float, high: float) -> Floats:
        """Return the lowest frequency at which each zone is reached, between two poles."""
        cuts = max(3, _CUTS // len(zones))
        lows = np.full(len(zones), np.log(max(low, _LOWEST)))
        highs = np.full(len(zones), np.log(high))
        rows = np.arange(len(zones))
        while (highs - lows).max() > _EDGE_PRECISION:
            grid = np.linspace(lows, highs, cuts + 2, axis=1)
            reached = self.zone(np.exp(grid[:, 1:-1]).ravel()).reshape(-1, cuts)
            below = (reached < zones[:, None]).sum(axis=1)
            lows, highs = grid[rows, below], grid[rows, below + 1]
        return np.asarray(np.exp(highs))
