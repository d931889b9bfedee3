"""Runs the benchmarks, and rewrites the tables of docs/performance.md.

Arguments go to pytest. With `-k`, the rows that were not run keep their last figures.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "performance.md"
HEADERS = {
    "engine": ("", "measured", "detail", "bound", "goal"),
    "gain only": ("case", "against all outputs", "against KLU"),
    "builds": ("case", "build", "against KLU"),
    "kernels": ("kernel", "size", "Gflop/s", "of the peak"),
    "synthesis": ("", "measured", "detail", "aim"),
    "studies": ("", "measured", "detail", "bound"),
}
KEY_COLUMNS = {"builds": 2, "kernels": 2}


def section(name):
    return re.compile(rf"(<!-- {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def updated_table(name, old, rows):
    known = [[cell.strip() for cell in line.split("|")[1:-1]] for line in old.splitlines()[2:]]
    merged = {tuple(row[: KEY_COLUMNS.get(name, 1)]): row for row in [*known, *rows]}
    lines = [HEADERS[name], ["---"] * len(HEADERS[name]), *merged.values()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main():
    from pytwpa.solver import backend

    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder) / "results.json"
        command = [
            "-m",
            "pytest",
            ROOT / "bench",
            "-s",
            "-q",
            "--benchmark-quiet",
            f"--benchmark-json={results}",
            *sys.argv[1:],
        ]
        status = subprocess.run([sys.executable, *command], cwd=ROOT).returncode
        report = json.loads(results.read_text() or '{"benchmarks": []}')
    rows = [
        row for benchmark in report["benchmarks"] for row in benchmark["extra_info"].get("rows", [])
    ]
    if not rows:
        return status or 1
    text = PAGE.read_text(encoding="utf-8")
    for name in HEADERS:
        found = section(name).search(text)
        text = (
            text[: found.start(2)]
            + updated_table(name, found[2], [row[1:] for row in rows if row[0] == name])
            + text[found.end(2) :]
        )
    machine = (
        f"{report['machine_info']['cpu']['brand_raw']}, {backend.thread_count(None)} cores, the "
        f"{backend.instruction_set()} build.\n"
    )
    PAGE.write_text(
        section("machine").sub(lambda found: found[1] + machine + found[3], text), encoding="utf-8"
    )
    return status


if __name__ == "__main__":
    sys.exit(main())
