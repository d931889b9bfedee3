"""The transient solver's speed against JoSIM, and its long checks against known answers."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from cases import example, sized
from circuits import with_ports
from measure import in_new_process, in_turns, seconds
from test_stability import loaded_line

import pytwpa as tw
from pytwpa.base.errors import collected_warnings
from pytwpa.circuit.drives import incident_current
from pytwpa.design.design import workings_of
from pytwpa.design.design_file import example_names
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.operating_point import OperatingPoint, steady_of
from pytwpa.solver.pump.solve import solve_steady_state
from pytwpa.solver.transient.filters import fit_tones

SIGNAL = tw.Pump(frequency=6e9, current=2e-9)
RIVALS_STEP = 0.5e-12
STAIRS = 16  # JoSIM's sines start at once, so the pump comes on as so many, a period apart


def db(ratio):
    return 20 * np.log10(abs(ratio))


def allowed(difference):
    """The tiny lines of a smoke test have other answers, and no time to settle."""
    return abs(difference) < sized(0.05, np.inf)


def staircase(pump, duration):
    """Return the pump and the signal as sines that any SPICE has."""
    heights = np.sin(np.pi * (np.arange(STAIRS) + 0.5) / STAIRS) ** 2 * 2 / STAIRS
    sines = [(pump.frequency, pump.current * h, k / pump.frequency) for k, h in enumerate(heights)]
    return [
        tw.Pulse(frequency=f, current=i, start=t, length=2 * duration, rise=0, phase=-np.pi / 2)
        for f, i, t in [*sines, (SIGNAL.frequency, SIGNAL.current, 0)]
    ]


def run_rival(name, circuit, sines, duration, folder):
    """Return its seconds, and the time and the current of the output."""
    tw.export(circuit, folder / "line.cir", format=name)
    text = (folder / "line.cir").read_text()
    first, last = (re.search(rf"pytwpa port {k} (\S+)", text)[1] for k in (1, 2))
    lines = [re.split(r"^(?:Iport|\.tran|\.ac|\.control)", text, flags=re.MULTILINE)[0]]
    for k, sine in enumerate(sines):
        lines.append(f"Isine{k} 0 {first} sin(0 {2 * sine.current} {sine.frequency} {sine.start})")
    if name == "josim":
        lines += [f".tran {RIVALS_STEP} {duration}", ".print v(RP2)"]
        command, layout = ["josim-cli", "-m", "-o", "out.csv"], {"delimiter": ",", "skiprows": 1}
    else:
        lines += [".control", f"tran {RIVALS_STEP} {duration} 0 {RIVALS_STEP} uic"]
        lines += [f"linearize v({last})", f"wrdata out.csv v({last})", "quit", ".endc"]
        command, layout = ["ngspice", "-b"], {}
    (folder / "deck.cir").write_text("\n".join([*lines, ".end\n"]))
    taken = seconds(
        lambda: subprocess.run([*command, "deck.cir"], cwd=folder, check=True, capture_output=True)
    )
    time, volts = np.loadtxt(folder / "out.csv", **layout).T
    return taken, time, volts / 50


def rivals_figures(name, circuit, pump, length, duration, folder):
    """Return its seconds for `duration`, without its start-up, and its error in the gain."""
    sines = staircase(pump, length)
    start_up = run_rival(name, circuit, sines, length / 100, folder)[0]
    taken, time, current = run_rival(name, circuit, sines, length, folder)
    # The same drives give the same ringing, so neither run has to settle.
    exact = tw.transient(circuit, sines, length, tolerance=0.005)
    late, lines = time > 0.7 * length, np.array([SIGNAL.frequency, pump.frequency])
    found = fit_tones(time[late], current[None, late], lines)[0, 0]
    error = db(found / exact.amplitude(2, SIGNAL.frequency, (0.7 * length, length)))
    return (taken - start_up) * duration / (0.99 * length), error


def test_against_another_simulator(benchmark, record, pytestconfig, tmp_path):
    name = "josim" if shutil.which("josim-cli") else "ngspice"
    if name == "ngspice" and not shutil.which("ngspice"):
        pytest.skip("neither JoSIM nor ngspice is installed")
    design, duration = example("jtwpa", {"line.loss_tangent": 0}), sized(100e-9, 4e-9)
    circuit, (pump,) = design.circuit(), design.drives()
    length = duration if pytestconfig.getoption("--long") else sized(12e-9, 1e-9)
    expected, runs = tw.simulate(circuit, pump, [SIGNAL.frequency], noise=False).gain_db()[0], {}

    def checked():
        runs["checked"] = tw.transient(circuit, [pump, SIGNAL], duration, threads=1)

    def unchecked():
        step = runs["checked"].step
        runs["unchecked"] = tw.transient(circuit, [pump, SIGNAL], duration, step=step, check=False)

    with collected_warnings():
        checked()
        times = in_turns(benchmark, checked, unchecked)
        theirs, their_error = rivals_figures(name, circuit, pump, length, duration, tmp_path)
    title = {"josim": "JoSIM", "ngspice": "ngspice"}[name]
    record(
        "transient",
        "the rival, at 0.5 ps",
        f"{theirs:.0f} s",
        f"{title}, from {length * 1e9:.0f} ns; error {abs(their_error):.3f} dB",
    )
    for (label, run), taken in zip(runs.items(), times, strict=True):
        with collected_warnings():  # a smoke test is too short to settle
            error = db(run.amplitude(2, SIGNAL.frequency) / SIGNAL.current) - expected
        record(
            "transient",
            f"pytwpa, {label}",
            f"{theirs / taken:.0f} × {title}",
            f"{taken:.2f} s at {run.step * 1e12:.1f} ps; error {abs(error):.3f} dB",
        )
        assert allowed(error)


def test_ten_tones(benchmark, record):
    setup = (
        "d = example('jtwpa'); c = d.circuit(); tw.transient\n"
        "tones = [tw.Pump(frequency=5.6e9 + 93e6 * k + 2e6 * k * k, power_dbm=-122) "
        "for k in range(10)]"
    )
    statement = f"r = tw.transient(c, [*d.drives(), *tones], {sized(1e-6, 4e-9)}, threads=1)"
    time, memory, (step, error) = benchmark.pedantic(
        in_new_process, (setup, statement, "[r.step, r.error_db]"), rounds=1
    )
    record(
        "transient",
        "ten tones through `jtwpa` for 1 µs",
        f"{time:.0f} s, {memory:.0f} MB",
        f"one core, checked; {step * 1e12:.1f} ps, estimated error {error:.3f} dB",
    )


def test_time_is_linear_in_the_cells(benchmark, record):
    counts = sized((2002, 20020), (22, 220))
    designs = [example("jtwpa").with_values({"line.cells": count}) for count in counts]

    def run_of(design):
        circuit, drives = design.circuit(), design.drives()
        duration = sized(40e-9, 1e-9)
        return lambda: tw.transient(circuit, drives, duration, step=13e-12, check=False)

    with collected_warnings():
        short, long = in_turns(benchmark, *map(run_of, designs), rounds=2)
    record(
        "transient", "ten times the cells", f"{long / short:.1f} × the time", f"{counts[1]} cells"
    )


def gains(circuit, drives, tones, duration, out_port=2, start=None):
    """Return the gains in the last quarter of a run, and its step."""
    duration = sized(duration, 2e-9)
    with collected_warnings():
        run = tw.transient(
            circuit, [*drives, *tones], duration, start=start, rise=min(duration / 5, 20e-9)
        )
        found = [run.amplitude(out_port, t.frequency, (0.75 * duration, duration)) for t in tones]
    return db(np.array(found) / [tone.current for tone in tones]), run.step


def record_difference(record, label, found, expected, detail):
    difference = abs(np.asarray(found) - expected).max()
    listed = ", ".join(f"{gain:.3f}" for gain in found)
    record("transient accuracy", label, f"{difference:.3f} dB", f"{listed} dB; {detail}")
    assert allowed(difference)


# Each example's signal, and how long its echoes take to die.
EXAMPLES = dict.fromkeys(example_names(), (6e9, 100e-9)) | {
    "btwpa": (7e9, 150e-9),
    "btwpa-published": (7e9, 150e-9),
    "flux-pumped": (5.14e9, 1e-6),
    "ktwpa-3wm": (5e9, 100e-9),
    "legal-published": (6e9, 300e-9),
    "malnou-published": (5e9, 120e-9),
    "ptb-published": (5e9, 120e-9),
    "rf-squid": (5e9, 100e-9),
    "snail": (5e9, 100e-9),
}
QUICK = ("cables", "floquet", "flux-pumped", "jtwpa", "rf-squid", "snail")
# Harmonics that are tried in turn, where choosing them takes minutes. Two more harmonics and
# sidebands change the gain by 0.01 dB at most.
LADDERS = {"malnou-published": (4,), "ptb-published": (6, 8, 10, 12, 14)}


def marked(name):
    return pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK))


def settled_point(circuit, drives, ladder):
    """Return the pump's state and its sidebands. A file's own truncation may not have settled."""
    if ladder is None:
        return tw.solve_pump(circuit, drives, tolerance=0.01), None
    steady = steady_of(tw.solve_pump(circuit, drives, harmonics=ladder[0]))
    for order in ladder[1:]:
        steady = solve_steady_state(steady.problem, Truncation((order,), order), 1, steady)
    return OperatingPoint(steady, False), ladder[-1] - 1


@pytest.mark.parametrize("name", list(map(marked, EXAMPLES)))
def test_an_examples_gain(name, benchmark, record):
    design = sized(tw.read_design(name), example("jtwpa"))
    circuit, drives, (frequency, duration) = design.circuit(), design.drives(), EXAMPLES[name]
    pumps = [drive for drive in drives if isinstance(drive, tw.Pump)]
    if len(pumps) != 1:
        pytest.skip("it has no single pump")
    out_port, in_port = workings_of(design).device.signal_ports()
    with collected_warnings():
        point, sidebands = settled_point(circuit, drives, LADDERS.get(name))
        small = tw.scatter(point, [frequency], sidebands=sidebands, noise=False)
    expected = small.gain_db(out_port, in_port)
    weak = 1e-4 * abs(incident_current(pumps[0], circuit.ports[pumps[0].port]))
    tone = tw.Pump(frequency=frequency, current=weak, port=in_port)
    arguments = circuit, drives, [tone], duration, out_port, point
    found, step = benchmark.pedantic(gains, arguments, rounds=1)
    detail = f"at {frequency / 1e9:g} GHz, step {step * 1e12:.1f} ps"
    record_difference(record, f"`{name}`", found, expected, detail)


@pytest.mark.long
def test_large_signals_in_the_ktwpa(benchmark, record):
    design = example("ktwpa")
    known = {-130: 20.743, -95: 20.54, -90: 20.19, -85: 19.58, -80: 18.46}

    def gain_at(dbm):
        tone = tw.Pump(frequency=6e9, current=np.sqrt(2e-3 * 10 ** (dbm / 10) / 50))
        return gains(design.circuit(), design.drives(), [tone], 100e-9)[0][0]

    found = benchmark.pedantic(lambda: [gain_at(dbm) for dbm in known], rounds=1)
    detail = "weak, and at −95, −90, −85 and −80 dBm"
    record_difference(record, "`ktwpa` in compression", found, list(known.values()), detail)


def filtered_line():
    """A lossy line whose filter traps a mode far above the pump, at 30.114 GHz."""
    line = {"cells": sized(1705, 22), "impedance": 45.2911674, "loss_tangent": 5e-4}
    element = {"kind": "junction", "critical_current": 5.96865071e-6, "plasma_frequency": 41.4e9}
    notch = {"zeros": [8.80634152e9], "poles": [8.7e9], "branch": "shunt"}
    tables = {"line": line, "element": element, "filter": notch | {"every": 11, "position": 6}}
    return tw.Design(tables).circuit()


# Each one's line, pump, the frequency at which it is seen, its growth rate, and the time to watch.
OSCILLATORS = {
    "160 junctions, 0.30 µA at 9 GHz": (loaded_line, 9e9, 0.3e-6, 7.8052e9, 4.35e7, 150e-9),
    "160 junctions, 0.42 µA at 9 GHz": (loaded_line, 9e9, 0.42e-6, 7.6146e9, 6.33e8, 19e-9),
    "160 junctions, 0.35 µA at 8.7 GHz": (loaded_line, 8.7e9, 0.35e-6, 7.7221e9, 2.33e8, 45e-9),
    "1705 lossy junctions": (filtered_line, 8.60195744e9, 3.95268135e-6, 4.294e9, 1.85e7, 200e-9),
}


@pytest.mark.long
@pytest.mark.parametrize("name", OSCILLATORS, ids=range(len(OSCILLATORS)))
def test_an_oscillators_growth(name, benchmark, record):
    make, pump, current, frequency, rate, duration = OSCILLATORS[name]
    circuit, drive = make(), tw.Pump(frequency=pump, current=current)
    seed = tw.Pulse(frequency=frequency, current=1e-5 * current, length=3e-9, rise=1.5e-9)
    duration = sized(duration, 4e-9)

    def growth():
        point = tw.solve_pump(circuit, drive, harmonics=21)
        run = tw.transient(circuit, [drive, seed], duration, start=point)
        windows = [(t * duration, (t + 0.25) * duration) for t in (0.55, 0.75)]
        early, late = (run.amplitude(2, frequency, window) for window in windows)
        return np.log(abs(late / early)) / (0.2 * duration), run.step

    with collected_warnings():
        found, step = benchmark.pedantic(growth, rounds=1)
    error = abs(found / rate - 1)
    detail = f"{found:.4g} against {rate:.3g} per second".replace("e+0", "e")
    detail += f"; step {step * 1e12:.1f} ps"
    record("transient accuracy", f"growth in {name}", f"{error:.1%}", detail)
    assert error < sized(0.03, np.inf)


def test_two_pumps(benchmark, record):
    cells, rows = sized(1000, 20), []
    for k in range(cells):
        a, b = f"n{k}", f"n{k + 1}"
        rows += [[f"Lj{k}", a, b, 1.05e-10], [f"Cj{k}", a, b, 3e-13]]
        rows += [[f"Cg{k}", b, "0", 4.2e-14], [f"Rg{k}", b, "0", 1e6]]
    circuit = tw.Circuit.from_rows(with_ports(rows, "n0", f"n{cells}"))
    pumps = [tw.Pump(frequency=f, current=0.8e-6) for f in (5.31e9, 8.13e9)]
    tones = [tw.Pump(frequency=f, current=1e-10) for f in (6.1e9, 6.45e9, 7.5e9)]
    found, _ = benchmark.pedantic(gains, (circuit, pumps, tones, 200e-9), rounds=1)
    detail = "at 6.1, 6.45 and 7.5 GHz"
    record_difference(record, "1000 junctions, two pumps", found, [-0.63, -0.49, 0.65], detail)
