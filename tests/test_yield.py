import numpy as np
import pytest
from circuits import small_design
from scipy.stats import binomtest

import pytwpa as tw


def logs(design, index, prefix):
    """Return the logarithm of each element's value over its drawn value."""
    drawn, made = (
        [row[3] for row in c.to_rows() if row[0].startswith(prefix)]
        for c in (design.circuit(), design.chip(index))
    )
    return np.log(np.array(made) / drawn)


def test_each_kind_of_spread_has_its_statistics():
    def chips(**spread):
        design = small_design({"line.cells": 200, "yield": {"samples": 1, "nonlinear": spread}})
        assert not logs(design, 0, "C").any()
        return np.array([logs(design, index, "Lj") for index in range(150)])

    def correlation(values, lag):
        return (values[:, lag:] * values[:, :-lag]).mean() / (values**2).mean()

    element, chip, along = chips(element=0.02), chips(chip=0.03), chips(correlated=0.01, length=10)
    assert (element.std(), correlation(element, 1)) == pytest.approx((0.02, 0), rel=0.02, abs=0.015)
    assert (chip.std(), correlation(chip, 100)) == pytest.approx((0.03, 1), rel=0.15)
    assert (along.std(), correlation(along, 10)) == pytest.approx((0.01, np.exp(-1)), rel=0.12)


def test_open_and_shorted_junctions():
    design = small_design(
        {
            "line.cells": 2000,
            "yield": {"samples": 1, "open_junctions": 0.01, "shorted_junctions": 0.05},
        }
    )
    names = [row[0] for row in design.chip(3).to_rows()]
    assert 8 < sum(name.startswith("L_open") for name in names) < 35
    assert 70 < sum(name.startswith("L_short") for name in names) < 130
    assert tw.simulate(design.chip(3), [], [5e9]).gain_db()[0] < -20


def test_a_run_reports_bands_and_a_share_and_any_chip_can_be_rebuilt(tmp_path):
    nominal = small_design().simulate().gain_db().min()
    design = small_design(
        {
            "yield": {"samples": 40, "seed": 7, "nonlinear": {"chip": "3 %", "element": "1 %"}},
            "target": {"band": [5e9, 6.5e9], "gain": nominal},
        }
    )
    result = tw.monte_carlo(design, tmp_path / "chips", workers=1)
    gain = result.dataset.gain_db.values
    assert gain[17] == pytest.approx(
        tw.simulate(
            design.chip(17), design.drives(), design.signal(), harmonics=5, sidebands=4
        ).gain_db(),
        abs=1e-7,
    )
    assert result.percentiles([10, 90]).values == pytest.approx(
        np.percentile(gain, [10, 90], axis=0)
    )
    good = int((gain.min(axis=1) >= nominal).sum())
    assert 8 < good < 32
    assert result.yield_share() == pytest.approx(
        (good / 40, *binomtest(good, 40).proportion_ci(method="wilson"))
    )

    retuned = design.with_values(
        {"yield.samples": 10, "yield.retune": {"pump.current": ["0.4 uA", "0.6 uA"]}}
    )
    tuned = tw.monte_carlo(retuned, tmp_path / "tuned", workers=1)
    assert tuned.yield_share()[0] == 1 > (gain[:10].min(axis=1) >= nominal).mean()
    assert tuned.dataset["pump.current"].max() > 0.5e-6


def test_a_resonator_counts_in_the_cell_that_it_hangs_from():
    design = tw.read_design("jtwpa").with_values({"line.cells": 28, "signal.points": 3})
    data = (
        design.with_values({"signal.start": "5 GHz", "signal.stop": "6 GHz"}).sensitivity().dataset
    )
    named = [int(name.rsplit("_", 1)[1]) for name in data["element"].values]
    assert data["cell"].values.tolist() == named
