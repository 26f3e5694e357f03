"""torch-radon as a backend of `ParallelBeam`. It has been tested against a double only."""

from __future__ import annotations

import math
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.errors import InputError
from torchrecon.geometry.grid import centred_positions
from torchrecon.operators.base import Projector
from torchrecon.operators.projectors.parallel_beam import ParallelBeam
from torchrecon.operators.transforms.blur import gaussian_filter

_MOST_ANGLES = 4096
# Its interpolation differs from ours, and its back-projection is not its exact adjoint.
_ALLOWED_MISMATCH = 0.05
_USE_BUILT_IN = "Use the built-in projector, which runs on any device."


class TorchRadon(ParallelBeam):
    """`ParallelBeam` on the CUDA kernels of torch-radon, version 1 or 2.

    It computes in float32 on the GPU and returns the input's device and dtype. `adjoint` is
    torch-radon's back-projection, which is close to the adjoint but not exactly it. When built it
    compares both directions with the built-in projector, and refuses on a mismatch.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        library = self.require()
        super().__init__(*arguments, **options)
        views, bins = self.output_shape
        bin_size = float(self.bin_positions.diff().mean()) if bins > 1 else self.pixel_size
        even = centred_positions(bins, abs(bin_size))
        if (self.bin_positions - even).abs().max() > 1e-3 * abs(bin_size):
            raise InputError(f"torch-radon needs even, centred, rising bins. {_USE_BUILT_IN}")
        if views > _MOST_ANGLES:
            raise InputError(f"torch-radon takes at most {_MOST_ANGLES} angles. {_USE_BUILT_IN}")
        rows, cols = self.input_shape
        if (rows - cols) % 2:
            raise InputError(
                f"torch-radon cannot centre {rows} x {cols} on a square. {_USE_BUILT_IN}"
            )
        side = max(rows, cols)
        self._margins = (side - rows) // 2, (side - cols) // 2
        # Its voxel sizes shift the back-projection, so it gets unit pixels and we scale outside.
        self._radon, self._back = _connect(
            library, side, _to_gpu(self.angles), bins, bin_size / self.pixel_size
        )
        self._compare_with_built_in(bin_size / self.pixel_size)

    @classmethod
    def like(cls, projector: Projector) -> TorchRadon:
        """Return the backend for the geometry of a built-in projector."""
        if not isinstance(projector, ParallelBeam):
            raise InputError(f"torch-radon does 2D parallel beams only. {_USE_BUILT_IN}")
        return cls(projector.input_shape, projector.angles, **projector._detector())

    @staticmethod
    def require() -> ModuleType:
        """Return the `torch_radon` module, or say at once that it or CUDA is missing."""
        missing = [] if torch.cuda.is_available() else ["no CUDA device is available"]
        try:
            library = import_module("torch_radon")
        except ImportError as error:
            missing.insert(0, f"torch-radon cannot be imported ({error})")
        if missing:
            raise InputError(f"The torch_radon projector: {' and '.join(missing)}. {_USE_BUILT_IN}")
        return library

    def _project(self, x: Tensor) -> Tensor:
        top, left = self._margins
        return self.pixel_size * self._radon(_to_gpu(pad(x, (left, left, top, top)))).to(x)

    def _back_project(self, y: Tensor) -> Tensor:
        top, left = self._margins
        return self.pixel_size * pad(self._back(_to_gpu(y)), (-left, -left, -top, -top)).to(y)

    def _compare_with_built_in(self, bin_width: float) -> None:
        """The forward call also tells version 2 the image size, which its `backward` needs.

        Rays further apart than the pixels leave stripes in an exact adjoint, and none in
        torch-radon's, so back-projections are compared after a blur of two bins (in pixels).
        """
        y, x = (centred_positions(size, 2 / size).float() for size in self.input_shape)
        spots = (0.35, -0.15, 1.0), (-0.2, 0.4, 0.5), (-0.4, -0.3, 0.2)
        image = sum(
            (
                peak * (-((x - at_x) ** 2 + (y[:, None] - at_y) ** 2) / 0.06).exp()
                for at_x, at_y, peak in spots
            ),
            start=torch.zeros(1, *self.input_shape),
        )
        sinogram = super()._project(image)
        back = super()._back_project(sinogram)
        for direction, theirs, ours, fwhm in (
            ("projection", self._project(image), sinogram, 0),
            ("back-projection", self._back_project(sinogram), back, 2 * bin_width),
        ):
            mismatch = math.inf
            if theirs.shape == ours.shape:
                mismatch = float(gaussian_filter(theirs - ours, fwhm, (1, 1)).norm() / ours.norm())
            if not mismatch <= _ALLOWED_MISMATCH:
                raise InputError(
                    f"torch-radon's {direction} of a test image differs from the built-in one by "
                    f"{mismatch:.0%}, so its images would be wrong. {_USE_BUILT_IN}"
                )


def _connect(
    library: ModuleType, side: int, angles: Tensor, bins: int, spacing: float
) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """Return the forward and back projections of whichever version is installed."""
    if hasattr(library, "ParallelBeam"):
        radon = library.ParallelBeam(det_count=bins, angles=angles, det_spacing=spacing)
        return radon.forward, radon.backward
    radon = library.Radon(side, angles, det_count=bins, det_spacing=spacing, clip_to_circle=False)
    return radon.forward, radon.backprojection


def _to_gpu(tensor: Tensor) -> Tensor:
    return tensor.float().cuda().contiguous()
