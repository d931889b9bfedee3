"""A result records what made it, and runs again with no other file."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.base.origin import Origin

pytestmark = pytest.mark.filterwarnings("ignore::pytwpa.TwpaWarning")
DATA = Path(__file__).parent / "data"
PUMP = tw.Pump(frequency=7e9, current=0.5e-6, phase=0.3)


def line(cells=8):
    shunt = el.capacitor(1.1e-13, loss_tangent=1e-3)
    return tw.ladder([tw.Cell(el.junction(1.2e-6) | el.capacitor(1e-13), shunt)] * cells)


def reopened(result, folder):
    result.save(folder / "saved.nc")
    return tw.load(folder / "saved.nc")


def assert_same(first, second):
    assert dict(first.dataset.sizes) == dict(second.dataset.sizes)
    assert set(first.dataset.variables) == set(second.dataset.variables)
    for name, variable in first.dataset.variables.items():
        if variable.dtype.kind in "fc" and "error" not in name:
            scale = np.nan_to_num(abs(variable.values), posinf=0).max(initial=0)
            np.testing.assert_allclose(
                second.dataset[name], variable, 1e-6, 1e-7 * scale, True, name
            )


@pytest.mark.parametrize(
    ("drives", "signal", "options"),
    [
        ([], [6e9], {}),
        ([], [0.0, 10.0, 5e9], {"noise": False}),
        (PUMP, np.linspace(5e9, 6e9, 3), {}),
        (PUMP, [6.5e9, 4e9, 5e9], {"harmonics": 3, "sidebands": 2, "out_modes": [-2]}),
        (PUMP, [6e9], {"sidebands": 2, "out_modes": [-2, 2], "out_ports": iter([2])}),
        (PUMP, [6e9], {"port_temperature": {2: 4.0}, "loss_temperature": 0.1}),
        ([PUMP, tw.Bias(current=0.4e-6)], [3e9], {"harmonics": 3, "sidebands": 2, "dc": False}),
        (
            [PUMP, tw.Pump(frequency=5.3e9, power_dbm=-90, port=2)],
            [6e9],
            {"harmonics": (3, 2), "max_order": 3, "sidebands": (2, 1), "out_modes": [(-1, -1)]},
        ),
    ],
)
def test_a_bare_circuit_runs_again(drives, signal, options, tmp_path):
    result = tw.simulate(line(), drives, signal, **options)
    again = reopened(result, tmp_path).design().simulate()
    assert_same(result, again)
    assert_same(result, copy.deepcopy(again).design().simulate())


def test_rows_are_written_only_when_they_are_wanted(monkeypatch):
    calls, to_rows = [], tw.Circuit.to_rows
    monkeypatch.setattr(tw.Circuit, "to_rows", lambda self: calls.append(1) or to_rows(self))
    result = tw.simulate(line(400), [], [6e9])
    result.gain_db()
    assert not calls
    attributes = result.dataset.attrs
    assert attributes["design_encoding"] == "json+zlib+base64"
    assert len(attributes["design"]) < len(json.dumps(to_rows(line(400)))) / 3
    assert_same(result, result.design().simulate())
    assert len(calls) == 1


def test_a_design_travels_with_its_files_and_its_calls_options(tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    (home / "chip.cir").write_text("* chip\n.include parts.inc\nR1 in 0 50\nR2 out 0 50\n")
    (home / "parts.inc").write_text("L1 in out 1n\n")
    (home / "pad.s2p").write_text("# GHz S MA R 50\n1 0 0 .5 0 .5 0 0 0\n9 0 0 .5 0 .5 0 0 0\n")
    (home / "d.toml").write_text(
        'netlist = "chip.cir"\nports = { 1 = ["in", "0"], 2 = ["out", "0"] }\n'
        'after = { kind = "touchstone", file = "pad.s2p" }\n'
        'signal = { start = "2 GHz", stop = "3 GHz", in_port = 2, out_port = 1 }\n'
    )
    result = tw.read_design(home / "d.toml").simulate(
        signal=[5e9], port_temperature={1: 2.0}, out_ports=iter([1])
    )
    shutil.rmtree(home)
    again = reopened(result, tmp_path).design().simulate()
    assert_same(result, again)
    assert again.s()[0] == pytest.approx(0.5 * 100 / (100 + 2j * np.pi * 5))


def test_a_changed_key_wins_over_the_recorded_call():
    design = tw.read_design(DATA / "format-1" / "design.toml")
    recorded = design.simulate(harmonics=5).design()
    assert recorded.simulate().harmonics == 5
    assert recorded.with_values({"solver.harmonics": 7}).simulate().harmonics == 7
    assert design.simulate(harmonics=None).design().simulate().harmonics > 3


def test_complex_values_are_recorded(tmp_path):
    rows = [["P1", 1, 0, 1], ["R1", 1, 0, 50], ["C1", 1, 0, 1e-12 / (1 + 0.1j)]]
    result = tw.Design({"netlist": rows}).simulate(signal=[5e9])
    assert_same(result, reopened(result, tmp_path).design().simulate())


def test_compressions_and_sensitivities_run_again(tmp_path):
    design = tw.read_design(DATA / "format-1" / "design.toml")
    curve = design.compress(spacing=None, harmonics=(3, 1), out_port=1)
    assert_same(curve, reopened(curve, tmp_path).design().compress())
    found = design.sensitivity()
    assert_same(found, reopened(found, tmp_path).design().sensitivity())


def test_the_stored_sample_runs_again_from_the_command_line(cli):
    sample = DATA / "format-1" / "recorded.nc"
    assert cli("run", str(sample), "--no-plots", "--out", "again")[0] == 0
    assert_same(tw.load(sample), tw.load("again/result.nc"))


def test_an_old_result_opens_and_says_that_it_has_no_design(cli):
    old = DATA / "format-1" / "result.nc"
    with pytest.raises(tw.InputError, match="does not record the design"):
        tw.load(old).design()
    code, _, errors = cli("run", str(old))
    assert code == 1
    assert "result.nc: This result does not record" in errors


@pytest.mark.parametrize("cells", [2, 400])
@pytest.mark.parametrize("damage", [lambda text: text[:-8], lambda _: "[1]", lambda _: 3])
def test_a_damaged_record_is_named(cells, damage):
    attributes = tw.simulate(line(cells), [], [6e9]).dataset.attrs
    with pytest.raises(tw.InputError, match="damaged"):
        Origin.from_attributes(attributes | {"design": damage(attributes["design"])})


def test_the_convention_that_rows_were_read_with_is_recorded():
    circuit = tw.Circuit.from_rows(line(1).to_rows(), convention="josephsoncircuits")
    assert tw.simulate(circuit, [], [6e9]).dataset.attrs["convention"] == "josephsoncircuits"


def test_a_sweeps_folder_runs_again(tmp_path):
    design = tw.read_design(DATA / "format-1" / "design.toml")
    over = {"pump.current": np.array([3e-7, 5e-7])}
    tw.sweep(design, tmp_path / "a", over=over, signal=[6.1e9], keep=["s"], harmonics=5, workers=1)
    first = tw.load(tmp_path / "a")
    assert_same(first, tw.sweep(first.design(), tmp_path / "b", workers=1))
    chips = tw.monte_carlo(design, tmp_path / "c", workers=1)
    assert_same(chips, tw.monte_carlo(chips.design(), tmp_path / "d", workers=1))
