"""Any denoiser as a prior."""

from collections.abc import Mapping
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import SmoothRegularizer
from torchrecon.regularizers.denoising import (
    LAYOUTS,
    Denoiser,
    denoise,
    needed_arguments,
    takes_sigma,
)


class PlugAndPlay(SmoothRegularizer):
    """Draws the image to its denoised self: the gradient is `x - D(x)`.

    This is regularisation by denoising (Romano et al. 2017). Its value, `sum(x (x - D(x))) / 2`,
    has that gradient if `D` is linear and symmetric. For other denoisers the solver still finds the
    image at which the data and the denoiser balance, if `D` enlarges no difference between images.

    Args:
        denoiser: A module or function, called as `denoiser(x)` or `denoiser(x, sigma)`. In a
            solver, `x` is each frame over its typical activity, and `sigma` is the noise in that
            unit, with 1 along the axes in space. The layers of a module train with a network.
        weight: Multiplies the penalty.
        layout: `x` is `(frames * slices, 1, rows, cols)` for `planes`, `(frames, 1, slices, rows,
            cols)` for `volumes`, and `(slices, 1, frames, rows, cols)` for `series`.
        strength: Multiplies `sigma`.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "strength": "thresholds"}
    _level: Scalar = 1.0
    _sigma: Tensor | None = None

    def __init__(
        self,
        denoiser: Denoiser,
        weight: float = 1.0,
        *,
        layout: str = "planes",
        strength: float = 1.0,
    ) -> None:
        super().__init__(weight)
        if isinstance(denoiser, type) or not callable(denoiser) or needed_arguments(denoiser) > 2:
            raise InputError(
                f"A denoiser is a module or function of (x) or (x, sigma), not {denoiser!r}."
            )
        self.denoiser = denoiser
        self.layout = check_choice("layout", layout, LAYOUTS)
        if check_positive("strength", strength) != 1 and not takes_sigma(denoiser):
            raise InputError("strength multiplies sigma, which this denoiser does not take.")
        self.strength: Scalar = float(strength) if takes_sigma(denoiser) else 0.0

    def gain(self, image: Tensor) -> float:
        return 8.0

    def adapted(self, model: PoissonModel) -> Self:
        level = model.signal_level()
        sigma = relative_noise(model, safe_ratio(level, model.penalty_scale()))
        return self.replace(_level=level, _sigma=sigma)

    def value(self, image: Tensor) -> Tensor:
        return (image * self.majorizer(image)[0]).sum() / 2

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        x = image / self._level
        sigma = image.new_ones(len(image)) if self._sigma is None else self._sigma
        (denoised,) = denoise(self.denoiser, self.layout, [x], [self.strength * sigma])
        return x - denoised, torch.full_like(x, 2.0) / self._level


def relative_noise(model: PoissonModel, level: Tensor) -> Tensor:
    """Return each frame's noise over its typical activity `level`. It is 1 for an empty frame."""
    return (1 + (level * model.noise_scale()).square()).rsqrt()
