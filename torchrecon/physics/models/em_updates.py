"""The update rules of the EM-type solvers, for any `PoissonModel`."""

import torch
from torch import Tensor

from torchrecon.kernels.framewise import Part, framewise
from torchrecon.kernels.heap import release_freed_memory
from torchrecon.physics.likelihood import em_correction, positive_root, safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.models.scales import frame_sum


def em_update(model: PoissonModel, image: Tensor, power: float | Tensor = 1.0) -> Tensor:
    """Return the next MLEM image, with the correction raised to `power`.

    Voxels that no bin sees keep their value.
    """

    def updated(frames: slice, part: PoissonModel) -> Tensor:
        correction = em_correction(part.back_project_ratio(image[frames]), part.sensitivity, power)
        return torch.maximum(image[frames] * correction, part.floor)

    first, *others = model.by_frames()
    if not others:
        return updated(*first)
    # A few frames at a time, so that the steps between hold no copies of the series.
    series = torch.empty_like(image)
    for frames, part in (first, *others):
        series[frames] = updated(frames, part)
    release_freed_memory(series.nbytes)
    return series


def expected_emissions(model: PoissonModel, image: Tensor) -> Tensor:
    """Return the E-step: the measured counts that each voxel is expected to have given."""
    return image * model.back_project_ratio(image)


def penalised_em_update(
    model: PoissonModel, image: Tensor, slope: Tensor, curvature: Tensor, emissions: Tensor
) -> Tensor:
    """Return the minimiser of the EM surrogate with these `emissions`, plus a parabola a voxel.

    The parabola has this `slope` and `curvature` at `image`. Voxels that no bin sees stay 0.
    """
    return _minimum(model.sensitivity, model.floor, image, slope, curvature, emissions)


def accelerated_em_update(
    model: PoissonModel,
    lead: Tensor,
    point: Tensor,
    momentum: float,
    slope: Tensor,
    curvature: Tensor,
    box: tuple[slice, ...] = (),
) -> Tensor:
    """Return `penalised_em_update` of `lead`, with the data term's gradient taken at `point`.

    The surrogate keeps that gradient and loses the share `momentum` of its curvature, so steps
    are `1 / (1 - momentum)` times as long. `point` is a running average that steadies them.
    The result may be given as 0 outside a `box` of the grid.
    """
    series = model.back_project_ratio(point), model.sensitivity, model.floor, lead, slope, curvature

    def update(part: Part) -> tuple[Tensor]:
        ratio, seen, floor, image, own_slope, bend = (part(torch.as_tensor(x)) for x in series)
        lost = momentum * torch.minimum(ratio, seen)
        return (_minimum(seen, floor, image, own_slope - lost, bend, image * (ratio - lost)),)

    return framewise(update, lead, box)[0]


def em_curvature(model: PoissonModel) -> Tensor:
    """Return the EM surrogate's typical curvature in each frame, per squared activity."""
    return model.constant(
        "em_curvature",
        lambda: safe_ratio(model.frame_trues, frame_sum(model.composite_image().square())),
    )


def _minimum(
    sensitivity: Tensor,
    floor: Tensor,
    image: Tensor,
    slope: Tensor,
    curvature: Tensor,
    emissions: Tensor,
) -> Tensor:
    root = positive_root(curvature, sensitivity + slope - curvature * image, emissions)
    return torch.maximum(root * (sensitivity > 0), floor)
