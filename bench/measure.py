"""Timing helpers. Rivals take turns, so that a busy machine slows both alike."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from circuits import reference

import pytwpa as tw
from pytwpa.circuit.kinds import Kind
from pytwpa.design.chips import scaled


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_turns(benchmark, subject, *baselines, rounds=3):
    """Return the median seconds of each. A baseline may return its own seconds, as a float."""
    times = [[] for _ in baselines]

    def run_baselines():
        for baseline, found in zip(baselines, times, strict=True):
            start, own = time.perf_counter(), baseline()
            found.append(own if type(own) is float else time.perf_counter() - start)

    benchmark.pedantic(subject, setup=run_baselines, rounds=rounds)
    return benchmark.stats.stats.median, *(float(np.median(found)) for found in times)


def pumped(name):
    """Return a reference amplifier's operating point, settings and signal grid."""
    circuit, case, known = reference(name.removesuffix(", 2% spread"))
    if name.endswith("spread"):
        kinds = circuit._elements.kinds
        errors = 0.02 * np.random.default_rng(0).standard_normal(len(kinds))
        circuit = scaled(circuit, 1 + errors * (kinds != Kind.PORT))
        # Resonators that scatter by 2% come close to the pump, so it is moved off and weakened.
        case["pump"] |= {"frequency": 8.5e9, "current": 10e-6}
    point = tw.solve_pump(
        circuit, tw.Pump(**case["pump"]), harmonics=case["harmonics"], dc=case["dc"], threads=1
    )
    return point, case, known["frequency"]


def in_new_process(setup, statement):
    """Return the seconds that a statement takes, its peak extra megabytes, and `size` if it
    sets one.
    """
    script = f"""
import json, re, sys, time, warnings
sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parent.parent / "tests")]!r}
warnings.simplefilter("ignore")
import numpy as np, pytwpa as tw
from measure import *
tw.simulate, tw.sweep, tw.gradient
size = 0
{setup}
kilobytes = lambda key: int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
open("/proc/self/clear_refs", "w").write("5")
before, start = kilobytes("VmRSS"), time.perf_counter()
{statement}
print(json.dumps([time.perf_counter() - start, (kilobytes("VmHWM") - before) * 1024 / 1e6, size]))
"""
    return json.loads(
        subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE).stdout
    )


def command(*arguments):
    return lambda: subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True
    )
