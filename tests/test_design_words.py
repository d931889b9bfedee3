"""Words in any letter case, and the keys that say how a netlist is read."""

import json
from pathlib import Path

import numpy as np
import pytest

import pytwpa as tw

# Two 1 nH coils in series with k = 0.5 add in SPICE, and oppose in JosephsonCircuits.jl.
COILS = [
    ["P1", "1", "0", 1],
    ["R1", "1", "0", 50],
    ["L1", "1", "2", 1e-9],
    ["L2", "2", "0", 1e-9],
    ["K1", "L1", "L2", 0.5],
]
SIGNAL = {"frequencies": ["5 GHz"]}


def inductance(result):
    s = result.s(1, 1)[0]
    return (50 * (1 + s) / (1 - s)).imag / (2 * np.pi * result.frequency[0])


def test_words_mean_the_same_in_any_letter_case():
    def design(spell):
        return tw.Design(
            {
                "line": {"cells": 8, "cell": spell("tee")},
                "element": {
                    "kind": spell("rf_squid"),
                    "critical_current": "2 uA",
                    "beta": 0.4,
                    "flux": spell("kerr_free"),
                    "law": spell("taylor"),
                },
                "stopband": {"frequency": "20 GHz", "width": "1 GHz"},
                "loading": {"elements": spell("L"), "profile": spell("linear")},
                "after": {"kind": spell("series"), "inductance": "1 pH"},
                "pump": {"frequency": spell("auto"), "current": 0, "idler": spell("backward")},
                "sweep": {
                    "pump.phase": {"start": 1, "stop": 2, "points": 2, "scale": spell("log")}
                },
                "keep": {"arrays": [spell("added_noise")]},
            }
        )

    plain = design(str)._fingerprint()
    for spell in (str.upper, str.lower, str.title, lambda word: word.replace("_", "-").title()):
        assert design(spell)._fingerprint() == plain


def test_the_new_keys_leave_a_released_fingerprint_as_it_was():
    folder = Path(__file__).parent / "data" / "format-1"
    released = "14bf6973204232d0764bfd5424b4df97899b1cc0efa0dd39426227e4a69a61d0"
    assert tw.read_design(folder / "design.toml")._fingerprint() == released


@pytest.mark.parametrize(("convention", "henries"), [("SPICE", 3e-9), ("JosephsonCircuits", 1e-9)])
def test_the_convention_is_a_key_and_a_flag_and_is_recorded(convention, henries, cli):
    design = tw.Design({"netlist": COILS, "signal": SIGNAL, "convention": "spice"})
    design.circuit()
    result = design.with_values({"convention": convention}).simulate()
    Path("coils.json").write_text(json.dumps({"rows": COILS}))
    assert cli("RUN", "coils.json", "--convention", convention, "--no-plots")[0] == 0
    for found in (result, tw.load("coils-results/result.nc")):
        assert found.dataset.attrs["convention"] == convention.lower()
        assert inductance(found) == pytest.approx(henries)
        assert inductance(found.design().simulate()) == pytest.approx(henries)
    bare = tw.simulate(tw.Circuit.from_rows(COILS, convention=convention.lower()), [], [5e9])
    assert inductance(bare.design().simulate()) == pytest.approx(henries)


def test_a_files_own_convention_is_recorded(tmp_path):
    (tmp_path / "coils.py").write_text(f"jc_components = {COILS}")
    result = tw.Design({"netlist": str(tmp_path / "coils.py"), "signal": SIGNAL}).simulate()
    assert result.dataset.attrs["convention"] == "josephsoncircuits"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"line": {"cells": 2}, "convention": "spice"}, "convention is for a netlist"),
        ({"netlist": COILS, "dialect": "josim"}, "dialect is for a SPICE file"),
        ({"netlist": COILS, "convention": "julia"}, "'spice' or 'josephsoncircuits'"),
        ({"netlist": COILS, "signal": SIGNAL | {"points": 3}}, "both frequencies and points"),
        ({"netlist": COILS, "signal": {"start": "1 GHz"}}, "stop is missing"),
        ({"netlist": COILS, "signal": {"frequencies": []}}, "at least one"),
    ],
)
def test_a_key_that_cannot_apply_is_refused(tables, message):
    with pytest.raises(tw.InputError, match=message):
        tw.Design(tables)


def test_a_stage_has_its_own_convention(tmp_path):
    rows = [*COILS, ["P2", "3", "0", 2], ["R2", "3", "0", 50], ["C1", "1", "3", 1e-12]]
    (tmp_path / "coils.json").write_text(json.dumps({"rows": rows}))

    def reflection(convention):
        stage = {"kind": "netlist", "file": str(tmp_path / "coils.json"), "convention": convention}
        line = {"cells": 1, "cutoff": "50 GHz"}
        design = tw.Design({"line": line, "before": stage, "signal": SIGNAL})
        return design.simulate().design().simulate().s(1, 1)[0]

    # Turning one coil round is the same as changing the sign of k.
    theirs = reflection("josephsoncircuits")
    assert abs(theirs - reflection("spice")) > 0.1
    rows[4] = ["K1", "L1", "L2", -0.5]
    (tmp_path / "coils.json").write_text(json.dumps({"rows": rows}))
    assert theirs == pytest.approx(reflection("spice"))


@pytest.mark.parametrize(("dialect", "henries"), [("JoSIM", 1e-9), ("NGSPICE", 2e-9)])
def test_the_dialect_is_a_flag_and_is_recorded(dialect, henries, cli):
    # JoSIM reads only the first word after the nodes.
    Path("coil.cir").write_text("* a coil\nR1 in 0 50\nL1 in 0 1n * 2\n")
    code, _, errors = cli("run", "coil.cir", "--port", "1=in,0", "--dialect", dialect, "--no-plots")
    assert code == 0, errors
    Path("coil.cir").unlink()
    again = tw.load("coil-results/result.nc").design().simulate()
    assert inductance(again) == pytest.approx(henries)
