"""The SPECT camera with a parallel-hole collimator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.errors import InputError, check_positive
from torchrecon.geometry.grid import centred_positions
from torchrecon.kernels import layered_rays, ray_projection
from torchrecon.kernels.devices import exact_dtype
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.layered_rays import Rays
from torchrecon.operators.projectors.camera import Camera, Numbers, cell_response

# The blur widens by this factor from layer to layer. Between two, its shape is within 1%.
_LAYER_RATIO = 1.15
# Ray sums are made for this many numbers at a time, which stay in the processor's cache.
# A GPU needs more to be kept busy.
_CHUNK, _CHUNK_OF_A_GPU = 2**21, 2**24


class ParallelHole(Camera):
    """Attenuated, blurred line integrals in mm.

    It maps `(..., slices, rows, cols)` to `(..., views, detector rows, bins)`. Coordinates are
    those of `ParallelBeam`, and the camera is on the side of row 0 at angle 0 and of column 0 at
    `pi / 2`. A point at distance `d` from the detector is dimmed by `exp(-integral of mu)` on its
    way there, and spread as a Gaussian of `sigma = slope * d + intercept`.

    Args:
        image_shape: `(slices, rows, cols)`.
        angles: One a view, in radians, in any order and over any number of turns.
        detector_shape: `(rows, bins)`.
        voxel_size: In mm: one number, or `(slice thickness, pixel size, pixel size)`.
        bin_size: In mm: one number, or `(row spacing, bin spacing)`.
        radius: Axis to detector in mm, one or one a view. Only the blur needs it.
        blur: `(slope, intercept)`: the resolution as measured, the width of a bin included.
        intrinsic_blur: A sigma in mm that is added to that of `blur` in quadrature.
        mu_map: Attenuation in 1/mm on the image grid, or one plane for all slices.
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        angles: Numbers,
        detector_shape: Sequence[int],
        voxel_size: float | Sequence[float] = 1.0,
        bin_size: float | Sequence[float] = 1.0,
        *,
        radius: Numbers | None = None,
        blur: Sequence[float] | None = None,
        intrinsic_blur: float = 0.0,
        mu_map: Tensor | None = None,
    ) -> None:
        distances = {"radius": 1.0 if radius is None or blur is None else radius}
        super().__init__(
            image_shape, detector_shape, angles, distances, voxel_size, bin_size, blur, mu_map
        )
        if radius is None and self.blur[0]:
            raise InputError("A blur that grows with distance needs the radius of the orbit.")
        self.intrinsic_blur = check_positive("intrinsic_blur", intrinsic_blur, or_zero=True)
        self._layers = self._layer_distances()
        self._ray_spacing, self._rays = self._ray_positions()

    def _project(self, volume: Tensor) -> Tensor:
        batch, slices = volume.shape[2:]
        across, axial = self._responses(volume)
        tracked, mu = self._tracks_attenuation(), self._attenuation(volume, batch)
        blocks = self._in_blocks(volume.flatten(2))
        trace = layered_rays.ray_sums_reference if tracked else ray_projection.ray_sums
        projections = []
        for rays in self._chunks(batch, volume):
            sums = trace(blocks, mu, rays)[..., : batch * slices]
            binned = (across @ sums.flatten(2)).view(len(across), -1, slices)
            blurred = (binned @ axial.mT).sum(0)
            projections.append(blurred.view(-1, len(rays.views), batch, axial.shape[1]))
        return torch.cat(projections, dim=1).transpose(0, 1)

    def _back_project(self, projections: Tensor) -> Tensor:
        batch, (slices, *plane) = projections.shape[2], self.input_shape
        across, axial = self._responses(projections)
        tracked, mu = self._tracks_attenuation(), self._attenuation(projections, batch)
        width, done = batch * slices, 0
        blocks = self._in_blocks(projections.new_zeros(*plane, width))
        for rays in self._chunks(batch, projections):
            views = len(rays.views)
            blurred = projections[done : done + views].transpose(0, 1).flatten(0, 2)
            binned = (blurred.expand(len(axial), -1, -1) @ axial).view(*across.shape[:2], -1)
            sums = (across.mT @ binned).unflatten(2, (views, width))
            if tracked:
                blocks = blocks + layered_rays.spread_reference(sums, mu, rays, blocks.shape)
            else:
                sums = pad(sums, (0, -width % LANES)) if width % LANES else sums
                ray_projection.spread(sums, mu, rays, blocks)
            done += views
        return layered_rays.from_blocks(blocks, width).unflatten(2, (batch, slices))

    def _chunks(self, batch: int, like: Tensor) -> Iterator[Rays]:
        """Yield the rays of a few poses at a time, in pixels."""

        def build() -> Rays:
            radii, *rest = (
                x / self.pixel_size for x in (self.poses[:, 1], self._rays, self._layers)
            )
            tables = layered_rays.view_table(self.poses[:, 0], radii), *rest
            return Rays(*(each.to(exact_dtype(like)).to(like.device) for each in tables))

        rays = self._own_cache.get((like.device, like.dtype), build)
        size = len(self._layers) * len(self._rays) * batch * self.input_shape[0]
        at_once = max((_CHUNK if like.is_cpu else _CHUNK_OF_A_GPU) // size, 1)
        return (rays._replace(views=views) for views in rays.views.split(at_once))

    def _in_blocks(self, volume: Tensor) -> Tensor:
        """Return a volume in the kernels' blocks, or in one where autograd follows the rays."""
        lanes = volume.shape[-1] if self._tracks_attenuation() else LANES
        return layered_rays.to_blocks(volume, lanes)

    def _attenuation(self, like: Tensor, batch: int) -> Tensor | None:
        def build() -> Tensor | None:
            mu = self._mu_per_pixel(like)
            return None if mu is None else self._in_blocks(mu.repeat(1, 1, batch))

        return self._attenuation_table(("mu", batch), like, build)

    def _responses(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return each layer's matrices from rays to bins, and from slices to detector rows."""

        def response(sources: Tensor, width: float, count: int, size: float) -> Tensor:
            # The widths of a source and a cell are part of the measured blur already.
            variance = self._sigma(self._layers[:, None]) ** 2 - (width**2 + size**2) / 12
            cells = centred_positions(count, size)
            shares = cell_response(sources, width, cells, size, variance.clamp_min(0).sqrt())
            return (shares * width / size).to(like)

        def build() -> tuple[Tensor, Tensor]:
            _, rows, bins = self.output_shape
            slices = centred_positions(self.input_shape[0], self.slice_thickness)
            across = response(self._rays, self._ray_spacing, bins, self.bin_size)
            axial = response(slices, self.slice_thickness, rows, self.row_size)
            return self.pixel_size * across, axial

        return self._table("responses", like, build)

    def _sigma(self, distance: Tensor) -> Tensor:
        return ((self.blur[0] * distance + self.blur[1]) ** 2 + self.intrinsic_blur**2).sqrt()

    def _reach(self) -> float:
        """Return the distance in mm from the axis to a corner of the image."""
        return math.hypot(*self.input_shape[1:]) * self.pixel_size / 2

    def _layer_distances(self) -> Tensor:
        """Return the distances from the detector at which the blur is exact."""
        slope, intercept = self.blur
        if not slope:
            return torch.zeros(1, dtype=torch.float64)
        nearest = max(float(self.poses[:, 1].min()) - self._reach(), 0.0)
        farthest = float(self.poses[:, 1].max()) + self._reach()
        # A blur well within a bin hardly shows, so the layers there may lie further apart.
        origin = (intercept + min(self.bin_size, self.row_size) / 4) / slope
        growth = (farthest + origin) / (nearest + origin)
        count = math.ceil(math.log(growth, _LAYER_RATIO)) + 1
        return (nearest + origin) * growth ** torch.linspace(0, 1, count).double() - origin

    def _ray_positions(self) -> tuple[float, Tensor]:
        """Return the spacing and `t` of rays that miss no pixel, as far out as the blur reaches."""
        per_bin = math.ceil(self.bin_size / self.pixel_size - 1e-3)
        spacing, inside = self.bin_size / per_bin, self.output_shape[2] * per_bin
        margin = math.ceil(3 * float(self._sigma(self._layers[-1])) / spacing)
        positions = centred_positions(inside + 2 * margin, spacing)
        return spacing, positions[positions.abs() < self._reach() + self.pixel_size]
