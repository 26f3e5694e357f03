"""Patches that span slices. A volume is penalised slab by slab, which also bounds the memory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kernels.modes import full_precision, is_tracked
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
        self._emphasis = like.new_ones(like.shape[1], 1, 1) if emphasis is None else emphasis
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
        heaviest = (
            (load[:, slab.slices] * (slab.cover * self._emphasis[slab.slices] ** 2)).amax(1)
            for slab in self._slabs
        )
        return torch.cat([*map(PlanarPenalty.local_steps, self._parts, heaviest)])

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        sizes = size.split([part.step_shape[0] for part in self._parts])
        pieces = zip(
            self._parts, _split(dual, self._shapes), self._planes(image), sizes, strict=True
        )
        steps = (
            part.dual_step(old.to(planes), planes, own.expand(part.step_shape))
            for part, old, planes, own in pieces
        )
        if torch.is_grad_enabled() or is_tracked(dual, image, size):
            duals, backs = zip(*steps, strict=True)
            return torch.cat([each.flatten() for each in duals]), self._summed(backs)

        # Each slab's result is put away before the next is made.
        new = torch.empty_like(dual)
        places = iter(_split(new, self._shapes))

        def stored(own: Tensor, back: Tensor) -> Tensor:
            next(places).copy_(own)
            return back

        return new, self._summed(stored(*step) for step in steps)

    def _planes(self, image: Tensor) -> Iterator[Tensor]:
        for slab in self._slabs:
            yield _mixed(slab.transform, image[:, slab.slices] * self._emphasis[slab.slices])

    def _summed(self, planes: Iterable[Tensor]) -> Tensor:
        """Return the adjoint of `_planes`."""
        image = None
        for slab, own in zip(self._slabs, planes, strict=True):
            image = own.new_zeros(self._like.shape) if image is None else image
            image[:, slab.slices] += _mixed(slab.transform.T, own)
        assert image is not None
        return image.mul_(self._emphasis)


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
