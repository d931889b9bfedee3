"""Linear inductors, coupled or not, in the form that nodal analysis takes.

The inductors' energy is ½·Δᵀ·W·Δ, where Δ holds the phase across each "winding". Ordinarily a
winding is an inductor, and W is the inverse of the inductance matrix L. That inverse does not
exist at k = 1, has few good digits near it, and is dense in a large group. The coils of such a
group get their currents as further unknowns instead (modified nodal analysis: Ho, Ruehli and
Brennan, IEEE Trans. Circuits Syst. 22, 504, 1975), and each of those unknowns is one more winding.
"""

from typing import Any

import numpy as np
import scipy  # loads each of its packages only when it is used

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.base.errors import InputError
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.kinds import Kind
from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.null_loops import pinning_inductance

# A group of more coils than this is not inverted: a sparse L is then cheaper than a dense L⁻¹.
_LARGEST_INVERTED = 8
# Nor is one whose least eigenvalue of k is lower: the inverse would keep under 11 digits.
_LEAST_LEAKAGE = 1e-5
# Nor one with a leakage inductance under this, in henry: its 1/L would cost its neighbours so many
# digits that the block solver's checks would fail.
_LEAST_COUPLED = 1e-13
_LEAST_ALONE = 5e-17  # a lone inductor does less harm, since series branches are condensed
_REFERENCE = 1e-10  # henry: a current unknown is the phase that it gives a typical inductor
_ROUNDING = 1e-12  # an eigenvalue of k this little under zero is k = 1, rounded


