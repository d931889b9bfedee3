"""A synthesised design, exported as a chip as built, is the same circuit."""

import tomllib
from collections import Counter

import numpy as np
import pytest
from circuits import PUBLISHED_CHIPS

import pytwpa as tw
from pytwpa.design.design_file import example_names

GRID = np.linspace(1.3e9, 31e9, 9)
KINETIC = {"kind": "kinetic", "inductance": "100 pH", "scaling_current": "100 uA"}
SNAIL = {"kind": "snail", "critical_current": "9 uA", "ratio": 0.1, "plasma_frequency": "60 GHz"}
NOTCH = {"zeros": "9.8 GHz", "poles": "9.7 GHz"}
TWO_BANDS = {"zeros": ["6 GHz", "15 GHz"], "poles": "10 GHz"}
STOPBAND = {"frequency": "27 GHz", "width": "2 GHz"}
SIGNAL = {"start": "4 GHz", "stop": "8 GHz", "points": 5}
ROOMY = {"cutoff": "20 GHz"}


def frozen(design, folder):
    tw.export(design, folder / "chip.toml")
    return tw.read_design(folder / "chip.toml")


def linear_s(design):
    return tw.simulate(design.circuit(), [], GRID).to_network().s


def parts_of(design):
    return Counter({(c.kind, f"{c.value:.7e}", c.detail): c.count for c in design.components()})


@pytest.mark.filterwarnings("ignore:A chip as built has no")
@pytest.mark.parametrize("name", example_names())
def test_every_example_freezes_with_its_s_parameters(name, tmp_path):
    design = tw.read_design(name)
    if name in PUBLISHED_CHIPS:  # these are written back as they are, at any length
        design = design.with_values({"line.cells": 132})
    chip = frozen(design, tmp_path)
    assert linear_s(chip) == pytest.approx(linear_s(design), abs=1e-8)
    assert parts_of(chip) == parts_of(design)
    assert chip.drives() == design.drives()
    written = tomllib.loads((tmp_path / "chip.toml").read_text())
    assert not written.keys() & {"filter", "stopband", "loading", "taper"}
    assert sum("end" not in entry for entry in written.get("pattern", [])) < 70


VARIANTS = {
    "plain": {},
    "linear": {"element": None, "line": ROOMY},
    "rest": {"line": ROOMY | {"order": 3, "ripple": 0.1, "impedance": 70}},
    "notch, form 1": {"filter": NOTCH | {"every": 3, "position": 2}},
    "notch, form 2": {"filter": NOTCH | {"foster_form": 2}, "line": ROOMY | {"cell": "pi"}},
    "two bands, form 1": {"filter": TWO_BANDS, "line": {"cutoff": "5 GHz"}},
    "two bands, form 2": {"filter": TWO_BANDS | {"foster_form": 2}, "line": {"cutoff": "5 GHz"}},
    "in a resonator": {
        "filter": {"poles": ["40 GHz"], "foster_form": 1},
        "element": SNAIL,
        "line": ROOMY,
    },
    "high-pass": {
        "filter": {"poles": ["0 Hz"]},
        "element": SNAIL | {"branch": "shunt"},
        "line": {"cutoff": "1 GHz", "cell": "tee"},
    },
    "apodised": {"stopband": STOPBAND, "loading": {"elements": "both", "apodise": 10}},
    "taper": {"element": SNAIL, "taper": {"cells": 8}, "line": {"cell": "tee"}},
    "filled taper": {"taper": {"cells": 8, "fill": True, "profile": "linear"}},
    "transformer, tee": {"line": {"end_impedance": 80, "cell": "tee"}},
    "transformer, pi": {"line": {"end_impedance": 30, "cell": "pi"}},
    "two-level loss": {
        "line": {"tls_loss_tangent": 0.01, "tls_critical_voltage": "10 uV"},
        "stopband": STOPBAND,
    },
    "biased": {"element": KINETIC | {"dc_current": "20 uA", "law": "taylor"}},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_kind_of_synthesis_freezes(name, tmp_path):
    tables = {"element": KINETIC} | VARIANTS[name]
    tables["line"] = {"cells": 61, "loss_tangent": 0.02} | tables.get("line", {})
    design = tw.Design(tables)
    chip = frozen(design, tmp_path)
    assert linear_s(chip) == pytest.approx(linear_s(design), abs=1e-9)
    assert parts_of(chip) == parts_of(design)


def test_a_frozen_chip_keeps_its_pump_its_gain_and_its_files(tmp_path, cli):
    (tmp_path / "pad.s2p").write_text("# GHz S RI R 50\n0 0 0 .9 0 .9 0 0 0\n999 0 0 .9 0 .9 0 0 0")
    (tmp_path / "line.toml").write_text(
        """
        line = { cells = 300 }
        element = { kind = "junction", critical_current = "1.5 uA", plasma_frequency = "30 GHz" }
        filter = { zeros = "7.3 GHz", poles = "7 GHz", branch = "shunt", every = 3 }
        before = { kind = "touchstone", file = "pad.s2p" }
        pump = { frequency = "auto", current = "0.7 uA" }
        signal = { start = "4 GHz", stop = "8 GHz", points = 4 }
        solver = { harmonics = 5, sidebands = 4 }
        sweep = { "filter.poles" = ["6.9 GHz", "7 GHz"], "pump.current" = ["0.5 uA"] }
        """
    )
    out = tmp_path / "elsewhere" / "chip.toml"
    code, _, remarks = cli("export", str(tmp_path / "line.toml"), "--out", str(out))
    assert code == 0 and "has no filter.poles" in remarks, remarks
    written = tomllib.loads(out.read_text())
    assert written["pump"]["frequency"].endswith("GHz") and len(written["pattern"]) <= 3
    assert list(written["sweep"]) == ["pump.current"]
    gains = [tw.read_design(file).simulate().gain_db() for file in (tmp_path / "line.toml", out)]
    assert gains[1] == pytest.approx(gains[0], abs=1e-6)


def test_only_a_synthesised_line_warns_that_its_chip_follows_the_flux(tmp_path):
    design = tw.Design({"line": {"cells": 5}, "element": SNAIL, "signal": SIGNAL})
    over = {"element.flux": [0.1, 0.3]}
    with pytest.warns(tw.TwpaWarning, match=r"chip changes with element\.flux.*--out chip\.toml"):
        tw.sweep(design, tmp_path / "synthesised", over=over, workers=1)
    chip = frozen(design, tmp_path)
    tw.sweep(chip, tmp_path / "built", over=over, workers=1)
    assert chip.with_values({"element.flux": 0.1}).cells()[0].shunt == chip.cells()[0].shunt


def test_a_circuit_is_not_a_design(tmp_path):
    with pytest.raises(tw.InputError, match="not a design"):
        tw.export(tw.read_design("flux-pumped").circuit(), tmp_path / "chip.toml")
