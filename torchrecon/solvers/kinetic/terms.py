"""The kinetic dictionary as one scan sees it, and the terms that tie an image to it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchrecon.kernels.devices import moved_like
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.em_updates import em_curvature
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import SmoothRegularizer


class ScanDictionary:
    """A dictionary in units of each frame's noise, with atoms of norm 1.

    Attributes:
        kinetics: The dictionary as it was given.
        atoms: `(frames, atoms)`, on the scan's device.
        curvature: The EM surrogate's in a typical voxel, in the same units.
        signal: The root mean square of the frames' `signal_level`.
    """

    def __init__(self, dictionary: Dictionary, model: PoissonModel) -> None:
        self.kinetics, self._shape = dictionary, model.sensitivity.shape
        self._scale, self._penalty_scale = model.noise_scale(), model.penalty_scale()
        plain = moved_like(dictionary.atoms, self._scale)
        self._lengths = (self._scale.view(-1, 1) * plain).norm(dim=0)
        self._activity = safe_ratio(plain, self._lengths)
        self.atoms = self._scale.view(-1, 1) * self._activity
        # Empty frames have a scale but hardly an activity, so each frame counts by its trues.
        by_frame = safe_ratio(em_curvature(model), self._scale.square())
        self.curvature = 1 + (model.frame_trues * by_frame).sum() / model.frame_trues.sum()
        self.signal = model.signal_level().square().mean().sqrt()

    def curves(self, image: Tensor) -> Tensor:
        """Return an image in units of its noise, as `(frames, voxels)`."""
        return (self._scale * image).flatten(1)

    def tether(self, coefficients: Tensor) -> Tether:
        """Return `|curves(x) - atoms coefficients|^2 / 2` as a regularizer of `x`."""
        target = (self._activity @ coefficients).view(self._shape)
        stiffness = safe_ratio(self._scale, self._penalty_scale).square()
        return Tether(self._penalty_scale * target, stiffness)

    def pull(self, dual: Tensor, curvature: Tensor) -> Pull:
        """Return `dual . curves(x)` as a regularizer of `x`, with a curvature in `curves(x)`."""
        ratio = safe_ratio(self._scale, self._penalty_scale)
        return Pull(ratio * dual.view(self._shape), curvature * ratio.square())

    def maps(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Return the parameters, and the coefficients of the atoms before they were normalised."""
        plain = safe_ratio(coefficients, self._lengths[:, None]).view(-1, *self._shape[1:])
        return {**self.kinetics.parameters(plain), "coefficients": plain}


class Tether(SmoothRegularizer):
    """`sum(stiffness * (x - target)^2) / 2`."""

    def __init__(self, target: Tensor, stiffness: Tensor) -> None:
        super().__init__()
        self.target, self.stiffness = target, stiffness

    def value(self, image: Tensor) -> Tensor:
        return torch.sum(self.stiffness * (image - self.target).square()) / 2

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self.stiffness * (image - self.target), self.stiffness


class Pull(SmoothRegularizer):
    """`sum(slope * x)`. It claims a curvature, which keeps steps short enough for its dual step."""

    def __init__(self, slope: Tensor, curvature: Tensor) -> None:
        super().__init__()
        self.slope, self.curvature = slope, curvature

    def value(self, image: Tensor) -> Tensor:
        return torch.sum(self.slope * image)

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self.slope, self.curvature
