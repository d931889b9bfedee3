"""Draws the pictures of `pytwpa run` in a second process.

Importing matplotlib takes about as long as all else that a run does before it solves, and only
another process can do both at once. That one is started afresh, never forked, and writes no file.
If it fails in any way, the pictures are drawn here instead.
"""

import argparse
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from pytwpa.base.errors import TwpaError
from pytwpa.base.files import write_bytes
from pytwpa.base.limits import allowed_cores

if TYPE_CHECKING:
    from pytwpa.cli.run_plots import RunPlots


class Painter:
    """Takes one set of pictures, and has them drawn by its process, or else draws them itself."""

    def __init__(self, process: "subprocess.Popen[bytes] | None") -> None:
        self._process = process
        self._waiter = ThreadPoolExecutor(1)
        self._job: tuple[RunPlots, Path] | None = None
        self._fetched: Future[bool] | None = None

    def begin(self, plots: "RunPlots", folder: Path) -> None:
        self._job = plots, folder
        if self._process is not None:
            paths = [folder / name for name in plots.names]
            self._fetched = self._waiter.submit(self._fetch, pickle.dumps(plots), paths)

    def _fetch(self, request: bytes, paths: list[Path]) -> bool:
        """Write the pictures as they come, so that they outlast a check that is interrupted."""
        process = self._process
        assert process and process.stdin and process.stdout
        try:
            with process.stdin:
                process.stdin.write(request)
            for path in paths:
                size = int(process.stdout.readline())
                image = process.stdout.read(size)
                if len(image) != size or not image.startswith(b"\x89PNG"):
                    return False
                write_bytes(path, image)
        except (OSError, ValueError):
            return False
        return True

    def draw_unless_sent(self) -> None:
        if self._fetched is None:
            self.finish()

    def finish(self) -> None:
        """Return when all that was begun is written."""
        job, self._job = self._job, None
        if job is not None and not (self._fetched and self._fetched.result()):
            plots, folder = job
            plots.write(folder)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._waiter.shutdown()
            with suppress(OSError), self._process:  # closes the pipes, and waits
                pass


def _pays(arguments: argparse.Namespace) -> bool:
    if arguments.command != "run" or arguments.no_plots or "matplotlib" in sys.modules:
        return False
    # In a frozen application, the executable is not Python.
    is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    return is_python and arguments.threads != 1 and allowed_cores() > 1


@contextmanager
def painter_for(arguments: argparse.Namespace) -> Iterator[Painter]:
    process = None
    if _pays(arguments):
        with suppress(OSError):
            process = subprocess.Popen(
                # It looks for modules just where this process does, and -P keeps it from elsewhere.
                [sys.executable, "-P", "-m", __name__],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
    painter = Painter(process)
    try:
        yield painter
    except TwpaError:  # a check that fails does not take the pictures with it
        with suppress(TwpaError):
            painter.finish()
        raise
    finally:
        painter.close()


def _serve() -> None:
    gc.disable()  # this process draws a few pictures, and ends
    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    import_module("pytwpa.plot.results")
    plots = pickle.load(sys.stdin.buffer)  # noqa: S301 (only the parent holds this pipe)
    for image in plots.images():
        answer.write(b"%d\n%b" % (len(image), image))
        answer.flush()


if __name__ == "__main__":
    _serve()
