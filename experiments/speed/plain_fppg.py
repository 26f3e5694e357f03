"""An iteration of Häggström et al. as one would first write it, to time the fast one against.

It has sparse CSR products, `unfold`, `torch.linalg.svd` and one dual step. Its patches are padded
with zeros and it has no frame weights, which makes it no slower: only its time is used.
"""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import fold, unfold

import torchrecon as tr
from torchrecon.kernels.joseph import joseph_matrix
from torchrecon.operators import Rotation
from torchrecon.operators.transforms.dct import dct_matrix

PATCHES = {"kernel_size": 8, "stride": 4, "padding": 4}


class Sparse:
    """A matrix and its transpose, applied to each frame."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrices = [
            self._to_torch(each.tocsr().astype(np.float32)) for each in (matrix, matrix.T)
        ]

    def __call__(self, x: Tensor, shape: tuple[int, ...], transposed: bool = False) -> Tensor:
        return (self.matrices[transposed] @ x.flatten(1).T.contiguous()).T.reshape(-1, *shape)

    @staticmethod
    def _to_torch(matrix: scipy.sparse.csr_array) -> Tensor:
        with warnings.catch_warnings(action="ignore"):  # torch calls its CSR tensors a beta
            return torch.sparse_csr_tensor(matrix.indptr, matrix.indices, matrix.data, matrix.shape)


class PlainPenalty:
    """Patches of one orientation: their transform, its adjoint, and the dual projection."""

    def __init__(self, method: str, like: Tensor) -> None:
        self.method, self.shape = method, like.shape[1:]
        frames = len(like)
        windows = torch.eye(frames + 4)[:, 2:-2].unfold(0, 4, 2).transpose(1, 2)
        self.in_time = (dct_matrix(4, like) @ windows).flatten(0, 1)
        self.basis = dct_matrix(8, like)

    def forward(self, image: Tensor) -> Tensor:
        patches = unfold(image[:, None], **PATCHES).transpose(1, 2).unflatten(2, (8, 8))
        if self.method == "tnn":
            return patches
        return self.basis @ torch.tensordot(self.in_time, patches, 1) @ self.basis.T

    def adjoint(self, dual: Tensor) -> Tensor:
        if self.method == "dct":
            dual = torch.tensordot(self.in_time.T, self.basis.T @ dual @ self.basis, 1)
        return fold(dual.flatten(2).transpose(1, 2), self.shape, **PATCHES)[:, 0]

    def project(self, dual: Tensor) -> Tensor:
        if self.method == "dct":
            return dual.clamp(-1, 1)
        spectrum = torch.fft.rfft(dual, dim=0, norm="ortho")
        left, values, right = torch.linalg.svd(spectrum)
        clipped = left * values.clamp_max(1)[..., None, :] @ right
        return torch.fft.irfft(clipped, len(dual), dim=0, norm="ortho")


def plain_iteration(method: str, study: tr.Study, image: Tensor) -> Callable[[], object]:
    """Return a function that does the work of one iteration from `image`."""
    shape, (views, bins), model = study.image_shape, study.counts.shape[1:], study.model
    rays = (
        study.angles.repeat_interleave(bins),
        study.bin_positions.repeat(views) / study.pixel_size,
    )
    columns = np.arange(image[0].numel(), dtype=np.int32).reshape(shape)
    system = Sparse(study.pixel_size * joseph_matrix(*(each.numpy() for each in rays), columns))
    rotation = Rotation(shape)
    rotate, canvas = Sparse(rotation.matrix), rotation.output_shape
    upright, turned = PlainPenalty(method, image), PlainPenalty(method, rotate(image, canvas))
    duals = 0 * upright.forward(image), 0 * turned.forward(rotate(image, canvas))
    weight = float(model.penalty_scale().mean()) / 16

    def iterate() -> object:
        ratio = model.counts / (model.gain * system(image, (views, bins)) + model.background)
        gradient = model.sensitivity - system(model.gain * ratio, shape, True)
        pull = upright.adjoint(duals[0]) + rotate(turned.adjoint(duals[1]), shape, True)
        step = image / model.sensitivity
        updated = (image - step * (gradient + weight * pull)).clamp_min(0)
        ahead = (2 * updated - image) / (2 * weight * 35 * step.max())
        return (
            upright.project(duals[0] + upright.forward(ahead)),
            turned.project(duals[1] + turned.forward(rotate(ahead, canvas))),
        )

    return iterate
