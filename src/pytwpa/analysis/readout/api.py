"""`readout`."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pytwpa.analysis.readout.bench import RESOLVED, SMOOTHING, Bench, settled_runs, switched_runs
from pytwpa.analysis.readout.output import output_port
from pytwpa.analysis.readout.products import products_near
from pytwpa.analysis.readout.result import Readout, result_of
from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError, brief, collected_warnings, warn
from pytwpa.base.units import show
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.drives import Drives, Pump, incident_current
from pytwpa.solver import backend
from pytwpa.solver.api import solve_pump
from pytwpa.solver.model.network import network_of
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.transient.filters import LOBE

_MOST_TONES = 64  # each costs a run, and the products grow as the cube
_WINDOWS = 50e-9, 1e-6  # the shortest and the longest that is chosen
_CLOSEST_IDLER = 1e6  # Hz; a closer one would need a window of over 4 µs, which must be asked for
_COINCIDENT = 1e3  # Hz; lines this close are taken to be one, which no window could part


def readout(
    circuit: Circuit,
    drives: Drives,
    tones: Iterable[Pump],
    *,
    out_port: int | None = None,
    near: float = 10e6,
    window: float | None = None,
    tolerance: float = 0.05,
    threads: int | None = None,
    progress: Callable[[str, float], object] | None = None,
) -> Readout:
    """Find the gains of many tones at once, their crosstalk, and the products that land near them.

    Ctrl-C while the tones are being switched returns the rest, with NaN for what is missing.

    drives: the pumps and biases.
    tones: a Pump for each readout tone, with its frequency, power and port.
    out_port: left out, it is port 2. If there is none, or it is a flux port, the tones are read
        where they do leave.
    near: how close to a tone a product must land to be listed, in Hz.
    window: how long the tones are watched, in seconds. Lines are told apart if they differ by two
        cycles in it. Left out, it is long enough for that, up to 1 µs.
    tolerance, threads, progress: as in `transient`.
    """
    report, count = progress or (lambda _text, _share: None), backend.thread_count(threads)
    checks.positive(tolerance, "tolerance")
    listed, near = _listed_tones(circuit, tones), checks.positive(near, "near")
    report("Solving the pump", 0.0)
    with collected_warnings() as notes:
        point = solve_pump(circuit, drives, threads=count)
    problem = steady_of(point).problem
    if out_port is None:
        out_port, doubts = output_port(point, listed)
        notes = [*notes, *doubts]
    problem.network.port_index(out_port)
    frequencies = np.array([tone.frequency for tone in listed])
    length = _window_length(frequencies, problem.frequencies, near, window, problem.odd)
    products = products_near(
        frequencies, problem.frequencies, near + LOBE / length, odd=problem.odd
    )
    notes = [*notes, *_idler_notes(frequencies, problem.frequencies, length, problem.odd)]
    bench = Bench(point, listed, out_port, products, near, length, tolerance, notes=notes)
    bench, together, weak = settled_runs(bench, count, report)
    without = switched_runs(bench, together.step, count, report)
    result = result_of(bench, together, weak, without)
    for note in result.notes:
        warn(note)
    return result


def _listed_tones(circuit: Circuit, tones: Iterable[Pump]) -> list[Pump]:
    listed = list(tones) if isinstance(tones, Iterable) else [tones]
    if not 1 <= len(listed) <= _MOST_TONES:
        raise InputError(f"Give from 1 to {_MOST_TONES} tones, not {len(listed)}.")
    found = []
    for tone in listed:
        if not isinstance(tone, Pump):
            raise InputError(
                f"Each tone is a Pump, with a frequency and a power, not {brief(tone)}."
            )
        network = network_of(circuit)
        impedance = 1 / network.port_conductance[network.port_index(tone.port)]
        if not (current := abs(incident_current(tone, impedance))):
            raise InputError(
                f"The tone at {show(tone.frequency, 'Hz')} has no power. Leave it out."
            )
        found.append(replace(tone, current=current, power_dbm=None))
    return found


def _idler_notes(tones: Floats, pumps: Floats, length: float, odd: bool) -> list[str]:
    """Return a note for each idler that the window cannot part from a tone."""
    notes = []
    for idler in products_near(tones, pumps, RESOLVED / length * 0.999, odd=odd, most_tones=1):
        tone = abs(tones - idler.frequency).argmin()
        gap, remedy = abs(tones[tone] - idler.frequency), "Move the tone"
        if gap >= _COINCIDENT:
            remedy += f", or give a window of {show(2 * RESOLVED / gap, 's')}"
        notes.append(
            f"The line {idler.name} cannot be told from the tone f{tone + 1}. That tone's gains "
            f"include it, and so depend on the drives' phases. {remedy}."
        )
    return notes


def _window_length(
    tones: Floats, pumps: Floats, near: float, given: float | None, odd: bool
) -> float:
    drives = np.sort(np.append(tones, pumps))
    gaps = np.diff(drives, prepend=0)
    # The weak tones are compared between the window's halves, so each half must part them.
    needed = 2 * RESOLVED / max(gaps.min(), 1e-300)
    if gaps.min() < _COINCIDENT:
        raise InputError(f"Two drives are at {show(drives[gaps.argmin()], 'Hz')}. Move one.")
    idlers = products_near(tones, pumps, 2 * RESOLVED / (2 * SMOOTHING), odd=odd, most_tones=1)
    apart = abs(np.array([idler.frequency for idler in idlers])[:, None] - tones)
    needed = max(needed, 2 * RESOLVED / apart[apart >= _CLOSEST_IDLER].min(initial=np.inf))
    if given is not None:
        if checks.positive(given, "window") < (least := max(needed, 2 * SMOOTHING)) * 0.999:
            raise InputError(f"These tones need a window of at least {show(least, 's')}.")
        return float(given)
    made = [line.frequency for line in products_near(tones, pumps, near * (1 + 1e-9), odd=odd)]
    gaps = np.diff(np.sort(np.append(drives, made)))
    closest = gaps[gaps >= _COINCIDENT].min(initial=np.inf)
    return float(max(np.clip(RESOLVED / closest, *_WINDOWS), needed))
