"""Each benchmark records a figure as a ratio to a baseline from the same run.

bench/report.py runs them and writes the tables of docs/performance.md.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Start-up is timed with compiled bytecode, as pip leaves it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
import tables
from cases import SMOKE_VARIABLE
from releases import LAST_RELEASE, Release, ReleaseError


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run benchmarks that take minutes")
    parser.addoption("--smoke", action="store_true", help="run at tiny sizes, as a check")
    parser.addoption("--release", default=LAST_RELEASE, help="the git revision to compare with")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: runs only with --long")
    os.environ[SMOKE_VARIABLE] = "1" if config.getoption("--smoke") else ""


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and not item.config.getoption("--long"):
        pytest.skip("it takes long, so it runs only with --long")


@pytest.fixture
def record(benchmark):
    """Add a row to one of the report's tables."""

    def add(table, *cells):
        header = tables.lines_of(tables.PAGE.read_text(encoding="utf-8"), table)[0]
        assert len(cells) == len(header), f"the table {table!r} has the columns {header}"
        benchmark.extra_info.setdefault("rows", []).append([table, *map(str, cells)])
        print(*cells, sep=" | ")

    return add


@pytest.fixture(scope="session")
def release(pytestconfig):
    """An earlier release, against which any job can be timed: see `Release.compare`."""
    try:
        return Release.find(pytestconfig.getoption("--release"))
    except ReleaseError as error:
        message = str(error)
    pytest.fail(message, pytrace=False)
