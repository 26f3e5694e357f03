"""The 2D parallel-beam projector."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.geometry.grid import centred_positions, check_shape, finite_vector
from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.operators.projectors.ray_matrix import RayMatrix
from torchrecon.operators.projectors.symmetry import fold_rays
from torchrecon.operators.transforms.blur import gaussian_filter


class ParallelBeam(Projector):
    """Line integrals in mm: `(..., rows, cols)` to `(..., views, bins)`, by Joseph's method.

    Pixel `(i, j)` has its centre at `x = (j - (cols-1)/2) * pixel_size` and
    `y = (i - (rows-1)/2) * pixel_size`, and at angle `a` projects to `t = x cos a - y sin a`.
    Frames and slices are leading axes. The matrix is built on first use, for the device and
    dtype of the input.

    Args:
        image_shape: `(rows, cols)`.
        angles: One a view, in radians, in any order.
        bins: The number of bins; bin `k` is at `t = (k - (bins-1)/2) * bin_size`.
        pixel_size: In mm.
        bin_size: In mm; by default `pixel_size`.
        bin_positions: Each bin's `t` in mm, in place of `bins` and `bin_size`.
        fwhm: The scanner's resolution in mm, as a Gaussian blur of the image; 0 for none.
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        angles: Tensor | np.ndarray | Sequence[float],
        bins: int | None = None,
        pixel_size: float = 1.0,
        bin_size: float | None = None,
        *,
        bin_positions: Tensor | np.ndarray | Sequence[float] | None = None,
        fwhm: float = 0.0,
    ) -> None:
        pixel_size = check_positive("pixel_size", pixel_size)
        angles = finite_vector("angles", angles)
        if bin_positions is None:
            spacing = pixel_size if bin_size is None else check_positive("bin_size", bin_size)
            bin_positions = centred_positions(check_count("bins", bins), spacing)
        elif bin_size is not None or bins not in (None, len(bin_positions)):
            raise InputError("Give either bin_positions, or bins and bin_size.")
        bin_positions = finite_vector("bin_positions", bin_positions)
        shape = check_shape("image_shape", image_shape, axes=2)
        super().__init__(shape, (len(angles), len(bin_positions)))
        self.angles, self.bin_positions, self.pixel_size = angles, bin_positions, pixel_size
        self.fwhm = check_positive("fwhm", fwhm, or_zero=True)
        self._cache = Cache()

    def subset(self, views: Tensor | Sequence[int]) -> ParallelBeam:
        angles = self.angles[torch.as_tensor(views).cpu()]
        return type(self)(self.input_shape, angles, **self._detector())

    def without_blur(self) -> ParallelBeam:
        """Return the plain line integrals of this geometry, on the same matrix."""
        sharp = copy.copy(self)
        sharp.fwhm = 0.0
        return sharp

    def _detector(self) -> dict[str, Any]:
        return {
            "pixel_size": self.pixel_size,
            "bin_positions": self.bin_positions,
            "fwhm": self.fwhm,
        }

    def _forward(self, x: Tensor) -> Tensor:
        return self._project(self._blur(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._blur(self._back_project(y))

    def _blur(self, x: Tensor) -> Tensor:
        return gaussian_filter(x, self.fwhm, (self.pixel_size, self.pixel_size))

    def _project(self, x: Tensor) -> Tensor:
        return self._matrix(x).forward(x.flatten(1)).unflatten(1, self.output_shape)

    def _back_project(self, y: Tensor) -> Tensor:
        return self._matrix(y).adjoint(y.flatten(1)).unflatten(1, self.input_shape)

    def _matrix(self, like: Tensor) -> RayMatrix:
        def build() -> RayMatrix:
            rows, cols = self.input_shape
            offsets = self.bin_positions.numpy() / self.pixel_size
            rays = fold_rays(self.angles.numpy(), offsets, (rows, cols))
            return RayMatrix(rays, self.pixel_size, like)

        return self._cache.get((like.device, like.dtype), build)
