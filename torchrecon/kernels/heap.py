"""Hand freed memory back to the system."""

import ctypes
import math
import sys

# Pages that were given back are slow to get again, and less work than this leaves few holes.
_WORTH_TIDYING = 2**25


def release_freed_memory(bytes_processed: float = math.inf) -> None:
    """Return the heap's free pages, if the work just done went through enough bytes.

    glibc reuses few of the holes that torch's aligned tensors of some MB leave among small objects,
    so a loop over frames or checkpoints can grow by gigabytes without this.
    """
    if bytes_processed < _WORTH_TIDYING or sys.platform != "linux":
        return
    if (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        trim(0)
