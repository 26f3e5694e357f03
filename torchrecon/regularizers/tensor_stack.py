"""Stacks of third-order tensors in the Fourier domain of time, for the tensor nuclear norm."""

import copy
from typing import Any, Self

import scipy.sparse
import torch
from torch import Tensor

from torchrecon.operators.base import FunctionOperator
from torchrecon.operators.sparse import SparseMatrix, selection_matrix
from torchrecon.regularizers.norms import NuclearNorm
from torchrecon.regularizers.tubes import from_table, half_spectrum, series_shape, to_table
from torchrecon.regularizers.windows import spectra


class TensorStack:
    """Gather matrices of pixels over windows of frames, and Fourier transform along time.

    Its planes are `(parts, rows, cols, tensors, slices, windows, frequencies)`, and `norm` of
    them is the sum of the tensor nuclear norms, under a unitary transform.

    Args:
        like: An image of the shape, device and dtype to serve.
        index: `(tensors, rows, cols)`: the rows of `pixels` that make each matrix.
        pixels: A scipy matrix that gives the pixels to pick from, from those of one slice.
        windows: `(windows, length, frames)`: picks each tensor's frames.
        keep_mean: For each slice, 1 to subtract its matrices' means, which the norm leaves free.
    """

    def __init__(
        self, like: Tensor, index: Tensor, pixels: Any, windows: Tensor, keep_mean: Tensor
    ) -> None:
        spectrum, weights = half_spectrum(windows.shape[1], like)
        frequencies, parts, _ = spectrum.shape
        self.norm = NuclearNorm(weights)
        self._image_shape = like.shape
        self._channels = series_shape(like)[1], len(windows), frequencies
        self._shape = parts, *index.shape[1:], len(index), *self._channels
        self._windows, self._in_time = windows, spectra(windows, None)
        picked = selection_matrix(index.movedim(0, -1).flatten().cpu().numpy(), pixels.shape[0])
        gather = scipy.sparse.block_diag([picked @ pixels] * parts, format="csr")
        # The means are further rows of the table, so that one product gathers and centres.
        size = index[0].numel()
        owners = torch.arange(parts * len(index)).view(parts, 1, -1).expand(-1, size, -1)
        spread = selection_matrix(owners.flatten().numpy(), parts * len(index))
        self._means = SparseMatrix.from_scipy(spread.T @ gather * (1 / size), like)
        self._centred = keep_mean.view(-1, 1, 1).expand(self._channels).flatten()
        self._gather = SparseMatrix.from_scipy(scipy.sparse.hstack([gather, -spread]), like)

    def for_scale(self, scale: Tensor | None, share: float = 1.0) -> Self:
        """Return the stack for a series whose frames were multiplied by `scale`; see `spectra`."""
        if scale is None:
            return self
        scaled = copy.copy(self)
        scaled._in_time = spectra(self._windows, scale, share)
        return scaled

    def analyse(self, image: Tensor) -> Tensor:
        """Return the planes of an image."""
        table = torch.cat([to_table(image, part) for part in self._in_time]).flatten(1)
        return (self._gather @ torch.cat([table, self._centred * (self._means @ table)])).view(
            self._shape
        )

    def synthesise(self, planes: Tensor) -> Tensor:
        """Return the adjoint of `analyse`."""
        rows = self._gather.T @ planes.flatten(0, 3).flatten(1)
        table, means = rows.split(self._means.host.shape[::-1])
        table = table + self._means.T @ (self._centred * means)
        tables = table.unflatten(1, (self._channels[0], -1)).chunk(len(self._in_time))
        first, *others = map(from_table, tables, self._in_time, [self._image_shape] * len(tables))
        return sum(others, first)

    def operator(self, bound: float) -> FunctionOperator:
        """Return the two as a linear operator, whose norm is at most `bound`."""
        return FunctionOperator(
            self.analyse, self.synthesise, (self._image_shape, self._shape), bound
        )
