"""The projector of a ring scanner's 3D sinograms."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.geometry import RingScanner, SinogramLayout
from torchrecon.geometry.grid import check_indices
from torchrecon.kernels import sheet_projection
from torchrecon.kernels.compiler import can_compile
from torchrecon.kernels.sheets import Sheets
from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.operators.projectors.line_input import checked_grid
from torchrecon.operators.projectors.ring_tables import build_sheets
from torchrecon.operators.transforms.blur import gaussian_filter


class RingProjector(Projector):
    """Integrals in mm: `(..., slices, rows, cols)` to `(..., [tof bins,] planes, views, bins)`.

    It is Joseph's method along the lines that `endpoints` gives. A line crosses the whole image,
    so the image should be zero outside the ring. With time bins, the integrand is weighted by the
    Gaussian of `t_first - t_second` integrated over each bin. The outermost two bins take the tails
    too, so the bins' sum is the plain projection.

    Args:
        grid_shape: `(slices, rows, cols)`.
        voxel_size: In mm, in the same order, or one number.
        scanner: A `RingScanner`, or its name.
        span: The ring differences in a segment; by default the scanner's own.
        layout: A `SinogramLayout`, in place of `scanner`, `span` and `options`.
        tof_resolution: The FWHM of a time difference in ps; by default the scanner's own.
        fwhm: The scanner's resolution in mm, as a Gaussian blur of the image; 0 for none.
        offset: The `(x, y, z)` of the image's centre in mm.
        options: Those of `SinogramLayout`, such as `max_ring_difference`, `mashing` and `bins`.
            `tof=True`, or `tof_bins` and `tof_bin_width`, ask for time bins.
    """

    def __init__(
        self,
        grid_shape: Sequence[int],
        voxel_size: float | Sequence[float],
        scanner: RingScanner | str | None = None,
        span: int | None = None,
        *,
        layout: SinogramLayout | None = None,
        tof_resolution: float | None = None,
        fwhm: float = 0.0,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
        **options: Any,
    ) -> None:
        if layout is None:
            layout = SinogramLayout("mmr" if scanner is None else scanner, span, **options)
        elif scanner is not None or span is not None or options:
            raise InputError("Give either a layout, or a scanner and the options of its layout.")
        shape, self.voxel_size, self._corner = checked_grid(grid_shape, voxel_size, offset)
        super().__init__(shape, layout.shape)
        self.layout, self.views = layout, layout.check_views(None)
        self.tof_resolution = _timing(layout, tof_resolution)
        self.fwhm = check_positive("fwhm", fwhm, or_zero=True)
        self._cache, self._all_views = Cache(), Cache()

    def subset(self, views: Tensor | Sequence[int]) -> RingProjector:
        part = copy.copy(self)
        part.views = self.views[check_indices("views", views, len(self.views)).reshape(-1)]
        if not len(part.views):
            raise InputError("A subset needs at least one view.")
        part._cache = Cache()
        part.output_shape = (*self.output_shape[:-2], len(part.views), self.layout.bins)
        return part

    def without_blur(self) -> RingProjector:
        """Return the plain line integrals of this geometry."""
        sharp = copy.copy(self)
        sharp.fwhm = 0.0
        return sharp

    def endpoints(self) -> tuple[Tensor, Tensor]:
        """Return the first and the second end of each line, as `(planes, views, bins, 3)` in mm."""
        return self.layout.endpoints(self.views)

    def _forward(self, x: Tensor) -> Tensor:
        images = _widened(self._blur(x))
        values = sheet_projection.project(images, self._sheets(images))
        return values.view(len(x), *self.output_shape).to(x.dtype)

    def _adjoint(self, y: Tensor) -> Tensor:
        values = _widened(y).reshape(len(y), -1, *self.output_shape[-3:]).flatten(3)
        return self._blur(sheet_projection.back_project(values, self._sheets(values))).to(y.dtype)

    def _blur(self, x: Tensor) -> Tensor:
        return gaussian_filter(x, self.fwhm, self.voxel_size)

    def _sheets(self, like: Tensor) -> Sheets:
        def build() -> Sheets:
            grid = self.input_shape, self.voxel_size, self._corner
            return build_sheets(self.layout, *grid, self.tof_resolution)

        def select() -> Sheets:
            sheets = self._all_views.get(None, build)
            rays = sheets.rays.unflatten(0, (self.layout.views, -1))[self.views].flatten(0, 1)
            sheets = sheets._replace(rays=rays)
            if can_compile(like):
                return sheets
            names = "rays", "planes", "levels", "response"
            moved = {name: getattr(sheets, name).to(like.dtype).to(like.device) for name in names}
            return sheets._replace(**moved)

        return self._cache.get((like.device, like.dtype), select)


def _widened(x: Tensor) -> Tensor:
    """Return half-precision numbers as float32, which can tell one voxel from the next."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _timing(layout: SinogramLayout, resolution: float | None) -> float | None:
    if not layout.tof_bins:
        if resolution is not None:
            raise InputError("tof_resolution needs time bins. Give tof=True, or tof_bins.")
        return None
    if resolution is None and layout.scanner.tof_resolution is None:
        raise InputError(f"The scanner {layout.scanner.name} needs a tof_resolution, in ps.")
    own = layout.scanner.tof_resolution
    return check_positive("tof_resolution", own if resolution is None else resolution)
