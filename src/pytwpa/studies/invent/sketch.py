"""Many lines of one architecture at once, with their dispersion in closed form.

Every array is [line, 1], and broadcasts against frequencies that are [line, f]. A cell has the
series reactance X and the shunt susceptance B, and its wavenumber obeys 4·sin²(k/2) = X·B.
Resonators are spread evenly over their cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.design.schema_process import ProcessTable
from pytwpa.studies.invent.layouts import PORT_OHMS, Layout, size_range
from pytwpa.studies.invent.palette import traits_of

_BLOCKED = 1.0  # nepers per cell, for any wave past a cutoff
_MOST_SHARE = 10.0  # bounds an element's weight at its own resonance, where the wave is blocked
_FEWEST_LOADED = 3  # cells in a supercell; two would put the gap at the line's own cutoff
_MOST_DETUNING = 0.25  # of a resonator from the pump; further off, it pulls all waves alike


@dataclass(frozen=True, eq=False)
class Wave:
    k: Floats  # radians per cell
    decay: Floats  # nepers per cell, in a stopband
    loss: Floats  # nepers per cell, in the dielectric
    weight: Floats  # k times d(ln X)/d(ln L): how much the element's inductance moves the phase
    impedance: Floats
    scattered: Floats  # the amplitude that the ends of the loading reflect


def _far_pull(k: Floats, centre: Floats, depth: Floats) -> Floats:
    """Return the relative change of X·B by the wave at k + 2·centre, to second order."""
    own, far = 1 - np.cos(k), 1 - np.cos(k + 2 * centre)
    return np.asarray(depth**2 * own / np.maximum(far - own, own + 1e-30))


def bragg(k: Floats, centre: Floats, depth: Floats) -> tuple[Floats, Floats]:
    """Return the wavenumber and the decay where C is modulated as 1 + 2·depth·cos(2·centre·n).

    It is the root of the paper's determinant, on the lattice, for the waves k and k − 2·centre.
    """
    half = np.minimum((1 - np.cos(k)) * (1 + _far_pull(k, centre, depth)), 2)  # of X·B
    root = np.sqrt(np.sin(centre) ** 2 * half * (2 - half) + (depth * half) ** 2)
    cosine = (1 - half) * np.cos(centre) + root  # of the distance from the centre
    distance = np.sign(k - centre) * np.arccos(np.clip(cosine, -1, 1))
    return centre + distance, np.arccosh(np.maximum(cosine, 1))


def _edges(centre: Floats, depth: Floats) -> list[Floats]:
    """Return the unloaded wavenumbers at which `bragg` has its gap's edges."""
    product = 2 * (1 - np.cos(centre)) / (1 + _far_pull(centre, centre, depth))
    return [_k_of(product / (1 + sign * depth)) for sign in (1, -1)]


