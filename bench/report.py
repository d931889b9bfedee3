"""Runs the benchmarks, and rewrites the tables of docs/performance.md.

Arguments go to pytest. Rows that were not run keep their last figures.

    --long          also run the benchmarks that take minutes each
    --release REV   compare with this git revision
    --smoke         only check that the benchmarks work, at tiny sizes, and write nothing
    -k WORD         run only the benchmarks whose names hold this word
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import tables

from pytwpa.solver import backend

ROOT = Path(__file__).parent.parent


def run_benchmarks(arguments):
    """Return pytest's exit status, and pytest-benchmark's report."""
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder) / "results.json"
        results.touch()
        options = ["-s", "-q", "--benchmark-quiet", f"--benchmark-json={results}", *arguments]
        command = [sys.executable, "-m", "pytest", ROOT / "bench", *options]
        status = subprocess.run(command, cwd=ROOT).returncode
        return status, json.loads(results.read_text() or '{"benchmarks": []}')


def updated_page(text, report):
    by_table = {}
    for benchmark in report["benchmarks"]:
        for table, *cells in benchmark["extra_info"].get("rows", []):
            by_table.setdefault(table, []).append(cells)
    for table, rows in by_table.items():
        text = tables.with_rows(text, table, rows)
    machine = (
        f"{report['machine_info']['cpu']['brand_raw']}, {backend.thread_count(None)} cores, the "
        f"{backend.instruction_set()} build.\n"
    )
    return tables.with_section(text, "machine", machine)


def main():
    status, report = run_benchmarks(sys.argv[1:])
    if not report["benchmarks"]:
        return status or 1
    text = updated_page(tables.PAGE.read_text(encoding="utf-8"), report)
    if "--smoke" not in sys.argv:
        draft = tables.PAGE.with_suffix(".tmp")
        draft.write_text(text, encoding="utf-8")
        draft.replace(tables.PAGE)
    return status


if __name__ == "__main__":
    sys.exit(main())
