"""The runs of a readout, and the fit of their envelopes.

The tones are followed in time, from the pump's steady state: all on, all weak, and with each one
off in turn. Each tone's envelope is then fitted with the lines that are known to lie near it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Event

import numpy as np

from pytwpa.analysis.readout.delay import longest_delay
from pytwpa.analysis.readout.products import Product, products_near
from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import ConvergenceError, collected_warnings
from pytwpa.base.units import show
from pytwpa.circuit.drives import Pump, incident_current
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.transient.api import transient
from pytwpa.solver.transient.filters import ENVELOPE_LOBE, LOBE, envelope_gain, taper
from pytwpa.solver.transient.result import Transient

Progress = Callable[[str, float], object]
Window = tuple[float, float]

RESOLVED = 2.0  # cycles in the window by which two lines must differ to be fitted apart
_RISE, _FIRST_WAIT = 10e-9, 25e-9  # the wait is doubled until the tones have settled
_MOST_DOUBLINGS = 5
_SETTLED = 0.2  # of the tolerance: the most that a weak tone may move within the window
_WEAK = 1e-4  # of the strongest drive's current
# Nor is a weak tone more than this share of the weakest real one: a pump's current says little
# of what saturates the amplifier if its port is weakly coupled.
_BELOW_TONES = 0.01
# The parts of the window that are compared. The real tones' are longer, to part their products.
_WEAK_PART, _STRONG_PART = 0.5, 0.75
_BLOCKED = 0.01  # of the incident tone: the least that a movement is judged against
SMOOTHING, _DROOP = 10e-9, 0.5  # the envelopes' window, and the most cycles of `near` in it


@dataclass(frozen=True, eq=False)
class Bench:
    point: OperatingPoint
    tones: list[Pump]  # with currents, not powers
    out_port: int
    products: list[Product]
    near: float
    length: float  # of the window
    tolerance: float  # in dB
    wait: float = _FIRST_WAIT
    notes: list[str] = field(default_factory=list)

    @property
    def window(self) -> Window:
        return self.wait, self.wait + self.length

    @property
    def resolution(self) -> float:
        return RESOLVED / self.length * (1 - 1e-6)

    @property
    def smoothing(self) -> float:
        return min(SMOOTHING, _DROOP / self.near)

    def run(
        self, tones: list[Pump], step: float | None, threads: int, progress: Progress
    ) -> Transient:
        """A run with no step chooses one, and the others take it unchecked."""
        problem, smoothing = steady_of(self.point).problem, self.smoothing
        with collected_warnings():
            run = transient(
                problem.circuit,
                [*problem.pumps, *problem.biases, *tones],
                self.window[1] + smoothing,
                rise=_RISE,
                start=self.point,
                tolerance=self.tolerance,
                step=step,
                check=step is None,
                waves=False,
                smoothing=smoothing,
                threads=threads,
                progress=progress,
            )
        if run.slips and not run.finished:
            raise ConvergenceError(" ".join(run.notes))
        if not run.finished:
            raise KeyboardInterrupt
        self.notes.extend(run.notes)
        return run

    @cached_property
    def _idlers(self) -> list[Product]:
        """Those that the envelopes hold."""
        problem = steady_of(self.point).problem
        tones, reach = np.array([tone.frequency for tone in self.tones]), self._envelope_reach
        return products_near(tones, problem.frequencies, reach, odd=problem.odd, most_tones=1)

    @property
    def _envelope_reach(self) -> float:
        return ENVELOPE_LOBE / self.smoothing

    def lines_near(self, tone: int, off: int | None) -> list[float]:
        """Return the lines to fit about a tone: itself, and then the others that are resolved.

        Strong lines are fitted wherever the envelope has them, and products only if they are near.
        """

        def made(products: list[Product]) -> list[float]:
            return [line.frequency for line in products if off is None or not line.tones[off]]

        on = [each.frequency for k, each in enumerate(self.tones) if k != off]
        strong = [*steady_of(self.point).problem.frequencies, *on, *made(self._idlers)]
        centre, near = self.tones[tone].frequency, self.near + LOBE / self.length
        lines = [] if tone == off else [centre]
        for group, reach in ((strong, self._envelope_reach), (made(self.products), near)):
            for line in group:
                is_near = abs(line - centre) < reach
                if is_near and all(abs(line - other) >= self.resolution for other in lines):
                    lines.append(line)
        return lines

    def fit(self, run: Transient, tone: int, lines: list[float], window: Window) -> Complexes:
        centre = self.tones[tone].frequency
        with collected_warnings():  # of other tones in the envelope, which are fitted here
            time, envelope = run.envelope(self.out_port, centre)
        position = (2 * time - sum(window)) / (window[1] - window[0])
        inside = abs(position) < 1
        root = np.sqrt(taper(position[inside]))
        offsets = np.array(lines) - centre
        turns = np.exp(1j * TWO_PI * np.outer(time[inside], offsets))
        found = np.linalg.lstsq(turns * root[:, None], envelope[inside] * root)[0]
        # Only lines within `near` are read, and the envelope holds nearly all of those.
        return np.asarray(found / envelope_gain(np.minimum(abs(offsets), 2 * self.near), time[1]))

    def amplitudes(
        self, run: Transient, off: int | None = None, window: Window | None = None
    ) -> Complexes:
        """Return each tone's outgoing phasor, and NaN for the one that is off."""
        found = np.full(len(self.tones), np.nan, dtype=complex)
        for k in range(len(found)):
            if k != off:
                found[k] = self.fit(run, k, self.lines_near(k, off), window or self.window)[0]
        return found


