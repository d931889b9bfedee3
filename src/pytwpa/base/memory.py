"""Hands freed memory back to the system."""

import ctypes
import sys


def release_free_memory() -> None:
    """Give back what glibc keeps of freed arrays, which it cannot reuse for a far larger one."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
