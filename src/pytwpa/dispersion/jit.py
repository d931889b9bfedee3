"""The one way in which kernels are compiled. Their cache only saves time, so it may fail."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def _checksum(data: Any) -> bytes:
    """The first part of what numba stores is the compiled library, as names and bytes."""
    return hashlib.sha256(repr(data[0]).encode()).digest()


class _CheckedFiles:
    """Adds a checksum to numba's cache files, since damaged machine code would crash Python."""

    def __init__(self, files: Any) -> None:
        self.files = files

    def flush(self) -> None:
        self.files.flush()

    def save(self, key: Any, data: Any) -> None:
        self.files.save(key, (_checksum(data), data))

    def load(self, key: Any) -> Any:
        if (stored := self.files.load(key)) is None:
            return None
        checksum, data = stored
        return data if _checksum(data) == checksum else None


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """Compiles afresh what it cannot read, and goes without what it cannot write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything
            with suppress(OSError):
                self._cache_file.flush()  # an empty index lets the next save mend the cache
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, a quota, or an index that is still damaged
            super().save_overload(sig, data)


def kernel(function: F) -> F:
    return _compiled(function, {"contract"})


def unfused_kernel(function: F) -> F:
    """Round each product before it is added, as NumPy does."""
    return _compiled(function, False)


def _compiled(function: F, fastmath: set[str] | bool) -> F:
    compiled: Any = numba.njit(**_OPTIONS, fastmath=fastmath)(function)
    # This is what cache=True does. It fails where there is no folder to keep a cache in, and
    # would with a numba whose cache is laid out otherwise.
    with suppress(RuntimeError, OSError, AttributeError):
        compiled._cache = _ForgivingCache(function)
    return cast(F, compiled)
