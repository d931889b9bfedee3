"""What a command prints: progress on stderr, then a summary as text or JSON."""

import argparse
import json
import math
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self

INTERRUPTED = 130  # the shell's code for Ctrl-C: 128 + SIGINT
_ESTIMATE_AFTER = 2.0  # seconds of a stage; before that, its pace is mostly that of setting up


def printable(text: str) -> str:
    """Keep control characters in users' text away from the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def time_left(seconds: float, gained: float, share: float) -> str:
    """Word the time to a share of 1, at the pace at which so much was gained in these seconds."""
    if seconds < _ESTIMATE_AFTER or gained <= 0 or share >= 1:
        return ""
    left = seconds * (1 - share) / gained
    return f", about {math.ceil(left)} s left" if left < 90 else f", about {left / 60:.0f} min left"


class Output:
    def __init__(self, arguments: argparse.Namespace, notes: list[str]) -> None:
        self.as_json, self.notes = arguments.json, notes
        self.quiet = arguments.quiet or arguments.json
        self.data: dict[str, Any] = {}
        self._bar: Any = None
        self._task: Any = None
        self._said = ""
        self._stage, self._share = "", 0.0
        self._began = 0.0, 0.0  # the time and the share at which this stage was first seen

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._end_progress()
        notes = list(dict.fromkeys(self.notes))
        for note in notes:
            print(f"warning: {printable(note)}", file=sys.stderr)
        if self.as_json and failure is None:
            print(json.dumps(_finite(self.data | {"warnings": notes}), indent=2))

    def progress(self, text: str, share: float) -> None:
        """Show a bar on a terminal. In a log, write a line for each stage and each tenth."""
        if self.quiet:
            return
        if not sys.stderr.isatty():
            self._log(text, share)
            return
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            columns = (
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
            )
            self._bar = progress.Progress(
                *columns,
                progress.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
                speed_estimate_period=600,
            )
            self._bar.start()
            self._task = self._bar.add_task(text, total=1, completed=share)
        elif share < self._bar.tasks[0].completed:
            self._bar.reset(self._task)
        self._bar.update(self._task, description=text, completed=share)

    def _log(self, text: str, share: float) -> None:
        stage, now = text.split(",")[0].split(":")[0], time.monotonic()
        if stage != self._stage or share < self._share:
            self._stage, self._began = stage, (now, share)
        self._share = share
        if (said := f"{stage} {int(10 * share)}") != self._said:
            left = time_left(now - self._began[0], share - self._began[1], share)
            print(f"{text}{f' ({share:.0%}{left})' if share else ''}", file=sys.stderr, flush=True)
        self._said = said

    def _end_progress(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def line(self, label: str, text: str, **data: Any) -> None:
        """Add a line to the summary, and its figures to the JSON."""
        self.data |= data
        self._end_progress()
        if not self.quiet:
            print(printable(f"{label:<20}{text}"), flush=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], **data: Any) -> None:
        self.data |= data
        self._end_progress()
        if not self.quiet:
            from rich import box
            from rich.console import Console
            from rich.table import Table

            table = Table(*header, box=box.SIMPLE_HEAD)
            for row in rows:
                table.add_row(*map(printable, row))
            Console(
                markup=False,
                emoji=False,
                highlight=False,
                width=None if sys.stdout.isatty() else 160,
            ).print(table)
