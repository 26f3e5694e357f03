"""The sparse matrices behind `ParallelBeam`, for one device and dtype."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels.joseph import joseph_matrix
from torchrecon.kernels.transpose import transpose_into
from torchrecon.operators.projectors.symmetry import FoldedRays, tile_order
from torchrecon.operators.sparse import SparseMatrix, selection_matrix

# With its transpose a stored entry takes 16 bytes in float32: this is 2 GB.
_STORED_ENTRIES = 2**27
# Columns of one product: they stay in vector registers, and the table stays near the cache.
_WIDTH = 64


class RayMatrix:
    """The projection as three sparse products: mirror the image, trace the rays, unfold them.

    A geometry too large to store is traced again, block by block, at each use.
    """

    def __init__(self, rays: FoldedRays, pixel_size: float, like: Tensor) -> None:
        rows, cols, self._copies = rays.pixels.shape
        order = tile_order(*np.divmod(np.arange(rows * cols), cols))
        self._rays = rays
        self._columns = np.argsort(order).reshape(rows, cols).astype(np.int32)
        self._like = like.new_empty(0)

        pixels = rays.pixels.reshape(rows * cols, -1)[order].ravel()
        self._mirror = SparseMatrix.from_scipy(
            pixel_size * selection_matrix(pixels, rows * cols), like
        )
        traced = len(rays.angles) * self._copies
        self._unfold = SparseMatrix.from_scipy(selection_matrix(rays.sources, traced), like)

        entries_a_ray = 2 * max(rows, cols)
        fits = len(rays.angles) * entries_a_ray <= _STORED_ENTRIES
        self._block = len(rays.angles) if fits else max(_STORED_ENTRIES // 8 // entries_a_ray, 1)
        self._stored = list(self._trace_blocks()) if fits else None

    def forward(self, images: Tensor) -> Tensor:
        """Map `(batch, pixels)` to `(batch, rays)`."""
        sinograms = images.new_empty(len(images), len(self._rays.sources))
        for chunk, out in self._chunks(images, sinograms):
            table = (self._mirror @ _frames_last(chunk)).view(images.shape[1], -1)
            parts = [block @ table for block in self._stored or self._trace_blocks()]
            traced = parts[0] if len(parts) == 1 else torch.cat(parts)
            transpose_into(self._unfold @ traced.view(-1, len(chunk)), out)
        return sinograms

    def adjoint(self, sinograms: Tensor) -> Tensor:
        """Map `(batch, rays)` to `(batch, pixels)`."""
        images = sinograms.new_empty(len(sinograms), self._columns.size)
        for chunk, out in self._chunks(sinograms, images):
            traced = (self._unfold.T @ _frames_last(chunk)).view(len(self._rays.angles), -1)
            blocks = zip(
                self._stored or self._trace_blocks(), traced.split(self._block), strict=True
            )
            parts = (block.T @ part for block, part in blocks)
            table = next(parts)
            for part in parts:
                table += part
            transpose_into(self._mirror.T @ table.view(-1, len(chunk)), out)
        return images

    def _chunks(self, source: Tensor, target: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        size = _WIDTH // self._copies if self._stored and source.is_cpu else len(source)
        return zip(source.split(size), target.split(size), strict=True)

    def _trace_blocks(self) -> Iterator[SparseMatrix]:
        dtype = np.float64 if self._like.dtype == torch.float64 else np.float32
        for first in range(0, len(self._rays.angles), self._block):
            rays = slice(first, first + self._block)
            angles, offsets = self._rays.angles[rays], self._rays.offsets[rays]
            matrix = joseph_matrix(angles, offsets, self._columns, dtype)
            yield SparseMatrix.from_scipy(matrix, self._like)


def _frames_last(chunk: Tensor) -> Tensor:
    return transpose_into(chunk, chunk.new_empty(chunk.shape[::-1]))
