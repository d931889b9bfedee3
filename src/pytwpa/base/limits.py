"""Limits on the size of a job, checked before anything is allocated."""

import os
import sys
from functools import cache
from pathlib import Path

from pytwpa.base import cgroups as _cgroups
from pytwpa.base.errors import InputError

LIMITS = {
    "cells": 1_000_000,
    "elements": 5_000_000,
    "modes": 400,
    "tones": 4,
    "frequencies": 1_000_000,
    "sweep points": 10_000_000,
    "bytes in a file": 256 * 2**20,
    "levels of subcircuits": 50,
    "levels in an expression": 100,
}


class MemoryLimitError(InputError):
    """A job is too large for this machine, though it may suit another."""


def check_limit(what: str, count: float, where: str = "") -> None:
    if count > LIMITS[what]:
        asked = f"{count:,.0f}" if count < 1e15 else "over 1e15"
        raise InputError(
            f"{where + ': ' if where else ''}{asked} {what} is past the limit of "
            f"{LIMITS[what]:,}. Use fewer."
        )


def available_memory() -> float:
    """Return the bytes that this process may still allocate, as far as the system tells."""
    bounds = [float("inf")]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        bounds.append(os.sysconf("SC_PHYS_PAGES") * page)
        mapped = _first_number("/proc/self/statm") or 0
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                bounds.append(cap - mapped * page * (kind == resource.RLIMIT_AS))
        bounds.append(_cgroups.memory_left())
    return max(min(bounds), 0)


def _first_number(path: str) -> int | None:
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError, IndexError):
        return None


def check_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 32 * 2**20 and needed > (available := available_memory()):
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB "
            f"is available. {remedy}"
        )


@cache
def _group_cores() -> float:
    """Read the limit once, since every simulation asks for it."""
    return _cgroups.core_limit()


def allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return int(min(len(os.sched_getaffinity(0)), _group_cores()))
    return os.cpu_count() or 1
