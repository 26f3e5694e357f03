"""How far each voxel moves in a step of `FPPG`."""

import torch
from torch import Tensor

from torchrecon.kernels.framewise import Part
from torchrecon.physics.likelihood import NEGLIGIBLE, safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.solvers.penalised.penalty import Penalty
from torchrecon.solvers.penalised.subset_gradients import SAFE_STEP

# The preconditioner's floor, as a share of each frame's flat image.
EPSILON = 0.01
# A voxel keeps this share at least. A step straight to 0 could leave counts with a mean of 0.
LEAST_KEPT = 0.1
# Where the penalty outweighs the counts, a shorter image step buys a longer dual step.
_DAMPING = 8.0


class Preconditioner:
    """EM's `activity / sensitivity`, lengthened by momentum and shortened by the penalty.

    Its methods take and return the voxels that `part` picks.
    """

    def __init__(
        self, model: PoissonModel, penalty: Penalty, momentum: float, damped: bool, subsets: int
    ) -> None:
        self._sensitivity, self._flat_level = model.sensitivity, model.flat_level
        self._damping = damped * _DAMPING * penalty.typical_pull
        self._level = model.signal_level() / penalty.scale.where(penalty.scale > 0, 1)
        self._lasting, self._has_subsets = 1 - momentum, subsets > 1

    def steps(
        self, part: Part, point: Tensor, of_data: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each voxel's step, and the one that the dual step must allow for.

        `of_data` is the data term's gradient, and `curvature` that of the smooth penalties.
        """
        activity = torch.maximum(point, EPSILON * self._flat(part))
        stiffness = part(self._sensitivity) / (SAFE_STEP if self._has_subsets else 1)
        resistance = self._lasting * (stiffness + activity * curvature)
        if not self._has_subsets:
            step = safe_ratio(activity, resistance + part(self._damping))
            return step, step
        # One subset can ask for a rise without limit. And a hot voxel whose step grew with it
        # would hold back the dual steps of all its patches.
        brake = (-of_data).clamp_min(0) + part(self._damping) * activity / part(self._level)
        return safe_ratio(activity, resistance + brake), safe_ratio(
            activity, resistance + 2 * brake
        )

    def lowest(self, part: Part, image: Tensor) -> Tensor:
        """Return the least that each voxel may be after a step."""
        return LEAST_KEPT * image + NEGLIGIBLE * self._flat(part)

    def _flat(self, part: Part) -> Tensor:
        return part(self._flat_level) * (part(self._sensitivity) > 0)
