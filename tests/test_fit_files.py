"""The files of `pytwpa fit`, on resonators whose reflection has a closed form."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from made_up_chips import cable, noisy, write_csv

import pytwpa as tw
from pytwpa.base.errors import collected_warnings
from pytwpa.design.design import workings_of

FREQUENCY = np.linspace(5e9, 9e9, 161)
RESONATOR = """\
# My amplifier
netlist = [
  ["P1", "in", "0", 1],
  ["R1", "in", "0", 50],
  ["Cc", "in", "top", "Cc"],
  ["C1", "top", "0", "C"],
  ["L1", "top", "mid", "L"],
  ["Lj1", "mid", "0", "Lj/sqrt(cos(pi*flux)^2 + (d*sin(pi*flux))^2)"],
]

[parameters]
Cc = "130 fF"
C = "1 pF"
L = "100 pH"
Lj = "230 pH"  # from the resistance at room temperature
d = 0.0
flux = 0.0

[signal]
start = "5 GHz"
stop = "9 GHz"
points = 11

[fit.vary]
"parameters.Cc" = ["30 fF", "1 pF"]
"parameters.Lj" = ["20 pH", "1 nH"]
"""
ONE_FILE = '[[fit.data]]\nfile = "off.csv"\n'
MAP = """\
"fit.controls.coil.scale" = [0.4, 0.7]
"fit.controls.coil.zero" = [-0.4, 0.4]

[fit.controls.coil]
key = "parameters.flux"
scale = 0.5

