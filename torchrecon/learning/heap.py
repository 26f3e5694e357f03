"""Hand freed memory back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Return the heap's free pages. Without this, glibc keeps much of what checkpointing saves."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)
