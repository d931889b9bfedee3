"""The figures and pictures that a measurement is compared with."""

import json
from pathlib import Path

import numpy as np
import pytest
from circuits import SMALL_DESIGN, small_design
from matplotlib.figure import Figure
from scipy.constants import h, k

import pytwpa as tw
from pytwpa.analysis import fridge
from pytwpa.plot import style
from pytwpa.studies.optimise.objective import Objective
from pytwpa.studies.ranges import Box

ONE_FREQUENCY = {"signal": {"frequencies": ["6.2 GHz"]}, "solver": {"harmonics": 5, "sidebands": 4}}
AIM = {
    "noise.amplifier_temperature": "3 K",
    "target": {
        "band": ["6 GHz", "6.5 GHz"],
        "snr_improvement": "1.3 dB",
        "points": 4,
        "vary": {"pump.current": ["0.2 uA", "0.7 uA"]},
    },
}


def test_the_summary_agrees_with_closed_forms(cli):
    design = small_design().with_values(ONE_FREQUENCY | {"line.loss_tangent": 0})
    design = design.with_values({"noise.amplifier_temperature": "3 K"})
    pump = design.drives()[0]
    design = design.with_values({"pump.current": 100 * pump.current, "pump.attenuation": "40 dB"})
    (on := design.simulate()).save("a.nc")
    found = json.loads(cli("run", "a.nc", "--json", "--no-plots")[1])
    chip = 10 * np.log10(pump.current**2 * 50 / 2 / 1e-3)
    assert (found["pump_dbm"], found["pumps"][0]["generator_dbm"]) == pytest.approx(
        (chip, chip + 40)
    )
    off = tw.simulate(design.circuit(), [], [6.2e9]).gain_db()[0]
    assert found["insertion_loss_db"] == pytest.approx(-off)
    assert found["on_off_gain_db"] == pytest.approx(on.gain_db()[0] - off)
    assert found["isolation_db"] == pytest.approx(-on.gain_db(1, 2)[0])
    point = tw.solve_pump(design.circuit(), design.drives(), harmonics=5)
    assert found["pump_leakage_dbm"] == pytest.approx(chip + 10 * np.log10(point.reflection()))
    # An ideal amplifier puts out G − 1/2 photons of noise, and a passive line 1/2.
    gain, next_stage = 10 ** (on.gain_db()[0] / 10), k * 3 / (h * 6.2e9)
    ideal = gain / (gain - 0.5 + next_stage) * (0.5 + next_stage) / 10 ** (off / 10)
    assert found["snr_improvement_db"] == pytest.approx(10 * np.log10(ideal), abs=0.02)


def test_the_peak_current_of_a_shorting_junction_is_twice_the_incident(cli):
    rows = '[["P1","a","0",1],["R1","a","0",50],["Lj1","a","0",32.9e-12]]'  # 10 µA
    pump = '[pump]\nfrequency = "1 GHz"\ncurrent = "2 uA"\n[signal]\nfrequencies = ["2.3 GHz"]\n'
    Path("a.toml").write_text(f"netlist = {rows}\n{pump}")
    found = json.loads(cli("run", "a.toml", "--json", "--no-plots")[1])
    assert found["peak_current_share"] == pytest.approx(0.4, rel=0.01)
    assert found["isolation_db"] is found["snr_improvement_db"] is None


@pytest.mark.parametrize(("gain", "met"), [("0.1 dB", True), ("30 dB", False)])
def test_run_says_whether_the_target_is_met(gain, met, cli):
    Path("a.toml").write_text(
        f'{SMALL_DESIGN}[target]\nband = ["6 GHz", "6.5 GHz"]\ngain = "{gain}"'
    )
    assert json.loads(cli("run", "a.toml", "--json", "--no-plots")[1])["meets_target"] is met


def test_a_sweep_maps_what_run_prints(cli):
    design = small_design().with_values(AIM | {"solver": ONE_FREQUENCY["solver"]})
    over = {"line.loss_tangent": [0.0, 0.01], "pump.current": [0.2e-6, 0.65e-6]}
    design = design.with_values({"target.snr_improvement": "0.5 dB"})
    data = tw.sweep(design, "map", over=over, workers=1).dataset
    design.with_values({key: values[1] for key, values in over.items()}).simulate().save("a.nc")
    found = json.loads(cli("run", "a.nc", "--json", "--no-plots")[1])
    for name in (*fridge.UNITS, "meets_target"):
        assert data[name].values[1, 1] == pytest.approx(float(found[name]), abs=1e-4), name
    assert data["meets_target"].values[0].tolist() == [0, 1]
    easier = design.with_values({"target.snr_improvement": "0.01 dB"})
    with pytest.warns(tw.TwpaWarning, match="has changed"):
        assert tw.sweep(easier, "map", over=over, workers=1).dataset["meets_target"].isnull().all()


def test_a_key_may_have_the_name_of_a_new_figure(tmp_path):
    circuit = small_design().circuit()
    data = tw.sweep(
        lambda pump_dbm: (circuit, tw.Pump(frequency=7e9, power_dbm=pump_dbm)),
        tmp_path,
        over={"pump_dbm": [-95.0, -90.0]},
        signal=[6e9],
        workers=1,
    ).dataset
    assert data["on_off_gain_db"].dims == ("pump_dbm",)


def test_optimize_aims_at_the_snr_with_a_true_gradient():
    design = small_design().with_values(AIM | {"solver": ONE_FREQUENCY["solver"]})
    objective = Objective(design, Box.of(design, AIM["target"]["vary"], "vary"), 1)
    low, here, high = (objective.evaluate(np.array([x])) for x in (0.499, 0.5, 0.501))
    assert here.gradient[0] == pytest.approx((high.cost - low.cost) / 0.002, rel=0.01)
    best = tw.optimize(design, workers=1)
    assert best.met
    assert "SNR improvement" in [check.name for check in best.checks]
    with pytest.raises(tw.InputError, match="amplifier_temperature"):
        small_design().with_values({"target": AIM["target"]})


def test_the_gain_has_its_own_scale_the_pump_off_trace_and_the_target():
    result = small_design().with_values(AIM | {"signal.stop": "8 GHz"}).simulate()
    ax = tw.plot.gain(result, Figure().add_subplot())
    assert ax.get_legend_handles_labels()[1] == ["S21, pump on", "pump off", "target", "pump"]
    assert "pumped at" in ax.get_legend().get_title().get_text()
    assert np.ptp(ax.get_ylim()) < result.gain_db().max() + 10


def test_dispersion_less_its_linear_part_starts_as_a_cube():
    figure = Figure()
    tw.plot.dispersion(small_design(), figure.add_subplot(), stop=4e9)
    frequency, excess = figure.axes[1].lines[0].get_data()
    low, high = np.interp([1, 2], frequency, excess)
    assert high / low == pytest.approx(8, rel=0.05)


def test_a_long_legend_stays_in_the_picture(tmp_path):
    drawn = []

    def draw(ax):
        for number in range(12):
            ax.plot([0, 1], label=f"measured with a long name, {number}")
        drawn.append(style.legend(ax))

    style.save(tmp_path / "a.png", draw)
    box, page = drawn[0].get_legend().get_window_extent(), drawn[0].figure.bbox
    assert box.y1 <= page.y1
    assert box.x1 <= page.x1
