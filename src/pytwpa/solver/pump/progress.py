"""Tells whoever watches how far a long solve has come. A quick one says nothing."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, float], object]
_QUIET_SECONDS = 0.5  # nobody waits for a solve that is shorter than this
# The callback, and when it began to watch. It is not kept on the problem, which results outlive.
_WATCHER: ContextVar[tuple[Progress, float] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(progress: Progress | None) -> Iterator[None]:
    """Send this callback the progress of every pump that this thread solves meanwhile."""
    token = _WATCHER.set(None if progress is None else (progress, time.monotonic()))
    try:
        yield
    finally:
        _WATCHER.reset(token)


def report(text: str, share: float) -> None:
    if (watcher := _WATCHER.get()) is not None:
        progress, since = watcher
        if time.monotonic() - since >= _QUIET_SECONDS:
            progress(text, min(max(share, 0.0), 1.0))
