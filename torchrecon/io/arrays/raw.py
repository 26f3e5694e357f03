"""Binary data with no header."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError, check_count
from torchrecon.geometry.grid import check_shape
from torchrecon.io.files import reading
from torchrecon.io.limits import check_array


def read_raw(
    path: str | Path, shape: Sequence[int], dtype: Any, offset: int = 0, *, exact: bool = False
) -> np.ndarray:
    """Read an array in row-major order, `offset` bytes into a file, in native byte order.

    The file's length is checked first, so a wrong shape costs nothing. With `exact`, bytes left
    over are an error too.
    """
    shape, kind = check_shape("The shape", shape), _number_type(dtype)
    wanted = check_count("The offset", offset, 0) + math.prod(shape) * kind.itemsize
    with reading(path) as file:
        size = file.stat().st_size
        if size < wanted or (exact and size > wanted):
            cause = "it is truncated, or the" if size < wanted else "the"
            raise InputError(
                f"The file has {size:,} bytes, but {shape} values of {kind.name} from byte "
                f"{offset} make {wanted:,}: {cause} shape or type is wrong."
            )
        check_array(shape, kind.itemsize)
        values = np.fromfile(file, kind, math.prod(shape), offset=offset)
    return values.reshape(shape).astype(kind.newbyteorder("="), copy=False)


def refuse_swapped_bytes(values: np.ndarray) -> None:
    """Refuse counts that are plausible only in the other byte order."""
    sample = values.ravel()[:: max(values.size // 100_000, 1)]
    sample = sample[sample != 0]
    if sample.size >= 16 and _wild_share(sample) > 0.9 and _wild_share(sample.byteswap()) < 0.1:
        raise InputError(
            "The values make sense only with their bytes swapped. Name the other byte order: "
            f"raw_dtype=>{values.dtype.str[1:]} is big-endian, raw_dtype=<{values.dtype.str[1:]} "
            f"little-endian, and without a sign it is {sys.byteorder}-endian."
        )


def _wild_share(values: np.ndarray) -> float:
    """Return the share of values that are not of a count's size, or have an empty low byte."""
    if values.dtype.kind != "f":
        return float(np.mean(values & values.dtype.type(0x7F) == 0))
    with np.errstate(invalid="ignore"):
        return 1 - float(np.mean((np.abs(values) > 1e-4) & (np.abs(values) < np.float64(1e9))))


def _number_type(dtype: Any) -> np.dtype:
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise InputError(
            f"{dtype!r} is not a number type. Use a name such as uint16 or float32, or a code "
            "with the byte order, such as >u2 or >f4 for big-endian."
        )
    return kind
