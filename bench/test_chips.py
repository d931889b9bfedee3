"""Chips whose lines sit among couplers, rails and hybrids, on default settings."""

import time

import chip_rows
import numpy as np
import pytest
from cases import sized
from measure import in_turns
from releases import ROOT

import pytwpa as tw

CHIPS = {
    "coupled": "a line of 2000 cells between couplers, with a pump rail",
    "balanced": "two lines of 2000 cells between hybrids",
}
GAIN_AGREES_DB = 0.1  # twice what either version settles to

# The couplers' direction is that of SPICE, which the oldest release cannot be told.
pytestmark = pytest.mark.filterwarnings("ignore:The answer depends on the direction")


def signal():
    return np.linspace(4.001e9, 12.001e9, sized(201, 9))


def timed(name, job):
    """Return a rival that times a job on a new circuit, which has no plans or fits yet."""

    def rival():
        circuit, pump = getattr(chip_rows, name)(sized(2000, 200))
        start = time.perf_counter()
        job(circuit, pump)
        return time.perf_counter() - start

    return rival


@pytest.mark.parametrize("name", CHIPS)
def test_against_the_release(name, release, benchmark, record):
    setup = (
        f"import sys; sys.path.insert(0, {str(ROOT / 'bench')!r})\n"
        "import chip_rows, pytwpa as tw\n"
        f"circuit, pump = chip_rows.{name}({sized(2000, 200)})\n"
        f"simulate, signal = tw.simulate, {signal().tolist()}"
    )
    statement = "result = simulate(circuit, pump, signal, threads=1)"
    found = release.compare(benchmark, setup, statement, answer="result.gain_db().tolist()")
    # Decibels deep in a stopband are not held to anything.
    now, before = np.maximum(found.answers, -6)
    assert now == pytest.approx(before, abs=GAIN_AGREES_DB)
    times = f"{np.median(found.now):.3g} s against {np.median(found.before):.3g} s"
    label = f"{CHIPS[name]}, against {release.name}"
    record("chips", label, f"{1 / found.ratio:.1f} × faster", times)


@pytest.mark.parametrize("name", CHIPS)
def test_against_the_bare_line(name, benchmark, record):
    def job(circuit, pump):
        tw.simulate(circuit, pump, signal(), threads=1)

    chip, bare = in_turns(benchmark, timed(name, job), timed("bare", job), rounds=5)
    label = f"{CHIPS[name]}, against one bare line"
    record("chips", label, f"{chip / bare:.2f} × the time", f"{chip:.3g} s against {bare:.3g} s")


def test_a_verdict_against_the_bare_lines(benchmark, record):
    def job(circuit, pump):
        assert tw.stability(tw.solve_pump(circuit, pump, threads=1), threads=1).stable

    chip, bare = in_turns(benchmark, timed("coupled", job), timed("bare", job))
    label = "the pump and a verdict with couplers and a rail, against the bare line"
    record("chips", label, f"{chip / bare:.2f} × the time", f"{chip:.3g} s against {bare:.3g} s")
