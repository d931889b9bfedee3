import csv
import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray
from circuits import JPA, JPA_PUMP, SMALL_DESIGN, small_design

import pytwpa as tw

MAP = {
    "pump.frequency": ["7 GHz", "7.2 GHz", "7.5 GHz"],
    "pump.current": {"start": "0.2 uA", "stop": "0.55 uA", "points": 12},
}
LONG = (
    SMALL_DESIGN
    + """[sweep]
pump.frequency = { start = "7 GHz", stop = "8 GHz", points = 20 }
"pump.current" = { start = "0.2 uA", stop = "0.5 uA", points = 24 }
"""
)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def chunks(folder):
    return sorted((Path(folder) / "chunks").glob("*.npz"))


def test_every_point_equals_a_lone_simulation(tmp_path):
    design = small_design()
    data = tw.sweep(
        design,
        tmp_path / "map",
        over=MAP,
        keep=["s", "reflection_db", "idler_db"],
        band=(5e9, 6e9),
        workers=1,
    ).dataset
    assert data.gain_db.dims == ("pump.frequency", "pump.current", "frequency")
    assert data["pump.current"].units == "A"
    assert (data.status == "ok").all()
    assert data.newton_steps.min() < data.newton_steps[0, 0]
    for i, j in [(0, 0), (1, 0), (1, 7), (2, 11)]:
        point = data[{"pump.frequency": i, "pump.current": j}]
        lone = design.with_values({key: float(point[key]) for key in MAP}).simulate()
        assert point.s.values == pytest.approx(lone.s(), abs=1e-8)
        assert point.reflection_db.values == pytest.approx(lone.gain_db(1, 1), abs=1e-6)
        assert point.idler_db.values == pytest.approx(
            20 * np.log10(abs(lone.s(2, 1, -2))), abs=1e-6
        )
        in_band = lone.gain_db()[lone.frequency <= 6e9]
        mean = np.interp(np.arange(5e9 + 5e3, 6e9, 1e4), lone.frequency, lone.gain_db()).mean()
        assert [
            float(point[k]) for k in ("peak_gain_db", "band_gain_db", "ripple_db")
        ] == pytest.approx([lone.gain_db().max(), mean, np.ptp(in_band)], abs=1e-7)
    rows = list(csv.DictReader((tmp_path / "map" / "points.csv").read_text().splitlines()))
    assert [
        float(row["peak_gain_db (dB)"]) for row in rows
    ] == data.peak_gain_db.values.ravel().tolist()


def test_order_and_workers_do_not_change_the_answer(tmp_path):
    alone, shared = (
        tw.sweep(small_design(), tmp_path / str(n), over=MAP, workers=n).dataset for n in (1, 2)
    )
    xarray.testing.assert_identical(alone, shared)
    swapped = tw.sweep(
        small_design(), tmp_path / "swapped", over=dict(reversed(MAP.items())), workers=1
    ).dataset
    assert abs(swapped.gain_db - alone.gain_db).max() < 1e-7


def test_failed_points_are_recorded_and_the_sweep_goes_on(tmp_path):
    over = {"line.cutoff": ["30 GHz", "90 GHz"], "pump.current": ["0.3 uA", "9 uA", "0.4 uA"]}
    result = tw.sweep(small_design(), tmp_path / "s", over=over, workers=1)
    assert result.dataset.status.values.tolist() == [
        ["ok", "not converged", "ok"],
        ["not synthesised"] * 3,
    ]
    assert "critical current" in result.dataset.reason.values[0, 1]
    assert np.isnan(result.dataset.gain_db[0, 1]).all()
    ax = tw.plot.sweep(result, tw.plot.style.Figure().add_subplot())
    assert len(ax.collections[-1].get_offsets()) == 4


