"""One pass through time, at one step."""

from threading import Event

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.constants import PHI0
from pytwpa.circuit.kinds import GROUND
from pytwpa.solver import backend
from pytwpa.solver.model.network import Network
from pytwpa.solver.transient import method
from pytwpa.solver.transient.filters import Resampler, lead_frames
from pytwpa.solver.transient.plan import Problem, make_plan
from pytwpa.solver.transient.sources import incident_at_stages


class StepFailure(Exception):
    """A step's equations could not be solved. `time` is None if its matrix is singular."""

    def __init__(self, time: float | None) -> None:
        super().__init__(time)
        self.time = time


def nodes_along(network: Network) -> Ints:
    """Return each nonlinear cell's input node, from the first port, or else every node."""
    if len(network.nonlinear):
        place, node = network.line_order
        return node[np.argsort(place)]
    nodes = np.setdiff1d(network.ends, [GROUND])
    return nodes[np.argsort(network.pump_plan.level[nodes], kind="stable")]


class Pass:
    """Takes `steps` steps in each frame, and gives `samples` samples of each outgoing wave."""

    def __init__(
        self, problem: Problem, steps: int, samples: int, cautious: bool, tolerance: float
    ) -> None:
        self.problem, self.steps, self.step = problem, steps, problem.band.frame / steps
        if (plan := make_plan(problem, self.step, cautious, tolerance)) is None:
            raise StepFailure(None)
        self.kernel = _core.Transient(backend.instruction_set(), plan)
        before = np.arange(-lead_frames(samples) * steps, 0)[:, None] + method.NODES
        past = problem.start.past(problem.start.outgoing, before.ravel() * self.step)
        self._resampler = Resampler(steps, samples, past)
        self._snapshot_places: list[float] = []  # in steps, the latest first
        self.snapshots: list[tuple[float, Floats]] = []  # times, and voltages along the line
        self.unexpected: list[tuple[float, float]] = []  # see `LossCheck.saturation_db`
        self.cancelled = Event()

    def ask_for_snapshots(self, times: Floats, may_move: bool) -> None:
        """One that may move is taken in the middle of its step, where it is most exact."""
        places = times / self.step
        if may_move:
            last = max(int(self.problem.duration / self.step - 0.5), 0)
            places = np.minimum(np.floor(places + 1e-6), last) + 0.5
        self._snapshot_places = sorted(places.tolist(), reverse=True)

    def advance(self, frames: int) -> Floats:
        """Return the samples that these frames complete, as [port, sample]."""
        network, start = self.problem.network, self.problem.start
        first, count = self.kernel.steps, frames * self.steps
        incident = incident_at_stages(start.sources, len(start.channels), first, count, self.step)
        modes = incident.reshape(-1, method.STAGES) @ (2 / PHI0 * method.TO_MODES.T)
        before = self.kernel.unexpected_voltage
        changes = self._take_steps(modes.reshape(incident.shape))
        if self.problem.saturation:
            mean = (self.kernel.unexpected_voltage - before) / count
            self.unexpected.append((self.kernel.steps * self.step, mean))
        voltage = changes.reshape(-1, method.STAGES) @ (PHI0 * method.to_rates(self.step).T)
        ports = len(network.port_nodes)
        outgoing = voltage.reshape(changes.shape) * network.port_conductance[:, None]
        outgoing -= incident[:, :ports]
        if not np.isfinite(outgoing).all():
            raise StepFailure(first * self.step)
        return self._resampler.push(outgoing.swapaxes(0, 1).reshape(ports, -1))

    def _take_steps(self, sources: Floats) -> Floats:
        kernel, first, wanted = self.kernel, self.kernel.steps, self._snapshot_places
        found = []
        while (done := kernel.steps - first) < len(sources):
            until = int(wanted[-1]) + 1 - first if wanted else len(sources)
            changes, has_failed = kernel.advance(sources[done:until])
            if has_failed or self.cancelled.is_set():
                raise StepFailure(kernel.steps * self.step)
            found.append(changes)
            while wanted and wanted[-1] < kernel.steps:
                self._take_snapshot(wanted.pop())
        return np.concatenate(found)

    def _take_snapshot(self, place: float) -> None:
        rates = self.kernel.modes() @ method.to_rate_at(place % 1, self.step)
        voltage = PHI0 * np.append(rates, 0)[nodes_along(self.problem.network)]
        self.snapshots.append((place * self.step, voltage))

    def slips(self) -> list[tuple[float, int]]:
        """Return the time at which each element first slipped, and its index, earliest first."""
        found = [
            (float((step + method.NODES[stage]) * self.step), element)
            for step, stage, element in self.kernel.slips()
        ]
        return sorted(slip for slip in found if slip[0] <= self.problem.duration)
