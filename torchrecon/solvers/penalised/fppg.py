"""The fixed-point proximity gradient solver of Häggström et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrecon.errors import check_choice, check_count, check_flag, check_positive, check_share
from torchrecon.kernels.framewise import Part, framewise
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.penalty import Penalty, PrimalDualState
from torchrecon.solvers.penalised.preconditioner import Preconditioner
from torchrecon.solvers.penalised.subset_gradients import SubsetGradients

# A pass through the data of a volume costs several steps of its penalty; for slices, about one.
_SUBSETS_OF_A_VOLUME, _SUBSETS_OF_SLICES = 4, 2


@dataclass(frozen=True, eq=False, kw_only=True)
class FPPGState(PrimalDualState):
    """Also the iterate that takes the steps. With momentum, the image is its running average.

    Attributes:
        remembered: That of `SubsetGradients`.
    """

    lead: Tensor
    remembered: tuple[Tensor, ...] = ()


class FPPG(PenalisedSolver[FPPGState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0`, with any regularizer.

    With the EM preconditioner `S = max(x, epsilon) / sensitivity`, the paper's iteration is

        x' = max(x - step_size * S * (gradient + B^T c), 0)
        c' = project(c + mu * B (2 x' - x))

    which is `dual_step="scalar", momentum=0`. The defaults reach the same minimiser sooner. In
    either case a voxel falls by at most nine tenths in one step.

    Args:
        regularizer, weight, iterations, tolerance, start: See `PenalisedSolver`.
        dual_step: `scalar` is the paper's one `mu = 1 / (2 |B|^2 max S)`. `local` gives each patch
            the `mu` that its own part of `S` allows, and shortens `S` where counts are few.
        momentum: From 0 to below 1. The gradient is taken at a running average of the iterates,
            which allows steps `1 / (1 - momentum)` times as long.
        step_size: The paper's beta.
        dual_step_size: Multiplies `mu`.
        subsets: An iteration is one pass through the data, with a step for each subset of the
            views. The gradient's variance is reduced, so the minimiser stays the same. By default
            4 for 3D PET and SPECT, 2 for slices, and 1 with the scalar dual step.
        skip_air: In 3D PET and SPECT, hold at 0 what neither attenuates nor shows activity.
    """

    learnable: ClassVar[Mapping[str, str]] = {
        "weight": "weights",
        "step_size": "steps",
        "dual_step_size": "steps",
    }
    first_released: ClassVar[Mapping[str, Any]] = {"subsets": 1, "skip_air": False}

    def __init__(
        self,
        regularizer: Regularizer,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        tolerance: float = 5e-4,
        start: str = "composite",
        dual_step: str = "local",
        momentum: float = 0.8,
        step_size: float = 1.0,
        dual_step_size: float = 1.0,
        subsets: int | None = None,
        skip_air: bool = True,
    ) -> None:
        super().__init__(regularizer, weight, iterations, tolerance, start)
        self.dual_step = check_choice("dual_step", dual_step, ("local", "scalar"))
        self.momentum = check_share("momentum", momentum, or_zero=True)
        self.step_size: Scalar = check_positive("step_size", step_size)
        self.dual_step_size: Scalar = check_positive("dual_step_size", dual_step_size)
        self.subsets = None if subsets is None else check_count("subsets", subsets)
        self.skip_air = check_flag("skip_air", skip_air)

    def updates(self, study: Study) -> int:
        usual = _SUBSETS_OF_A_VOLUME if study.model.is_volume else _SUBSETS_OF_SLICES
        return len(study.model.subsets(self.subsets or (usual if self.dual_step == "local" else 1)))

    def init(self, study: Study) -> FPPGState:
        image, penalty = self.first_image(study), self.penalty(study)
        duals = penalty.zero_duals(image, compact=True)
        remembered = SubsetGradients.at_first(image, self.updates(study))
        return FPPGState(image=image, lead=image, duals=duals, remembered=remembered)

    def step(self, state: FPPGState, study: Study) -> FPPGState:
        penalty, local = self.penalty(study), self.dual_step == "local"
        gradients = SubsetGradients(study.model, state.remembered, state.iteration)
        image, lead, duals, iteration = state.image, state.lead, state.duals, state.iteration
        del state  # so that each of a large study's tensors is freed as it is replaced
        duals = penalty.begin_overwriting(duals)
        for subset in gradients.order:
            image, lead, ahead, load = self._primal_step(
                image, lead, duals.pull, gradients, subset, penalty
            )
            duals = penalty.dual_step(duals, ahead, load, local, self.dual_step_size / 2)
            del ahead, load
        remembered = gradients.remembered
        return FPPGState(
            image=image, iteration=iteration + 1, lead=lead, duals=duals, remembered=remembered
        )

    def _primal_step(
        self,
        image: Tensor,
        lead: Tensor,
        pull: Tensor,
        gradients: SubsetGradients,
        subset: int,
        penalty: Penalty,
    ) -> tuple[Tensor, ...]:
        """Return the next image and iterate, and the point and step that the dual step takes."""
        point = lead.lerp(image, self.momentum)
        of_data = gradients.at(point, subset, penalty.box)
        slope, curvature = penalty.majorizer(point)
        settings = self.momentum, self.dual_step == "local", len(gradients.order)
        voxels = Preconditioner(gradients.model, penalty, *settings)
        inside = image.new_ones(()) if penalty.support is None else penalty.support

        def update(part: Part) -> tuple[Tensor, ...]:
            old, gradient = part(lead), part(of_data) + part(slope) + part(pull)
            size = self.step_size * part(inside).to(old)
            step, for_duals = voxels.steps(part, part(point), part(of_data), part(curvature))
            new = torch.maximum(old - size * step * gradient, voxels.lowest(part, old) * (size > 0))
            return new.lerp(part(image), self.momentum), new, 2 * new - old, size * for_duals

        return framewise(update, image, penalty.box)
