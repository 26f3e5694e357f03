"""Direct estimation of kinetics (DE), and the same with segmentation (SDES), after Cui et al."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_count, check_positive
from torchrecon.kernels.modes import build_constant, varies
from torchrecon.kinetics import Dictionary
from torchrecon.kinetics.sparse_coding import Codes, cluster_means, refine_codes
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.study import Study
from torchrecon.regularizers.total_variation import TotalVariation
from torchrecon.segmentation import dirichlet_process, spectral
from torchrecon.solvers.kinetic.blood import blood_and_frames, blood_notices
from torchrecon.solvers.kinetic.terms import ScanDictionary
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.fppg import FPPG, FPPGState
from torchrecon.solvers.result import Result

# What a weight of 1 stands for, with images in units of their noise.
_SMOOTHING, _COUPLING, _SPARSITY, _COHESION = 0.25, 150.0, 0.1, 3.0
_FIRST_CODING_STEPS, _CODING_STEPS = 40, 4
_CLUSTER_EVERY = 10
_MOMENTUM = 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class KineticState(FPPGState):
    """An image with its dictionary coefficients and, in SDES, a cluster for each voxel."""

    codes: Codes
    labels: Tensor | None = None


class DE(PenalisedSolver[KineticState]):
    """Reconstructs the activity `x >= 0` and its kinetic coefficients `c >= 0` together:

        sum(mean - y log mean) + weight TV(x) + coupling |x - atoms c|^2 / 2 + sparsity |c|_1

    `x` is in units of each frame's noise in the last three terms, and the atoms have norm 1.
    An iteration takes a primal-dual step in `x`, then ADMM steps in `c`.

    Args:
        weight, iterations, tolerance: See `PenalisedSolver`.
        coupling: How closely the activity must follow the kinetic model.
        sparsity: How strongly few atoms are preferred.
        size, slowest, fastest: The exponentials: see `kinetics.Dictionary`.
    """

    learnable: ClassVar[Mapping[str, str]] = {
        "weight": "weights",
        "coupling": "weights",
        "sparsity": "thresholds",
    }

    def __init__(
        self,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        coupling: float = 1.0,
        sparsity: float = 1.0,
        size: int = 16,
        slowest: float | None = None,
        fastest: float = 1.0,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(TotalVariation(_SMOOTHING), weight, iterations, tolerance)
        self.coupling: Scalar = check_positive("coupling", coupling)
        self.sparsity: Scalar = check_positive("sparsity", sparsity, or_zero=True)
        self.exponentials = check_count("size", size, 2), slowest, fastest

    def check(self, study: Study) -> None:
        super().check(study)
        self._dictionary(study)

    def init(self, study: Study) -> KineticState:
        dictionary, image = self._dictionary(study), self.first_image(study)
        zeros = image.new_zeros(dictionary.atoms.shape[1], image[0].numel())
        codes = Codes(coefficients=zeros, multiplier=zeros)
        duals = self.penalty(study).zero_duals(image)
        state = KineticState(image=image, lead=image, duals=duals, codes=codes)
        return self._coded(state, dictionary, _FIRST_CODING_STEPS)

    def step(self, state: KineticState, study: Study) -> KineticState:
        dictionary = self._dictionary(study)
        moved = self._image_solver(state, dictionary).step(state, study)
        state = state.advance(image=moved.image, lead=moved.lead, duals=moved.duals)
        return self._coded(state, dictionary, _CODING_STEPS)

    def objective(self, state: KineticState, study: Study) -> Tensor:
        in_image = self._image_solver(state, self._dictionary(study)).objective(state, study)
        return in_image + _SPARSITY * self.sparsity * state.codes.coefficients.sum()

    def finish(self, state: KineticState, study: Study) -> Result:
        labels = None if state.labels is None else state.labels.view(state.image.shape[1:])
        maps = self._dictionary(study).maps(state.codes.coefficients)
        notices = blood_notices(study, state.image)
        return Result(image=state.image, maps=maps, labels=labels, notices=notices)

    def _image_solver(self, state: KineticState, dictionary: ScanDictionary) -> FPPG:
        """Return the solver of the terms that hold the image, with the coefficients fixed."""
        tether = dictionary.tether(state.codes.coefficients)
        smoothing = self.regularizer.replace(weight=self.weight * self.regularizer.weight)
        return FPPG(
            smoothing + tether.replace(weight=_COUPLING * self.coupling), momentum=_MOMENTUM
        )

    def _coded(
        self, state: KineticState, dictionary: ScanDictionary, steps: int, cohesion: Scalar = 0.0
    ) -> KineticState:
        # Coded where the next gradient is taken, the coefficients share the image's momentum.
        curves = dictionary.curves(state.lead.lerp(state.image, _MOMENTUM))
        coupling = _COUPLING * self.coupling
        sparsity, cohesion = _SPARSITY * self.sparsity / coupling, cohesion / coupling
        codes = refine_codes(
            state.codes, dictionary.atoms, curves, sparsity, steps, cohesion, state.labels
        )
        return replace(state, codes=codes)

    def _dictionary(self, study: Study) -> ScanDictionary:
        name = type(self).__name__
        if study.modality != "pet":
            raise InputError(f"{name} needs PET frames. For dynamic SPECT use sifads.")
        blood, frames = blood_and_frames(study, name)

        def build() -> ScanDictionary:
            return ScanDictionary(Dictionary(blood, frames, *self.exponentials), study.model)

        if varies(blood.plasma, blood.whole_blood):
            return build()
        return study.model.constant(("dictionary", self.exponentials), build)


class SDES(DE):
    """`DE` plus `cohesion |c - mean of c in its cluster|^2 / 2`. It finds the clusters as it goes.

    Every tenth iteration the voxels are clustered afresh, by the curves that their coefficients
    stand for. Label 0 is the cluster with the least activity.

    Args, beside those of `DE`:
        cohesion: How strongly coefficients are drawn to their cluster's mean.
        clustering: `dirichlet`, which chooses the number of clusters, or `spectral`.
        clusters: Air included: their number for `spectral`, and the most for `dirichlet`.
            By default 5 and 16.
        cluster_penalty: The price of a cluster: see `segmentation.dirichlet_process`.
        seed: Of the clustering.
    """

    learnable: ClassVar[Mapping[str, str]] = {**DE.learnable, "cohesion": "weights"}

    def __init__(
        self,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        coupling: float = 1.0,
        sparsity: float = 1.0,
        size: int = 16,
        slowest: float | None = None,
        fastest: float = 1.0,
        tolerance: float = 1e-4,
        cohesion: float = 1.0,
        clustering: str = "dirichlet",
        clusters: int | None = None,
        cluster_penalty: float = 0.002,
        seed: int = 0,
    ) -> None:
        super().__init__(
            weight,
            iterations,
            coupling=coupling,
            sparsity=sparsity,
            size=size,
            slowest=slowest,
            fastest=fastest,
            tolerance=tolerance,
        )
        self.cohesion: Scalar = check_positive("cohesion", cohesion, or_zero=True)
        self.clustering = check_choice("clustering", clustering, ("dirichlet", "spectral"))
        usual = 5 if clustering == "spectral" else 16
        self.clusters = usual if clusters is None else check_count("clusters", clusters)
        self.cluster_penalty = check_positive("cluster_penalty", cluster_penalty)
        self.seed = check_count("seed", seed, 0)

    def objective(self, state: KineticState, study: Study) -> Tensor:
        coefficients, labels = state.codes.coefficients, state.labels
        assert labels is not None
        scatter = (coefficients - cluster_means(coefficients, labels)[:, labels]).square().sum()
        return super().objective(state, study) + _COHESION * self.cohesion * scatter / 2

    def _coded(
        self, state: KineticState, dictionary: ScanDictionary, steps: int, cohesion: Scalar = 0.0
    ) -> KineticState:
        state = super()._coded(state, dictionary, steps, _COHESION * self.cohesion)
        if state.iteration % _CLUSTER_EVERY:
            return state
        curves = dictionary.atoms @ state.codes.coefficients
        return replace(state, labels=build_constant(lambda: self._cluster(curves)))

    def _cluster(self, curves: Tensor) -> Tensor:
        if self.clustering == "spectral":
            return spectral(curves, self.clusters, seed=self.seed)
        return dirichlet_process(curves, self.cluster_penalty, most=self.clusters, seed=self.seed)
