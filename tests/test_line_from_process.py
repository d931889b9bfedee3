"""`optimize` designs a line from a [target] and a [process], and searches whole numbers."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import pytwpa as tw
from pytwpa.design.design import workings_of
from pytwpa.studies.invent import inventor, proposals, reach
from pytwpa.studies.invent.blueprint import Blueprint
from pytwpa.studies.invent.layouts import Layout
from pytwpa.studies.invent.proposals import Brief, propose
from pytwpa.studies.search import stages
from pytwpa.studies.search.records import Outcome

SPECIFICATION = """\
# My own words.
[target]
band = ["5.8 GHz", "6.2 GHz"]
gain = "3 dB"                  # and these
ripple = "1 dB"
pump_distance = "1 GHz"
yield = "50 %"

[process]
kind = "junction"
critical_current = ["0.6 uA", "0.8 uA"]
current_density = "1 uA/um2"
specific_capacitance = "45 fF/um2"
dielectric_capacitance = "2 fF/um2"
grid = "50 nm"
loss_tangent = 1e-3
most_cells = 100

[yield]
samples = 2
nonlinear = { element = "1 %" }
"""
RESONANT = Layout(0.0, "shunt", False, False, False, False)
JUNCTIONS = {"critical_current": ["1 uA", "4 uA"], "plasma_frequency": "50 GHz"}
WIRE = {"inductance": "300 pH", "scaling_current": "50 uA"}


@pytest.fixture
def one_architecture(monkeypatch):
    """The estimate of all of them would take most of a test's time."""
    monkeypatch.setattr(inventor, "layouts_for", lambda *_: [RESONANT])
    monkeypatch.setattr(inventor, "_BATCH", 3)
    monkeypatch.setattr(reach, "_BAND_SHARES", (1.0,))
    monkeypatch.setattr(proposals, "_GENERATIONS", 10)


def request(kind, keys, band, gain=12):
    target = {"band": band, "gain": gain, "ripple": 2}
    process = {"kind": kind, "loss_tangent": 3e-4, "most_cells": 1200, **keys}
    return tw.Design({"target": target, "process": process, "fabrication": {}})


@pytest.mark.parametrize(
    ("kind", "keys", "band", "layout"),
    [
        ("junction", JUNCTIONS, [5e9, 7e9], RESONANT),
        ("junction", JUNCTIONS, [5e9, 7e9], Layout(0.0, "series", False, False, True, False)),
        ("rf_squid", JUNCTIONS, [2e9, 3e9], Layout(None, "shunt", False, True, False, False)),
        ("snail", JUNCTIONS, [4e9, 6e9], Layout(None, "series", True, False, False, False)),
        ("kinetic", WIRE, [7e9, 10e9], Layout(None, "loading", True, False, False, False)),
    ],
    ids=str,
)
def test_the_estimate_is_near_a_simulation_of_the_line_that_it_proposes(kind, keys, band, layout):
    design = request(kind, keys, band)
    proposal = propose(Brief.of(workings_of(design).spec), layout, most_drive=0.7)
    line = Blueprint(design, design, layout, proposal.numbers).final(proposal.numbers)
    gain = line.simulate(signal=np.linspace(*band, 6), harmonics=5, sidebands=4).gain_db()
    assert proposal.gain == pytest.approx(12, abs=1)
    assert gain.mean() == pytest.approx(proposal.gain + proposal.ripple / 2, abs=2.5)


def test_the_written_file_is_the_chip_that_was_verified_and_a_search_resumes(
    cli, one_architecture, monkeypatch
):
    Path("a.toml").write_text(SPECIFICATION)
    command = "optimize", "a.toml", "--out", "chip.toml", "--workers", 1, "--json", "--no-plots"
    with monkeypatch.context() as patch:

        def interrupt(*_, **__):
            raise KeyboardInterrupt

        patch.setattr(stages, "verify", interrupt)
        code, _, err = cli(*command)
    assert (code, "Run the same command to go on" in err) == (130, True)
    assert "It may oscillate, or miss its target" in Path("chip.toml").read_text()

    monkeypatch.setattr(stages.Stages, "_sift", None)  # all of which is in the folder by now
    code, out, err = cli(*command)
    said, text = json.loads(out), Path("chip.toml").read_text()
    assert (code, said["met"], said["stable"]) == (0, True, True), err
    assert "# My own words." in text and "# and these" in text and "It meets its target" in text
    assert tomllib.loads(text)["line"]["cells"] <= 100

    chip, checks = tw.read_design("chip.toml"), {c["name"]: c["value"] for c in said["checks"]}
    gain = chip.simulate(signal=np.linspace(5.8e9, 6.2e9, 41)).gain_db()
    assert gain.min() == pytest.approx(checks["gain"], abs=0.01)
    assert gain.min() >= 3 and np.ptp(gain) <= 1 and chip.drives()[0].frequency >= 7.2e9
    assert checks["yield"] >= 0.5
    (junction,) = (part for part in said["components"] if part["kind"] == "junction")
    assert 0.6e-6 <= junction["value"] <= 0.8e-6
    assert junction["area"] / 50e-9**2 == pytest.approx(round(junction["area"] / 50e-9**2))
    lengths = [entry["cells"] or np.inf for entry in said["report"]["trade_offs"]]
    assert lengths[0] < lengths[1]  # more gain takes more cells
    assert [c["fate"] for c in said["report"]["contenders"]].index("won") == 0


