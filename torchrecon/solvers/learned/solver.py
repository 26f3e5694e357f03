"""EM steps and a trained network in turn."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchrecon.errors import check_flag, check_positive
from torchrecon.operators.cache import Cache
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.study import Study
from torchrecon.solvers.base import Solver
from torchrecon.solvers.learned import weights
from torchrecon.solvers.learned.correction import Corrector, corrected
from torchrecon.solvers.learned.evidence import Evidence
from torchrecon.solvers.learned.network import Network
from torchrecon.solvers.learned.steps import image_of, support_of
from torchrecon.solvers.state import State

# On random scans, the error is least halfway between the images of the third and the fourth step.
_FULL_STEPS = 3
# An optimiser's step moves a weight by this share of what it moves the logarithm of a number by.
_WEIGHT_UNIT = 2**-8


class Learned(Solver[State]):
    """The network that ships with the package. It was trained on random shapes alone.

    An iteration finds the few time courses that the frames are made of, and takes three passes of
    EM on their images. The network sees where EM went, and gives the next image. It minimises
    nothing, so the objective in the history is only the Poisson term.

    Args:
        iterations: From the fourth on, each step is half as long as the one before.
        step_size: The share of each EM step to take, as an exponent. It was trained with 1.
        skip_air: In 3D PET and SPECT, hold at 0 what neither attenuates nor shows activity.

    Attributes:
        own_weights: In an unrolled network, the weights that replace the shipped ones.
    """

    learnable: ClassVar[Mapping[str, str]] = {"step_size": "steps"}
    record_every: ClassVar[int] = 2

    def __init__(
        self, iterations: int = 4, *, step_size: float = 1.0, skip_air: bool = True
    ) -> None:
        super().__init__(iterations)
        self.step_size: Scalar = check_positive("step_size", step_size)
        self.skip_air = check_flag("skip_air", skip_air)
        self.own_weights: Tensor | None = None
        self._cache = Cache()

    def learnable_tensors(self) -> dict[str, tuple[str, Tensor]]:
        return {"own_weights": ("weights", self._shipped()[1])}

    def init(self, study: Study) -> State:
        return State(image=study.model.composite_image())

    def step(self, state: State, study: Study) -> State:
        support = support_of(study.model, self.skip_air)
        evidence = Evidence.of(study.model, state.image, support, self.step_size)
        components = corrected(self._network(support), evidence, state.iteration)
        image = image_of(evidence, components, support)
        if (beyond := state.iteration + 1 - _FULL_STEPS) > 0:
            image = state.image.lerp(image, 0.5**beyond)
        return state.advance(image=image)

    def _shipped(self) -> tuple[Network, Tensor]:
        """Return the network, and all its weights as one vector."""

        def read() -> tuple[Network, Tensor]:
            network = weights.decoded(weights.SHIPPED.read_bytes()).requires_grad_(False)
            return network, parameters_to_vector(network.parameters()) / _WEIGHT_UNIT

        return self._cache.get("shipped", read)

    def _network(self, like: Tensor) -> Corrector:
        """Return the network with this solver's weights, on the device and in the dtype given."""
        network, shipped = self._shipped()
        vector = self.own_weights
        if vector is None:
            vector = self._cache.get((like.device, like.dtype), lambda: shipped.to(like))
        vector = _WEIGHT_UNIT * vector.to(like)
        shapes = {name: each.shape for name, each in network.named_parameters()}
        pieces = vector.split([shape.numel() for shape in shapes.values()])
        named = {name: x.view(shapes[name]) for name, x in zip(shapes, pieces, strict=True)}
        return lambda *inputs: torch.func.functional_call(network, named, inputs)
