"""The checks of what a `LineProjector` is given."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.geometry.grid import check_shape, constant_array, per_axis
from torchrecon.kernels.line_projection import padded_shape
from torchrecon.kernels.lines import MM_PER_PS, REACH, Lines
from torchrecon.kernels.modes import check_constant
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA

Array = Tensor | np.ndarray | Sequence[Any]

# The kernels number lines and voxels with 32 bits, and hold positions in the image's dtype.
_MOST, _WIDEST = 2**30, 2**16


def joined_ends(first: Array, second: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of all the ends, and each line's two rows of it."""
    starts, ends = _numbers("first", first, 3), _numbers("second", second, 3)
    if len(starts) != len(ends):
        raise InputError(f"first has {len(starts)} points and second {len(ends)}. Give one a line.")
    points = np.concatenate([starts, ends], axis=1).reshape(-1, 3)
    return points, np.arange(len(points), dtype=np.int32).reshape(-1, 2)


def checked_grid(
    grid_shape: Sequence[int], voxel_size: float | Sequence[float], offset: Sequence[float]
) -> tuple[tuple[int, ...], tuple[float, ...], tuple[float, ...]]:
    """Return the shape, the voxel's size and the first voxel's centre, each as `(z, y, x)`."""
    shape = check_shape("grid_shape", grid_shape, axes=3)
    voxel = per_axis("voxel_size", _plain("voxel_size", voxel_size), 3)
    centre = _numbers("offset", offset)
    if len(centre) != 3:
        raise InputError(f"offset must be the (x, y, z) of the image's centre, not {offset!r}.")
    corner = tuple(float(centre[2 - k]) - (shape[k] - 1) / 2 * voxel[k] for k in range(3))
    return shape, voxel, corner


def checked_lines(
    crystals: Array,
    pairs: Array,
    grid_shape: Sequence[int],
    voxel_size: float | Sequence[float],
    tof: Array | None,
    tof_resolution: float | None,
    offset: Sequence[float],
) -> Lines:
    """Return the lines as the kernels take them, without a copy of a table that is so already."""
    shape, voxel, corner = checked_grid(grid_shape, voxel_size, offset)
    if max(shape) > _WIDEST or math.prod(padded_shape(shape)) > 2 * _MOST:
        raise InputError(f"grid_shape {shape} is too large to project. Use larger voxels.")
    points, rows = _numbers("crystals", crystals, 3), _numbers("pairs", pairs, 2)
    if max(len(points), len(rows)) > _MOST:
        raise InputError(f"A projector takes at most {_MOST} lines or crystals. Split them up.")
    if rows.size and (rows.dtype.kind == "f" or rows.min() < 0 or rows.max() >= len(points)):
        raise InputError(
            f"pairs must be rows of crystals, whole numbers from 0 to {len(points) - 1}, "
            f"not {rows.dtype} from {rows.min()} to {rows.max()}."
        )
    times, sigma = _timing(tof, tof_resolution, len(rows))
    if 0 < 2 * REACH * sigma < min(voxel):
        raise InputError(
            f"tof_resolution is {tof_resolution} ps, a Gaussian so narrow that it falls between "
            "the voxels. Give it in ps, or use smaller voxels."
        )
    exact = np.float32 if points.dtype == np.float32 else np.float64
    tables = _tensor(points, exact), _tensor(rows, np.int32), _tensor(times, np.float32)
    return Lines(*tables, sigma, shape, voxel, corner)


def _timing(tof: Array | None, resolution: float | None, lines: int) -> tuple[np.ndarray, float]:
    if (tof is None) != (resolution is None):
        raise InputError("Give both tof and tof_resolution, in ps, or neither.")
    if tof is None:
        return np.empty(0), 0.0
    times = _numbers("tof", tof)
    if len(times) != lines:
        raise InputError(f"tof has {len(times)} times for {lines} lines. Give one a line.")
    return times, check_positive(
        "tof_resolution", _plain("tof_resolution", resolution)
    ) * MM_PER_PS / FWHM_PER_SIGMA


def _numbers(name: str, values: Any, *columns: int) -> np.ndarray:
    """Return a list of finite numbers, or a table of them with that many columns."""
    wanted = f"an array of shape (n, {columns[0]})" if columns else "a list of numbers"
    check_constant(name, values)
    try:
        array = constant_array(name, values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {wanted}: {error}") from None
    if array.shape == (0,):
        array = array.reshape(0, *columns)
    if array.ndim == 0 or array.shape[1:] != columns or array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be {wanted}, not {array.dtype} of shape {array.shape}.")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Leave those entries out.")
    return array


def _plain(name: str, value: Any) -> Any:
    check_constant(name, value)
    return value.tolist() if hasattr(value, "tolist") else value


def _tensor(array: np.ndarray, dtype: type) -> Tensor:
    return torch.from_numpy(np.require(array, dtype, ["C", "A", "W", "E"]))
