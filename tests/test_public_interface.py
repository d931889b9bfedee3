"""A program written against a release keeps working: names may be added, and never taken away."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from public_interface import RECORDS, REQUIRED, breaks, describe, describe_call, read_record

import pytwpa as tw

RELEASED = Path(__file__).parent / "data" / "format-1"


@pytest.fixture(scope="module")
def today():
    return describe()


def test_nothing_recorded_is_removed_or_changed(today):
    released = read_record(RECORDS / "626f00e.json")
    assert {"pytwpa.simulate", "Sweep.counts", "$ pytwpa run --set", "key line.cells"} < {*released}
    recorded = {}
    for path in sorted(RECORDS.glob("*.json")):
        recorded |= read_record(path)
        assert breaks(recorded, today) == [], path.name


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, c=2, *, d=3: 0, False),
        (lambda a, b=1: 0, True),
        (lambda x, b=1, *, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=2, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_changed_signature_is_judged_by_its_callers(changed, is_break):
    old = {"f": describe_call(lambda a, b=1, *, c=2: 0)}
    assert bool(breaks(old, {"f": describe_call(changed)})) == is_break


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("pytwpa.Result.save", None),
        ("pytwpa.Result.save", {"kind": "value"}),
        ("pytwpa.InputError", {"bases": ["InputError"]}),
        ("$ pytwpa export --format", {"choices": ["json"]}),
        ("$ pytwpa optimize --minutes", {"default": "1.0"}),
        ("$ pytwpa run --new", {"kind": "flag", "default": REQUIRED}),
        ("key element.kind", {"words": ["junction"]}),
        ("key line.new", {"kind": "key", "default": REQUIRED}),
    ],
)
def test_each_kind_of_break_is_seen(today, name, entry):
    changed = dict(today)
    before = changed.pop(name, {})
    if entry is not None:
        changed[name] = before | entry
    (fault,) = breaks(today, changed)
    assert fault.startswith(name)


@pytest.mark.filterwarnings("ignore::pytwpa.TwpaWarning")
@pytest.mark.parametrize(("name", "study"), [("sweep", "sweep"), ("yield", "monte_carlo")])
def test_a_designs_unfinished_folder_from_the_first_release_resumes(name, study, tmp_path):
    folder, done = shutil.copytree(RELEASED / name, tmp_path / name), []
    (folder / "points.csv").unlink()
    (folder / "chunks" / "000001.npz").unlink()
    assert tw.load(folder).counts()["pending"] == 1
    resumed = getattr(tw, study)(
        tw.read_design(RELEASED / "design.toml"),
        folder,
        workers=1,
        progress=lambda count, _: done.append(count),
    )
    assert done == [2, 3]
    whole = tw.load(shutil.copytree(RELEASED / name, tmp_path / "whole"))
    np.testing.assert_allclose(resumed.dataset.gain_db, whole.dataset.gain_db, atol=1e-6)


def test_the_import_and_the_help_load_no_heavy_library():
    program = (
        "import sys, pytwpa.cli.main as cli; cli._parser().format_help(); "
        "print(*{'numpy', 'scipy', 'pydantic', 'matplotlib', 'rich'} & set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert run.stdout.split() == []