def test_logarithmic_worded_whole_and_sobol_axes(tmp_path):
    over = {
        "element.law": ["exact", "taylor"],
        "line.cells": {"start": 4, "stop": 16, "points": 3, "scale": "log"},
    }
    over |= {
        "pump.current": {"start": "0.1 uA", "stop": "0.3 uA"},
        "pump.frequency": {"start": "7 GHz", "stop": "9 GHz"},
        "sobol": {"samples": 4, "seed": 3},
    }
    data = tw.sweep(small_design(), tmp_path / "s", over=over, workers=1).dataset
    assert data.status.sizes == {"element.law": 2, "line.cells": 3, "sample": 4}
    assert data["line.cells"].values.tolist() == [4, 8, 16]
    assert sorted(((data["pump.frequency"] - 7e9) // 0.5e9).values) == [0, 1, 2, 3]
    point = data.isel({"element.law": 1, "line.cells": 2, "sample": 3})
    lone = small_design({key: point[key].item() for key in over if key != "sobol"}).simulate()
    assert point.gain_db.values == pytest.approx(lone.gain_db(), abs=1e-8)


def test_a_function_or_a_netlists_parameter_can_be_swept(tmp_path):
    def build(coupling):
        return tw.Circuit.from_rows(
            [[*row[:3], coupling] if row[0] == "C1" else row for row in JPA]
        )

    options = {
        "drives": JPA_PUMP,
        "signal": [4.75e9],
        "over": {"coupling": ["100 fF", "80 fF"]},
        "harmonics": 5,
        "sidebands": 4,
    }
    assert tw.sweep(build, tmp_path / "f", workers=2, **options).dataset.gain_db[
        0, 0
    ] == pytest.approx(13.30234, abs=2e-5)
    with pytest.raises(tw.InputError, match="different design"):
        tw.sweep(lambda coupling: build(2 * coupling), tmp_path / "f", **options)
    design = tw.read_design("flux-pumped").with_values({"signal.points": 5})
    data = tw.sweep(
        design, tmp_path / "n", over={"parameters.Lj": ["1 nH", "1.1 nH"]}, workers=1
    ).dataset
    assert data.gain_db[0].values == pytest.approx(design.simulate().gain_db())
    assert data.peak_gain_db[1] < 1


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"pump.curent": [1e-7]}, "Did you mean 'current'"),
        ({"pump.current": {"start": 1e-7, "stop": 2e-7}}, "needs points"),
        ({"pump.current": {"start": 1e-7, "stop": "2 GHz", "points": 2}}, "a current is needed"),
        ({"pump.current": [1e-7, "0.1 uA"]}, "distinct"),
        ({"signal.points": [3, 4]}, "cannot vary"),
        (
            {
                key: {"start": 1e-7, "stop": 2e-7, "points": 10**5}
                for key in ("pump.current", "element.critical_current")
            },
            "past the limit",
        ),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(over, message, tmp_path):
    with pytest.raises(tw.InputError, match=message):
        tw.sweep(small_design(), tmp_path / "s", over=over)
    assert not (tmp_path / "s").exists()


def test_other_folders_are_refused_and_left_alone(tmp_path):
    tw.sweep(small_design(), tmp_path / "s", over=MAP, workers=1)
    before = {path: path.read_bytes() for path in chunks(tmp_path / "s")}
    with pytest.raises(tw.InputError, match="different design"):
        tw.sweep(small_design({"line.cells": 67}), tmp_path / "s", over=MAP)
    with pytest.raises(tw.InputError, match="not empty"):
        tw.sweep(small_design(), tmp_path, over=MAP)
    seen = []
    tw.sweep(
        small_design({"line.impedance": 50}),
        tmp_path / "s",
        over=MAP,
        progress=lambda done, total: seen.append(done),
    )
    assert seen == [36]
    assert before == {path: path.read_bytes() for path in chunks(tmp_path / "s")}


def test_damaged_chunks_are_pending_and_then_redone(tmp_path):
    whole = tw.sweep(small_design(), tmp_path / "s", over=MAP, workers=1).dataset.load()
    files = chunks(tmp_path / "s")
    data = bytearray(files[0].read_bytes())
    data[data.index(whole.gain_db.values[0, 0].tobytes())] ^= 1
    files[0].write_bytes(data)
    files[1].write_bytes(files[1].read_bytes()[:500])
    files[2].write_bytes(files[3].read_bytes())
    assert tw.load(tmp_path / "s").counts() == {"pending": 9, "ok": 27}
    assert np.isnan(tw.load(tmp_path / "s").dataset.gain_db[0, :9]).all()
    (tmp_path / "s" / "sweep.json").unlink()
    seen = []
    again = tw.sweep(
        small_design(),
        tmp_path / "s",
        over=MAP,
        workers=1,
        progress=lambda done, total: seen.append(done),
    )
    assert seen == [27, 30, 33, 36]
    xarray.testing.assert_identical(again.dataset, whole)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full_after_five(descriptor):
        if len(chunks(tmp_path / "s")) == 5:
            raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", full_after_five)
        with pytest.raises(tw.TwpaError, match="No space left"):
            tw.sweep(small_design(), tmp_path / "s", over=MAP, workers=1)
    assert len(list((tmp_path / "s" / "chunks").iterdir())) == 5
    assert tw.sweep(small_design(), tmp_path / "s", over=MAP, workers=1).counts() == {"ok": 36}


