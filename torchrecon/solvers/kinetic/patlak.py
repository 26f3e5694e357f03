"""Direct Patlak reconstruction: the net influx rate Ki, straight from the counts."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kernels.devices import moved_like
from torchrecon.kinetics import Dictionary
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.graphical import Patlak
from torchrecon.kinetics.linear import default_t_star
from torchrecon.physics.models.poisson import mixed
from torchrecon.physics.study import Study
from torchrecon.regularizers.joint_variation import JointVariation
from torchrecon.solvers.kinetic.basis import BasisSolver, BasisState
from torchrecon.solvers.kinetic.blood import blood_and_frames, blood_notices
from torchrecon.solvers.penalised.base import Weight
from torchrecon.solvers.result import Result

# What a weight of 1 stands for. More would give a calmer map, and lower the Ki of lesions.
_GAIN = 1.2
# The frames before t_star get whole blood and three exponentials, up to this rate in 1/min.
_EARLY_CURVES, _FASTEST = 4, 0.5


class DirectPatlak(BasisSolver):
    """From `t_star` on, each voxel's activity is `Ki area(plasma) + intercept plasma`.

    The earlier frames have kinetic curves of their own, so they lend their edges to the penalty
    of `BasisSolver` but do not enter the line. The result has the maps `Ki`, in mL/cm3/min, and
    `intercept`, in mL/cm3. Neither is corrected for the blood volume. Only the activity is kept
    from falling below 0: to clip the noise of the intercept would lower Ki.

    Args:
        weight, iterations, tolerance: See `PenalisedSolver`.
        t_star: In s from the injection: the frames that start then or later lie on the line. By
            default it is a third of the time at which the scan ends, and leaves three frames.
        edges: See `JointVariation`.
    """

    def __init__(
        self,
        weight: Weight = 1.0,
        iterations: int = 100,
        *,
        t_star: float | None = None,
        edges: float = 1.0,
        tolerance: float = 5e-4,
    ) -> None:
        super().__init__(JointVariation(_GAIN, edges), weight, iterations, tolerance)
        self.t_star = None if t_star is None else check_positive("t_star", t_star, or_zero=True)

    def basis(self, study: Study) -> Tensor:
        plot = self._plot(study)
        line = torch.stack([plot.input_area, plot.input], 1)[plot.late] @ _extreme_lines(plot)
        early = int((~plot.late).sum())
        if early <= _EARLY_CURVES:
            return torch.block_diag(torch.eye(early, dtype=line.dtype), line)
        blood, frames = blood_and_frames(study, "Direct Patlak")
        kinetic = Dictionary(blood, frames, _EARLY_CURVES - 1, fastest=_FASTEST)
        return torch.block_diag(kinetic.atoms[:early], line)

    def finish(self, state: BasisState, study: Study) -> Result:
        plot, amounts = self._plot(study), self._subspace(study).unscaled(state.coefficients)[-2:]
        slope, intercept = mixed(moved_like(_extreme_lines(plot), amounts), amounts)
        notices, starts = blood_notices(study, state.image), study.frame_start[plot.late]
        if self.t_star is None:
            notices += (
                f"No t_star was given: Ki is that of the {len(starts)} frames from "
                f"{starts[0]:g} s on.",
            )
        maps = {"Ki": slope, "intercept": intercept}
        return Result(image=state.image, maps=maps, notices=notices)

    @property
    def _basis_key(self) -> Hashable:
        return self.t_star

    def _plot(self, study: Study) -> Patlak:
        blood, frames = blood_and_frames(study, "Direct Patlak", least=2)
        usual = min(default_t_star(frames), float(frames.end[-1]) / 3)
        t_star = max(usual, 0.0) if self.t_star is None else self.t_star
        return Patlak(frames, Convolution(blood, frames), None, t_star)


def _extreme_lines(plot: Patlak) -> Tensor:
    """Return, as columns of slope and intercept, the lines that are 0 at either end of the plot.

    Their sums with positive weights are all the lines that are nowhere negative on it.
    """
    plasma = plot.input[plot.late]
    if not (plasma > 0).all():
        start = plot.frames.start[plot.late][plasma <= 0][0]
        raise InputError(
            f"The plasma is not above zero in the frame at {start:g} s, so the frame has no place "
            "in a Patlak plot. Check the blood data and t_star."
        )
    stretched, one = plot.input_area[plot.late] / plasma, plasma.new_ones(())
    return torch.stack([one, -one, -stretched.min(), stretched.max()]).view(2, 2)
