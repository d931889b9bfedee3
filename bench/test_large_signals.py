"""Two strong pumps, and compression, on default settings and one thread."""

import numpy as np
import pytest
from cases import shrunk, sized
from measure import in_new_process

CELLS = sized(1000, 120)
# A plain line of junctions, with pumps on either side of the signal.
TWO_PUMP_LINE = f"""
import pytwpa as tw
from pytwpa import elements as el
series = el.junction(3.1343e-6) | el.capacitor(3e-13)
shunt = el.capacitor(4.2e-14) | el.resistor(1e6)
circuit, simulate = tw.ladder([tw.Cell(series, shunt)] * {CELLS}), tw.simulate
pumps = [tw.Pump(frequency=f, current=0.8e-6) for f in (5.31e9, 8.13e9)]
"""
GAIN_AGREES_DB = 0.1  # twice what either version settles to
IN_TIME_DB = [20.54, 20.19, 19.58, 18.46]  # the KTWPA's gain in transients, from −95 to −80 dBm
JTWPA = """
from josephsoncircuits_examples import jtwpa
rows, pumps, _ = jtwpa()
circuit = tw.Circuit.from_rows(rows)
"""


def measured(benchmark, setup, statement, answer):
    """Return the seconds, the whole process's peak resident megabytes, and the answer."""
    both = f"[kilobytes('VmHWM') * 1024 / 1e6, {answer}]"
    seconds, _, found = benchmark.pedantic(in_new_process, (setup, statement, both), rounds=1)
    return seconds, *found


def test_two_pumps_against_the_release(release, benchmark, record):
    statement = "result = simulate(circuit, pumps, [6.1e9, 6.45e9, 7.5e9], threads=1)"
    found = release.compare(
        benchmark, TWO_PUMP_LINE, statement, answer="result.gain_db().tolist()", rounds=1, repeats=1
    )
    assert found.answers[0] == pytest.approx(found.answers[1], abs=GAIN_AGREES_DB)
    times = f"{np.median(found.now):.3g} s against {np.median(found.before):.3g} s"
    label = f"two pumps on {CELLS} junctions, 3 frequencies, against {release.name}"
    record("large signals", label, f"{1 / found.ratio:.1f} × faster", times)


def test_compressing_the_ktwpa(benchmark, record):
    values = shrunk("ktwpa", sized({}, {"compress.points": 2}))
    setup = f"design = tw.read_design('ktwpa').with_values({values!r}); design.circuit()"
    statement = "result = design.compress(threads=1)"
    seconds, megabytes, gains = measured(benchmark, setup, statement, "result.gain_db.tolist()")
    if sized(True, False):
        assert gains[-4:] == pytest.approx(IN_TIME_DB, abs=0.05)
    detail = f"{megabytes:.0f} MB in all; 7 powers up to −80 dBm, the 1 dB point and IP3"
    record("large signals", "`compress`, `ktwpa`", f"{seconds:.1f} s", detail)


def test_compressing_a_jtwpa(benchmark, record):
    powers = sized(np.linspace(-130, -100, 7).tolist(), [-140])
    statement = f"result = tw.compress(circuit, pumps, 6.6e9, {powers}, threads=1)"
    seconds, megabytes, gains = measured(benchmark, JTWPA, statement, "result.gain_db.tolist()")
    assert np.isfinite(gains).all()
    label = "`compress`, the JTWPA of JosephsonCircuits.jl's README"
    detail = (
        f"{megabytes:.0f} MB in all; {len(powers)} powers up to {powers[-1]:.0f} dBm, at 6.6 GHz"
    )
    record("large signals", label, f"{seconds:.1f} s", detail)