[[fit.data]]
file = "map.npz"
rows = { coil = "bias_volt" }
"""


def reflection(flux=0.0):
    s = 2j * np.pi * FREQUENCY
    inductance = 100e-12 + 270e-12 / abs(np.cos(np.pi * flux))
    impedance = 1 / (s * 150e-15) + 1 / (s * 1e-12 + 1 / (s * inductance))
    return (impedance - 50) / (impedance + 50)


def measured(flux=0.0, seed=0):
    return noisy(reflection(flux) * cable(FREQUENCY), np.random.default_rng(seed))


@pytest.fixture
def fit(cli):
    """Fit the resonator to the given entries, beside off.csv, and return the summary."""
    write_csv(Path("off.csv"), FREQUENCY, measured())

    def run(entries, *options):
        Path("chip.toml").write_text(RESONATOR + entries, encoding="utf-8")
        code, summary, _ = cli("fit", "chip.toml", "--json", "--no-plots", *options)
        found = json.loads(summary)
        assert code == ("error" in found)
        return found

    return run


def assert_found(summary):
    for key, value in {"parameters.Cc": 150e-15, "parameters.Lj": 270e-12}.items():
        assert abs(summary["values"][key] - value) < 3 * summary["uncertainties"][key] < value / 50


def test_the_new_file_keeps_comments_and_data_in_reach_and_can_be_run(cli, fit):
    assert_found(fit(ONE_FILE, "--out", "sub/new.toml"))
    text = Path("sub/new.toml").read_text(encoding="utf-8")
    assert "# My amplifier" in text and 'pH"  # from the resistance at room temperature' in text
    assert (
        abs(tw.read_design("sub/new.toml").simulate(signal=FREQUENCY).s() - reflection()).max()
        < 0.01
    )
    code, summary, _ = cli("fit", "sub/new.toml")
    assert code == 0 and "±" in summary and "delay 12.3" in summary
    assert Path("new-fitted.png").exists()


def test_columns_name_a_file_that_has_no_header(fit):
    s = measured()
    np.savetxt("bare.txt", np.c_[FREQUENCY / 1e9, 20 * np.log10(abs(s)), np.angle(s, deg=True)])
    summary = fit('[[fit.data]]\nfile = "bare.txt"\ncolumns = ["GHz", "dB", "deg"]\n')
    assert_found(summary)
    assert summary["warnings"] == []


def test_touchstone_through_a_circulator_and_calibrated_data(fit):
    s, zero = noisy(reflection(), np.random.default_rng(0)), 0 * FREQUENCY
    rows = np.c_[FREQUENCY, zero, zero, s.real, s.imag, zero, zero, zero, zero]
    np.savetxt("a.s2p", rows, header="Hz S RI R 50")
    summary = fit('[[fit.data]]\nfile = "a.s2p"\ntrace = "S21"\ncable = false\n')
    assert_found(summary)
    assert summary["cables"] == {}


def test_a_map_gives_the_coils_period_and_offset(fit):
    volts = np.linspace(-0.7, 0.7, 5)
    rows = [measured(0.55 * (volt - 0.1), seed) for seed, volt in enumerate(volts)]
    np.savez("map.npz", bias_volt=volts, freq_ghz=FREQUENCY / 1e9, s11=np.transpose(rows))
    summary = fit(MAP)
    assert_found(summary)
    assert summary["values"]["fit.controls.coil.scale"] == pytest.approx(0.55, abs=1e-3)
    assert summary["values"]["fit.controls.coil.zero"] == pytest.approx(0.1, abs=1e-3)


def test_files_with_other_cables_are_noticed(fit):
    write_csv(Path("later.csv"), FREQUENCY, 0.5j * measured(0.2, seed=1))
    later = '[[fit.data]]\nfile = "later.csv"\nset = { parameters.flux = 0.2 }\n'
    summary = fit(ONE_FILE + later)
    assert_found(summary)
    assert "do not fit with the same cables" in summary["warnings"][0]
    assert fit(ONE_FILE + later + 'cable = "second cooldown"\n')["warnings"] == []


def test_a_range_that_excludes_the_truth_is_reported(fit):
    summary = fit(ONE_FILE, "--set", 'fit.vary={"parameters.Lj"=["100 pH","265 pH"]}')
    assert not summary["explained"]
    assert "parameters.Lj is at the end of its range" in summary["warnings"][0]
    assert "more than noise" in summary["warnings"][1]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("", "fit.data is missing"),
        (ONE_FILE.replace("off", "of"), "Did you mean 'off.csv'"),
        (ONE_FILE + 'trace = "S33"', "has no curve 'S33'"),
        (ONE_FILE + 'columns = ["Hz", "dB"]', "3 columns of numbers"),
        (ONE_FILE + "pump = true", "Add a [pump] table"),
        (ONE_FILE + "pump = false\nratio = true", "needs the pump"),
        (ONE_FILE + 'band = ["1 GHz", "2 GHz"]', "too few"),
        (ONE_FILE + "out_port = 3", "ports are [1]"),
        (ONE_FILE + "set = { parameters.flx = 1 }", "Did you mean 'flux'"),
        (ONE_FILE + 'set = { parameters.Lj = "1 nH" }', "every trace sets parameters.Lj"),
        (ONE_FILE + '[pump]\nfrequency = "auto"\ncurrent = "1 nA"', 'is "auto"'),
        (MAP.replace("rows = { coil", "rows = { coyl"), "coil is set by no entry"),
        (MAP.replace("bias_volt", "notes"), "no array of numbers named 'notes'"),
        (MAP.replace("bias_volt", "frequency"), "one real number for each of 2 rows"),
        (MAP.replace("map.npz", "pickled.npz"), "not a whole .npz file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(fit, entries, message):
    arrays = {"bias_volt": [0, 1], "frequency": FREQUENCY, "s11": [measured()] * 2}
    np.savez("map.npz", notes=np.array([Trap()]), **arrays)
    Path("pickled.npz").write_bytes(pickle.dumps(Trap()))
    assert message in fit(entries)["error"]
    assert not Path("unpickled").exists() and not Path("chip-fitted.toml").exists()


def test_the_data_are_never_overwritten(fit):
    assert "one of the fit's inputs" in fit(ONE_FILE, "--out", "off.csv")["error"]


def test_a_fit_table_leaves_a_sweeps_fingerprint_alone():
    design = tw.read_design("jtwpa")
    table = {"vary": {"pump.current": [1e-6, 3e-6]}, "data": [{"file": "absent.csv"}]}
    with_fit = design.with_values({"fit": table})
    assert (
        workings_of(with_fit).document.fingerprint() == workings_of(design).document.fingerprint()
    )


def test_setting_the_flux_of_a_synthesised_line_is_warned_of(tmp_path):
    write_csv(tmp_path / "off.csv", FREQUENCY, measured())
    entry = {"file": str(tmp_path / "off.csv"), "set": {"element.flux": 0.1}}
    tables = {
        "line": {"cells": 4},
        "element": {"kind": "dc_squid", "critical_current": 2e-6},
        "fit": {"vary": {"element.critical_current": [1e-6, 3e-6]}, "data": [entry]},
    }
    with collected_warnings() as notes:
        tw.fit(tw.Design(tables), minutes=1e-6)
    assert "The chip changes with element.flux" in notes[0] and "time ran out" in notes[-1]
