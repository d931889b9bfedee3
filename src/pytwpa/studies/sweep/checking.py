"""A sweep's second stage: the stability of the points that the first left unchecked.

On a long line a verdict costs as much as many points. So each line of the grid along which only the
pump's strength changes is walked from its strongest pump down. A neighbour's mode proves most
oscillations, and one stable verdict stands for the points just under it. That last step is an
inference, and is recorded as one: a mode can grow in a narrow range of power alone.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Array, Bools, Floats, Ints
from pytwpa.base.errors import TwpaError, collected_warnings
from pytwpa.circuit.drives import incident_current, split_drives
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.group_delay import APPEARS_TO_OSCILLATE
from pytwpa.studies.sweep.axes import Grid
from pytwpa.studies.sweep.folder import Folder, Manifest
from pytwpa.studies.sweep.jobs import Case, Source
from pytwpa.studies.sweep.verdicts import (
    INFERRED,
    NEIGHBOUR,
    UNDECIDED,
    Examiner,
    Finding,
)

_REACH_DB = 1.5  # of pump power under a stable verdict; it takes about a third off the gain in dB
# A lone stable verdict may lie in a gap between oscillations. On a junction line with a backward
# wave, such a gap was under 0.2 dB wide, so a second verdict this far down falls outside it.
_FIRST_REACH_DB = 0.25
_WARY_DB = 0.75  # under an oscillator, where growth comes and goes, its mode is looked for anyway
_SAME_GAIN_DB = 0.1  # twice what a gain is settled to
_LONGEST_LINE = 500  # points; a longer one is cut, so that workers share it
_LINES_TOGETHER = 4  # at most: they pass a mode on, and an interruption loses them all
_LEAST_BATCHES = 8  # so that a small map still spreads over the workers
_SAVE_EVERY = 10.0  # seconds; one line may touch every chunk, so findings are saved together
_INFERRED = Finding(1, INFERRED)


def _strength(case: Case) -> tuple[float, int]:
    """Return the pumps' level in dB, and a checksum of everything else."""
    pumps, biases = split_drives(case.drives)
    currents = [abs(incident_current(p, case.circuit.ports.get(p.port, 1.0))) for p in pumps]
    total = math.hypot(*currents) + 1e-300
    unit = [
        replace(pump, current=current / total, power_dbm=None)
        for pump, current in zip(pumps, currents, strict=True)
    ]
    return 20 * math.log10(total), replace(case, drives=[*unit, *biases]).checksum()


