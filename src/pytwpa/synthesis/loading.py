"""Periodic loading on the real lattice, with its filters and junction capacitance."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.errors import SynthesisError, warn
from pytwpa.base.units import show
from pytwpa.circuit.parts import Cell
from pytwpa.dispersion.bloch import BlochWave, between_poles
from pytwpa.dispersion.cell_chain import CellChain
from pytwpa.synthesis.continuum import SAFE_SHARE, StopbandRequest, refusal, solve_continuum
from pytwpa.synthesis.edges import MEASURES, SENSES, EdgeProblem, modulation

_LONGEST = 2000  # cells in a supercell: a longer one would hardly repeat on a chip
_DETUNING = 0.015  # of a gap from its frequency, beyond what rounding the supercell costs
_ATTEMPTS = 4  # supercells that are solved for; longer ones seldom mend what these cannot
_SPAN = 1e3  # edges are sought within this factor of the requests, which stands for any distance
_BAND_EDGE = 1e-9  # radians per cell: a wavenumber this near 0 or π is in a stopband, rounded
_COVERING = 0.8  # of the way from a gap's frequency to its edge, by which its centre may be off
_HIGHEST_CONTINUUM = 20  # harmonic; past it the continuum's start costs more than it saves
_AT_LIMIT = 1.02  # if this much more loading is unrealisable, no other supercell will do better


@dataclass(frozen=True, eq=False)
class Loading:
    cells: int
    harmonics: Ints
    coefficients: Floats
    load: str

    def scales(self, envelope: Floats) -> Floats:
        """Return each cell's factors on (series impedance, shunt admittance)."""
        profile = modulation(self.harmonics, self.coefficients, np.arange(self.cells) / self.cells)
        return np.asarray(
            1 + (np.resize(profile, len(envelope)) * envelope)[:, None] * SENSES[self.load]
        )


