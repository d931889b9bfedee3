"""Whether everyday jobs are slower than in an early release. Both run the same public calls."""

import numpy as np
import pytest
from cases import shrunk

BIASES = "biases = [drive for drive in design.drives() if isinstance(drive, tw.Bias)]"
PUMP = "point = tw.solve_pump(circuit, design.drives(), harmonics=7, threads=1)"
DC_STATE = "point = tw.solve_pump(circuit, biases, threads=1)"
UNPUMPED_S21 = "abs(tw.scatter(point, [6e9]).s()).tolist()"
GAIN = "result.gain_db().tolist()"

# By name: the example, its changed keys, further setup, the timed statement, and its answer.
JOBS = {
    "`scatter`, `ktwpa`": (
        "ktwpa-published",
        {},
        PUMP,
        "result = tw.scatter(point, design.signal(), sidebands=4, threads=1)",
        GAIN,
    ),
    "`solve_pump` from nothing, `ktwpa`": (
        "ktwpa-published",
        {},
        "",
        PUMP,
        "point.transmission()",
    ),
    "dc state under flux, `snail`": ("snail", {}, BIASES, DC_STATE, UNPUMPED_S21),
    "dc state under a current, `ktwpa-3wm`": ("ktwpa-3wm", {}, BIASES, DC_STATE, UNPUMPED_S21),
    "a default `simulate` of the example `ktwpa`, 100 frequencies": (
        "ktwpa",
        {"signal.points": 100},
        "",
        "result = design.simulate()",
        GAIN,
    ),
}
IMPORTS = {
    "`import pytwpa`": "import pytwpa",
    "`import pytwpa`, with the solver loaded": "import pytwpa; pytwpa.simulate",
}
# A version may choose another truncation, which moves the gain by up to twice what it settles to.
GAIN_AGREES_DB = 0.1


def add_row(record, label, release, found):
    times = f"{np.median(found.now):.3g} s against {np.median(found.before):.3g} s"
    detail = f"{times} in {release.name}"
    record("release", label, f"{found.ratio:.2f} ×", found.verdict, detail)


@pytest.mark.parametrize("label", JOBS, ids=["scatter", "pump", "flux", "bias", "default"])
def test_against_the_release(label, release, benchmark, record):
    example, values, prepare, statement, answer = JOBS[label]
    # Each repeat reads the design again, so that no plan or dc state is left from the last.
    setup = (
        "import pytwpa as tw\n"
        f"design = tw.read_design({example!r}).with_values({shrunk(example, values)!r})\n"
        f"circuit = design.circuit()\n{prepare}"
    )
    found = release.compare(benchmark, setup, statement, answer=answer)
    now, before = found.answers
    if answer == GAIN:
        # Decibels deep in a stopband are not held to anything.
        now, before = np.maximum(now, -6), np.maximum(before, -6)
    assert now == pytest.approx(before, abs=GAIN_AGREES_DB if answer == GAIN else 1e-6)
    add_row(record, label, release, found)


@pytest.mark.parametrize("label", IMPORTS, ids=["import", "solver"])
def test_import_against_the_release(label, release, benchmark, record):
    found = release.compare(benchmark, "", IMPORTS[label], rounds=5, repeats=1)
    add_row(record, label, release, found)
