"""Sweeps of functions, and folders that are resumed."""

import errno
import functools
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from circuits import small_design

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.base import limits as _limits
from pytwpa.studies.ranges import Box, corners_of
from pytwpa.studies.sweep import runner as sweeps

DATA = Path(__file__).parent / "data"
PUMP = tw.Pump(frequency=7e9, current=2e-7)
OPTIONS = {"drives": PUMP, "signal": [5e9, 6e9, 6.2e9], "harmonics": 3, "sidebands": 2}


def line(current=1.0, cells=4):
    return tw.ladder([tw.Cell(el.junction(current * 1e-6), el.capacitor(1e-13))] * cells)


def run(function, out, over, **options):
    return tw.sweep(function, out, over=over, **({"workers": 1} | OPTIONS | options))


@pytest.mark.parametrize(
    ("key", "span", "values"),
    [
        ("current", {"start": 1, "stop": 2, "points": 5}, [1.0, 1.25, 1.5, 1.75, 2.0]),
        ("current", {"start": 1, "stop": 4, "points": 3}, [1.0, 2.5, 4.0]),
        ("current", {"start": 1, "stop": 5, "points": 4, "whole": True}, [1, 2, 4, 5]),
        ("cells", {"start": 2, "stop": 8, "points": 3, "scale": "log"}, [2, 4, 8]),
        ("cells", {"start": 1, "stop": 5, "points": 4}, [1, 2, 4, 5]),
    ],
)
def test_a_range_is_rounded_only_where_whole_numbers_are_needed(key, span, values, tmp_path):
    found = run(line, tmp_path / "s", {key: span})
    assert repr(found.dataset[key].values.tolist()) == repr(values)
    assert found.counts() == {"ok": len(values)}


def test_samples_between_integers_are_rounded_key_by_key(tmp_path):
    span = {"start": 1, "stop": 9}
    data = run(line, tmp_path / "s", {"current": span, "cells": span, "sobol": {"samples": 4}})
    assert (data.dataset["current"] % 1).all()
    assert data.dataset["cells"].dtype.kind == "i"


def shunted(**tables):
    rows = [["P1", "a", "0", 1], ["R1", "a", "0", 50], ["C2", "a", "b", "c"], ["R2", "b", "0", "r"]]
    signal = {"start": 5e9, "stop": 6e9, "points": 2}
    parameters = {"r": 100, "c": 1e-13}
    return tw.Design({"netlist": rows, "parameters": parameters, "signal": signal, **tables})


def test_a_parameters_prefix_is_kept_in_sweeps_ranges_and_spreads(tmp_path):
    over = {"parameters.r": ["2k", "1 kohm"]}
    over["parameters.c"] = {"start": "40f", "stop": "0.08 pF", "points": 2}
    gain = tw.sweep(shunted(), tmp_path / "s", over=over, workers=1).dataset.gain_db
    load = 2e3 + 1 / (2j * np.pi * 5e9 * 40e-15)
    assert gain[0, 0, 0] == pytest.approx(20 * np.log10(abs((load - 50) / (load + 50))))
    box = Box.of(shunted(), {"parameters.r": ("500", "2k")}, "target.vary")
    assert (box.low[0], box.high[0]) == (500, 2000)
    assert corners_of(shunted(), {"parameters.c": "2f"})[1].shifts == {"parameters.c": (0, 2e-15)}
    found = run(line, tmp_path / "f", {"current": ["150 %", "2k"]})
    assert found.dataset["current"].values.tolist() == [1.5, 2000]


@pytest.mark.parametrize(
    ("values", "message"),
    [(["1 pF", "100 pH"], "capacitance is needed"), (["1p", "2M"], "milli in SPICE")],
)
def test_a_parameters_wrong_unit_is_refused(values, message, tmp_path):
    with pytest.raises(tw.InputError, match=message):
        tw.sweep(shunted(), tmp_path / "s", over={"parameters.c": values})
    with pytest.raises(tw.InputError, match=message):
        Box.of(shunted(), {"parameters.c": values}, "target.vary")


class Maker:
    def __init__(self, table):
        self.table = table

    def build(self, k):
        return line(self.table[k])


def by_default(table):
    def helper(k, table=table):
        return table[k]

    return lambda k: line(helper(k))


def by_attribute(table):
    holder = SimpleNamespace(table=table)
    return lambda k: line(holder.table[k])


HOLDERS = {
    "closure": lambda table: lambda k: line(table[k]),
    "attribute": by_attribute,
    "partial": lambda table: functools.partial(lambda table, k: line(table[k]), table),
    "method": lambda table: Maker(table).build,
    "default": by_default,
    "drive": lambda table: lambda k: (line(), tw.Pump(frequency=7e9, current=table[k] * 1e-7)),
}


@pytest.mark.parametrize("container", [list, np.array, lambda values: dict(enumerate(values))])
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_change_that_shows_only_at_a_middle_point_is_refused(holder, container, tmp_path):
    table = container([1.0, 1.5, 2.0])
    function = HOLDERS[holder](table)
    run(function, tmp_path / "s", {"k": [0, 1, 2]})
    table[1] = 1.5001
    with pytest.raises(tw.InputError, match="different design"):
        run(function, tmp_path / "s", {"k": [0, 1, 2]})
    table[1] = 1.5
    assert run(function, tmp_path / "s", {"k": [0, 1, 2]}).counts() == {"ok": 3}


