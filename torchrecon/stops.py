"""What stops a run that has neither bad input nor a bug: memory, time, or a lost process."""

import re
from enum import Enum


class RunStopped(RuntimeError):
    """One of the processes of a run has stopped, and so the others cannot go on."""


class Shortage(Enum):
    """What a run has run out of, as a sentence."""

    MEMORY = "Memory ran out."
    GPU_MEMORY = "The GPU's memory ran out."
    TIME = "The job ran out of time, and is not queued again."


# Matched against the error's class and text, since one from another process comes as text alone.
_SIGNS = {
    Shortage.MEMORY: r"\bMemoryError|_ArrayMemoryError|allocate memory",
    Shortage.GPU_MEMORY: r"OutOfMemoryError|(CUDA|HIP|MPS)\b.*out of memory|_ALLOC_FAILED",
    Shortage.TIME: r"Job not requeued because: timed-out",
}


def shortage_behind(error: BaseException) -> Shortage | None:
    """Return what ran out, here or in another process, if that is what an error means."""
    text = f"{type(error).__name__}: {error}"
    found = (each for each, sign in _SIGNS.items() if each.value in text or re.search(sign, text))
    return next(found, None)


def is_from_outside(error: BaseException) -> bool:
    """Tell whether a run that ends with this error could go on from its last iteration."""
    return isinstance(error, KeyboardInterrupt | SystemExit | RunStopped) or bool(
        shortage_behind(error)
    )