def strength_axis(source: Source, grid: Grid) -> int | None:
    """Return the longest dimension along which only the pump's strength seems to change."""
    shape = list(grid.sizes.values())
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        place, found = [size // 2 for size in shape], []
        for index in (shape[axis] - 1, max(shape[axis] - 2, 0)):
            place[axis] = index
            with suppress(TwpaError), collected_warnings():
                values = grid.point(int(np.ravel_multi_index(place, shape)))
                found.append(_strength(source.case(values, 1)))
        if len(found) == 2 and found[0][0] != found[1][0] and found[0][1] == found[1][1]:
            return axis
    return None


@dataclass(frozen=True)
class _Anchor:
    """A point with a stable verdict."""

    level: float
    checksum: int
    gain: float
    reach: float  # in dB of pump power


def _failed(error: TwpaError) -> Finding:
    return Finding(-1, UNDECIDED, f"There is no verdict on stability. {error}")


@dataclass(eq=False)
class Checking:
    """Calling it with a batch's number returns the findings for the batch's points."""

    source: Source
    grid: Grid
    batches: list[list[Ints]]  # of lines, which hold the indices of points
    levels: Floats  # these three run over the whole grid. A level may be NaN
    gains: Floats
    is_suspect: Bools  # by its group delay
    has_axis: bool
    is_forced: bool = True  # or else a point's own design may decline
    threads: int = 1
    _start: OperatingPoint | None = None

    @classmethod
    def of(cls, folder: Folder, manifest: Manifest, source: Source, axis: int | None) -> "Checking":
        grid = manifest.grid
        levels, gains = np.full((2, len(grid)), np.nan)
        is_due, is_suspect = np.zeros((2, len(grid)), dtype=bool)
        names = ("status", "reason", "stability_basis", "peak_gain_db", "pump_dbm")
        for chunk in range(manifest.chunks):
            if (stored := folder.read(manifest, chunk, names)) is None:
                continue
            span = slice(manifest.span(chunk).start, manifest.span(chunk).stop)
            is_solved = np.isin(stored["status"], ["ok", "warning"])
            is_due[span] = is_solved & (stored["stability_basis"] == "")
            is_suspect[span] = [APPEARS_TO_OSCILLATE in reason for reason in stored["reason"]]
            levels[span], gains[span] = stored.get("pump_dbm", np.nan), stored["peak_gain_db"]
        indices = np.arange(len(grid)).reshape(list(grid.sizes.values()))
        if axis is None:  # a chunk's points are still neighbours
            rows = [np.array(manifest.span(chunk)) for chunk in range(manifest.chunks)]
        else:
            rows = list(np.moveaxis(indices, axis, -1).reshape(-1, indices.shape[axis]))
        lines = [
            due[first : first + _LONGEST_LINE]
            for due in (row[is_due[row]] for row in rows)
            for first in range(0, len(due), _LONGEST_LINE)
        ]
        together = 1 if axis is None else min(-(-len(lines) // _LEAST_BATCHES), _LINES_TOGETHER)
        batches = [lines[k : k + together] for k in range(0, len(lines), together or 1)]
        return cls(source, grid, batches, levels, gains, is_suspect, axis is not None)

    @property
    def points(self) -> int:
        return sum(len(line) for batch in self.batches for line in batch)

    def __call__(self, batch: int) -> dict[str, Array]:
        examiner, found = Examiner(self.threads), list[tuple[int, Finding]]()
        with collected_warnings():  # the first stage has recorded them
            for line in self.batches[batch]:
                found += self._walk(line, examiner)
        return {
            "index": np.array([index for index, _ in found]),
            "finding": np.array([finding for _, finding in found], dtype=object),
        }

    def _case(self, index: int) -> Case:
        return self.source.case(self.grid.point(index), self.threads)

    def _strongest_first(self, line: Ints) -> list[int]:
        """Points from an old folder have no level, so theirs is taken from the drives."""
        levels = self.levels[line]
        for k in range(len(line)) if self.has_axis and np.isnan(levels).any() else ():
            with suppress(TwpaError):
                levels[k] = _strength(self._case(int(line[k])))[0]
        return [int(index) for index in line[np.argsort(-levels, kind="stable")]]

    def _walk(self, line: Ints, examiner: Examiner) -> Iterator[tuple[int, Finding]]:
        anchor: _Anchor | None = None
        covered: list[int] = []  # by the anchor, unless the next point that is looked at oscillates
        oscillated_at, first_mode = math.inf, None
        self._start = None
        for index in self._strongest_first(line):
            try:
                case = self._case(index)
                if not (self.is_forced or case.wants_verdict):
                    continue
                level, checksum = _strength(case)
                if anchor is not None and self._covers(anchor, index, level, checksum):
                    is_wary = oscillated_at - level < _WARY_DB
                    if not is_wary or not (proof := examiner.by_neighbour(self._solved(case))):
                        covered.append(index)
                        continue
                    finding, anchor = Finding(0, NEIGHBOUR, str(proof)), None
                else:
                    steady = self._solved(case)
                    finding = examiner.examine(steady)[1]
                    is_confirmed = anchor is not None or oscillated_at - level < _FIRST_REACH_DB
                    reach = _REACH_DB if is_confirmed else _FIRST_REACH_DB
                    is_firm = self.has_axis and finding.stable == 1 and steady.is_sound
                    anchor = _Anchor(level, checksum, self.gains[index], reach) if is_firm else None
                if finding.stable == 0:
                    oscillated_at, first_mode = level, first_mode or examiner.suspect
            except TwpaError as error:
                finding, anchor = _failed(error), None
            yield index, finding
            for above in reversed(covered):
                yield above, _INFERRED if finding.stable == 1 else self._examined(above, examiner)
            covered = []
        yield from ((index, _INFERRED) for index in covered)
        examiner.suspect = first_mode or examiner.suspect  # the next line starts at its top

    def _solved(self, case: Case) -> SteadyState:
        self._start = case.solve(self._start, self.threads)
        return steady_of(self._start)

    def _examined(self, index: int, examiner: Examiner) -> Finding:
        try:
            return examiner.examine(self._solved(self._case(index)))[1]
        except TwpaError as error:
            return _failed(error)

    def _covers(self, anchor: _Anchor, index: int, level: float, checksum: int) -> bool:
        return bool(
            checksum == anchor.checksum
            and 0 <= anchor.level - level <= anchor.reach
            and self.gains[index] <= anchor.gain + _SAME_GAIN_DB
            and not self.is_suspect[index]
        )


def record(
    folder: Folder,
    manifest: Manifest,
    finished: Iterable[tuple[int, dict[str, Array]]],
    report: Callable[[int], object],
) -> None:
    """Write findings into their points' chunks, even if the run is interrupted."""
    waiting: dict[int, Finding] = {}
    done, saved = 0, time.monotonic()
    try:
        for _, arrays in finished:
            waiting |= zip(arrays["index"].tolist(), arrays["finding"], strict=True)
            if time.monotonic() - saved > _SAVE_EVERY:
                _save(folder, manifest, waiting)
                waiting, saved = {}, time.monotonic()
            report(done := done + len(arrays["index"]))
    finally:
        _save(folder, manifest, waiting)


def _save(folder: Folder, manifest: Manifest, findings: dict[int, Finding]) -> None:
    by_chunk: dict[int, dict[int, Finding]] = {}
    for index, finding in findings.items():
        chunk, slot = divmod(index, manifest.chunk_size)
        by_chunk.setdefault(chunk, {})[slot] = finding
    for chunk, slots in by_chunk.items():
        if (arrays := folder.read_whole(manifest, chunk)) is None:
            continue
        for slot, finding in slots.items():
            if not arrays["stability_basis"][slot]:  # an interrupted save may have reached it
                point = {name: arrays[name][slot] for name in manifest.fields}
                for name, value in finding.changes(point).items():
                    arrays[name][slot] = value
        folder.write(manifest, chunk, arrays)