def _movement(bench: Bench, run: Transient, part: float, echo: float, incident: Floats) -> float:
    """Return the largest relative change in a tone from the window's first `part` to its last.

    Each is judged against its own size, since a strong one that is settling leaks into a weak one.
    Echoes make a staircase, which is flat between them, so the parts are at least `echo` apart.
    """
    length, end = part * bench.length, bench.window[1]
    begin = min(bench.wait, end - length - echo)
    early = bench.amplitudes(run, window=(begin, begin + length))
    late = bench.amplitudes(run, window=(end - length, end))
    return float((abs(early - late) / np.maximum(abs(late), _BLOCKED * incident)).max())


def settled_runs(
    bench: Bench, threads: int, report: Progress
) -> tuple[Bench, Transient, Complexes]:
    """Return the bench with a wait that is long enough, all the tones' run, and the weak gains."""
    problem = steady_of(bench.point).problem
    impedances = problem.circuit.ports
    pumps = [abs(incident_current(pump, impedances[pump.port])) for pump in problem.pumps]
    currents = [tone.current or 0.0 for tone in bench.tones]
    level = min(_WEAK * max(*pumps, *currents, 0), _BELOW_TONES * min(currents))
    weak = [replace(tone, current=level) for tone in bench.tones]
    tolerance = 10 ** (bench.tolerance / 20) - 1
    delay = longest_delay(bench.point, bench.tones)
    # The tones must arrive, and be seen both before and after one echo.
    first_wait = max(_FIRST_WAIT, _RISE + SMOOTHING / 2 + 3 * delay)
    for doublings in range(_MOST_DOUBLINGS + 1):
        bench = replace(bench, wait=first_wait * 2**doublings)
        together = bench.run(
            bench.tones, None, threads, lambda _, share: report("All tones", share)
        )
        run = bench.run(weak, together.step, 1, lambda _, share: report("Weak tones", share))
        linear = replace(bench, products=[])  # weak tones make none
        weak_moved = _movement(linear, run, _WEAK_PART, 2 * delay, np.full(len(weak), level))
        moved = _movement(bench, together, _STRONG_PART, 2 * delay, np.array(currents))
        if weak_moved <= _SETTLED * tolerance and moved <= tolerance:
            break
    else:
        bench.notes.append(
            f"After {show(bench.wait, 's')} a tone still moves by {max(moved, weak_moved):.2%} "
            "within the window. The circuit may ring or oscillate, or a product may be too close "
            "to a tone. Give a longer `window`, or look at it with `transient`."
        )
    return bench, together, replace(bench, products=[]).amplitudes(run) / level


def switched_runs(
    bench: Bench, step: float, threads: int, report: Progress
) -> dict[int, Transient]:
    """Return the run without each tone. After Ctrl-C, return those that were done."""
    count = len(bench.tones)
    shares, stop, runs = np.zeros(count), Event(), {}

    def without(off: int) -> None:
        def progress(_: str, share: float) -> None:
            shares[off] = share
            if stop.is_set():
                raise KeyboardInterrupt

        # A tone with no current keeps the band, and with it the step and the fits, the same.
        tones = [replace(t, current=0.0) if k == off else t for k, t in enumerate(bench.tones)]
        runs[off] = bench.run(tones, step, 1, progress)

    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(without, off) for off in range(count)]
        while wait(futures, timeout=0.2).not_done:
            report("Switching each tone", float(shares.mean()))
        for future in futures:
            future.result()
    except KeyboardInterrupt:
        bench.notes.append(f"It was stopped with {len(runs)} of {count} tones switched.")
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
    return runs
