"""A user's own system matrix, from scipy's .npz or from MATLAB."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from torchrecon.errors import InputError
from torchrecon.io.arrays.variables import Variable, Variables
from torchrecon.io.files import parsing
from torchrecon.operators import MatrixProjector
from torchrecon.physics.conversion import as_sizes


def with_sparse_matrices(variables: Variables) -> Variables:
    """Return the variables with the parts that `scipy.sparse.save_npz` writes joined into one."""
    prefix = next((each for each in ("", "system/") if f"{each}shape" in variables), None)
    if prefix is None or not {f"{prefix}data", f"{prefix}format"} <= variables.keys():
        return variables
    parts = {name[len(prefix) :]: v for name, v in variables.items() if name.startswith(prefix)}
    shape = as_sizes("The shape of the matrix", parts["shape"].read("shape"), 2)
    matrix = Variable(shape, 16, lambda: _assemble(parts, shape), math.prod(parts["data"].shape))
    return {name: v for name, v in variables.items() if not name.startswith(prefix)} | {
        "system": matrix
    }


def matrix_parts(projector: MatrixProjector) -> dict[str, Any]:
    """Return the arrays under which a scan file keeps its system matrix."""
    names = ("data", "indices", "indptr", "shape", "format")
    return {f"system/{name}": getattr(projector.matrix, name) for name in names}


def matrix_projector(
    matrix: Any, scan: dict[str, Any], stored_axes: Sequence[str] | None, column_major: bool
) -> MatrixProjector:
    """Return the projector of a matrix whose rows are the bins of one sinogram as it is stored.

    The scan gets a square grid and a bin size if it has none, since the matrix does not need them.
    """
    if np.ndim(matrix) != 2:
        raise InputError(f"system must be a matrix, not of shape {np.shape(matrix)}.")
    with parsing():
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        matrix = scipy.sparse.csr_array(matrix)
    spect = scan["modality"] == "spect"
    axes = ["views", "rows", "bins"] if spect else ["views", "bins"]
    data_shape = tuple(np.shape(scan["counts"])[-len(axes) :])
    slices = as_sizes("slices", scan.get("slices", data_shape[1]), 1) if spect else ()
    _fill_geometry(scan, matrix.shape, math.prod(data_shape), math.prod(slices))
    image_shape = slices + as_sizes("image_shape", scan["image_shape"], 2)
    projector = MatrixProjector(matrix, image_shape, data_shape)
    stored = [axes.index(name) for name in stored_axes or axes if name in axes]
    if stored == sorted(stored) and not column_major:
        return projector
    rows = _positions(data_shape, stored[::-1] if column_major else stored)
    columns = _positions(image_shape, range(len(image_shape))[:: -1 if column_major else 1])
    return MatrixProjector(projector.matrix[rows][:, columns], image_shape, data_shape)


def _positions(shape: tuple[int, ...], slowest_first: Sequence[int]) -> np.ndarray:
    """Return where each element, in row-major order, lies when the axes are nested otherwise."""
    stored = np.arange(math.prod(shape)).reshape([shape[axis] for axis in slowest_first])
    return stored.transpose(np.argsort(slowest_first)).ravel()


def _fill_geometry(scan: dict[str, Any], shape: tuple[int, int], bins: int, slices: int) -> None:
    if "image_shape" not in scan:
        voxels = shape[0] if shape[1] == bins != shape[0] else shape[1]
        side = math.isqrt(voxels // slices)
        if side * side * slices != voxels:
            raise InputError(
                f"The system matrix is {shape}, which makes no square image. Give its shape: "
                '"study.image_shape=[ROWS,COLS]".'
            )
        scan["image_shape"] = side, side
        scan["notices"].append(f"No image_shape was given: {side} x {side}, from the matrix.")
    if not scan.keys() & {"bin_size", "bin_positions"}:
        scan["bin_size"] = scan.get("pixel_size", 1.0)


def _assemble(parts: Variables, shape: tuple[int, ...]) -> Any:
    part = {name: variable.read(name) for name, variable in parts.items()}
    kind = part["format"]
    if kind == "coo":
        where = tuple(part["coords"]) if "coords" in part else (part["row"], part["col"])
        return scipy.sparse.coo_array((part["data"], where), shape=shape)
    if kind not in ("csr", "csc", "bsr"):
        raise InputError(f"The matrix is in {kind} format. Save matrix.tocsr() instead.")
    build = getattr(scipy.sparse, f"{kind}_array")
    return build((part["data"], part["indices"], part["indptr"]), shape=shape)
