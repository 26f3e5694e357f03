"""Reconstruction on a temporal basis: each voxel's curve is a sum of a few given ones."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_count
from torchrecon.kernels.modes import varies
from torchrecon.kinetics import Dictionary
from torchrecon.physics.likelihood import NEGLIGIBLE, safe_ratio
from torchrecon.physics.models.poisson import mixed
from torchrecon.physics.study import Study
from torchrecon.regularizers.joint_variation import JointVariation
from torchrecon.solvers.factors.spline import b_splines
from torchrecon.solvers.kinetic.blood import blood_and_frames, blood_notices
from torchrecon.solvers.kinetic.subspace import Subspace
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.penalty import Duals, PrimalDualState
from torchrecon.solvers.penalised.preconditioner import EPSILON, LEAST_KEPT
from torchrecon.solvers.result import Result

# These play the parts that they do in `FPPG`.
_MOMENTUM, _DAMPING = 0.8, 2.0
# What a weight of 1 stands for. Splines let more noise through than kinetic curves do.
_GAINS = {"splines": 3.0, "kinetic": 1.5}
_FASTEST = 1.0  # 1/min


@dataclass(frozen=True, eq=False, kw_only=True)
class BasisState(PrimalDualState):
    """Also the image's coefficients, `(curves, ...)`: the running average of those in `lead`."""

    coefficients: Tensor
    lead: Tensor


class BasisSolver(PenalisedSolver[BasisState]):
    """Minimises, over the coefficients `c >= 0` of the series `x = curves c`,

        sum(mean - y log mean) + weight gain sum_j share_j sqrt(sum_t |scale_t (gradient x_t)_j|^2)

    `scale` is 1 over each frame's noise, times one number for the scan's counts. The penalty
    thus shrinks a region's contrast by the same share in all frames, and keeps the shape of its
    curve. `share` is that of `JointVariation`. The iteration is `FPPG`'s, confined to the basis.
    A subclass gives the curves and the gain.
    """

    regularizer: JointVariation

    @abstractmethod
    def basis(self, study: Study) -> Tensor:
        """Return the curves, `(frames, curves)`, on the CPU in float64."""

    @property
    @abstractmethod
    def _basis_key(self) -> Hashable:
        """All the options that the curves depend on."""

    def check(self, study: Study) -> None:
        super().check(study)
        if study.modality != "pet":
            raise InputError(f"{type(self).__name__} needs PET. For dynamic SPECT use sifads.")
        self.basis(study)

    def init(self, study: Study) -> BasisState:
        space = self._subspace(study)
        start = space.start(self.first_image(study), study.model)
        duals = Duals(values=(self.regularizer.zero_dual(start),), pull=torch.zeros_like(start))
        return BasisState(image=space.series(start), coefficients=start, lead=start, duals=duals)

    def step(self, state: BasisState, study: Study) -> BasisState:
        model, space = study.model, self._subspace(study)
        strength = self.weight * self.regularizer.weight
        average = space.following(state.image, state.coefficients)
        point = state.lead.lerp(average, _MOMENTUM)
        gradient = space.sensitivity - model.back_project_ratio_in(space.curves, point)
        activity = torch.maximum(space.series(point), EPSILON * model.flat_image())
        resistance = (1 - _MOMENTUM) * model.sensitivity + _DAMPING * strength * space.scale
        least = (LEAST_KEPT - 1) * state.lead + NEGLIGIBLE * point.detach().amax() * (point > 0)
        move = space.descent(gradient + state.duals.pull, safe_ratio(resistance, activity), least)
        lead, duals = state.lead + move, state.duals
        if strength > 0:
            variation, metric = self.regularizer.adapted(model), strength * space.metric
            scale = strength * space.scale
            size = variation.dual_step_size(scale * safe_ratio(activity, resistance) * scale, True)
            dual, pull = variation.dual_step(duals.values[0], mixed(metric, lead + move), size / 2)
            duals = Duals(values=(dual,), pull=mixed(metric.T, pull))
        average = lead.lerp(average, _MOMENTUM)
        return state.advance(
            image=space.series(average), coefficients=average, lead=lead, duals=duals
        )

    def objective(self, state: BasisState, study: Study) -> Tensor:
        volumes = mixed(self._subspace(study).metric, state.coefficients)
        variation = self.regularizer.adapted(study.model)(volumes)
        return study.model.deviance(state.image) + self.weight * variation

    def _subspace(self, study: Study) -> Subspace:
        def build() -> Subspace:
            return Subspace(self.basis(study), study.model)

        if varies(study.plasma, study.blood):
            return build()
        return study.model.constant((type(self), self._basis_key), build)


class TemporalBasis(BasisSolver):
    """A series on B-splines or on kinetic curves: see `BasisSolver` for the objective.

    The result has the map `coefficients` and the curves `basis`. Kinetic curves also give `K1`,
    `VT` and `vB`.

    Args:
        weight, iterations, tolerance: See `PenalisedSolver`.
        curves: `splines`, which are quadratic, with as many frames between any two knots; or
            `kinetic`: whole blood, and plasma convolved with exponentials.
        size: The number of curves. No more splines are used than there are frames.
        edges: See `JointVariation`.
    """

    def __init__(
        self,
        weight: Weight = 1.0,
        iterations: int = 100,
        *,
        curves: str = "splines",
        size: int = 8,
        edges: float = 1.0,
        tolerance: float = 5e-4,
    ) -> None:
        gain = _GAINS[check_choice("curves", curves, _GAINS)]
        super().__init__(JointVariation(gain, edges), weight, iterations, tolerance)
        self.curves = curves
        self.size = check_count("size", size, 3 if curves == "kinetic" else 1)

    def basis(self, study: Study) -> Tensor:
        if self.curves == "kinetic":
            return self._dictionary(study).atoms
        frames = len(study.frame_start)
        if frames <= self.size:
            return torch.eye(frames, dtype=torch.float64)
        # A protocol's frames are already short where the activity changes fast.
        degree = min(2, self.size - 1)
        knots = np.linspace(0, 1, self.size - degree + 1)
        return b_splines(np.linspace(0, 1, frames), knots, degree).T

    def finish(self, state: BasisState, study: Study) -> Result:
        coefficients = self._subspace(study).unscaled(state.coefficients)
        maps = {"coefficients": coefficients}
        notices: tuple[str, ...] = ()
        if self.curves == "kinetic":
            maps = self._dictionary(study).parameters(coefficients) | maps
            notices = blood_notices(study, state.image)
        curves = {"basis": self.basis(study).T.to(state.image)}
        return Result(image=state.image, maps=maps, curves=curves, notices=notices)

    @property
    def _basis_key(self) -> Hashable:
        return self.curves, self.size

    def _dictionary(self, study: Study) -> Dictionary:
        blood, frames = blood_and_frames(study, "A kinetic basis")
        return Dictionary(blood, frames, self.size - 1, fastest=_FASTEST)
