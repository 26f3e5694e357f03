"""Many small pictures with their labels: the frames of one slice, or the slices of one frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from torchrecon.report.packing import averaged, brightness, finite
from torchrecon.report.page import readable, render
from torchrecon.report.pictures import address, heat_palette, levels, png
from torchrecon.report.planes import Plane

AXES = ("slice", "row", "column")
_MOST_TILES, _MOST_SIDE = 40, 192


@dataclass(frozen=True)
class Tile:
    """One picture as the source of an `img`, its width over its height, and its lines of text."""

    source: str
    aspect: float
    lines: Sequence[str]
    link: str = ""


@dataclass(frozen=True)
class Montage:
    """Cuts tiles from volumes `(slices, rows, cols)` of one grid and unit."""

    plane: Plane
    voxel_size: Sequence[float]
    units: str | None = None

    def of_frames(self, series: np.ndarray, labels: Sequence[str], index: int) -> Markup:
        """Return one slice of each frame. Each has its own scale, whose top is in its label."""
        tiles = []
        for frame in _chosen(len(series)):
            picture = finite(self.plane.slices(series[frame])[index])
            top = brightness(picture)
            tiles.append(self.tile(picture, top, [labels[frame], self.scale(top)]))
        where = f" of {AXES[self.plane.through]} {index}" * (series.shape[1] > 1)
        return tiles_of(tiles, f"Frames{where}, each on its own scale.{_share(tiles, len(series))}")

    def of_slices(self, volume: np.ndarray, of: str = "") -> Markup:
        """Return the slices of a volume on one scale. `of` ends the caption's "Slices"."""
        slices, name = self.plane.slices(volume), AXES[self.plane.through].capitalize()
        chosen = _chosen(len(slices))
        pictures = finite(slices[chosen])
        top = brightness(pictures)
        pairs = zip(chosen, pictures, strict=True)
        tiles = [self.tile(picture, top, [f"{name} {index}"]) for index, picture in pairs]
        caption = f"Slices{of}, all on one scale: {self.scale(top)}.{_share(tiles, len(slices))}"
        return tiles_of(tiles, caption)

    def tile(self, picture: np.ndarray, top: float, lines: Sequence[str], link: str = "") -> Tile:
        """Return a picture of the plane in colours from 0 to `top`."""
        size, block = (self.voxel_size[-1], *self.voxel_size)[-3:], max(picture.shape) / _MOST_SIDE
        height, width = np.multiply(picture.shape, (size[self.plane.down], size[self.plane.across]))
        small = averaged(picture[None], (1, math.ceil(block), math.ceil(block)))[0]
        source = address(png(levels(small, 0, top), heat_palette()))
        return Tile(source, round(width / height, 3), lines, link)

    def scale(self, top: float) -> str:
        """Return a colour scale in words."""
        return f"0 to {readable(float(f'{top:.3g}'))} {self.units or ''}".strip()


def tiles_of(tiles: Sequence[Tile], caption: str, *, large: bool = False) -> Markup:
    """Return tiles in as many rows as the window needs."""
    return render("montage.html", tiles=tiles, caption=caption, large=large)


def fullest_slice(volume: np.ndarray, plane: Plane) -> int:
    """Return the index of the plane's slice that holds the most."""
    return int(np.nan_to_num(volume.sum((plane.down, plane.across))).argmax())


def _chosen(count: int) -> list[int]:
    stride = math.ceil(count / _MOST_TILES)
    return list(range((count - 1) % stride // 2, count, stride))


def _share(tiles: Sequence[Tile], count: int) -> str:
    return f" {len(tiles)} of the {count} are shown." * (len(tiles) < count)
