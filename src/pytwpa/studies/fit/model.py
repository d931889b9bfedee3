"""Simulates the chip in every state in which it was measured."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pytwpa.base import units
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import ConvergenceError, InputError, TwpaError
from pytwpa.circuit.circuit import elements_of
from pytwpa.circuit.drives import Bias, split_drives
from pytwpa.design.device import Device
from pytwpa.design.document import Document
from pytwpa.design.schema_fit import FitTable
from pytwpa.design.tuning import SEARCH_STEPS
from pytwpa.design.workings import Workings
from pytwpa.solver.api import find_point, scatter
from pytwpa.solver.model.tones import Order
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.continuation import MOST_STEPS
from pytwpa.solver.pump.settling import SETTLED_DB, is_affordable_in_full, rungs
from pytwpa.solver.pump.state import Problem
from pytwpa.solver.result import Result
from pytwpa.studies.fit.data import Measurement
from pytwpa.studies.fit.space import Space

Rung = tuple[Order | None, Order | None]  # harmonics and sidebands; None is chosen by the solver
_SMALLEST = 1e-100  # stands for an S of zero, whose logarithm is needed
_KEPT_CIRCUITS = 4  # for the pumped traces, which mostly share the unpumped ones' fluxes
_PROBES = 48  # frequencies at which truncations are compared
# Nepers, or 0.4 dB. A truncation this close to the converged one has derivatives that are good to
# a few percent, and the difference itself is added back.
_CLOSE_ENOUGH = 0.05
# Elements × frequencies × sidebands³, about a third of a second. A cheap truncation can have sharp
# resonances that the chip lacks, so the last steps do without it where they can afford to.
_AFFORDABLE = 1e9
_SLIGHT = 0.03  # a move of ln S that changes that difference, itself small, by a few percent


def bare(workings: Workings) -> Workings:
    """Return the design without [fit], which every trial would otherwise check again."""
    document = workings.document
    tables = {name: table for name, table in document.tables.items() if name != "fit"}
    return Workings.of(Device(Document(tables, document.files, "", {})))


@dataclass(eq=False)
class State:
    """One setting of the chip. All the traces that show it share one simulation."""

    settings: dict[str, Any]
    is_pumped: bool
    grid: Floats
    ports: list[tuple[int, int]] = field(default_factory=list)
    rung: Rung = (None, None)  # the one truncation of all trials, so that they vary smoothly
    correction: Complexes | float = 1.0  # converged S over S at that truncation
    nearby: OperatingPoint | None = None
    last: tuple[dict[str, Any], Complexes] | None = None
    checked: Complexes | None = None  # S at that truncation, where the correction was found
    notes: list[str] = field(default_factory=list)

    def use(self, rung: Rung) -> None:
        if rung != self.rung:
            self.rung, self.nearby, self.last = rung, None, None
        self.correction, self.checked = 1.0, None


class Model:
    """Predicts each trace, without its cables, at any point of the space."""

    def __init__(
        self,
        workings: Workings,
        table: FitTable,
        space: Space,
        traces: Sequence[Measurement],
        threads: int | None,
    ) -> None:
        self.workings, self.table, self.space, self.threads = workings, table, space, threads
        self.states: dict[str, State] = {}
        self.failure = ""  # why the last trial that failed did so
        self._states_of = {
            trace: [self._state(trace, trace.is_pumped)]
            + ([self._state(trace, False)] if trace.is_ratio else [])
            for trace in traces
        }
        self._devices = deque([workings.device], maxlen=_KEPT_CIRCUITS)

    def _state(self, trace: Measurement, is_pumped: bool) -> State:
        settings = _that_matter(trace.settings, is_pumped)
        name = repr((sorted(settings.items()), is_pumped))
        state = self.states.setdefault(name, State(settings, is_pumped, trace.frequency))
        state.grid = np.union1d(state.grid, trace.frequency)
        if trace.ports not in state.ports:
            state.ports.append(trace.ports)
        return state

    @property
    def pumped_states(self) -> list[State]:
        return [state for state in self.states.values() if state.is_pumped]

    def rung_of(self, trace: Measurement) -> Rung:
        return self._states_of[trace][0].rung

    def changes(self, x: Floats, settings: dict[str, Any]) -> dict[str, Any]:
        """Return the keys to change for a trial, with each control turned into its own key."""
        values = self.space.values(x)
        changes: dict[str, Any] = {k: v for k, v in values.items() if not k.startswith("fit.")}
        for key, setting in settings.items():
            if (control := self.table.controls.get(key)) is None:
                changes[key] = setting
                continue
            scale = values.get(f"fit.controls.{key}.scale", control.scale)
            zero = values.get(f"fit.controls.{key}.zero", control.zero)
            changes[control.key] = scale * (units.read_parameter(setting)[0] - zero)
        return changes

    def design(self, changes: dict[str, Any]) -> Workings:
        """Return a changed design, which shares a recent one's circuit if it can."""
        document = self.workings.document.with_values(changes)
        for device in self._devices:
            if document.has_circuit_of(device.document):
                return Workings.of(device.for_document(document))
        self._devices.append(Device(document))
        return Workings.of(self._devices[-1])

    def predict(self, x: Floats, traces: Sequence[Measurement]) -> list[Complexes] | None:
        """Return S on each trace's frequencies, or None where the chip cannot be simulated."""
        found = []
        try:
            for trace in traces:
                on, *off = (self._part(x, trace, state) for state in self._states_of[trace])
                found.append(on / off[0] if off else on)
        except TwpaError as error:
            self.failure = str(error)
            return None
        return found

    def _trial(self, x: Floats, state: State) -> Complexes:
        """Return a state's S at its own truncation."""
        changes = _that_matter(self.changes(x, state.settings), state.is_pumped)
        if state.last is None or state.last[0] != changes:
            result = self._solve(state, changes, state.rung, state.grid, SEARCH_STEPS)
            state.last = changes, _entries(result, state)
        return state.last[1]

    def _part(self, x: Floats, trace: Measurement, state: State) -> Complexes:
        row = (self._trial(x, state) * state.correction)[state.ports.index(trace.ports)]
        return np.asarray(row[np.searchsorted(state.grid, trace.frequency)])

    def _solve(
        self,
        state: State,
        changes: dict[str, Any],
        rung: Rung,
        grid: Floats,
        most_steps: int = MOST_STEPS,
        *,
        check: bool = False,
    ) -> Result:
        workings = self.design(changes)
        spec, circuit = workings.spec, workings.device.circuit()
        biases = [Bias(current=table.current, port=table.port) for table in spec.bias]
        drives = workings.pumping.drives() if state.is_pumped else biases
        is_trial = state.is_pumped and rung == state.rung
        point = find_point(
            circuit,
            drives,
            rung[0],
            spec.solver.max_order,
            spec.solver.dc,
            state.nearby if is_trial else None,
            self.threads,
            most_steps,
            tolerance=min(spec.solver.tolerance or SETTLED_DB, SETTLED_DB),
        )
        if is_trial:
            state.nearby = point
        return scatter(
            point,
            grid,
            sidebands=rung[1],
            out_ports=sorted({out_port for out_port, _ in state.ports}),
            out_modes=[],
            noise=False,
            check_truncation=check,
            threads=self.threads,
        )

    def _rungs(self, changes: dict[str, Any]) -> list[Rung]:
        """Return the truncations to choose from. What [solver] states is kept in all."""
        solver, listed = self.design(changes).spec.solver, rungs(self._problem(changes))
        return [(solver.harmonics or most, solver.sidebands or kept) for most, kept in listed]

    def _problem(self, changes: dict[str, Any]) -> Problem:
        workings = self.design(changes)
        pumps, biases = split_drives(workings.pumping.drives())
        at_rest = find_point(workings.device.circuit(), biases, None, None, None, None, 1)
        return replace(steady_of(at_rest).problem, pumps=pumps)

    def begin(self, x: Floats) -> None:
        """Give every pumped state the second truncation, since the first is often decibels off."""
        for state in self.pumped_states:
            state.use(self._rungs(self.changes(x, state.settings))[1])

    def is_converged_at(self, x: Floats) -> bool:
        return all(self._is_converged(state, x) for state in self.pumped_states)

    def _is_converged(self, state: State, x: Floats) -> bool:
        if state.checked is None:
            return False
        try:
            now = self._trial(x, state)
        except TwpaError:
            return False
        return bool(np.quantile(abs(np.log(now / state.checked)), 0.95) < _SLIGHT)

    def converge(self, x: Floats, *, is_final: bool) -> None:
        """Give each pumped state the cheapest truncation that is nearly right at x.

        If `is_final`, it gets the converged one if that is quick. Otherwise its predictions are
        from then on multiplied by the ratio at x of the converged S to the cheap one.
        """
        for state in self.pumped_states:
            try:
                if not self._is_converged(state, x):
                    self._converge(state, x, is_final)
            except ConvergenceError as error:
                state.notes = [f"The truncation could not be checked. {error}"]

    def _converge(self, state: State, x: Floats, is_final: bool) -> None:
        changes = self.changes(x, state.settings)
        choices, solver = self._rungs(changes), self.design(changes).spec.solver
        spaced = np.linspace(0, len(state.grid) - 1, _PROBES).round().astype(int)
        given = solver.harmonics, solver.sidebands
        settled = self._solve(state, changes, given, state.grid[np.unique(spaced)], check=is_final)
        # Thousands of points resolve less than the 0.05 dB to which the solver settles, so all the
        # sidebands that suit its harmonics are kept if that is quick.
        exact: Rung = settled.harmonics, settled.sidebands
        suited = [rung for rung in choices if rung[0] == settled.harmonics and not given[0]]
        quick = [r for r in (*suited, exact) if self._work(state, changes, r) < _AFFORDABLE]
        if not is_affordable_in_full(self._problem(changes), settled.harmonics, settled.sidebands):
            exact, quick = given, []
        if is_final and quick:
            exact = quick[0]
            state.use(exact)
        else:
            state.use(self._cheapest(state, changes, choices, settled) or exact)
        state.notes = list(settled.notes)
        # Trials have few Newton steps, so they are left a solution to start from.
        self._solve(state, changes, state.rung, state.grid[:1])
        if is_final:
            cheap = self._trial(x, state)
            if state.rung != exact:
                full = _entries(self._solve(state, changes, exact, state.grid), state)
                state.correction = full / cheap
            state.checked = cheap

    def _work(self, state: State, changes: dict[str, Any], rung: Rung) -> float:
        elements = len(elements_of(self.design(changes).device.circuit()).names)
        return elements * len(state.grid) * float(np.max(rung[1] or 0) + 1) ** 3

    def notes_at(self, x: Floats) -> list[str]:
        """Return the solver's warnings: a pumped state's from its last converged simulation."""
        notes = []
        for state in self.states.values():
            if state.is_pumped:
                notes += state.notes
            else:
                changes = _that_matter(self.changes(x, state.settings), False)
                notes += self._solve(state, changes, state.rung, state.grid[:1]).notes
        return notes

    def _cheapest(
        self, state: State, changes: dict[str, Any], choices: list[Rung], settled: Result
    ) -> Rung | None:
        wanted = _entries(settled, state)
        for rung in choices:
            if np.max(rung[1] or 0) > np.max(settled.sidebands):
                break
            try:
                found = _entries(self._solve(state, changes, rung, settled.frequency), state)
            except ConvergenceError:
                continue
            if np.quantile(abs(np.log(found / wanted)), 0.8) < _CLOSE_ENOUGH:
                return rung
        return None


def _that_matter(changes: dict[str, Any], is_pumped: bool) -> dict[str, Any]:
    return {k: v for k, v in changes.items() if is_pumped or not k.startswith("pump.")}


def _entries(result: Result, state: State) -> Complexes:
    """Return S as [pair of ports, frequency]. A singular point borrows from its neighbours."""
    rows = np.array([result.s(*ports) for ports in state.ports])
    for row in rows:
        is_known = np.isfinite(row)
        if not is_known.any():
            raise InputError("The circuit has no response at these frequencies.")
        row[~is_known] = np.interp(
            result.frequency[~is_known], result.frequency[is_known], row[is_known]
        )
    return np.where(abs(rows) < _SMALLEST, _SMALLEST, rows)
