"""A patch regularizer as it applies to images of one shape."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchrecon.operators.base import LinearOperator
from torchrecon.regularizers.norms import Norm
from torchrecon.regularizers.patch_layout import PatchLayout


class PatchPenalty(ABC):
    """The methods are those of `NormRegularizer`. A step size has one number for each patch."""

    @property
    @abstractmethod
    def operator(self) -> LinearOperator: ...

    @property
    @abstractmethod
    def norm(self) -> Norm: ...

    @property
    @abstractmethod
    def step_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def local_steps(self, load: Tensor) -> Tensor: ...

    @abstractmethod
    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]: ...

    @property
    def has_parts(self) -> bool:
        """Whether it steps one part of the dual after another, where no gradient is needed."""
        return False

    def step_by_parts(self, dual: Tensor, image: Tensor, size: Tensor, new: Tensor) -> Tensor:
        """Write the dual of `dual_step` into `new`, which may be `dual`, and return the rest."""
        raise NotImplementedError

    def value(self, image: Tensor) -> Tensor:
        return self.norm(self.operator(image))


class PlanarPenalty(PatchPenalty):
    """Its patches lie within the planes of a series."""

    def __init__(self, layout: PatchLayout) -> None:
        self.layout = layout

    @property
    def step_shape(self) -> tuple[int, ...]:
        return len(self.layout.index), self.layout.planes, len(self.layout.windows)

    def local_steps(self, load: Tensor) -> Tensor:
        return self.layout.local_steps(load)