class _Lattice:
    """The unloaded line, whose cells repeat with the filters' period."""

    def __init__(
        self,
        cells: Sequence[Cell],
        dc_current: float,
        requests: Sequence[StopbandRequest],
        load: str,
    ) -> None:
        self.chain = CellChain.of(cells, dc_current, lossless=True)
        self.requests, self.load = requests, load
        self.frequency = np.array([frequency for frequency, _, _ in requests])
        self.wanted = np.array([value for _, _, value in requests])
        self.measures = np.array([MEASURES[measure] for _, measure, _ in requests], dtype=float)
        self.k = self.wavenumber(self.frequency)
        spans = between_poles(
            self.chain.poles(), self.frequency.min() / _SPAN, self.frequency.max() * _SPAN
        )
        self.spans = [
            min(spans, key=lambda span: max(span[0] - f, f - span[1])) for f in self.frequency
        ]
        for frequency, k in zip(self.frequency, self.k, strict=True):
            if not _BAND_EDGE < abs(k) < np.pi - _BAND_EDGE:
                raise SynthesisError(
                    f"The line does not pass {show(frequency, 'Hz')} even unloaded, so loading "
                    "cannot open a stopband there. Move the stopband, or the cutoff."
                )

    def wavenumber(self, frequency: Floats) -> Floats:
        return BlochWave(self.chain, frequency).k

    def edges_of(self, cells: int, harmonics: Ints) -> Callable[[Floats], Floats]:
        repeats = math.lcm(cells, len(self.chain)) // len(self.chain)
        whole = replace(self.chain, spans=np.tile(self.chain.spans, (repeats, 1, 1)))
        zones = 2.0 * np.sign(self.k) * harmonics * (len(whole) // cells)

        def edges(coefficients: Floats) -> Floats:
            loading = Loading(cells, harmonics, coefficients, self.load)
            loaded = replace(whole, scales=loading.scales(np.ones(len(whole))))
            return np.array(
                [
                    loaded.first_reaching(np.array([zone, zone + 1]), *span)
                    for zone, span in zip(zones, self.spans, strict=True)
                ]
            )

        return edges

    def problem(self, cells: int) -> EdgeProblem | None:
        """Return this supercell's problem, if every gap opens on the right side of its edge."""
        harmonics = np.round(abs(self.k) * cells / np.pi).astype(int)
        # On a lattice, harmonics n and cells − n are the same modulation.
        folded = np.minimum(harmonics, cells - harmonics)
        if folded.min() < 1 or len(set(folded)) < len(folded):
            return None
        edges = self.edges_of(cells, harmonics)
        unloaded = edges(np.zeros(len(harmonics)))
        outwards = np.where(self.measures[:, 1], 1, -1)  # a lower edge opens downwards
        opening = outwards * (self.wanted - (unloaded * self.measures).sum(axis=1))
        if (opening <= 0).any():
            return None
        return EdgeProblem(
            harmonics, self.measures, self.wanted, unloaded.mean(axis=1), self.load, edges
        )

    def supercells(self) -> Iterator[int]:
        """Yield lengths of whole half wavelengths at every stopband, shortest first.

        That is Bragg's condition for a periodic line to reflect.
        """
        half_waves = np.pi / abs(self.k)
        narrowness = 1 / abs(self.wanted / self.frequency - self.measures.sum(axis=1))
        for multiple in range(1, int(_LONGEST / half_waves.max()) + 1):
            lengths = np.round(multiple * half_waves.max() / half_waves) * half_waves
            ideal = float(np.average(lengths, weights=narrowness))
            nearest = sorted({math.floor(ideal), math.ceil(ideal)}, key=lambda n: abs(n - ideal))
            # A wide gap may sit further off its frequency, and still cover it.
            allowed = np.maximum(_DETUNING, _COVERING / narrowness)
            for cells in nearest:
                if cells > 1 and (abs(lengths / cells - 1) < 1 / cells + allowed).all():
                    yield cells

    def continuum_start(self, problem: EdgeProblem) -> Floats | None:
        """Solve the continuum for the same edges in |k|, which a left-handed band reverses."""
        if problem.harmonics.max() > _HIGHEST_CONTINUUM:
            return None
        is_width = self.measures.sum(axis=1) == 0
        sides = [
            np.where(is_width, problem.centres + sign * self.wanted / 2, self.wanted)
            for sign in (-1, 1)
        ]
        at_centres = self.wavenumber(problem.centres)
        ratios = [abs(self.wavenumber(np.maximum(side, 0)) / at_centres) for side in sides]
        lower, upper = (ratio * problem.harmonics / 2 for ratio in ratios)
        is_reversed = (self.k < 0) & ~is_width
        measures = np.where(is_reversed[:, None], self.measures[:, ::-1], self.measures)
        wanted = np.where(is_width, abs(upper - lower), upper)
        if (wanted == measures.sum(axis=1) * problem.harmonics / 2).any():
            return None
        found, share = solve_continuum(problem.harmonics, measures, wanted, self.load, None)
        return found if share == 1 else None


def synthesise_loading(
    period: Sequence[Cell],
    dc_current: float,
    requests: Sequence[StopbandRequest],
    load: str,
    cells: int | None,
) -> Loading:
    """Find the supercell, unless `cells` gives it, and the coefficients that meet every request."""
    lattice = _Lattice(period, dc_current, requests, load)
    failure = None
    lengths = [cells] if cells else lattice.supercells()
    posed = ((length, found) for length in lengths if (found := lattice.problem(length)))
    for attempt, (length, problem) in enumerate(posed):
        coefficients, share = problem.solve(lattice.continuum_start(problem))
        if share == 1:
            _check_coverage(requests, problem.edges(coefficients), length)
            return Loading(length, problem.harmonics, coefficients, load)
        failure = failure or refusal(requests, problem.target(SAFE_SHARE * share), share)
        if attempt + 1 == _ATTEMPTS or not problem.realisable(_AT_LIMIT * coefficients):
            break
    raise failure or SynthesisError(
        f"No supercell of {cells or f'up to {_LONGEST}'} cells opens a separate gap on the right "
        "side of every requested edge. Move the edges further from their frequencies, or the "
        "frequencies to multiples of one."
    )


def _check_coverage(requests: Sequence[StopbandRequest], edges: Floats, cells: int) -> None:
    for (frequency, _, _), (lower, upper) in zip(requests, edges, strict=True):
        if not lower <= frequency <= upper:
            warn(
                f"With a whole number of cells ({cells}), the stopband asked for at "
                f"{show(frequency, 'Hz')} runs from {show(lower, 'Hz', 5)} to "
                f"{show(upper, 'Hz', 5)} and misses that frequency. Widen it, or change the line's "
                "cutoff."
            )
