"""Solves groups of frequencies that keep different sidebands, and lays them on common axes.

A sideband that a frequency does not keep is left uncoupled there. It still has its own
transmission and reflection, so that every row of S obeys the commutation relation.
"""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.solver import backend
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.outputs import Solved, StageProgress, Wanted
from pytwpa.solver.signal.scattering import (
    Outputs,
    Scattered,
    Status,
    check_size,
    scatter_rows,
    sideband_frequencies,
)
from pytwpa.solver.signal.survey import leap

_LEAST_LEAPING = 100  # frequencies; double precision needs about half as many nodes


@dataclass(frozen=True, eq=False)
class Group:
    frequencies: Ints  # indices into the grid
    is_kept: Bools  # of each sideband
    scattered: Scattered | None = None  # the wanted rows, if they are known already
    status: Ints | Status = Status.OK  # of those


def _solved(
    system: Linearised, signal: Floats, wanted: Wanted, report: StageProgress
) -> tuple[Scattered, Ints]:
    """Return the rows and their status: by leaps where those pass the check, and else directly."""
    leapt = None
    if len(signal) >= _LEAST_LEAPING:
        leapt = leap(system, signal, wanted, lambda done: report("Scattering", done / len(signal)))
    if leapt is None:
        solved = wanted.solve(system, signal, report)
        return solved.scattered, solved.status
    status = np.zeros(len(signal), dtype=np.int8)
    if len(doubtful := np.flatnonzero(leapt.doubt > 1)):
        again = wanted.solve(system, signal[doubtful], lambda text, _: report(text, 1.0))
        leapt.put(doubtful, again.scattered)
        status[doubtful] = again.status
    return leapt, status


def solve_groups(
    system: Linearised, groups: list[Group], signal: Floats, wanted: Wanted, report: StageProgress
) -> Solved:
    """Every group must keep the modes that are named, and those whose noise is tracked.

    A frequency may be in a later group too, if that keeps more sidebands.
    """
    outputs, count = wanted.outputs(system.labels), len(signal)
    check_size(system, count, outputs)
    ports, modes = len(system.network.port_numbers), len(system.labels)
    noisy = len(outputs.ports) * len(outputs.noisy_modes) if system.network.lossy else 0
    s = np.zeros((count, len(outputs.ports), len(outputs.modes), ports, modes), dtype=complex)
    whole = Scattered(
        s.reshape(count, -1, ports * modes),
        np.zeros((count, 3, noisy, noisy), dtype=complex),
        *np.zeros((3, count)),
    )
    status, is_coupled = np.zeros(count, dtype=np.int8), np.zeros((count, modes), dtype=bool)
    work = np.cumsum([0] + [len(group.frequencies) * group.is_kept.sum() ** 3 for group in groups])
    for group, before, after in zip(groups, work, work[1:], strict=False):
        at, kept, part = group.frequencies, np.flatnonzero(group.is_kept), group.scattered
        status[at] = group.status
        if part is None:

            def share(text: str, done: float, before: int = before, after: int = after) -> None:
                report(text, (before + done * (after - before)) / work[-1])

            part, status[at] = _solved(system.only(kept), signal[at], wanted, share)
        rows = np.flatnonzero(group.is_kept[outputs.modes])
        s[np.ix_(at, np.arange(len(outputs.ports)), rows, np.arange(ports), kept)] = part.s.reshape(
            len(at), len(outputs.ports), len(rows), ports, len(kept)
        )
        if noisy:
            whole.loss[at] = part.loss
        whole.commutation[at], is_coupled[at] = part.commutation, group.is_kept
    at, row = np.nonzero(~is_coupled[:, outputs.modes])
    if len(at):
        frequency = sideband_frequencies(signal, system.offsets)[0][at, outputs.modes[row]]
        rising = np.argsort(frequency)  # neighbours can be interpolated
        at, row, frequency = at[rising], row[rising], frequency[rising]
        alone = Outputs(outputs.ports, np.arange(1), np.arange(0))
        own = scatter_rows(system.only(np.array([system.centre])), frequency, alone, 0.0)[0].s
        s[at, :, row, :, outputs.modes[row]] = own
    s[status == Status.SINGULAR] = np.nan
    coupled = None if is_coupled.all() else is_coupled
    solver = backend.BLOCK if system.is_narrow(outputs.ports * modes) else backend.SPARSE
    return Solved(system, outputs, whole, status, solver, coupled)
