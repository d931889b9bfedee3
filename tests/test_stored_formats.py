"""What a release stored opens, whole, in every later one. Each data/format-N is kept for good."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import pytwpa as tw
from pytwpa.base.stored import FORMAT_VERSION

FOLDERS = sorted((Path(__file__).parent / "data").glob("format-*"))
MAKERS = {
    "result.nc": lambda design, _: design.simulate(),
    "compression.nc": lambda design, _: design.compress(),
    "sensitivity.nc": lambda design, _: design.sensitivity(),
    "sweep": lambda design, out: tw.sweep(design, out, workers=1),
    "yield": lambda design, out: tw.monte_carlo(design, out, workers=1),
}
# These tell how a result was reached, which a better solver may change.
INCIDENTAL = {"newton_steps", "reason", "stable"}  # the last is −1 where a release did not check
# Format 1's samples weighed each point of the grid alike, and today's figures weigh by frequency.
REDEFINED = {"band_gain_db", "ripple_db", "band_quantum_efficiency"}


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_the_current_format_has_samples():
    assert f"format-{FORMAT_VERSION}" in [folder.name for folder in FOLDERS]


@pytest.mark.filterwarnings("ignore::pytwpa.TwpaWarning")
@pytest.mark.parametrize("name", MAKERS)
def test_a_stored_result_equals_its_design_run_today(name, folder, tmp_path):
    stored = tw.load(folder / name)
    fresh = MAKERS[name](tw.read_design(folder / "design.toml"), tmp_path / "fresh")
    assert type(stored) is type(fresh)
    assert len(stored.dataset.data_vars) >= 3
    for key in set(stored.dataset.variables) - INCIDENTAL - REDEFINED:
        old, new = stored.dataset[key], fresh.dataset[key]
        assert old.dims == new.dims
        if old.dtype.kind in "fc":
            scale = 1.0 if "error" in key else np.nan_to_num(abs(old.values)).max(initial=0)
            np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-8 * scale, err_msg=key)
        else:
            assert new.values.tolist() == old.values.tolist()


@pytest.mark.parametrize("name", ["sweep", "yield"])
def test_a_stored_sweep_keeps_the_figures_that_its_release_wrote(name, folder):
    with (folder / name / "points.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    columns = [title.split()[0] for title in header]
    stored = tw.load(folder / name).dataset
    for key in REDEFINED:
        written = [float(row[columns.index(key)]) for row in rows]
        np.testing.assert_array_equal(stored[key], written, err_msg=key)


def test_a_stored_netlist_is_the_designs_circuit(folder):
    design = tw.read_design(folder / "design.toml")
    stored = tw.simulate(
        tw.read_netlist(folder / "netlist.json"), design.drives(), [6e9], harmonics=3, sidebands=2
    )
    assert stored.s(2, 1)[0] == pytest.approx(tw.load(folder / "result.nc").s(2, 1)[0], abs=1e-9)
