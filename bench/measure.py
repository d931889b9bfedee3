"""Timing helpers. Rivals take turns, so that a busy machine slows both alike."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from cases import sized


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def each_turn(benchmark, subject, *baselines, rounds=3):
    """Return the seconds of each rival in each round, as [rival, round].

    A rival that times itself returns its own seconds, as a float.
    """
    rivals = (subject, *baselines)
    times = [[] for _ in rivals]

    def one_round():
        # The order is reversed in every other round, so that none always follows the same rival.
        step = -1 if len(times[0]) % 2 else 1
        for rival, found in list(zip(rivals, times, strict=True))[::step]:
            start, own = time.perf_counter(), rival()
            found.append(own if type(own) is float else time.perf_counter() - start)

    benchmark.pedantic(one_round, rounds=sized(rounds, 1))
    return np.array(times)


def in_turns(benchmark, subject, *baselines, rounds=3):
    """Return the median seconds of each rival."""
    return np.median(each_turn(benchmark, subject, *baselines, rounds=rounds), axis=1).tolist()


def in_new_process(setup, statement, answer="None"):
    """Return a statement's seconds, its peak extra megabytes, and then the value of `answer`."""
    script = f"""
import json, re, sys, time, warnings
sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parent.parent / "tests")]!r}
warnings.simplefilter("ignore")
import numpy as np, pytwpa as tw
from cases import case_named, example
tw.simulate, tw.sweep, tw.gradient
{setup}
kilobytes = lambda key: int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
open("/proc/self/clear_refs", "w").write("5")
before, start = kilobytes("VmRSS"), time.perf_counter()
{statement}
cost = time.perf_counter() - start, (kilobytes("VmHWM") - before) * 1024 / 1e6
print(json.dumps([*cost, {answer}]))
"""
    return json.loads(
        subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE).stdout
    )


def command(*arguments):
    return lambda: subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True
    )
