"""How far the models of lossy capacitors can move a run's waves, in decibels.

A wave that loses N nepers in the capacitors is changed by N·|e|, in size or in phase, if their
capacitance is off by e·C''. N comes from the unpumped circuit.
"""

from dataclasses import replace

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.base.units import show
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.transient.dielectric import polarisation
from pytwpa.solver.transient.harmonic_loss import HarmonicLoss
from pytwpa.solver.transient.plan import Problem
from pytwpa.solver.transient.sources import Source

LOSS, CAPACITANCE = "loss tangent", "capacitance"
_NEPER = 20 / np.log(10)  # in dB
_MOST_NEPERS = 10.0  # a wave that loses more does not arrive
_POINTS = 9  # across the spectrum of a pulse
# The fit is refined, so many times at most, while its error is over this share of the tolerance
# and a refinement cuts it to this share.
_MOST_DETAIL, _SPARE, _WORTHWHILE = 2, 0.5, 0.7
_SETTLING = 6.0  # time constants, after which a hole has formed
_SATURATING = 0.01  # of the strongest drive: a weaker one's hole is not waited for


class LossCheck:
    @classmethod
    def refined(cls, problem: Problem, tolerance_db: float) -> "LossCheck":
        """Return the check of the problem whose fit has as much detail as is of use."""
        best = cls(problem, tolerance_db, {})
        for detail in range(1, _MOST_DETAIL + 1):
            if best.error_db <= _SPARE * tolerance_db:
                break
            band = replace(problem.band, detail=detail)
            finer = cls(replace(problem, band=band), tolerance_db, best._known)
            if finer.error_db > _WORTHWHILE * best.error_db:
                break
            best = finer
        return best

    def __init__(
        self, problem: Problem, tolerance_db: float, known: dict[tuple[float, int], Floats]
    ) -> None:
        self.problem, self.materials = problem, problem.capacitors.materials
        self.tolerance_db = tolerance_db
        band, ports = problem.band, len(problem.network.port_nodes)
        # Tones of no current count too, so that the runs of a readout share one fit.
        sources = [each for each in problem.start.sources if each.channel < ports]
        self._sources = [each for each in sources if each.frequency or each.spread]
        self._known = known  # the results of `nepers`, which no fit changes
        self.error_db, self.worst_frequency = 0.0, band.strongest
        for source in self._sources if self.materials else ():
            if (error := self._error_of(source)) > self.error_db:
                self.error_db, self.worst_frequency = error, self._centre(source)
        self._strongest = max(self._sources, key=lambda source: abs(source.phasor), default=None)
        per_hertz: Floats = np.zeros(0)
        if self._strongest and self.materials:
            centre = self._centre(self._strongest)
            per_hertz = self.nepers(centre, self._strongest.channel) / centre
        self.harmonics = HarmonicLoss(problem, _NEPER * per_hertz, _SPARE * tolerance_db)

    def _centre(self, source: Source) -> float:
        return source.frequency or source.peak or min(source.spread, self.problem.band.high) / 2

    def _spectrum(self, source: Source) -> tuple[Floats, Floats]:
        """Return frequencies that a source holds, and roughly the share of its power at each."""
        centre, offset = self._centre(source), np.linspace(-1, 1, _POINTS + 2)[1:-1]
        if not source.frequency:
            width = min(source.spread, self.problem.band.high) - centre
        elif source.is_pulse:
            width = 1 / (source.corners[-1] - source.corners[0])
        else:
            width = source.spread
        power = np.cos(np.pi / 2 * offset) ** 2
        return centre + np.clip(width, 0, centre) * offset, power / power.sum()

    def _error_of(self, source: Source) -> float:
        """A weak tone's gain depends on its own error, on its idler's, and on the pump's twice."""
        band, centre = self.problem.band, self._centre(source)
        frequency, power = self._spectrum(source)
        waves = [frequency]
        if band.mixes and centre != band.strongest:
            order = 1 if band.three_waves and centre < band.strongest else 2
            waves += [abs(order * band.strongest - frequency)] + [
                np.full(_POINTS, band.strongest)
            ] * order
        total = 0.0
        for wave in waves:
            nepers = self.nepers(float(wave @ power), source.channel)
            error = nepers @ np.array([each.error(wave) for each in self.materials])
            total += float(np.sqrt(abs(error) ** 2 @ power))
        return float(_NEPER * total)

    def nepers(self, frequency: float, port: int) -> Floats:
        """Return what a wave into a port loses to each material, over that one's polarisation."""
        key = float(f"{frequency:.2e}"), port  # tones this close have about the same loss
        if key not in self._known:
            try:
                self._known[key] = self._solve(frequency, port)
            except InputError:  # an idler lies outside a block's data
                return np.zeros(len(self.materials))
        return self._known[key]

    def _solve(self, frequency: float, port: int) -> Floats:
        network, at, first = self.problem.network, np.array([frequency]), np.zeros(1, dtype=int)
        size, omega, conductance = network.size, TWO_PI * frequency, network.port_conductance
        stamps = network.stamp_values(at)
        matrix = sparse.block_matrix(size, network.stamps, first, first, stamps, 1)
        matrix += graph.laplacian(size, network.nonlinear_nodes, self.problem.series.slope)
        if not frequency or (factors := sparse.factorise(matrix)) is None:
            return np.zeros(len(self.materials))
        # The incident wave has a voltage of 1.
        incident = np.eye(len(conductance))[port]
        current = graph.incidence(size, network.port_nodes).T @ (2 * conductance * incident)
        voltage = 1j * omega * factors.solve(current.astype(complex))
        leaving = abs(graph.across(voltage, network.port_nodes) - incident) ** 2 @ conductance
        kept = float(np.clip(leaving / conductance[port], np.exp(-2 * _MOST_NEPERS), 1 - 1e-9))
        squares = abs(graph.across(voltage, network.edge_nodes)) ** 2 / conductance[port]
        absorbed = np.array([omega * each.loss @ squares for each in self.materials])
        return np.asarray(absorbed / (1 - kept) * -np.log(kept) / 2)

    def fit_errors(self) -> dict[str, float]:
        """Return the largest relative errors at the tones and idlers, or across a broad drive."""
        band = self.problem.band
        main = band.waves()[0]
        frequency = band.grid if band.is_broadband or not len(main) else main
        errors = np.array([each.error(frequency) for each in self.materials])
        if not errors.size:
            return {}
        losses = np.array([polarisation(frequency, each.thermal) for each in self.materials])
        drift = abs(errors.real).max() * self.problem.capacitors.tangent
        return {LOSS: float(abs(errors.imag / losses).max()), CAPACITANCE: float(drift)}

    def saturation_db(self, unexpected: Floats) -> tuple[float, float]:
        """Return the most by which the loss of an unfollowed wave is overstated, and when.

        `unexpected` has a row for each stretch of the run: its end, and the kernel's mean square.
        """
        saturation, strongest = self.problem.saturation, self._strongest
        if saturation is None or strongest is None or not len(unexpected):
            return 0.0, 0.0
        centre = self._centre(strongest)
        nepers = self.nepers(centre, strongest.channel)[-1]
        # The wave's energy stays for about 2N/(ω·tan δ), and an edge takes that long to pass.
        delay = 2 * nepers / (TWO_PI * centre * self.problem.capacitors.tangent)
        least = _SATURATING * abs(strongest.phasor)
        strong = [self._centre(each) for each in self._sources if abs(each.phasor) >= least]
        lag = _SETTLING / min(map(saturation.rate_at, strong)) + 2 * delay
        ends, squares = unexpected.T
        squares = np.where(self._is_settling(np.append(0, ends[:-1]), ends, lag), 0, squares)
        error = _NEPER * self.saturable_nepers(strongest) * saturation.missed_share(squares.max())
        return float(error), float(ends[squares.argmax()])

    def saturable_nepers(self, source: Source) -> float:
        """Return what a drive would lose to two-level systems if it did not saturate them."""
        if (saturation := self.problem.saturation) is None:
            return 0.0
        centre, material = self._centre(source), self.materials[-1]
        share = saturation.loss.sum() / material.loss.sum()
        nepers = self.nepers(centre, source.channel)[-1]
        return float(nepers * share * polarisation(np.array(centre), material.thermal))

    def _is_settling(self, begins: Floats, ends: Floats, lag: float) -> Floats:
        """Mark the stretches about the edges of each tone that then has time to settle."""
        marked = np.zeros(len(ends))
        for source in self._sources:
            corners, edges = source.corners, []
            if source.is_steady and len(corners) and corners[0] + lag < ends[-1]:
                edges = [(0.0, corners[0])]
            elif source.is_pulse:
                rise = corners[1] - corners[0] if len(corners) > 2 else 0.0
                if corners[0] + rise + lag < corners[-1] - rise:
                    edges = [(corners[0], corners[0] + rise), (corners[-1] - rise, corners[-1])]
            for first, last in edges:
                marked += (ends > first) & (begins < last + lag)
        return marked

    def notes(self, unexpected: Floats) -> list[str]:
        notes, tolerance_db = [], self.tolerance_db
        if self.error_db > tolerance_db:
            notes.append(
                "No causal capacitor has the given loss at all of this run's frequencies. The "
                f"model that comes nearest may move the wave at {show(self.worst_frequency, 'Hz')} "
                f"by {self.error_db:.2g} dB, or {np.degrees(self.error_db / _NEPER):.2g}°, from "
                "harmonic balance. Use fewer or narrower drives, or resistors for the loss."
            )
        if self.harmonics.error_db > tolerance_db:
            notes.append(
                "The waves are rich in harmonics, and no causal capacitor has the given loss at "
                f"all of them. The output may be {self.harmonics.error_db:.2g} dB from harmonic "
                "balance. Lower the drive, or use resistors for the loss."
            )
        error, time = self.saturation_db(unexpected)
        if error > tolerance_db:
            notes.append(
                f"At {show(time, 's')}, a wave that can saturate the two-level systems is not a "
                f"steady tone at a known frequency, so it may lose about {error:.2g} dB too much. "
                "Lengthen the run or the pulse, give a waveform its carrier `frequency`, or list "
                "the frequency of a strong product or oscillation among `envelopes`."
            )
        return notes
