"""The few time courses that a scan's frames are made of, found from the scan itself."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kernels.devices import moved_like, widened
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import mixed

COMPONENTS = 4
"""The network takes this many at once: the strongest, and three others."""

# A component is signal if it has this many times the energy of the median one, which is noise.
_SIGNIFICANT = 3.0
# In units of the noise's energy. It makes weak components smooth, and leaves strong ones alone.
_ROUGHNESS = 0.5
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal time courses of a series whose frames were scaled to the same noise.

    Attributes:
        curves: `(frames, components)`, the strongest first.
        noise_scale: `(frames,)`: 1 over each frame's noise.
    """

    curves: Tensor
    noise_scale: Tensor

    @classmethod
    def of(cls, scaled: Tensor, noise_scale: Tensor) -> Subspace:
        """Return the principal components of a smoothed series, already scaled by its noise."""
        frames = scaled.flatten(1)
        moments = widened(frames @ frames.T)
        moments = moments / (moments.trace() + _TINY)
        energies, count = torch.linalg.eigvalsh(moments), len(moments)
        if count >= 2 * COMPONENTS:
            noise = energies[(count - 1) // 2]
            count = _in_whole_groups(int((energies > _SIGNIFICANT * noise).sum()) + 1)
            moments = moments - _ROUGHNESS * noise * _roughness(moments.sum(1))
        curves = torch.linalg.eigh(moments).eigenvectors.flip(1)[:, :count]
        # An eigenvector's sign is arbitrary, and the image must not depend on the library's choice.
        places = torch.arange(1, len(curves) + 1, device=curves.device)
        lean = places.double().sqrt() @ curves.detach()
        return cls(moved_like(torch.where(lean < 0, -curves, curves), scaled), noise_scale)

    @property
    def synthesis(self) -> Tensor:
        """`(frames, components)`: each component's time course in activity."""
        return safe_ratio(self.curves, self.noise_scale[:, None])

    def components(self, series: Tensor) -> Tensor:
        """Return the image of each component. They have no unit, and a noise of about 1."""
        return mixed(self.curves.T * self.noise_scale, series)

    def series(self, components: Tensor) -> Tensor:
        """Return the frames, in activity."""
        return mixed(self.synthesis, components)

    def groups(self) -> list[list[int]]:
        """Return the components that go through the network together. The first guides all."""
        count, others = self.curves.shape[1], COMPONENTS - 1
        firsts = range(1, max(count, 2), others)
        return [[0, *range(first, min(first + others, count))] for first in firsts]


def _in_whole_groups(count: int) -> int:
    count = max(count, COMPONENTS)
    return count + (1 - count) % (COMPONENTS - 1)


def _roughness(mean: Tensor) -> Tensor:
    """Return the quadratic form of how much a curve's ratio to `mean` changes between frames."""
    eye, earlier, later = torch.ones_like(mean).diag(), mean[:-1, None], mean[1:, None]
    steps = (earlier * eye[1:] - later * eye[:-1]) / (earlier**2 + later**2 + _TINY).sqrt()
    return steps.T @ steps
