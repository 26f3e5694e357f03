"""The two kinds of regularizer, and their sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

from torch import Tensor, nn

from torchrecon.errors import check_positive
from torchrecon.operators.base import LinearOperator
from torchrecon.operators.cache import Cache
from torchrecon.operators.tunable import Scalar, Tunable
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.study import Study
from torchrecon.regularizers.norms import L1Norm, Norm


class Regularizer(Tunable, ABC):
    """A penalty on `(frames, [slices,] rows, cols)`. `R(x)` is `weight * R.value(x)`.

    Regularizers add and scale: `PatchDCT() + 0.5 * TotalVariation()`. A solver applies each to
    the image in units of its noise, and multiplies by `gain`, so that a weight of 1 is a fair
    start for any regularizer on any scan.

    One that follows an MRI or CT finds it as `model.anatomy` in `adapted`, and sets
    `uses_anatomy`. If no term does, a run on a scan with anatomy gives a notice.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights"}

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight: Scalar = check_positive("weight", weight, or_zero=True)
        self._cache = Cache()

    @abstractmethod
    def value(self, image: Tensor) -> Tensor:
        """Return the penalty without its weight."""

    def forward(self, image: Tensor) -> Tensor:
        """Return the penalty."""
        return self.weight * self.value(image)

    def gain(self, image: Tensor) -> float:
        """Return the factor that suits an image of this shape, in units of its noise."""
        return 1.0

    @property
    def uses_anatomy(self) -> bool:
        """Whether `adapted` reads `model.anatomy`."""
        return False

    @property
    def looks_again_after(self) -> int | None:
        """The iterations after which it wants to be `looking_at` the solver's image, if it does."""
        return None

    def looking_at(self, image: Tensor) -> Self:
        """Return it with this series, in activity, to adapt to in place of the composite image."""
        return self

    def check(self, study: Study) -> None:
        """Refuse a scan that lacks what this regularizer needs, before any work is done."""

    def adapted(self, model: PoissonModel) -> Self:
        """Return this regularizer with whatever it takes from a scan, such as the voxel size."""
        return self

    def within(self, support: Tensor) -> Self:
        """Return it for images that are 0 outside a mask, to save work. `adapted` comes after."""
        return self

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        """The regularizers that this one is the sum of, less those that are switched off."""
        return (self,) if self.weight > 0 else ()

    def __add__(self, other: Regularizer) -> Regularizer:
        return _Sum(self, other) if isinstance(other, Regularizer) else NotImplemented

    def __radd__(self, other: int) -> Self:
        return self if other == 0 else NotImplemented  # for the built-in sum

    def __mul__(self, factor: float) -> Self:
        return self.replace(weight=self.weight * check_positive("weight", factor, or_zero=True))

    __rmul__ = __mul__


class NormRegularizer(Regularizer):
    """`weight * |B x|`: a norm of a linear operator. A subclass need only give `operator`."""

    @abstractmethod
    def operator(self, image: Tensor) -> LinearOperator:
        """Return `B`, for images of this shape."""

    def norm(self, image: Tensor) -> Norm:
        """Return the norm of `B`'s coefficients; by default the sum of absolute values."""
        return L1Norm()

    def value(self, image: Tensor) -> Tensor:
        return self.norm(image)(self.operator(image)(image))

    def squared_norm_bound(self, image: Tensor) -> float:
        """Return a bound on `||B||^2`."""

        def bound() -> float:
            return self.operator(image).norm_bound(image) ** 2

        has_layers = next(self.parameters(), None) is not None  # training changes their norm
        return bound() if has_layers else self._cache.get(("bound", image.shape), bound)

    def zero_dual(self, image: Tensor) -> Tensor:
        """Return zeros in the shape of `B x`."""
        operator = self.operator(image)
        leading = image.shape[: image.ndim - len(operator.input_shape)]
        return image.new_zeros(*leading, *operator.output_shape)

    def compact_zero_dual(self, image: Tensor) -> Tensor:
        """Return zeros that only `dual_step` need take. They may be of a smaller type."""
        return self.zero_dual(image)

    def dual_step_size(self, load: Tensor, local: bool) -> Tensor:
        """Return a step `s` with `||sqrt(s) B sqrt(load)|| <= 1`; `load` is shaped like an image.

        One number always does. With `local`, a subclass may give each coefficient its own.
        """
        return safe_ratio(1 / self.squared_norm_bound(load), load.amax())

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Return `new = project(dual + size * B image)`, and `B^T new`."""
        operator = self.operator(image)
        new = self.norm(image).project(dual.addcmul(size, operator(image)))
        return new, operator.adjoint(new)

    def overwriting(self, image: Tensor) -> Self:
        """Return it with a `dual_step` that writes over its dual, or itself if that saves nothing.

        It is asked only where no gradient is needed.
        """
        return self


class SmoothRegularizer(Regularizer):
    """A differentiable penalty, which solvers replace by a parabola for each voxel."""

    @abstractmethod
    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient `g` of `value`, and curvatures `c`, both shaped like the image.

        `value(x + d) <= value(x) + sum(g * d + c * d^2 / 2)` must hold for every `d`.
        """


class _Sum(Regularizer):
    learnable: ClassVar[Mapping[str, str]] = {}

    def __init__(self, *parts: Regularizer) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def value(self, image: Tensor) -> Tensor:
        return sum((term(image) for term in self._terms_of_parts()), image.new_zeros(()))

    @property
    def terms(self) -> tuple[Regularizer, ...]:
        scaled = (term.replace(weight=self.weight * term.weight) for term in self._terms_of_parts())
        return tuple(scaled) if self.weight > 0 else ()

    def _terms_of_parts(self) -> list[Regularizer]:
        parts = (part for part in self.parts if isinstance(part, Regularizer))
        return [term for part in parts for term in part.terms]
