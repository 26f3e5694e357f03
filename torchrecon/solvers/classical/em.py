"""Expectation maximisation, with and without ordered subsets."""

from collections.abc import Mapping
from typing import ClassVar

import torch

from torchrecon.errors import check_count, check_positive
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.models.em_updates import em_update
from torchrecon.physics.study import Study
from torchrecon.solvers.base import Solver
from torchrecon.solvers.result import Result
from torchrecon.solvers.state import State


class OSEM(Solver[State]):
    """Ordered-subsets EM: for each subset, `x <- x * A^T(gain * y / mean) / A^T(gain)`.

    A frame or slice with under 1000 counts a subset takes a shorter step in each, down to one
    MLEM step in all, so that no subset can set it to zero for good.

    Args:
        iterations: Passes over all the subsets.
        subsets: Groups of evenly spread views; at most one a view.
        fwhm: The Gaussian post-filter, in mm; 0 for none.
        step_size: The share of the EM step to take, as an exponent; 1 is EM.
        tolerance: See `Solver`.
    """

    learnable: ClassVar[Mapping[str, str]] = {"step_size": "steps", "fwhm": "weights"}

    def __init__(
        self,
        iterations: int = 4,
        subsets: int = 8,
        fwhm: float = 0.0,
        *,
        step_size: float = 1.0,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.subsets = check_count("subsets", subsets)
        self.fwhm: Scalar = check_positive("fwhm", fwhm, or_zero=True)
        self.step_size: Scalar = check_positive("step_size", step_size)

    def init(self, study: Study) -> State:
        return State(image=study.model.flat_image())

    def step(self, state: State, study: Study) -> State:
        subsets = study.model.subsets(self.subsets)
        share = (study.model.filled_subsets() / len(subsets)).clamp(1 / len(subsets), 1)
        image = state.image
        for subset in subsets:
            image = torch.lerp(image, em_update(subset, image, self.step_size), share)
        return state.advance(image=image)

    def finish(self, state: State, study: Study) -> Result:
        return Result(image=gaussian_filter(state.image, self.fwhm, study.voxel_size))


class MLEM(OSEM):
    """Maximum-likelihood EM: OSEM with one subset."""

    def __init__(
        self,
        iterations: int = 30,
        fwhm: float = 0.0,
        *,
        step_size: float = 1.0,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(iterations, 1, fwhm, step_size=step_size, tolerance=tolerance)
