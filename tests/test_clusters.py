"""Limits and file systems as they are on clusters."""

import errno
import math
import subprocess
import sys

import h5py
import pytest
from circuits import small_design

import pytwpa as tw
from pytwpa.base import cgroups as _cgroups
from pytwpa.base import limits as _limits
from pytwpa.design.footprint import check_fits, least_memory


def tree(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def test_version_2_limits_come_from_the_tightest_ancestor(tmp_path):
    job = "sys/fs/cgroup/slurm/job_7"
    files = {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        f"{job}/memory.max": 8000,
        f"{job}/memory.current": 5000,
        f"{job}/memory.stat": "anon 3500\nactive_file 500\ninactive_file 1000",
        f"{job}/cpu.max": "250000 100000",
        f"{job}/step_0/memory.max": 6000,
        f"{job}/step_0/memory.current": 100,
        f"{job}/step_0/cpu.max": "max 100000",
        f"{job}/step_0/cpuset.cpus.effective": "0-3,8",
        f"{job}/step_1/memory.max": 1,
        "sys/fs/cgroup/slurm/memory.max": "max",
    }
    root = tree(tmp_path, files)
    assert (_cgroups.memory_left(root), _cgroups.core_limit(root)) == (4500, 3)
    assert _cgroups.core_limit(tree(root, {f"{job}/cpuset.cpus": "2,5"})) == 2


def test_version_1_limits_are_found_wherever_they_are_mounted(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/box/job/step\n3:cpu,cpuacct:/job/step\n2:cpuset:/job\n0::/",
        "proc/self/mountinfo": "1 0 0:1 /box /my\\040groups rw shared:1 - cgroup cgroup rw,memory\n"
        "2 0 0:2 / /cg/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
        "my groups/job/memory.limit_in_bytes": 9000,
        "my groups/job/memory.usage_in_bytes": 3000,
        "my groups/job/memory.stat": "inactive_file 7\ntotal_inactive_file 1000",
        "my groups/job/step/memory.limit_in_bytes": 9223372036854771712,
        "cg/cpu,cpuacct/job/cpu.cfs_quota_us": 400000,
        "cg/cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        "cg/cpu,cpuacct/job/step/cpu.cfs_quota_us": -1,
        "cg/cpu,cpuacct/job/step/cpu.cfs_period_us": 100000,
        "sys/fs/cgroup/cpuset/job/cpuset.cpus": "0-15",
    }
    root = tree(tmp_path, files)
    assert (_cgroups.memory_left(root), _cgroups.core_limit(root)) == (7000, 4)


def test_missing_or_garbled_groups_limit_nothing(tmp_path):
    for files in ({}, {"proc/self/cgroup": "?", "sys/fs/cgroup/cpu.max": "1 0"}):
        root = tree(tmp_path, files)
        assert _cgroups.memory_left(root) == _cgroups.core_limit(root) == math.inf


@pytest.mark.skipif(sys.platform != "linux", reason="needs control groups")
def test_the_groups_limits_are_applied(monkeypatch):
    monkeypatch.setattr(_cgroups, "memory_left", lambda: 5e7)
    monkeypatch.setattr(_limits, "_group_cores", lambda: 1)
    assert (_limits.available_memory(), _limits.allowed_cores()) == (5e7, 1)
    with pytest.raises(tw.InputError, match="0.05 GB is available"):
        check_fits(small_design({"line.cells": 900_000})._spec)


@pytest.mark.parametrize("solver", [{}, {"harmonics": 15, "sidebands": 4}])
def test_the_least_memory_is_a_little_under_what_the_solver_asks_for(solver, monkeypatch):
    from pytwpa.design import footprint
    from pytwpa.solver.pump import equations, rough

    asked, factors = [], []
    monkeypatch.setattr(rough, "check_memory", lambda needed, *_: factors.append(needed))
    monkeypatch.setattr(equations, "check_memory", lambda needed, *_: asked.append(needed))
    design = small_design({"line.cells": 300, "pump.current": "0.1 uA"})
    design = tw.Design({**design._tables, "solver": solver})
    design.simulate()
    most = max(asked) + max(factors)
    circuit = footprint._CIRCUIT_BYTES * 300  # which exists before the solver asks for anything
    assert most / 6 < least_memory(design._spec) - circuit < most


def test_results_are_written_and_read_without_hdf5s_locks(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    opened = h5py.File.__init__

    def without_locks(self, name, *arguments, **options):
        is_path = isinstance(name, str) or hasattr(name, "__fspath__")
        if is_path and options.get("locking") is not False:
            raise OSError(errno.ENOLCK, "unable to lock file")
        opened(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    result = small_design().simulate()
    result.save(tmp_path / "result.nc")
    with (tmp_path / "result.nc").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert (tw.load(tmp_path / "result.nc").s() == result.s()).all()


KERNEL = """
import errno, os, pathlib
from pytwpa.dispersion.jit import kernel

def double(x):
    return 2 * x

def cache_hits():
    compiled = kernel(double)
    assert compiled(21) == 42
    return sum(compiled.stats.cache_hits.values())

def flipped(data):
    middle = len(data) // 3
    return data[:middle] + bytes(byte ^ 255 for byte in data[middle:][:64]) + data[middle + 64:]

def full(*_):
    raise OSError(errno.ENOSPC, "full")

assert (cache_hits(), cache_hits()) == (0, 1)
for ending, damage in [("nbi", lambda data: data[:30]), ("nbc", lambda _: b""), ("nbc", flipped)]:
    (file,) = pathlib.Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*." + ending)
    file.write_bytes(damage(file.read_bytes()))
    assert (cache_hits(), cache_hits()) == (0, 1)
file.unlink()
os.replace = full
assert (cache_hits(), cache_hits()) == (0, 0)
"""


def test_a_damaged_cache_of_kernels_is_mended_and_a_full_one_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(KERNEL)
    done = subprocess.run(
        [sys.executable, tmp_path / "kernels.py"], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
