"""The SPECT camera with a single pinhole."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.geometry.grid import centred_positions
from torchrecon.operators.projectors.camera import Camera, Numbers, cell_response
from torchrecon.operators.sparse import SparseMatrix
from torchrecon.operators.transforms.rotation import bilinear_matrix


class Pinhole(Camera):
    """Projections through a round pinhole that faces the centre of the image.

    It maps `(..., slices, rows, cols)` to `(..., views, detector rows, bins)`, with the angles of
    `ParallelHole`. With `f = radius - distance`, a point at depth `h` behind the pinhole and at
    `(t, z)` beside its axis lands at `-(t, z) * f / h`: magnified, and inverted as the detector
    records it. Of its photons, the share `diameter^2 cos^3(theta) / (16 h^2)` arrives, less the
    attenuation on the line to the pinhole. The aperture spreads them as a Gaussian with the
    variance of its shadow, a disc of `diameter * (h + f) / h`. A bin holds that share times the
    activity times the volume in mm^3.

    The camera sees the cylinder that fits in the image and within the orbit of the pinhole.

    Args:
        image_shape, angles, detector_shape, voxel_size, bin_size, mu_map: As for `ParallelHole`.
        radius: Axis to detector in mm, one or one a view.
        distance: Axis to pinhole in mm, one or one a view.
        diameter: The opening of the pinhole in mm.
        blur: `(slope, intercept)` of a further Gaussian on the detector, against the distance from
            it. `(0, sigma)` is the detector's own resolution.
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        angles: Numbers,
        detector_shape: Sequence[int],
        voxel_size: float | Sequence[float] = 1.0,
        bin_size: float | Sequence[float] = 1.0,
        *,
        radius: Numbers,
        distance: Numbers,
        diameter: float,
        blur: Sequence[float] | None = None,
        mu_map: Tensor | None = None,
    ) -> None:
        distances = {"distance": distance, "radius": radius}
        super().__init__(
            image_shape, detector_shape, angles, distances, voxel_size, bin_size, blur, mu_map
        )
        self.diameter = check_positive("diameter", diameter)
        if (self.poses[:, 2] <= self.poses[:, 1]).any():
            raise InputError("The detector must lie behind the pinhole: radius > distance.")
        side = max(self.input_shape[1:])
        clear = math.floor(2 * float(self.poses[:, 1].min()) / self.pixel_size) - 2
        if clear < 2:
            raise InputError(
                f"The pinhole is within two pixels of {self.pixel_size:g} mm from the axis. "
                "Its distance must be in mm."
            )
        # The turned image has the same parity as the grid, so that angle 0 interpolates nothing.
        self._lattice = centred_positions(min(side, clear - (clear - side) % 2), self.pixel_size)
        self._heights = centred_positions(self.input_shape[0], self.slice_thickness)

    def _project(self, volume: Tensor) -> Tensor:
        batch, slices = volume.shape[2:]
        table, side = volume.flatten(2).flatten(0, 1).contiguous(), len(self._lattice)
        projections = []
        for angle, distance, radius in self.poses.tolist():
            across, axial = self._responses(distance, radius, volume)
            planes = (self._turn(angle, volume) @ table).view(side, side, batch, slices)
            planes = planes * self._efficiency(angle, distance, radius, volume)
            projections.append(across @ (planes.flatten(1, 2) @ axial).view(side * side, -1))
        return torch.stack(projections).unflatten(2, (batch, -1))

    def _back_project(self, projections: Tensor) -> Tensor:
        batch, (slices, rows, cols) = projections.shape[2], self.input_shape
        table, side = projections.new_zeros(rows * cols, batch * slices), len(self._lattice)
        for (angle, distance, radius), view in zip(self.poses.tolist(), projections, strict=True):
            across, axial = self._responses(distance, radius, view)
            planes = (across.T @ view.flatten(1)).view(side, side * batch, -1) @ axial.mT
            planes = planes.view(side, side, batch, slices)
            planes = planes * self._efficiency(angle, distance, radius, view)
            table += self._turn(angle, view).T @ planes.view(side * side, -1)
        return table.view(rows, cols, batch, slices)

    def _turn(self, angle: float, like: Tensor) -> SparseMatrix:
        """Return the bilinear interpolation from pixels to the camera's `(depth, t)` lattice."""

        def build() -> SparseMatrix:
            rows, cols = self.input_shape[1:]
            lattice = self._lattice.numpy() / self.pixel_size
            depth, t = (each.ravel() for each in np.meshgrid(lattice, lattice, indexing="ij"))
            y = depth * math.cos(angle) - t * math.sin(angle) + (rows - 1) / 2
            x = depth * math.sin(angle) + t * math.cos(angle) + (cols - 1) / 2
            down, across = (centred_positions(size).numpy() for size in (rows, cols))
            seen = np.hypot(down[:, None], across).ravel() <= len(lattice) / 2
            cylinder = scipy.sparse.diags_array(seen.astype(float))
            return SparseMatrix.from_scipy(bilinear_matrix(y, x, rows, cols) @ cylinder, like)

        return self._table(("turn", angle), like, build)

    def _responses(
        self, distance: float, radius: float, like: Tensor
    ) -> tuple[SparseMatrix, Tensor]:
        """Return `(bins, depth * t)` and `(depth, slices, rows)`: where the voxels land."""

        def build() -> tuple[SparseMatrix, Tensor]:
            _, rows, bins = self.output_shape
            depth = distance + self._lattice[:, None]
            zoom = (radius - distance) / depth
            detector = self.blur[0] * (radius + self._lattice[:, None]) + self.blur[1]
            sigma = torch.hypot(self.diameter * (1 + zoom) / 4, detector)

            def response(sources: Tensor, width: float, count: int, size: float) -> Tensor:
                cells = centred_positions(count, size)
                return cell_response(-zoom * sources, zoom * width, cells, size, sigma)

            across = response(self._lattice, self.pixel_size, bins, self.bin_size)
            axial = response(self._heights, self.slice_thickness, rows, self.row_size)
            to_bins = SparseMatrix.from_scipy(across.transpose(0, 1).flatten(1).numpy(), like)
            return to_bins, axial.mT.to(like).contiguous()

        return self._table(("responses", distance, radius), like, build)

    def _efficiency(self, angle: float, distance: float, radius: float, like: Tensor) -> Tensor:
        """Return the counts for a unit of activity at each point, `(depth, t, 1, slices)`."""

        def in_air() -> Tensor:
            depth = (distance + self._lattice)[:, None, None]
            path = (depth**2 + self._lattice[:, None] ** 2 + self._heights**2).sqrt()
            voxel = self.pixel_size**2 * self.slice_thickness
            return (voxel * self.diameter**2 * depth / (16 * path**3)).to(like)[:, :, None]

        efficiency = self._table(("air", distance), like, in_air)
        if self.mu_map is None:
            return efficiency
        return self._attenuation_table(
            ("attenuated", angle, distance, radius),
            like,
            lambda: efficiency * self._survival(angle, distance, radius, like)[:, :, None],
        )

    def _survival(self, angle: float, distance: float, radius: float, like: Tensor) -> Tensor:
        """Return `exp(-integral of mu)` from each point to the pinhole, `(depth, t, slices)`.

        The integrals run along the ray of each bin, and are interpolated back to the points.
        """
        mu = self._mu_per_pixel(like)
        assert mu is not None
        _, rows, bins = self.output_shape
        depth = (distance + self._lattice[:, None]).to(like)
        t, z = self._lattice.to(like), self._heights.to(like)
        t_slopes = centred_positions(bins, self.bin_size / (radius - distance)).to(like)
        z_slopes = centred_positions(rows, self.row_size / (radius - distance)).to(like)
        planes = (self._turn(angle, like) @ mu.flatten(0, 1)).view(len(t), len(t), -1)
        steps = _linear(t, depth * t_slopes) @ planes @ _linear(z, depth * z_slopes).mT
        steps = steps * (1 + t_slopes[:, None] ** 2 + z_slopes**2).sqrt()
        integrals = steps.cumsum(0) - steps / 2
        return (-_linear(t_slopes, t / depth) @ integrals @ _linear(z_slopes, z / depth).mT).exp()


def _linear(knots: Tensor, points: Tensor) -> Tensor:
    """Return `(..., points, knots)`, which interpolates between even knots and holds the ends."""
    spacing = knots[1] - knots[0] if len(knots) > 1 else 1.0
    gaps = points.clamp(knots[0], knots[-1])[..., None] - knots
    return (1 - gaps.abs() / spacing).clamp_min(0)
