"""Which build of the kernels runs, and on how many threads."""

import os

from pytwpa import _core
from pytwpa.base import checks
from pytwpa.base.errors import InputError
from pytwpa.base.limits import allowed_cores

LANES = dict(_core.instruction_sets())
BLOCK, SPARSE = "block-tridiagonal", "sparse LU"
_MOST_THREADS = 1024  # more than a machine has cores, and few enough for the system to start


def instruction_set() -> str:
    """Return the widest build that this processor runs, unless PYTWPA_ISA names another."""
    name = os.environ.get("PYTWPA_ISA") or next(reversed(LANES))
    if name not in LANES:
        raise InputError(f"PYTWPA_ISA is {name!r}, and this machine can run {', '.join(LANES)}.")
    return name


def solver_choice() -> str:
    """For cross-checks, PYTWPA_SOLVER=direct turns interpolation off, and sparse uses SuperLU."""
    choice = os.environ.get("PYTWPA_SOLVER") or "auto"
    checks.one_of(choice, "PYTWPA_SOLVER", ("auto", "direct", "sparse"))
    return choice


def sparse_forced() -> bool:
    return solver_choice() == "sparse"


def thread_count(threads: int | None) -> int:
    if threads is None:
        return allowed_cores()
    return min(checks.whole(threads, "threads", 1), _MOST_THREADS)
