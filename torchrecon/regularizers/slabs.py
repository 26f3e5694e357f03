"""Patches that span slices. A volume is penalised slab by slab, which also bounds the memory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kernels.modes import full_precision
from torchrecon.operators.base import FunctionOperator, LinearOperator
from torchrecon.operators.tunable import Scalar
from torchrecon.regularizers.norms import Norm
from torchrecon.regularizers.patch_cuts import Slab
from torchrecon.regularizers.patch_penalty import PatchPenalty, PlanarPenalty


class SlabPenalty(PatchPenalty):
    """The sum of one planar penalty for each slab. Their coefficients are laid end to end.

    A dual in half precision stays so, unless it needs a gradient.

    Args:
        squared_norm: A bound on that of the whole operator.
        emphasis: `(slices, rows, cols)`: multiplies each frame first.
    """

    def __init__(
        self,
        slabs: Sequence[Slab],
        parts: Sequence[PlanarPenalty],
        like: Tensor,
        squared_norm: float,
        emphasis: Tensor | None,
    ) -> None:
        self._slabs, self._parts, self._like, self._bound = slabs, parts, like, squared_norm**0.5
        self._emphasis = emphasis
        self._shapes = [part.operator.output_shape for part in parts]

    @property
    def operator(self) -> LinearOperator:
        def analyse(image: Tensor) -> Tensor:
            pieces = zip(self._parts, self._planes(image), strict=True)
            return torch.cat([part.operator(planes).flatten() for part, planes in pieces])

        def synthesise(coefficients: Tensor) -> Tensor:
            pieces = zip(self._parts, _split(coefficients, self._shapes), strict=True)
            return self._summed(part.operator.adjoint(own) for part, own in pieces)

        shapes = self._like.shape, (sum(map(math.prod, self._shapes)),)
        return FunctionOperator(analyse, synthesise, shapes, self._bound)

    @property
    def norm(self) -> Norm:
        return _Joined([part.norm for part in self._parts], self._shapes)

    @property
    def step_shape(self) -> tuple[int, ...]:
        return sum(part.step_shape[0] for part in self._parts), 1, self._parts[0].step_shape[-1]

    def value(self, image: Tensor) -> Tensor:
        pieces = zip(self._parts, self._planes(image), strict=True)
        return torch.stack([part.value(planes) for part, planes in pieces]).sum()

    def local_steps(self, load: Tensor) -> Tensor:
        heaviest = ((load[:, *slab.box] * self._reads(slab)).amax(1) for slab in self._slabs)
        return torch.cat([*map(PlanarPenalty.local_steps, self._parts, heaviest)])

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        duals, backs = zip(*self._steps(dual, image, size), strict=True)
        return torch.cat([each.flatten() for each in duals]), self._summed(backs)

    @property
    def has_parts(self) -> bool:
        return True

    def step_by_parts(self, dual: Tensor, image: Tensor, size: Tensor, new: Tensor) -> Tensor:
        def stored(place: Tensor, step: tuple[Tensor, Tensor]) -> Tensor:
            place.copy_(step[0])
            return step[1]

        return self._summed(map(stored, _split(new, self._shapes), self._steps(dual, image, size)))

    def _steps(self, dual: Tensor, image: Tensor, size: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        sizes = size.split([part.step_shape[0] for part in self._parts])
        pieces = self._parts, _split(dual, self._shapes), self._planes(image), sizes
        for part, old, planes, own in zip(*pieces, strict=True):
            yield part.dual_step(old.to(planes), planes, own.expand(part.step_shape))

    def _planes(self, image: Tensor) -> Iterator[Tensor]:
        for slab in self._slabs:
            own = image[:, *slab.box]
            if self._emphasis is not None:
                own = own * self._emphasis[slab.box]
            yield _mixed(slab.transform, own)

    def _summed(self, planes: Iterable[Tensor]) -> Tensor:
        """Return the adjoint of `_planes`."""
        image = None
        for slab, own in zip(self._slabs, planes, strict=True):
            image = own.new_zeros(self._like.shape) if image is None else image
            image[:, *slab.box] += _mixed(slab.transform.T, own)
        assert image is not None
        return image if self._emphasis is None else image.mul_(self._emphasis)

    def _reads(self, slab: Slab) -> Tensor:
        """Return how much each voxel of a slab weighs in the squared norm of all of them."""
        return slab.cover * (1 if self._emphasis is None else self._emphasis[slab.box] ** 2)


@dataclass(frozen=True, eq=False)
class _Joined(Norm):
    norms: Sequence[Norm]
    shapes: Sequence[Sequence[int]]

    def __call__(self, coefficients: Tensor) -> Tensor:
        pieces = zip(self.norms, _split(coefficients, self.shapes), strict=True)
        return torch.stack([norm(own) for norm, own in pieces]).sum()

    def project(self, coefficients: Tensor, radius: Scalar = 1.0) -> Tensor:
        pieces = zip(self.norms, _split(coefficients, self.shapes), strict=True)
        return torch.cat([norm.project(own, radius).flatten() for norm, own in pieces])


def _split(flat: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    pieces = flat.split([math.prod(shape) for shape in shapes])
    return [piece.view(*shape) for piece, shape in zip(pieces, shapes, strict=True)]


@full_precision
def _mixed(matrix: Tensor, series: Tensor) -> Tensor:
    return (matrix @ series.flatten(2)).unflatten(2, series.shape[2:])