def test_a_log_that_a_function_keeps_does_not_stop_workers_resuming(tmp_path, monkeypatch):
    calls = []

    def logged(current):
        calls.append(current)
        return tw.ladder([tw.Cell(el.junction(current * 1e-6), el.capacitor(1e-13))] * 4)

    run(logged, tmp_path / "s", {"current": [1.0, 1.5, 2.0]})
    (tmp_path / "s/chunks/000001.npz").unlink()
    monkeypatch.setattr(sweeps, "_REBUILT_ALONE", 0)
    assert run(logged, tmp_path / "s", {"current": [1.0, 1.5, 2.0]}, workers=2).counts()["ok"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drives": tw.Pump(frequency=7e9, current=1e-7, port=3)}, "ort 3"),
        ({"drives": [PUMP, tw.Bias(current=1e-7, port=5)]}, "ort 5"),
        ({"port_temperature": {4: 0.05}}, "ort 4"),
        ({"harmonics": (3, 3)}, "one entry for each"),
        ({"sidebands": -1}, "sidebands"),
    ],
)
def test_what_is_wrong_at_every_point_is_an_error_before_the_run(options, message, tmp_path):
    with pytest.raises(tw.InputError, match=message):
        run(line, tmp_path / "s", {"current": np.linspace(1, 2, 100)}, **options)
    assert not (tmp_path / "s").exists()


def test_what_is_wrong_at_both_ends_only_is_recorded(tmp_path):
    def driven(port):
        return line(), tw.Pump(frequency=7e9, current=1e-7, port=port)

    status = run(driven, tmp_path / "s", {"port": [3, 1, 4]}).dataset.status
    assert status.values.tolist() == ["not synthesised", "ok", "not synthesised"]


def test_a_file_system_without_locks_serves(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    for _ in range(2):
        assert run(line, tmp_path / "s", {"current": [1.0, 2.0]}).counts() == {"ok": 2}


def test_a_run_too_large_for_memory_is_refused_before_it_is_built(tmp_path, monkeypatch):
    design = small_design({"line.cells": 900_000, "yield": {"samples": 2}})
    monkeypatch.setattr(_limits, "available_memory", lambda: 1e9)
    monkeypatch.setattr(tw.Design, "circuit", lambda _: pytest.fail("it was built"))
    for study in (
        design.simulate,
        lambda: tw.monte_carlo(design, tmp_path / "s"),
        lambda: tw.sweep(design, tmp_path / "s", over={"pump.current": [1e-7, 2e-7]}),
    ):
        with pytest.raises(tw.InputError, match="GB of memory"):
            study()


def test_a_chip_that_misses_its_target_says_how(tmp_path):
    target = {"band": [5e9, 6.5e9], "gain": 20, "ripple": 10}
    design = small_design({"yield": {"samples": 2}, "target": target})
    chips = tw.monte_carlo(design, tmp_path / "s", workers=1).dataset
    assert chips.status.values.tolist() == ["ok", "ok"]
    assert chips.reason.values[0].startswith("It misses the target: gain")
    assert "at least 20 dB" in chips.reason.values[0]
    assert "ripple" not in chips.reason.values[0]


@pytest.mark.parametrize(("name", "study"), [("sweep", tw.sweep), ("yield", tw.monte_carlo)])
def test_a_designs_unfinished_folder_of_the_first_format_resumes(name, study, tmp_path):
    old = shutil.copytree(DATA / "format-1" / name, tmp_path / "old")
    (old / "chunks/000000.npz").unlink()
    design, seen = tw.read_design(DATA / "format-1/design.toml"), []
    resumed = study(design, old, workers=1, progress=lambda done, _: seen.append(done)).dataset
    fresh = study(design, tmp_path / "new", workers=1).dataset
    assert seen == [2, 3]
    for key in ("gain_db", "band_gain_db", "bandwidth", "ripple_db"):
        np.testing.assert_allclose(resumed[key], fresh[key], rtol=1e-6, atol=1e-8)


# tests/data/unfinished holds three of this function's four points, which are rounded to 0, 2, 3
# and 5. Its code is part of the folder's fingerprint.
CURRENTS = [1.0, 1.2, 1.4, 1.6, 1.8, 2.0]


def stored_function(k):
    current = np.interp(k, range(6), CURRENTS) * 1e-6
    return tw.ladder([tw.Cell(el.junction(current), el.capacitor(1e-13))] * 4)


STORED_OVER = {"k": {"start": 0, "stop": 5, "points": 4}}


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the fingerprint holds its bytecode")
@pytest.mark.filterwarnings("ignore:.*rounded to whole numbers")
def test_a_functions_unfinished_folder_of_the_first_format_resumes_unless_stale(tmp_path):
    old, seen = shutil.copytree(DATA / "unfinished", tmp_path / "old"), []
    CURRENTS[2] = 1.1
    try:
        with pytest.raises(tw.InputError, match="no longer builds what it did at k = 2"):
            run(stored_function, old, STORED_OVER)
    finally:
        CURRENTS[2] = 1.4
    with pytest.warns(tw.TwpaWarning, match="rounded to whole numbers"):
        resumed = run(stored_function, old, STORED_OVER, progress=lambda done, _: seen.append(done))
    fresh = run(stored_function, tmp_path / "new", {"k": [0, 2, 3, 5]})
    assert seen == [3, 4]
    np.testing.assert_allclose(resumed.dataset.gain_db, fresh.dataset.gain_db, atol=1e-8)
