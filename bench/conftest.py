"""Each benchmark records a figure as a ratio to a baseline from the same run.

bench/report.py runs them and writes the tables of docs/performance.md.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Start-up is timed with compiled bytecode, as pip leaves it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest


@pytest.fixture
def record(benchmark):
    """Add a row to one of the report's tables."""

    def add(table, *cells):
        benchmark.extra_info.setdefault("rows", []).append([table, *map(str, cells)])
        print(*cells, sep=" | ")

    return add