def test_an_impossible_target_is_said_to_be_so_before_any_simulation(one_architecture):
    keys = {"critical_current": "0.7 uA", "plasma_frequency": "40 GHz", "most_cells": 50}
    design = request("junction", keys, [5.8e9, 6.2e9], gain=20)
    events = []
    best = tw.optimize(
        design.with_values({"solver.stability": False, "fabrication.capacitance": [1e-15, 1e-10]}),
        minutes=1e-6,
        workers=1,
        progress=lambda text, _: events.append(text),
        on_out_of_reach=events.append,
    )
    assert events[0] == "Proposing" and events[1].startswith("The target is out of reach")
    assert "Verifying the gain" in events
    assert "most_cells" in best.report.limit or "critical_current" in best.report.limit
    (missed,) = (check for check in best.checks if not check.met)
    assert (best.met, missed.name) == (False, "gain")
    assert 1 < missed.value == pytest.approx(best.after.gain_db().min(), abs=0.01)


WHOLE = """\
line = { cells = 50 }
element = { kind = "junction", critical_current = "0.7 uA", plasma_frequency = "16 GHz" }
pump = { frequency = "7 GHz", current = "0.35 uA" }
solver = { harmonics = 5, sidebands = 4, stability = false }

[target]
band = ["6.65 GHz", "6.75 GHz"]
gain = "2.6 dB"
saturation_power = "-94 dBm"
vary = { "line.cells" = [40, 64] }
"""


def test_whole_numbers_vary_on_workers_and_the_saturation_is_that_of_compress(cli):
    Path("a.toml").write_text(WHOLE)
    assert tw.read_design("a.toml").simulate(signal=[6.7e9]).gain_db()[0] < 2.6
    code, out, err = cli("optimize", "a.toml", "--workers", 2, "--json", "--no-plots")
    said, best = json.loads(out), tw.read_design("a-optimized.toml")
    assert (code, type(said["values"]["line.cells"])) == (0, int), err
    assert best.simulate(signal=np.linspace(6.65e9, 6.75e9, 21)).gain_db().min() >= 2.6
    found = tw.compress(best.circuit(), best.drives(), 6.7e9, [-95, -90], harmonics=(5, 3))
    claimed = next(c["value"] for c in said["checks"] if c["name"] == "saturation power")
    assert -94 <= claimed == pytest.approx(found.input_p1db_dbm, abs=0.3)

    # A damaged record is only work to do again.
    next(Path("a-optimized-search").glob("task-*.json")).write_text("{")
    shutil.copy("a-optimized.toml", "first.toml")
    assert cli("optimize", "a.toml", "--workers", 1, "--quiet", "--no-plots")[0] == 0
    assert Path("a-optimized.toml").read_text() == Path("first.toml").read_text()


@pytest.mark.parametrize(("cells", "is_stable"), [([20, 120], True), ([97, 98], False)])
def test_a_miss_hands_over_a_stable_line_or_says_that_there_is_none(cli, cells, is_stable):
    lines = WHOLE.replace(", stability = false", "").replace("2.6 dB", "5 dB").splitlines()[:-2]
    Path("a.toml").write_text("\n".join([*lines, f'vary = {{ "line.cells" = {cells} }}']))
    code, out, _ = cli("optimize", "a.toml", "--workers", 1, "--no-plots")
    assert (code, "no stable design was found" in out) == (1, not is_stable)
    best = tw.read_design("a-optimized.toml")
    assert tw.stability(tw.solve_pump(best.circuit(), best.drives())).stable is is_stable


def test_after_an_oscillator_only_gentler_pumps_are_proposed_or_reached(one_architecture):
    source = inventor.Inventor(request("junction", JUNCTIONS, [5e9, 7e9]))
    first = source.propose(0, [])[0]
    later = source.propose(1, [Outcome(candidate=first, merit=0.2, stable=False)])
    assert later
    for candidate in later:
        space = source.space(candidate)
        hardest = space.weakened(candidate.numbers, 100)
        assert hardest["drive"] < 0.9 * first.numbers["drive"]
        assert space.final(hardest).drives()[0].current > 0
