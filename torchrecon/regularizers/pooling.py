"""What a patch penalty takes from all the frames of a volume together.

A voxel of a dynamic 3D scan has a count or less in each frame. Only the sum of the frames shows
detail then, and the noise differs between hot and cold tissue as much as it does between frames.
"""

from torch import Tensor

from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.models import scales
from torchrecon.physics.models.poisson import PoissonModel

# Of the penalty, for the part of a patch that is constant in time and so has all the counts.
_CONSTANT_SHARE = 0.5
# Tissue with less than this share of the typical activity is about as noisy as its background.
_FLOOR = 0.1
LARGEST_EMPHASIS = (1 + 1 / _FLOOR) ** 0.5
_SMOOTHING = 2.0  # FWHM in pixels


def constant_share(emphasis: Tensor | None) -> float:
    """Return the share of the penalty that falls on what is constant in time."""
    return 1.0 if emphasis is None else _CONSTANT_SHARE


def pooled_emphasis(model: PoissonModel, slices: int | None) -> Tensor | None:
    """Return `emphasis` if the scan is a dynamic volume and its patches span several slices."""
    can_pool = model.is_volume and min(*model.composite_image().shape[:2], slices or 1) > 1
    return emphasis(model) if can_pool else None


def emphasis(model: PoissonModel) -> Tensor:
    """Return 1 over the root of each voxel's activity, as a share of the typical one.

    Poisson noise times this is about the same everywhere. The result is `(slices, rows, cols)`.
    """

    def build() -> Tensor:
        total, width = model.composite_image().sum(0), _SMOOTHING * model.voxel_size[-1]
        total = gaussian_filter(total, width, model.voxel_size)[None]
        return ((total[0] / scales.level(total)[0] + _FLOOR) / (1 + _FLOOR)).rsqrt()

    return model.constant("emphasis", build)
