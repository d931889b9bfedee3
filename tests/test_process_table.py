"""[process]: its keys, and the areas of a chip that is drawn on its grid."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa.design.design import workings_of
from pytwpa.design.drawing import sides
from pytwpa.studies.sweep.folder import digest

TARGET = {"band": ["5 GHz", "6 GHz"], "gain": "10 dB"}
PROCESS = {
    "kind": "junction",
    "critical_current": ["1 uA", "2 uA"],
    "current_density": "1 uA/um2",
    "specific_capacitance": "45 fF/um2",
}
DRAWN = """\
line = { cells = 24, loss_tangent = 1e-3 }
element = { kind = "junction", critical_current = "1.234 uA", plasma_frequency = "41 GHz" }
filter = { poles = ["8 GHz"], zeros = ["8.2 GHz"], branch = "shunt", every = 3 }
pump = { frequency = "7 GHz", current = "0.5 uA" }
signal = { start = "5 GHz", stop = "6 GHz", points = 3 }

[process]
kind = "junction"
critical_current = ["1 uA", "2 uA"]
current_density = "1 uA/um2"
dielectric_capacitance = "2 fF/um2"
grid = "0.1 um"
"""


def process_of(**changes):
    design = tw.Design({"target": TARGET, "process": PROCESS | changes})
    return workings_of(design).spec.process


@pytest.mark.parametrize("density", ["1 uA/um2", "1 µA/µm²", "100 A/cm^2", "0.1 kA / cm2", 1e6])
def test_a_current_density_is_read_as_foundries_write_it(density):
    process = process_of(current_density=density)
    assert process.current_density == pytest.approx(1e6)
    # ω² = 2e·Jc/(ħ·Cs)
    expected = math.sqrt(2 * 1.602177e-19 * 1e6 / (1.054572e-34 * 0.045)) / (2 * math.pi)
    assert process.plasma == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process.current_density": "1 uA"}, "needs an area in its unit"),
        ({"process.current_density": 1}, "surely not intended"),
        ({"process.specific_capacitance": "45 uA/um2"}, "a capacitance is needed"),
        ({"process.critical_current": ["6 uA", "2 uA"]}, "lower end first"),
        ({"process.beta": 0.5}, "beta does not apply"),
        ({"process.kind": "kinetic"}, "does not apply to kind = 'kinetic'"),
        ({"process.kind": "rf_squid", "process.beta": [0.5, 1.2]}, "hysteretic"),
        ({"process.kind": "snail", "process.ratio": 0.4}, "Kerr-free flux"),
        ({"process.plasma_frequency": "40 GHz"}, "Keep one"),
        ({"process.grid": 10}, "under 10 um"),
        ({"process.grid": "5 um"}, "a junction of 25 uA, which is over"),
        ({"process.most_cells": 5}, "at least 20"),
        ({"target.yield": "80 %"}, r"Add a \[yield\] table"),
        ({"target.vary": {"line.cells": [10, 20]}}, r"needs a \[line\] to vary"),
        ({"pump": {"frequency": "7 GHz", "current": "1 uA"}}, r"\[pump\] is given"),
    ],
)
def test_a_wrong_process_is_refused_with_its_remedy(changes, message):
    with pytest.raises(tw.InputError, match=message):
        tw.Design({"target": TARGET, "process": PROCESS}).with_values(changes)


@pytest.mark.parametrize("command", ["run", "design", "sweep", "yield", "compress", "stability"])
def test_other_commands_say_that_there_is_no_line_yet(cli, command):
    Path("a.toml").write_text(
        'target = { band = ["5 GHz", "6 GHz"], gain = "10 dB" }\n'
        'process = { kind = "junction", critical_current = "2 uA" }\n'
    )
    code, _, err = cli(command, "a.toml")
    assert (code, "`pytwpa optimize` designs the line" in err) == (1, True)


@given(st.floats(0.3, 5e4), st.sampled_from([0.005, 0.1, 0.25]))
def test_a_rectangle_lies_on_the_grid_near_its_area_and_is_found_again(area, grid):
    width, height = sides(area, grid)
    steps = np.array([width, height]) / grid
    assert steps == pytest.approx(steps.round(), abs=1e-6)
    assert abs(width * height - area) <= grid * (math.sqrt(area) + grid) / 2
    assert math.prod(sides(width * height, grid)) == pytest.approx(width * height, rel=1e-12)


def test_rounding_does_not_push_a_part_past_its_limit():
    assert math.prod(sides(1.45, 0.5)) > 1.45
    assert math.prod(sides(1.45, 0.5, (1, 1.45))) <= 1.45


def test_the_chip_that_is_simulated_has_the_areas_of_the_table(cli):
    Path("a.toml").write_text(DRAWN)
    assert cli("design", "a.toml", "--no-plots")[0] == 0
    with Path("a-results/components.csv").open() as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    design = tw.read_design("a.toml")
    drawn = [part for part in design.components() if part.area]
    assert [part.kind for part in drawn] == ["junction", *["capacitor"] * 3]
    for part in drawn:
        row, per_area = rows[part.name], {"junction": 1e-6, "capacitor": 2e-15}[part.kind]
        tenths = np.array([float(row["width (um)"]), float(row["height (um)"])]) * 10
        assert tenths == pytest.approx(tenths.round())
        assert part.value == pytest.approx(per_area * tenths.prod() / 100, rel=1e-9, abs=0)

    # The barrier's own capacitance follows its area, and the losses keep their tangent.
    junction, own = design.components()[:2]
    exact = design.with_values({"process.grid": 0}).components()
    assert junction.value != pytest.approx(exact[0].value, rel=1e-3, abs=0)
    assert own.value / junction.value == pytest.approx(exact[1].value / exact[0].value, abs=0)
    assert {part.detail for part in drawn[1:]} == {"loss tangent 0.001"}

    tw.export(design, "frozen.toml")
    frozen = tw.read_design("frozen.toml")
    assert frozen.simulate().s() == pytest.approx(design.simulate().s(), abs=1e-9)
    with pytest.raises(tw.InputError, match="process.grid rounds"):
        design.gradient(["line.impedance"])


def test_the_new_keys_leave_no_trace_in_a_target_that_lacks_them():
    line = {"line": {"cells": 4, "cutoff": "50 GHz"}}
    target = workings_of(tw.Design(line | {"target": TARGET})).spec.target
    # As the last release computed it, for its sweep folders.
    assert (
        digest([target.model_dump(exclude={"vary", "robust"})])
        == "ab9c9059723155552a13b357e3cd8387f1e75733ddffb69c7b2fc3c382cda077"
    )