def test_the_dataset_reads_only_the_chunks_that_are_asked_for(tmp_path, monkeypatch):
    from pytwpa.studies.sweep.folder import Folder

    whole = tw.sweep(small_design(), tmp_path / "s", over=MAP, workers=1).dataset.gain_db.values
    read, opened = Folder.read, []
    monkeypatch.setattr(
        Folder,
        "read",
        lambda self, manifest, chunk, names: (
            opened.append(chunk) or read(self, manifest, chunk, names)
        ),
    )
    gain = tw.load(tmp_path / "s").dataset.gain_db
    assert not opened
    assert (gain[2, [11, 4], 1:3].values == whole[2, [11, 4], 1:3]).all()
    assert opened == [9, 11]


@pytest.fixture(scope="module")
def long_sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    (folder / "long.toml").write_text(LONG)
    return folder / "long.toml", tw.sweep(
        tw.read_design(folder / "long.toml"), folder / "whole", workers=1
    ).dataset.load()


@contextmanager
def running(*arguments):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate(timeout=60)


def wait_until(condition):
    for _ in range(24_000):
        if condition():
            return
        time.sleep(0.005)
    raise TimeoutError


@posix_only
def test_killed_and_resumed_it_equals_an_uninterrupted_sweep(long_sweep, tmp_path):
    (file, whole), out = long_sweep, tmp_path / "s"
    command = ("pytwpa", "sweep", file, "--out", out, "--workers", 2, "--no-plots", "--quiet")
    kept = {}
    for count, how in [
        (0, signal.SIGKILL),
        (2, signal.SIGKILL),
        (5, signal.SIGINT),
        (9, signal.SIGKILL),
    ]:
        with running(*command) as process:
            wait_until(
                lambda count=count: (out / "sweep.json").exists() and len(chunks(out)) >= count
            )
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(tw.InputError, match="in use by another run"):
                tw.sweep(tw.read_design(file), out)
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
            # The pipe closes only when the workers have gone too.
            errors = process.communicate(timeout=60)[1]
        assert how == signal.SIGKILL or (process.returncode == 130 and "Traceback" not in errors)
        assert tw.load(out).counts()["pending"] > 0
        kept = {path: path.stat().st_mtime_ns for path in chunks(out)} | kept
    with running(*command) as process:
        assert process.wait(120) == 0
    xarray.testing.assert_identical(tw.load(out).dataset, whole)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two worker processes, on loopback."""
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
        "local_directory": str(tmp_path),
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=2, **options) as started,
        distributed.Client(started) as client,
    ):
        yield client


@posix_only
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_on_dask_with_a_worker_killed_it_equals_the_local_run(long_sweep, cluster, tmp_path):
    file, whole = long_sweep
    victims = list(cluster.run(os.getpid).values())[:1]

    def kill_one_midway(done, total):
        if done > total / 3 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    result = tw.sweep(
        tw.read_design(file),
        tmp_path / "s",
        client=cluster.scheduler.address,
        progress=kill_one_midway,
    )
    assert not victims
    xarray.testing.assert_identical(result.dataset, whole)

    # The workers cannot see this netlist: it is gone before they start.
    tw.export(small_design().circuit(), tmp_path / "line.json")
    design = tw.Design(
        {
            "netlist": str(tmp_path / "line.json"),
            **{key: small_design()._tables[key] for key in ("pump", "signal", "solver")},
        }
    )
    remote = tw.sweep(
        design,
        tmp_path / "n",
        over=MAP,
        client=cluster,
        progress=lambda *_: (tmp_path / "line.json").unlink(missing_ok=True),
    )
    assert remote.counts() == {"ok": 36}

    def pretend_to_be_older():
        import pytwpa.studies.sweep.executors

        pytwpa.studies.sweep.executors.build_id = lambda: "0.0.1"

    cluster.run(pretend_to_be_older)
    with pytest.raises(tw.InputError, match="A worker has pytwpa 0.0.1"):
        tw.sweep(small_design(), tmp_path / "old", over=MAP, client=cluster)
