"""The series that a few curves span, as one scan sees them."""

import torch
from torch import Tensor

from torchrecon.kernels.devices import moved_like
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models import scales
from torchrecon.physics.models.poisson import PoissonModel, mixed

_START_ITERATIONS = 30
# It keeps a trade between two equal curves finite.
_RIDGE = 1e-3
# A block's Hessians should stay in the processor's cache.
_VOXELS_AT_ONCE = 2**15


class Subspace:
    """`series = curves @ coefficients`, where neither is negative.

    Args:
        curves: `(frames, count)`, on the CPU in float64.

    Attributes:
        curves: Each scaled to a peak of 1, on the scan's device.
        peaks: What they were divided by.
        scale: `noise_scale / snr^0.4` for each frame, with the one `snr` of the whole scan.
        metric: `(count, count)`, such that `|metric c| = |scale * curves c|`.
        sensitivity: The counts that a unit of each coefficient gives.
    """

    def __init__(self, curves: Tensor, model: PoissonModel) -> None:
        noise, curves = model.noise_scale(), curves.clamp_min(0)
        peaks = curves.amax(0)
        self.curves = moved_like(safe_ratio(curves, peaks), noise)
        self.peaks = moved_like(peaks, noise)
        self.scale = scales.joint_scale(noise, model.composite_image())
        self.metric = moved_like(_root(self.scale.view(-1, 1) * self.curves), noise)
        self.sensitivity = mixed(self.curves.T, model.sensitivity)

    def series(self, coefficients: Tensor) -> Tensor:
        """Return the activity, `(frames, ...)`, of coefficients `(count, ...)`."""
        return mixed(self.curves, coefficients)

    def unscaled(self, coefficients: Tensor) -> Tensor:
        """Return the coefficients of the curves as they were given."""
        return safe_ratio(coefficients.flatten(1), self.peaks[:, None]).view_as(coefficients)

    def start(self, image: Tensor, model: PoissonModel) -> Tensor:
        """Return coefficients with the image's mean shape, whose one curve fits the counts."""
        shape = safe_ratio(image.sum(0), image.sum(0).amax())
        counts = model.frame_trues.flatten()
        responses = scales.frame_sum(model.sensitivity * shape).view(-1, 1) * self.curves
        amounts = safe_ratio(counts.sum(), responses.sum()).expand(len(self.peaks))
        for _ in range(_START_ITERATIONS):
            explained = safe_ratio(counts, responses @ amounts) @ responses
            amounts = amounts * safe_ratio(explained, responses.sum(0))
        return mixed(amounts[:, None], shape[None])

    def following(self, image: Tensor, coefficients: Tensor) -> Tensor:
        """Return the coefficients, scaled to follow what a learned block did to their series."""
        weighted = self.curves.T * safe_ratio(self.scale, self.scale.amax()).flatten() ** 2
        wanted, present = mixed(weighted, image), mixed(weighted @ self.curves, coefficients)
        return torch.where(
            present > 0, safe_ratio(coefficients, present) * wanted.clamp_min(0), coefficients
        )

    def descent(self, gradient: Tensor, curvature: Tensor, least: Tensor) -> Tensor:
        """Approach the `d >= least` that minimises `gradient d + curvature (curves d)^2 / 2`.

        `curvature` has a value for each frame and voxel. The curves overlap, so each voxel has a
        small problem of its own.
        """
        parts = (each.flatten(1).split(_VOXELS_AT_ONCE, 1) for each in (gradient, curvature, least))
        moves = [
            _sweep([(self.curves.T * curve) @ bend for curve in self.curves.T], slope, -bound)
            + bound
            for slope, bend, bound in zip(*parts, strict=True)
        ]
        return torch.cat(moves, 1).view_as(gradient)


def _sweep(hessian: list[Tensor], gradient: Tensor, start: Tensor) -> Tensor:
    """Lower a parabola over `z >= 0`, from `start`. Each tensor is `(curves, voxels)`.

    Neighbouring curves are so alike that steps in one at a time would crawl, so those alternate
    with trades of one curve for the next. The sweep runs there and back, since a primal-dual
    method needs a symmetric metric.
    """
    z, last = list(start), 2 * len(start) - 2
    for turn in [*range(last), *range(last, -1, -1)]:
        k, trading = divmod(turn, 2)
        column, slope = hessian[k], gradient[k]
        if trading:
            price = safe_ratio(column[k + 1], (1 + _RIDGE) * hessian[k + 1][k + 1])
            column, slope = column - price * hessian[k + 1], slope - price * gradient[k + 1]
        step = torch.maximum(safe_ratio(-slope, column[k]), -z[k])
        if trading:
            step = torch.where(step * price > z[k + 1], safe_ratio(z[k + 1], price), step)
            z[k + 1] = (z[k + 1] - step * price).clamp_min(0)
        z[k], gradient = z[k] + step, gradient.addcmul(column, step)
    return torch.stack(z)


def _root(columns: Tensor) -> Tensor:
    """Return a square matrix with the same Gram matrix, even if the columns are dependent."""
    columns = columns.cpu().double()
    gram = columns.T @ columns
    ridge = 1e-13 * gram.trace().detach() + 1e-200
    return torch.linalg.cholesky(gram + ridge * torch.eye(len(gram), dtype=gram.dtype)).T
