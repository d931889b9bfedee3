"""The quantities that must settle before a truncation is accepted."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.outputs import Wanted
from pytwpa.solver.signal.scattering import Outputs, idler_of, scatter_rows
from pytwpa.solver.signal.slopes import keys_of

_WHOLE_ROW = -1  # in place of an input: the norm of the row, which sets the noise


@dataclass(frozen=True, eq=False)
class Watched:
    """Entries of S, and norms of its rows."""

    table: Ints  # [quantity, (out port, out key, in port, in key)]; keys name sidebands

    @classmethod
    def of(cls, steady: SteadyState, wanted: Wanted) -> "Watched":
        """Watch the gains that are held and, along a pump, the idler or the named sidebands."""
        problem, basis = steady.problem, steady.modes.tones.basis
        pairs = [(wanted.ports[out], into) for out, into in np.argwhere(wanted.is_held)]
        table = [(out, 0, into, 0) for out, into in pairs]
        if wanted.is_for_gain_alone:
            return cls(np.array(table))
        others = wanted.coordinates
        if wanted.named is None:
            others = np.array([idler_of(len(basis), odd=problem.odd)]) @ basis
        pumped = {problem.network.port_index(pump.port) for pump in problem.pumps}
        for key in set(keys_of(others).tolist()) - {0}:
            for out, into in pairs:
                if into in pumped and out != into:
                    table += [(out, key, into, 0), (out, key, into, key)]
        if wanted.noise:
            table += [(out, 0, _WHOLE_ROW, 0) for out in wanted.ports]
        return cls(np.array(sorted(table)))

    @property
    def has_reflection(self) -> bool:
        return bool((self.table[:, 0] == self.table[:, 2]).any())

    def places(self, coordinates: Ints) -> tuple[Ints, Ints]:
        """Return each one's row and column of S, or −1 for a whole row, with these sidebands."""
        keys, (out_ports, out_keys, in_ports, in_keys) = keys_of(coordinates), self.table.T
        outs = out_ports * len(keys) + (keys == out_keys[:, None]).argmax(axis=1)
        ins = in_ports * len(keys) + (keys == in_keys[:, None]).argmax(axis=1)
        return outs, np.where(in_ports == _WHOLE_ROW, _WHOLE_ROW, ins)

    def solve(self, system: Linearised, signal: Floats) -> Complexes:
        """Return [f, quantity], in double precision."""
        outs, ins = self.places(system.labels @ system.steady.modes.tones.basis)
        count = len(system.labels)
        outputs = Outputs(np.unique(outs // count), np.unique(outs % count), np.arange(0))
        rows = (outputs.ports[:, None] * count + outputs.modes).ravel()
        s = scatter_rows(system, signal, outputs, 0.0)[0].s
        return np.nan_to_num(values_of(s, np.searchsorted(rows, outs), ins))


def values_of(s: Complexes, rows: Ints, columns: Ints) -> Complexes:
    """Pick the quantities from S as [f, row, column]. With its losses, no row's norm is under 1."""
    values, is_whole = s[:, rows, columns], columns == _WHOLE_ROW
    with np.errstate(invalid="ignore", over="ignore"):
        values[:, is_whole] = np.maximum(np.linalg.norm(s[:, rows[is_whole]], axis=2), 1)
    return values