class Inductors:
    """The first windings are the coils, in the order of `rows`. The current unknowns follow.

    `first_unknown` is the number that the first current unknown takes.
    """

    def __init__(self, elements: Elements, ends: Ints, first_unknown: int) -> None:
        self.rows = elements.of_kind(Kind.INDUCTOR)
        self.mutuals = elements.of_kind(Kind.MUTUAL)
        self.pairs = np.searchsorted(self.rows, elements.nodes[self.mutuals])  # [mutual, 2] coils
        self.values = elements.values[self.rows, 0]
        self.coupling = elements.values[self.mutuals, 0]
        self.is_coupled = np.bincount(self.pairs.ravel(), minlength=len(self.rows)) > 0
        row, column, value, is_inverted = self._invert(elements)
        self.tracked = np.flatnonzero(~is_inverted)  # the coils whose currents are unknowns
        self.unknowns = first_unknown + np.arange(len(self.tracked))
        self.ends = np.vstack([ends[self.rows], graph.grounded(self.unknowns)]).astype(np.int32)
        self._inverse = row, column, value
        self._pinning = None
        if self.is_coupled[self.tracked].any():
            coupling = self._symmetric(np.ones(len(self.rows)), self.coupling)
            across = graph.incidence(first_unknown, ends[self.rows])
            self._pinning = pinning_inductance(coupling, self.values, across)
        more_rows, more_columns, more_values = self._bordered()
        self.row, self.column = np.append(row, more_rows), np.append(column, more_columns)
        self.value = np.append(value, more_values)

    def _symmetric(self, diagonal: Floats, beside: Floats) -> Any:
        """Return the matrix over the coils with these entries. Zeros keep their places."""
        (a, b), own = self.pairs.T, np.arange(len(self.rows))
        places = np.concatenate([own, a, b]), np.concatenate([own, b, a])
        return scipy.sparse.csr_array(
            (np.concatenate([diagonal, beside, beside]), places), (len(own),) * 2
        )

    def matrix(self) -> Any:
        """Return L, with the current pinned in any loop that has no inductance."""
        mutual = self.coupling * np.sqrt(self.values[self.pairs].prod(axis=1))
        inductance = self._symmetric(self.values, mutual)
        return inductance if self._pinning is None else inductance + self._pinning

    def _invert(self, elements: Elements) -> tuple[Ints, Ints, Floats, Bools]:
        """Return L⁻¹ as (row, column, value) for the groups that allow it, and mark their coils."""
        is_inverted = ~self.is_coupled & (self.values > _LEAST_ALONE)
        alone = np.flatnonzero(is_inverted)
        found: list[tuple[Ints, Ints, Floats]] = [(alone, alone, 1 / self.values[alone])]
        if len(self.mutuals):
            self._check_energy(elements)
            group = graph.components(len(self.rows), self.pairs)[:-1]
            members, size_of = np.argsort(group, kind="stable"), np.bincount(group)[group]
            coupling = self._symmetric(np.ones(len(self.rows)), self.coupling)
            for size in np.unique(size_of[(size_of > 1) & (size_of <= _LARGEST_INVERTED)]):
                sets = members[size_of[members] == size].reshape(-1, size)
                k = coupling[_rows_of(sets), _columns_of(sets)].reshape(-1, size, size)
                leakage = np.linalg.eigvalsh(k)[:, 0]
                least = leakage * self.values[sets].min(axis=1)
                is_sound = (leakage > _LEAST_LEAKAGE) & (least > _LEAST_COUPLED)
                sets, root = sets[is_sound], np.sqrt(self.values[sets[is_sound]])
                inverse = np.linalg.inv(k[is_sound]) / (root[:, :, None] * root[:, None, :])
                inverse = (inverse + inverse.swapaxes(1, 2)) / 2
                found.append((_rows_of(sets), _columns_of(sets), inverse.ravel()))
                is_inverted[sets] = True
        row, column, value = (np.concatenate(part) for part in zip(*found, strict=True))
        return row, column, value, is_inverted

    def _check_energy(self, elements: Elements) -> None:
        shifted = self._symmetric(np.full(len(self.rows), 1 + _ROUNDING), self.coupling)
        negative = sparse.negative_pivots(scipy.sparse.csc_array(shifted))
        if negative is None or len(negative):
            involved = np.isin(self.pairs, [] if negative is None else negative).any(axis=1)
            raise InputError(
                f"{elements.names[self.mutuals[involved.argmax()]]} and the couplings beside it "
                "store negative energy, which no real inductors can. Lower the coupling "
                "coefficients."
            )

    def _blend(self, inductance: Any) -> Floats:
        """Return α of i = (λ + α·Δ)/L_ref, which defines the unknown λ of a current i.

        Any α gives the same circuit. This one makes W quasi-definite, so that elimination meets
        no zero pivot in any order (Vanderbei, SIAM J. Optim. 5, 100, 1995).
        """
        return np.asarray(0.5 / (1 + abs(inductance).sum(axis=1) / _REFERENCE))

    def _bordered(self) -> tuple[Ints, Ints, Floats]:
        """Return W of the tracked coils, from the stationary form iᵀΔ − ½·iᵀ·L·i."""
        if not len(self.tracked):
            return self.tracked, self.tracked, np.zeros(0)
        inductance = scipy.sparse.coo_array(self.matrix()[self.tracked][:, self.tracked])
        blend, (i, j) = self._blend(inductance), inductance.coords
        own = (i == j) / _REFERENCE
        stored = inductance.data / _REFERENCE**2
        coil, current = self.tracked, len(self.rows) + np.arange(len(self.tracked))
        blocks = [
            (coil[i], coil[j], 2 * own * blend[i] - blend[i] * stored * blend[j]),
            (coil[i], current[j], own - blend[i] * stored),
            (current[i], coil[j], own - stored * blend[j]),
            (current[i], current[j], -stored),
        ]
        row, column, value = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return row, column, value

    def currents(self) -> Any:
        """Return T, which takes the windings' phases to the coils' currents: dW = −Tᵀ·dL·T."""
        row, column, value = self._inverse
        coils, count = len(self.rows), len(self.tracked)
        inverse = scipy.sparse.csr_array((value, (row, column)), (coils, coils + count))
        if not count:
            return inverse
        blend = scipy.sparse.diags_array(self._blend(self.matrix()[self.tracked][:, self.tracked]))
        picked = scipy.sparse.eye_array(coils, format="csr")[self.tracked]
        return (
            inverse
            + picked.T
            @ scipy.sparse.block_array([[blend @ picked, scipy.sparse.eye_array(count)]])
            / _REFERENCE
        )

    @property
    def is_plain(self) -> Bools:
        """Mark the entries of W that are one uncoupled inductor's 1/L."""
        plain = np.append(~self.is_coupled, np.zeros(len(self.tracked), dtype=bool))
        plain[self.tracked] = False
        return np.asarray(plain[self.row])

    def stamps(self, chosen: Bools | slice = slice(None)) -> Ints:
        """Return the nodes of the chosen entries of W: those of the row, then of the column."""
        return np.hstack([self.ends[self.row[chosen]], self.ends[self.column[chosen]]])


def _rows_of(sets: Ints) -> Ints:
    return np.repeat(sets, sets.shape[1])


def _columns_of(sets: Ints) -> Ints:
    return np.tile(sets, sets.shape[1]).ravel()


def as_edges(stamps: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Return node pairs and their 1/L, some negative, that equal a symmetric set of stamps.

    2(a − b)(c − d) = (a − d)² + (b − c)² − (a − c)² − (b − d)² turns each stamp into four.
    """
    a, b, c, d = stamps.T
    pairs = np.vstack([np.column_stack(pair) for pair in ((a, d), (b, c), (a, c), (b, d))])
    return pairs, np.concatenate([values, values, -values, -values]) / 2
