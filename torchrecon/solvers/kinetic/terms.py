"""The kinetic dictionary as one scan sees it, and the term that ties an image to it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchrecon.kernels.devices import moved_like
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import SmoothRegularizer


class ScanDictionary:
    """A dictionary in units of each frame's noise, with atoms of norm 1.

    Attributes:
        atoms: `(frames, atoms)`, on the scan's device.
    """

    def __init__(self, dictionary: Dictionary, model: PoissonModel) -> None:
        self._dictionary, self._shape = dictionary, model.sensitivity.shape
        self._scale, self._penalty_scale = model.noise_scale(), model.penalty_scale()
        plain = moved_like(dictionary.atoms, self._scale)
        self._lengths = (self._scale.view(-1, 1) * plain).norm(dim=0)
        self._activity = safe_ratio(plain, self._lengths)
        self.atoms = self._scale.view(-1, 1) * self._activity

    def curves(self, image: Tensor) -> Tensor:
        """Return an image in units of its noise, as `(frames, voxels)`."""
        return (self._scale * image).flatten(1)

    def tether(self, coefficients: Tensor) -> Tether:
        """Return `|curves(x) - atoms coefficients|^2 / 2` as a regularizer of `x`."""
        target = (self._activity @ coefficients).view(self._shape)
        stiffness = safe_ratio(self._scale, self._penalty_scale).square()
        return Tether(self._penalty_scale * target, stiffness)

    def maps(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Return K1, VT, vB, and the coefficients of the atoms before they were normalised."""
        plain = safe_ratio(coefficients, self._lengths[:, None]).view(-1, *self._shape[1:])
        return {**self._dictionary.parameters(plain), "coefficients": plain}


class Tether(SmoothRegularizer):
    """`sum(stiffness * (x - target)^2) / 2`."""

    def __init__(self, target: Tensor, stiffness: Tensor) -> None:
        super().__init__()
        self.target, self.stiffness = target, stiffness

    def gain(self, image: Tensor) -> float:
        return 1.0

    def value(self, image: Tensor) -> Tensor:
        return torch.sum(self.stiffness * (image - self.target).square()) / 2

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self.stiffness * (image - self.target), self.stiffness
