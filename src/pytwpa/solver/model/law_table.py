"""A circuit's nonlinear elements, grouped by law, so that each law answers for its own at once."""

from functools import cached_property

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import LAWS, Kind
from pytwpa.circuit.laws.josephson import JosephsonLaw
from pytwpa.circuit.laws.law import Law


class LawTable:
    """Every array has a row for each nonlinear element. `Law` explains values and parameters."""

    def __init__(self, elements: Elements) -> None:
        self.rows = elements.of_kind(*LAWS)  # among all the elements
        self.kinds, self.values = elements.kinds[self.rows], elements.values[self.rows]
        self.counts = elements.counts[self.rows]
        present = np.flatnonzero(np.bincount(self.kinds))
        self.groups = [(LAWS[Kind(kind)], np.flatnonzero(self.kinds == kind)) for kind in present]
        self.kernels = np.zeros(len(self.rows), dtype=np.int32)
        self.is_junction = np.zeros(len(self.rows), dtype=bool)
        self.is_odd = True  # whether every element has I(−φ) = −I(φ)
        for law, members in self.groups:
            self.kernels[members] = law.kernel
            self.is_junction[members] = isinstance(law, JosephsonLaw)
            self.is_odd &= not self.values[members, law.asymmetric_columns].any()
        self.parameters = self.parameters_for(self.values)

    def law_of(self, element: int) -> Law:
        return LAWS[Kind(self.kinds[element])]

    def parameters_for(self, values: Floats) -> Floats:
        """Return the kernels' parameters, for the elements' own values or for others near them."""
        parts = [
            law.parameters(values[members], self.counts[members]) for law, members in self.groups
        ]
        width = max(part.shape[1] for part in [values, *parts])
        table = np.zeros((len(values), width))
        for (_, members), part in zip(self.groups, parts, strict=True):
            table[members, : part.shape[1]] = part
        return table

    @cached_property
    def scale(self) -> Floats:
        """The reciprocal of the phase at which each element has become strongly nonlinear."""
        scale = np.zeros(len(self.rows))
        for law, members in self.groups:
            scale[members] = law.scale(self.parameters[members])
        return scale

    def steepest_junction_slopes(self) -> Floats:
        """Return a bound on each junction's |1/L| over all phases, and 0 for other elements."""
        slope = np.zeros(len(self.rows))
        for law, members in self.groups:
            if isinstance(law, JosephsonLaw):
                slope[members] = law.steepest_slope(self.parameters[members])
        return slope

    def value_sizes(self, reach: Floats, *, keep_odd: bool) -> Floats:
        """Return `Law.value_sizes`. With `keep_odd`, a value that would break oddness gets 0."""
        sizes = np.zeros_like(self.values)
        for law, members in self.groups:
            sizes[members] = law.value_sizes(self.values[members], reach[members])
            if keep_odd:
                sizes[members, law.asymmetric_columns] = 0
        is_given = np.arange(sizes.shape[1]) < self.counts[:, None]
        return np.where(is_given, sizes, 0)

    def peak_shares(self, parameters: Floats, phase: Floats) -> Floats:
        """Return `Law.peak_share` at |φ|, as [element, sample]."""
        shares = np.zeros_like(phase)
        for law, members in self.groups:
            shares[members] = law.peak_share(parameters[members], phase[members])
        return shares

    def overdriven(self, extremes: Floats) -> list[tuple[int, str]]:
        """Return each law's `Law.overdrive`, given every element's least and greatest phase."""
        found = []
        for law, members in self.groups:
            worst = law.overdrive(self.values[members], self.parameters[members], extremes[members])
            if worst is not None:
                found.append((int(members[worst[0]]), worst[1]))
        return found