class Sketch:
    def __init__(
        self,
        process: ProcessTable,
        layout: Layout,
        numbers: Mapping[str, Floats],
        *,
        is_exact: bool = False,
    ) -> None:
        """`numbers` may hold the whole numbers, or else the spacings that choose them."""
        self.process, self.layout, self.numbers = process, layout, dict(numbers)
        self.traits = traits_of(process, layout.flux, numbers["shape"], is_exact=is_exact)
        unit = numbers["inductance"] if process.kind == "kinetic" else PHI0 / numbers["size"]
        self.element = self.traits.inductance * unit
        self.inductance = self.element * numbers.get("dilution", 1.0)
        self.capacitance = self.inductance / numbers["impedance"] ** 2
        self.share = numbers["drive"] * self.traits.strongest  # of the element's own current
        self.current = self.share * numbers["size"] * np.sqrt(numbers["impedance"] / PORT_OHMS)
        if "every" not in numbers:
            self.numbers |= self._whole_numbers()
        self.every, self.supercell = self.numbers["every"], self.numbers["supercell"]
        self.cells = np.maximum(np.floor(numbers["cells"] / self.every + 1e-6), 1) * self.every
        self.pump = numbers["pump"]
        if layout.matching == "loading":
            edge = self.matching_gap()[layout.side < 0]
            self.pump = edge * (1 - layout.side * numbers["detuning"])
        if layout.has_resonators:
            detuning = np.minimum(numbers["gap"] / (self.every * numbers["pull"]), _MOST_DETUNING)
            self.pole = self.pump * (1 + detuning) ** layout.side
            self.zero = self.pole * (1 + numbers["gap"])

    def _whole_numbers(self) -> dict[str, Floats]:
        """Bragg's condition: a supercell is half a wavelength at its lowest stopband."""
        layout, numbers = self.layout, self.numbers
        half_wave = np.pi / self._bare_k(numbers["pump"])
        every = supercell = harmonic = np.ones_like(half_wave)
        if layout.has_resonators:
            every = np.maximum(np.round(numbers["spacing"] * half_wave), 1)
        if layout.has_stopband:
            overtone = (layout.waves - 1) * numbers["pump"] * numbers["offset"]
            length = np.maximum(np.pi / self._bare_k(overtone), _FEWEST_LOADED)
            if layout.has_resonators:  # a whole number of them in each supercell
                resonators = np.ceil(length / every)
                every = np.maximum(np.round(length / resonators), 1)
                length = every * resonators
            supercell = np.round(length)
        if layout.matching == "loading":
            supercell = np.maximum(np.round(half_wave), 2 * _FEWEST_LOADED)
            if layout.has_stopband:
                harmonic = np.clip(np.round(supercell / length), 2, supercell // 2)
        return {"every": every, "supercell": supercell, "harmonic": harmonic}

    def _reactance(self, frequency: Floats) -> tuple[Floats, Floats]:
        """Return X/ω without resonators, and the element's d(ln X)/d(ln L)."""
        shunting = 1 - (TWO_PI * frequency) ** 2 * self.traits.time_squared
        total = self.element / shunting + self.inductance - self.element
        return total, self.element / shunting**2 / total

    def _bare_k(self, frequency: Floats) -> Floats:
        product = (TWO_PI * frequency) ** 2 * self._reactance(frequency)[0] * self.capacitance
        return np.where((product > 0) & (product < 4), _k_of(product), np.pi)

    def frequency_at(self, k: Floats) -> Floats:
        """Invert the bare line's dispersion, which is a quadratic in ω²."""
        product, own = 4 * np.sin(np.minimum(k, np.pi) / 2) ** 2, self.traits.time_squared
        linear = self.capacitance * self.inductance + product * own
        leading = self.capacitance * (self.inductance - self.element) * own
        square = 2 * product / (linear + np.sqrt(linear**2 - 4 * leading * product))
        return np.asarray(np.sqrt(square) / TWO_PI)

    def _gaps(self) -> list[tuple[Floats, Floats]]:
        """Return each loading's wavenumber and depth, the harmonic's first."""
        first, found = np.pi / self.supercell, []
        if self.layout.has_stopband:
            found.append((first * self.numbers["harmonic"], self.numbers["harmonic_depth"]))
        if self.layout.matching == "loading":
            found.append((first, self.numbers["depth"]))
        return found

    def harmonic_gap(self) -> list[Floats]:
        """Return the lower and upper edges of the stopband for the overtone."""
        return [self.frequency_at(k) for k in _edges(*self._gaps()[0])]

    def matching_gap(self) -> list[Floats]:
        """Return the edges of the gap or the notch that lies beside the pump."""
        if self.layout.has_resonators:
            return [self.pole, self.pole + (self.zero - self.pole) / self.every]
        *others, own = self._gaps()
        edges = _edges(*own)
        for other in others:
            edges = [2 * k - bragg(k, *other)[0] for k in edges]
        return [self.frequency_at(k) for k in edges]

    def wave(self, frequency: Floats, kerr: Floats) -> Wave:
        """Return the wave on a line whose elements the pump swells by the share 2·kerr."""
        series, share = self._reactance(frequency)
        shunt, lossiness = self.capacitance + 0 * series, np.ones_like(series)
        if self.layout.has_resonators:
            apart = self.pole**2 - frequency**2
            pull = (self.zero**2 - self.pole**2) / apart / self.every
            lossiness += abs(pull * frequency**2 / apart)
            if self.layout.matching == "series":
                series = series + pull * self.inductance
            else:
                shunt = shunt * (1 + pull)
        product = (TWO_PI * frequency) ** 2 * series * shunt
        passes = (product > 0) & (product < 4)
        bare = np.where(passes, _k_of(product), np.pi)
        share = np.minimum(abs(share), _MOST_SHARE)
        k: Floats = bare * (1 + kerr * share)
        decay: Floats = np.where(passes, 0.0, _BLOCKED)
        scattered = np.zeros_like(bare)
        for centre, depth in self._gaps():
            # The backward wave's share, less what a cosine ramp lets in smoothly.
            apart = abs(k - centre) + 1e-12
            ramp = 2 * apart * self.numbers["apodise"] * self.cells / np.pi
            scattered += np.minimum(depth * k**2 / (4 * apart * centre), 1) / (1 + ramp**2)
            k, evanescent = bragg(k, centre, depth)
            decay = decay + evanescent
        impedance = np.sqrt(abs(series / shunt) / np.maximum(1 - product / 4, 1e-3))  # of pi cells
        loss = bare * self.process.loss_tangent / 2 * lossiness
        return Wave(k, decay, loss, bare * share, impedance * (1 + kerr * share), scattered)

    def pull(self) -> Floats:
        """Return about how far the resonators or the loading shift the pump's wavenumber."""
        k = self._bare_k(self.pump)
        if self.layout.has_resonators:
            return np.asarray(self.layout.side * k * self.numbers["pull"] / 2)
        *others, own = self._gaps()
        for other in others:
            k = bragg(k, *other)[0]
        return np.asarray(bragg(k, *own)[0] - k)

    def edge(self) -> Floats:
        """Return the taper's end inductance over the middle's, within the sizes on offer."""
        least = self.numbers["size"] / size_range(self.process)[1]
        if self.process.inductance:
            least = np.maximum(least, self.process.inductance[0] / self.numbers["inductance"])
        return np.asarray(np.minimum(np.maximum(self.numbers["edge"], least), 1))

    def components(self) -> dict[str, list[Floats]]:
        """Return the values of the linear parts that may be the largest or the smallest."""
        swing = 2 * sum((depth for _, depth in self._gaps()), np.zeros_like(self.pump))
        capacitors: list[Floats] = [self.capacitance * (1 + swing), self.capacitance * (1 - swing)]
        inductors: list[Floats] = [self.inductance - self.element] if self.layout.is_diluted else []
        if self.layout.has_resonators:
            size, resonance = 1 / (2 * self.numbers["gap"]), 1 / (TWO_PI * self.pole) ** 2
            if self.layout.matching == "series":
                inductor = size * self.inductance
                inductors.append(self.inductance / size)
            else:
                inductor = resonance / (size * self.capacitance)
            inductors.append(inductor)
            capacitors.append(resonance / inductor)
        return {"capacitance": capacitors, "inductance": inductors}


def _k_of(product: Floats) -> Floats:
    return np.asarray(2 * np.arcsin(np.sqrt(np.clip(product, 0, 4)) / 2))
