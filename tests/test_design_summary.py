"""The pump search, the quick estimate of the gain, and what `pytwpa design` says of a line."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomlkit

import pytwpa as tw

KINETIC = {"kind": "kinetic", "inductance": "45 pH", "scaling_current": "7 mA"}
BAND = {"start": "1 GHz", "stop": "8 GHz"}
# The reversed-Kerr line of Le Gal et al. (arXiv:2502.03022), whose pump loses half its power.
LOSSY_SNAILS = {
    "line": {"cells": 700, "impedance": 62.26, "port_impedance": 50, "loss_tangent": 2.19e-3},
    "element": {
        "kind": "snail",
        "critical_current": "1.4 uA",
        "ratio": 0.062,
        "flux": 0.5,
        "capacitance": "31 fF",
    },
    "pump": {"frequency": "7.5 GHz", "power": "-78.4 dBm"},
    "signal": {"start": "5 GHz", "stop": "9.4 GHz", "points": 23},
}


def summary(cli, tables):
    Path("line.toml").write_text(tomlkit.dumps(tables))
    code, out, errors = cli("design", "line.toml", "--json", "--no-plots")
    assert code == 0, errors
    return json.loads(out)


@pytest.mark.parametrize("loss_tangent", [0, 2e-5, 2e-4, 3e-3])
def test_the_matched_pump_is_below_the_resonator_whatever_the_loss(loss_tangent):
    design = tw.read_design("jtwpa").with_values({"line.loss_tangent": loss_tangent})
    ((lower, upper),) = design.stopbands(8e9, 10e9)
    assert 8.3e9 < design.matched_pump() < lower - 0.1e9
    assert np.isnan(design.phase_mismatch([6e9], pump_frequency=(lower + upper) / 2)).all()


def test_an_automatic_pump_on_a_lossy_line_gives_gain_and_is_recorded():
    cheap = {"solver.harmonics": 3, "solver.sidebands": 2}
    design = tw.read_design("jtwpa").with_values({"pump.frequency": "Auto"} | cheap)
    result = design.simulate(signal=[6e9, 7e9])
    assert result.gain_db().max() > 18
    recorded = json.loads(result.dataset.attrs["design"])["tables"]["pump"]["frequency"]
    assert recorded == design.drives()[0].frequency


def test_the_estimate_follows_a_pump_that_fades():
    design = tw.Design(LOSSY_SNAILS)
    simulated = design.simulate(harmonics=7, sidebands=8).gain_db()
    assert simulated.max() == pytest.approx(22.5, abs=1)
    assert design.estimated_gain_db(design.signal()) == pytest.approx(simulated, abs=0.3)


def test_the_estimate_of_an_unpumped_line_is_its_loss_and_mismatch():
    design = tw.Design(LOSSY_SNAILS).with_values({"pump.current": "1 pA", "line.cells": 100})
    through = tw.dispersion.line_s(design.cells(), design.signal())[:, 1, 0]
    assert design.estimated_gain_db(design.signal()) == pytest.approx(
        20 * np.log10(abs(through)), abs=1e-6
    )


def test_the_estimate_is_withheld_for_a_pump_with_no_steady_state():
    design = tw.Design(LOSSY_SNAILS).with_values({"pump.current": "20 uA", "line.cells": 30})
    with pytest.warns(tw.TwpaWarning, match="withheld: it needs a sound steady state"):
        assert np.isnan(design.estimated_gain_db([6e9])).all()


def test_the_estimate_is_withheld_where_many_harmonics_grow():
    # No stopband holds back this line's three-wave mixing, so its overtones grow.
    element = KINETIC | {"inductance": "250 pH", "scaling_current": "100 uA", "dc_current": "30 uA"}
    pump = {"frequency": "9 GHz", "current": "15 uA"}
    design = tw.Design({"line": {"cells": 800}, "element": element, "pump": pump})
    with pytest.warns(tw.TwpaWarning, match="withheld: higher harmonics"):
        assert np.isnan(design.estimated_gain_db([2.88e9, 3.87e9, 7.83e9])).any()


@pytest.mark.parametrize(
    "shape",
    [
        {"poles": ["51.4 GHz"], "branch": "shunt"},
        {"poles": ["51.4 GHz"], "branch": "shunt", "every": 3},
        {"poles": ["100 GHz"], "branch": "series"},
        {"poles": ["20 GHz"], "zeros": ["30 GHz"], "branch": "shunt"},
        {"zeros": ["0.5 GHz", "40 GHz"], "poles": ["20 GHz"], "branch": "shunt"},
    ],
)
def test_a_filter_that_moves_the_impedance_is_named_with_the_real_one(shape):
    design = tw.Design({"line": {"cells": 12}, "element": KINETIC, "filter": shape, "signal": BAND})
    with pytest.warns(tw.TwpaWarning, match="The line's impedance is about") as caught:
        design.circuit()
    said = float(str(caught[0].message).split()[5])
    real = abs(tw.dispersion.bloch(design.supercell(), design.signal()).impedance)
    assert said == pytest.approx(np.median(real), rel=0.03)


def test_a_line_that_is_drawn_to_come_out_at_its_ports_impedance_passes(cli):
    shape = {"poles": ["20 GHz"], "zeros": ["30 GHz"], "branch": "shunt"}
    line = {"cells": 12, "impedance": 75, "port_impedance": 50}
    found = summary(cli, {"line": line, "element": KINETIC, "filter": shape, "signal": BAND})
    assert found["warnings"] == []
    assert found["bloch_impedance"] == pytest.approx(50, rel=0.03)


def test_design_lists_every_pump_and_only_stopbands_with_a_width(cli):
    tables = {
        "line": {"cells": 40},
        "element": {"kind": "junction", "critical_current": "3 uA"},
        "filter": {
            "poles": ["5 GHz", "8 GHz"],
            "zeros": ["5.00001 GHz", "8.1 GHz"],
            "branch": "shunt",
        },
        "pump": [{"frequency": f, "current": 1e-7} for f in (6e9, 8.05e9)],
        "signal": BAND,
    }
    found = summary(cli, tables)
    assert [pump["frequency"] for pump in found["pumps"]] == [6e9, 8.05e9]
    assert found["stopbands"] == [pytest.approx([8e9, 8.1e9], rel=1e-3)]
    assert len(tw.Design(tables).stopbands(0, 9e9)) == 2
    assert found["estimated_gain_db"] is None
    assert "several" in found["estimated_gain_note"]
    assert "8.05 GHz lies in a stopband" in found["warnings"][0]
