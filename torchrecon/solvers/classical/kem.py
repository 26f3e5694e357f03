"""Kernel EM."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchrecon.errors import check_count, check_positive
from torchrecon.kernels.modes import is_tracked
from torchrecon.operators.base import FunctionOperator, LinearOperator
from torchrecon.operators.projectors.matrix import SparseOperator
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import em_correction, safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.study import Study
from torchrecon.regularizers.guidance import with_anatomy
from torchrecon.regularizers.matching import match_blocks
from torchrecon.regularizers.tubes import series_shape
from torchrecon.solvers.base import Solver
from torchrecon.solvers.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelState(State):
    """An image, and the coefficients that the kernel makes it from."""

    coefficients: Tensor


class KEM(Solver[KernelState]):
    """Kernel EM (Wang and Qi 2015): MLEM for the coefficients of `x = K a`.

    The frames are summed into a few composite frames, whose images give each voxel a feature
    vector `f`. Row j of `K` is `exp(-|f_j - f_k|^2 / (2 width^2))` over the voxels k nearest to
    j in features, normalised to sum to 1. Like MLEM, it is regularised by stopping early.

    A scan's `anatomy` is one more feature, so the kernel also stops at its edges.

    Args:
        iterations: EM iterations.
        composites: Groups of consecutive frames, of about equal counts.
        neighbours: Entries in a row of `K`.
        radius: How far to look for them in each slice, in pixels.
        width: Of the kernel, in standard deviations of each feature.
        step_size: The share of the EM step to take, as an exponent; 1 is EM.
        tolerance: See `Solver`.
        guidance: How much the anatomy counts beside a composite frame; 0 ignores it.
    """

    learnable: ClassVar[Mapping[str, str]] = {"step_size": "steps"}

    def __init__(
        self,
        iterations: int = 40,
        *,
        composites: int = 3,
        neighbours: int = 48,
        radius: int = 6,
        width: float = 1.0,
        step_size: float = 1.0,
        tolerance: float = 0.0,
        guidance: float = 1.0,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.composites = check_count("composites", composites)
        self.neighbours = check_count("neighbours", neighbours)
        self.radius = check_count("radius", radius)
        self.width = check_positive("width", width)
        self.step_size: Scalar = check_positive("step_size", step_size)
        self.guidance = check_positive("guidance", guidance, or_zero=True)

    @property
    def uses_anatomy(self) -> bool:
        return self.guidance > 0

    def init(self, study: Study) -> KernelState:
        flat = study.model.flat_image()
        return KernelState(image=self.kernel(study)(flat), coefficients=flat)

    def step(self, state: KernelState, study: Study) -> KernelState:
        model, kernel = study.model, self.kernel(study)
        ratio = kernel.adjoint(model.back_project_ratio(state.image))
        correction = em_correction(ratio, kernel.adjoint(model.sensitivity), self.step_size)
        coefficients = torch.maximum(state.coefficients * correction, model.floor)
        return state.advance(image=kernel(coefficients), coefficients=coefficients)

    def kernel(self, study: Study) -> LinearOperator:
        """Return `K`, an operator on one frame."""
        key = "kernel", self.composites, self.neighbours, self.radius, self.width, self.guidance
        return study.model.constant(key, lambda: self._build_kernel(study))

    def _build_kernel(self, study: Study) -> LinearOperator:
        features = _features(study.model, self.composites)
        features = with_anatomy(features, study.model, self.guidance)
        matches = match_blocks(features, 1, self.neighbours, self.radius, stride=1)
        if is_tracked(features):
            return self._differentiable_kernel(features, matches.corners, study.grid_shape)
        weights = torch.softmax(-matches.distances / (2 * self.width**2), dim=1)
        voxels, neighbours = weights.shape
        rows = np.arange(voxels + 1) * neighbours
        parts = weights.flatten().cpu().numpy(), matches.corners.flatten().cpu().numpy(), rows
        matrix = scipy.sparse.csr_array(parts, shape=(voxels, voxels))
        return SparseOperator(matrix, study.grid_shape, study.grid_shape)

    def _differentiable_kernel(
        self, features: Tensor, neighbours: Tensor, shape: tuple[int, ...]
    ) -> LinearOperator:
        """Return `K` in plain torch, so that the data get a gradient through its weights too."""
        table = features.flatten(1)
        distances = (table[:, neighbours] - table[..., None]).square().sum(0)
        weights = torch.softmax(-distances / (2 * self.width**2), dim=1)

        def spread(image: Tensor) -> Tensor:
            shares = (weights * image.reshape(-1, 1)).flatten()
            return (
                shares.new_zeros(len(weights))
                .index_add(0, neighbours.flatten(), shares)
                .view(shape)
            )

        def average(image: Tensor) -> Tensor:
            return (weights * image.flatten()[neighbours]).sum(1).view(shape)

        return FunctionOperator(average, spread, (shape, shape), bound=len(weights) ** 0.5)


def _features(model: PoissonModel, composites: int) -> Tensor:
    """Return the composite frames' images, each over its standard deviation."""
    counts = model.frame_trues.detach().flatten()
    group = ((counts.cumsum(0) - counts / 2) / counts.sum() * composites).long()
    membership = one_hot(group.unique(return_inverse=True)[1]).T.to(counts)
    images = model.summed(membership).smooth_em_image()
    spread = images.flatten(1).std(1, correction=0).view(-1, 1, 1, 1)
    return safe_ratio(images.reshape(series_shape(images)), spread)
