"""The projector of any lines, such as the events of a list-mode scan."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_flag, check_positive
from torchrecon.kernels import line_projection
from torchrecon.kernels.compiler import can_compile
from torchrecon.kernels.line_order import cache_order
from torchrecon.kernels.lines import Lines
from torchrecon.kernels.modes import is_tracked
from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.operators.projectors.line_input import Array, checked_lines, joined_ends
from torchrecon.operators.transforms.blur import gaussian_filter


class LineProjector(Projector):
    """Integrals in mm along any lines: `(..., slices, rows, cols)` to `(..., lines)`.

    It is Joseph's method, from `first` to `second` and no further. With time of flight the
    integrand is weighted by a Gaussian density per mm, which peaks `c * tof / 2` from the line's
    middle towards `second`. The Gaussian ends at three sigma and is scaled to an area of 1, so the
    integral over all positions of its peak is the plain projection. It is sampled once a voxel, so
    its FWHM, 0.15 mm for each ps, should span two voxels or more.

    Args:
        grid_shape: `(slices, rows, cols)`.
        voxel_size: In mm, in the same order, or one number.
        first: `(lines, 3)`: the `(x, y, z)` of each line's start in mm. x runs along the columns, y
            along the rows and z along the slices.
        second: The same of each line's end.
        tof: `(lines,)`: `t_first - t_second` in ps.
        tof_resolution: The FWHM of `tof` in ps.
        fwhm: The scanner's resolution in mm, as a Gaussian blur of the image; 0 for none.
        offset: The `(x, y, z)` of the image's centre in mm.
    """

    view_axis = -1
    _lines: Lines

    def __init__(
        self,
        grid_shape: Sequence[int],
        voxel_size: float | Sequence[float],
        first: Array,
        second: Array,
        tof: Array | None = None,
        tof_resolution: float | None = None,
        *,
        fwhm: float = 0.0,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        points, pairs = joined_ends(first, second)
        lines = checked_lines(points, pairs, grid_shape, voxel_size, tof, tof_resolution, offset)
        self._hold(lines, fwhm, presorted=False)
        # No two lines share an end, so the ends can lie in the order in which they are read.
        ends = lines.points.index_select(0, self._lines.pairs.flatten())
        self._lines = self._lines._replace(points=ends, pairs=lines.pairs)

    @classmethod
    def between(
        cls,
        crystals: Array,
        pairs: Array,
        grid_shape: Sequence[int],
        voxel_size: float | Sequence[float],
        tof: Array | None = None,
        tof_resolution: float | None = None,
        *,
        fwhm: float = 0.0,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
        presorted: bool = False,
    ) -> LineProjector:
        """Return the projector of lines from `crystals[pairs[:, 0]]` to `crystals[pairs[:, 1]]`.

        It holds 16 bytes a line, and shares the `(crystals, 3)` table with the caller. With
        `presorted` the lines are traced in the order given, which is fast if `best_order` chose it.
        Then int32 `pairs` and float32 `tof` are shared too. Do not write to what is shared.
        """
        lines = checked_lines(crystals, pairs, grid_shape, voxel_size, tof, tof_resolution, offset)
        return cls.__new__(cls)._hold(lines, fwhm, check_flag("presorted", presorted))

    @staticmethod
    def best_order(
        crystals: Array,
        pairs: Array,
        grid_shape: Sequence[int],
        voxel_size: float | Sequence[float],
        tof: Array | None = None,
        tof_resolution: float | None = None,
        *,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> Tensor:
        """Return the rows of `pairs`, as int32, in the order that `between` traces fastest."""
        return cache_order(
            checked_lines(crystals, pairs, grid_shape, voxel_size, tof, tof_resolution, offset)
        )

    def _hold(self, lines: Lines, fwhm: float, presorted: bool) -> LineProjector:
        super().__init__(lines.shape, (len(lines.pairs),))
        self.voxel_size = lines.voxel
        self.fwhm = check_positive("fwhm", fwhm, or_zero=True)
        self._order = None if presorted else cache_order(lines)
        self._lines = lines if self._order is None else _select(lines, self._order)
        self._cache = Cache()
        return self

    def subset(self, views: Tensor | Sequence[int]) -> LineProjector:
        """Return the projector of these lines alone, in this order."""
        places = self._in_given_order(torch.arange(len(self._lines.pairs))[None])[0]
        chosen = torch.as_tensor(views).cpu() if len(views) else places[:0]
        lines = _select(self._lines, places[chosen])
        return type(self).__new__(type(self))._hold(lines, self.fwhm, presorted=False)

    def back_project_ratio(
        self, image: Tensor, background: Tensor | float = 0.0, smallest: float = 1e-20
    ) -> Tensor:
        """Return `A.adjoint(1 / (A(image) + background).clamp_min(smallest))`, as EM needs it.

        `background` is one number, or one a line. A line that misses the image adds nothing. Where
        no gradient is needed, each line is traced once for both directions.
        """
        self._leading_axes(image, self.input_shape)
        if not torch.finfo(image.dtype).tiny <= check_positive("smallest", smallest):
            raise InputError(f"smallest is {smallest}, too small for {image.dtype}. Raise it.")
        if isinstance(background, int | float):  # filled on the device, with no transfer
            background = image.new_full((), background)
        background = torch.as_tensor(background, dtype=image.dtype, device=image.device)
        shape = (*image.shape[:-3], *self.output_shape)
        try:
            background = background.expand(shape)
        except RuntimeError:
            raise InputError(
                f"background must be one number, or one a line with shape {shape}, "
                f"not {tuple(background.shape)}."
            ) from None
        if 0 in shape or is_tracked(image, background):
            return self.adjoint(1 / (self(image) + background).clamp_min(smallest))
        images = self._blur(image.detach().reshape(-1, *self.input_shape))
        rows = self._in_traced_order(background.detach().reshape(len(images), -1))
        lines = self._lines_for(images)
        sums = line_projection.back_project_ratio(images, rows, float(smallest), lines)
        return self._blur(sums).reshape(image.shape)

    def _forward(self, x: Tensor) -> Tensor:
        return self._in_given_order(line_projection.project(self._blur(x), self._lines_for(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        values = self._in_traced_order(y)
        return self._blur(line_projection.back_project(values, self._lines_for(y)))

    def _blur(self, x: Tensor) -> Tensor:
        return gaussian_filter(x, self.fwhm, self.voxel_size)

    def _lines_for(self, like: Tensor) -> Lines:
        lines = self._lines
        if can_compile(like):
            return lines

        def move() -> Lines:
            exact = torch.promote_types(like.dtype, torch.float32)
            tables = lines.points.to(exact), lines.pairs, lines.tof
            points, pairs, tof = (table.to(like.device) for table in tables)
            return lines._replace(points=points, pairs=pairs, tof=tof)

        return self._cache.get((like.device, like.dtype), move)

    def _order_on(self, device: torch.device, order: Tensor) -> Tensor:
        return self._cache.get(device, lambda: order.to(device))

    def _in_traced_order(self, values: Tensor) -> Tensor:
        if self._order is None or values.stride(1) == 0:  # one number for all has no order
            return values
        return values.index_select(1, self._order_on(values.device, self._order))

    def _in_given_order(self, values: Tensor) -> Tensor:
        if self._order is None:
            return values
        order = self._order_on(values.device, self._order).long()
        return torch.empty_like(values).index_copy_(1, order, values)


def _select(lines: Lines, rows: Tensor) -> Lines:
    tof = lines.tof.index_select(0, rows) if lines.sigma else lines.tof
    return lines._replace(pairs=lines.pairs.index_select(0, rows), tof=tof)
