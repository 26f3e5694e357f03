"""The images that a scan holds, when its own grid is replaced by another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.conversion import as_length, as_sizes, as_tensor, as_vector

GRID_FIELDS = ("image_shape", "slices", "pixel_size", "slice_thickness", "image_offset")


def follow_grid(
    scan: dict[str, Any], stored: Mapping[str, Any], overrides: Mapping[str, Any]
) -> None:
    """Resample the `mu_map` of a 3D scan onto the chosen grid, and drop its other images.

    A lone `image_offset` for a scan that has none says where its grid lies, so they move with it.
    """
    changed = overrides.keys() & GRID_FIELDS
    held = scan.keys() - overrides
    names = [name for name in ("mu_map", "anatomy", "truth", "labels") if name in held]
    if not changed or not names:
        return
    if changed == {"image_offset"} and stored.get("image_offset") is None:
        scan["notices"].append(f"Moved with the image by image_offset: {', '.join(names)}.")
        return
    own_shape = (1, *np.shape(scan[names[0]]))[-3:]
    old, new = _grid(stored, own_shape), _grid(scan, own_shape)
    if old is None or new is None or old == new or old.shape != own_shape:
        return
    for name in names:
        if name in ("mu_map", "anatomy"):
            scan[name] = old.resampled(as_tensor(name, scan[name]).reshape(old.shape), new)
            scan["notices"].append(f"{name} was resampled from the scan's own grid.")
        else:
            del scan[name]
            scan["notices"].append(f"Left out, as it is on another grid: {name}.")


def _grid(fields: Mapping[str, Any], shape: tuple[int, ...]) -> ImageGrid | None:
    """Return the grid that some fields describe, if they give the size of its voxels."""
    if fields.get("pixel_size") is None or fields.get("slice_thickness") is None:
        return None
    pixel, thickness = (as_length(name, fields[name]) for name in ("pixel_size", "slice_thickness"))
    slices = as_sizes("slices", fields.get("slices", shape[0]), 1)
    plane = as_sizes("image_shape", fields.get("image_shape", shape[1:]), 2)
    offset = as_vector("image_offset", fields.get("image_offset", torch.zeros(3)), 3, "of x, y, z")
    return ImageGrid((*slices, *plane), (thickness, pixel, pixel), tuple(offset.tolist()))
