"""The package's exceptions and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType


class TwpaError(Exception):
    """The base of every error that pytwpa raises on purpose."""


class InputError(TwpaError, ValueError):
    """A file, row, key or argument is wrong. The message says which, and the fix."""


class SynthesisError(TwpaError, ValueError):
    """No physical line meets the specification."""


class ConvergenceError(TwpaError):
    """No steady state was found. `fraction` is the share of the drive that was reached."""

    def __init__(self, message: str, fraction: float = 0.0) -> None:
        super().__init__(message)
        self.fraction = fraction


class TwpaWarning(UserWarning):
    """A result was returned, and there is a stated reason to doubt it."""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the package's warnings in a list. Unlike catch_warnings, this is safe in threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TwpaWarning, stacklevel=level)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean …?" for the nearest choice, or nothing if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word[:80].lower(), by_lower_case, n=1, cutoff=0.6)
    return f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""


def brief(value: object) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        return f"a huge {type(value).__name__}"
    return text if len(text) <= 80 else text[:77] + "..."
