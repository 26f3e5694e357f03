"""Images on the page: side by side, with sliders for the frame and the slice."""

import math
from base64 import b64encode
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.report.page import render
from torchrecon.report.pictures import contact_sheet, heat_palette, levels, png, tiled

# Of all the images of one viewer. Above it slices are skipped, to keep the page near 10 MB.
_MOST_PIXELS = 16_000_000
_MOST_THUMBNAILS = 48


def image_viewer(
    images: Mapping[str, Any],
    voxel_size: Sequence[float],
    frame_labels: Sequence[str] | None = None,
    units: str | Mapping[str, str] | None = None,
    *,
    linked: bool = False,
    regions: Collection[str] = (),
    first_frame: int = 0,
    axis: str = "Frame",
) -> Markup:
    """Return a viewer of images `([frames,] slices, rows, cols)` on one grid.

    Args:
        units: Of all the images, or of each by its name.
        linked: All take the colour scale of the first, so that they can be compared.
        regions: The names of those that are label maps.
        axis: What the first axis is called on its slider.
    """
    stacks = {name: _stack(image) for name, image in images.items()}
    first = next(iter(stacks.values()))
    frames, (slices, rows, cols) = max(map(len, stacks.values())), first.shape[1:]
    stride = math.ceil(sum(stack.size for stack in stacks.values()) / _MOST_PIXELS)
    brightest = int(first.sum((0, 2, 3)).argmax())
    shown = np.arange(brightest % stride, slices, stride)
    panels = [
        {"name": name, "units": (units.get(name) if isinstance(units, Mapping) else units) or ""}
        | _panel(stack[:, shown], name in regions)
        for name, stack in stacks.items()
    ]
    data = {
        "rows": rows,
        "cols": cols,
        "slices": shown.tolist(),
        "frames": list(frame_labels or (f"{frame + 1} of {frames}" for frame in range(frames))),
        "linked": linked,
        "heat": heat_palette().ravel().tolist(),
        "panels": [{k: v for k, v in panel.items() if k != "source"} for panel in panels],
    }
    height, width = rows * voxel_size[-2], cols * voxel_size[-1]
    return render(
        "viewer.html",
        data=data,
        panels=panels,
        first_frame=first_frame,
        axis=axis,
        first_slice=brightest // stride,
        size=(width, height),
        stride=stride if slices > 1 else 1,
    )


def thumbnails(series: Any, caption: str) -> Markup:
    """Return `(frames, rows, cols)` as one picture; of a long series, evenly chosen frames."""
    frames = as_numpy(series)
    stride = math.ceil(len(frames) / _MOST_THUMBNAILS)
    frames = frames[::stride]
    columns = math.ceil(len(frames) / math.ceil(len(frames) / 12))
    caption += f" One in {stride} is shown." if stride > 1 else ""
    source = _address(contact_sheet(frames, columns))
    return render("picture.html", source=source, caption=caption, columns=columns)


def _stack(image: Any) -> np.ndarray:
    array = np.nan_to_num(as_numpy(image).astype(np.float32), posinf=0, neginf=0)
    return array.reshape((1,) * (4 - array.ndim) + array.shape)


def _panel(stack: np.ndarray, is_labels: bool) -> dict[str, Any]:
    """Return a sprite of 8-bit tiles, and for each frame the values of its levels 0 and 255."""
    flat = stack.reshape(len(stack), -1)
    if is_labels:
        low, high = np.zeros(len(stack)), np.full(len(stack), 255.0)
        bright, stack = high, np.where(stack > 255, (stack - 1) % 255 + 1, stack)
    else:
        bright = np.percentile(flat, 99.9, axis=1)
        bright = np.where(bright > 0, bright, flat.max(1))
        # A few wild voxels must not use up the 256 levels.
        low, high = flat.min(1).clip(-np.abs(bright), 0), np.minimum(flat.max(1), 3 * bright)
    tiles = levels(stack, low.reshape(-1, 1, 1, 1), high.reshape(-1, 1, 1, 1))
    source = _address(png(tiled(tiles.reshape(-1, *stack.shape[-2:]))))
    ranges = {"low": low.tolist(), "high": high.tolist(), "bright": bright.tolist()}
    return {"source": source, "labels": is_labels, **ranges}


def _address(picture: bytes) -> str:
    return "data:image/png;base64," + b64encode(picture).decode()
