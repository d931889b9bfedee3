"""What Linux's control groups allow this process, as under SLURM or in a container.

A limit on any ancestor of the process's group binds it too. Versions 1 and 2 may both be mounted.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_SYSTEM = Path("/")
_USUAL_MOUNT = "/sys/fs/cgroup"
# (limit, use, the prefix of the keys in memory.stat that count subgroups), for versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_CPUSET_FILES = ("cpuset.cpus.effective", "cpuset.effective_cpus", "cpuset.cpus")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """Return a file's whole numbers, or none if it holds anything else, such as "max" or -1."""
    words = _text(path).split()
    return [int(word) for word in words] if all(map(str.isdecimal, words)) else []


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _mounts(root: Path, controller: str) -> list[tuple[str, str]]:
    """Return (the group at its top, its folder) for each mount. Version 2 has no controller."""
    found = []
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or len(system) < 3:
            continue
        if controller:
            matches = system[0] == "cgroup" and controller in system[2].split(",")
        else:
            matches = system[0] == "cgroup2"
        if matches:
            found.append((_unescaped(mount[3]), _unescaped(mount[4])))
    return found or [("/", f"{_USUAL_MOUNT}/{controller}")]


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups, and of every ancestor that can be seen."""
    own = {"": "/", controller: "/"}
    for line in _text(root / "proc/self/cgroup").splitlines():
        if len(fields := line.split(":", 2)) == 3:
            own |= dict.fromkeys(fields[1].split(","), fields[2])
    for name in ("", controller):
        group = PurePosixPath(own[name])
        for top, folder in _mounts(root, name):
            is_visible = group.is_relative_to(top) and ".." not in group.parts
            below = group.relative_to(top) if is_visible else PurePosixPath()
            for level in (below, *below.parents):
                yield root / folder.lstrip("/") / level


def _file_cache(group: Path, prefix: str) -> int:
    """Cached files count as in use, but the kernel drops them to make room."""
    pattern = rf"^{prefix}(?:in)?active_file (\d+)$"
    return sum(map(int, re.findall(pattern, _text(group / "memory.stat"), re.MULTILINE)))


def memory_left(root: Path = _SYSTEM) -> float:
    """Return the bytes left under the tightest limit, or infinity if there is none."""
    left = math.inf
    for group in _groups(root, "memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            if limit := _numbers(group / limit_file):
                used = sum(_numbers(group / use_file)) - _file_cache(group, prefix)
                left = min(left, limit[0] - max(used, 0))
    return max(left, 0)


def _listed_cores(text: str) -> int:
    """Count the processors in a list such as "0-3,8"."""
    ranges = re.findall(r"(\d+)(?:-(\d+))?", text)
    return sum(int(last or first) - int(first) + 1 for first, last in ranges)


def core_limit(root: Path = _SYSTEM) -> float:
    """Return the processors that quotas and cpusets allow, or infinity if there are none."""
    limits = [math.inf]
    for group in _groups(root, "cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for pair in (_numbers(group / "cpu.max"), version_1):
            if len(pair) == 2 and all(pair):
                quota, period = pair
                limits.append(math.ceil(quota / period))
    for group in _groups(root, "cpuset"):
        counts = [_listed_cores(_text(group / name)) for name in _CPUSET_FILES]
        limits += [count for count in counts if count > 0]
    return min(limits)
