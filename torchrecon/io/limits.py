"""The memory limit, which is checked before anything large is allocated."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from torchrecon.errors import InputError, check_positive

if TYPE_CHECKING:
    import torch

_LIMIT: ContextVar[float | None] = ContextVar("max_memory_gb", default=None)
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The file with a control group's limit, by controller. Version 2 of Linux's groups names none.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
_SHARE_OF_MACHINE = 0.8


@contextmanager
def memory_limit(gigabytes: float | None) -> Iterator[None]:
    """Set the limit within a block. None keeps it: by default, 80% of the machine's memory."""
    limit = _LIMIT.get() if gigabytes is None else check_positive("max_memory_gb", gigabytes)
    token = _LIMIT.set(limit)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def check_memory(nbytes: float, what: str, device: torch.device | None = None) -> None:
    """Refuse `what` if its `nbytes` are over the limit, which on a GPU is that GPU's."""
    if device is not None and _LIMIT.get() is None and (room := _device_memory(device)):
        if nbytes > room:
            raise InputError(
                f"{what} needs about {_gigabytes(nbytes / 1e9)} of the GPU's memory, and {device} "
                f"has {_gigabytes(room / 1e9)} free. Use a larger GPU or device=cpu, or fewer "
                f"frames or voxels. To try anyway, set max_memory_gb={math.ceil(nbytes / 1e9)}."
            )
        return
    limit = _LIMIT.get() or _SHARE_OF_MACHINE * _machine_memory() / 1e9
    if nbytes > limit * 1e9:
        raise InputError(
            f"{what} needs about {_gigabytes(nbytes / 1e9)} of memory, and the limit is "
            f"{_gigabytes(limit)}. Check the sizes, or raise the limit with "
            f"max_memory_gb={math.ceil(nbytes / 1e9)}."
        )


def check_array(shape: Sequence[int], itemsize: int, name: str = "An array") -> None:
    """Refuse an array that is too large to read and to convert to floating point."""
    sizes = tuple(int(size) for size in shape)
    check_memory(math.prod(sizes) * (itemsize + 8), f"{name} of shape {sizes}")


def _device_memory(device: torch.device) -> int | None:
    """Return what this process can have of a GPU's memory, with what it holds already."""
    import torch  # a command sets the limit before it needs torch

    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    if device.type == "mps" and torch.backends.mps.is_available():
        return torch.mps.recommended_max_memory()
    return None


def _machine_memory() -> int:
    """Return the machine's memory, or the lower limit of a container or a Slurm job."""
    sizes = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # "max" is no limit
            sizes.append(int(file.read_text()))
    return min(sizes)


def _limit_files() -> Iterator[Path]:
    """Yield those of this process's control group, and of each group that it lies in."""
    try:
        own = dict(re.findall(r"^\d+:(\w*):/(.*)", _OWN_GROUPS.read_text(), re.MULTILINE))
    except (OSError, ValueError):
        own = {}
    for controller, name in _LIMIT_FILES.items():
        group = Path(own.get(controller, ""))
        yield from (_GROUPS / controller / each / name for each in (group, *group.parents))


def _gigabytes(size: float) -> str:
    return f"{size:,.0f} GB" if size >= 100 else f"{size:.3g} GB"
