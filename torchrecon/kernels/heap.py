"""Hand freed memory back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Return the heap's free pages.

    glibc reuses few of the holes that torch's aligned tensors of some MB leave among small objects,
    so a loop over frames or checkpoints can grow by gigabytes without this.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)
