"""Direct estimation of kinetics (DE), after Cui et al."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_count, check_positive
from torchrecon.kernels.modes import varies
from torchrecon.kinetics import Dictionary
from torchrecon.kinetics.dictionary import ReferenceDictionary
from torchrecon.kinetics.sparse_coding import Codes, refine_codes
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer
from torchrecon.regularizers.total_variation import TotalVariation
from torchrecon.solvers.kinetic.blood import blood_and_frames, blood_notices
from torchrecon.solvers.kinetic.reference import ReferenceRegion
from torchrecon.solvers.kinetic.terms import ScanDictionary
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.fppg import FPPG, FPPGState
from torchrecon.solvers.result import Result

# What a weight of 1 stands for, with images in units of their noise.
_SMOOTHING, _COUPLING, _SPARSITY = 0.25, 150.0, 0.1
_FIRST_CODING_STEPS, _CODING_STEPS = 40, 4
# The coupling's dual step, over EM's curvature. More holds the image back, and less lets it swing.
# With more signal the image has further to go, so the step is halved at this level of it.
_DUAL_STEP, _CLEAR_SIGNAL = 0.3, 0.6
_MOMENTUM = 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class KineticState(FPPGState):
    """An image with its dictionary coefficients and, in SDES, a cluster for each voxel.

    Attributes:
        target: With a dual coupling step, the curves that the coefficients were fitted to. Their
            misfit is the coupling's dual variable.
    """

    codes: Codes
    target: Tensor | None = None
    labels: Tensor | None = None


class DE(PenalisedSolver[KineticState]):
    """Reconstructs the activity `x >= 0` and its kinetic coefficients `c >= 0` together:

        sum(mean - y log mean) + weight TV(x) + coupling |x - atoms c|^2 / 2 + sparsity |c|_1

    TV is scaled as in `PenalisedSolver`. In the coupling, `x` is in units of each frame's noise and
    the atoms have norm 1. An iteration takes a primal-dual step in `x`, then ADMM steps in `c`.

    Args:
        weight, iterations, tolerance: See `PenalisedSolver`.
        coupling: How closely the activity must follow the kinetic model.
        sparsity: How strongly few atoms are preferred.
        size, slowest, fastest: The exponentials: see `kinetics.Dictionary`.
        coupling_step: `dual` gives the coupling a dual variable, so that it converges as fast at
            any strength. `primal` takes turns in `x` and `c`, and crawls where they are tied.
        reference: The label of a reference region in `study.labels`, or a list, in place of the
            blood. The maps are then BPnd, R1 and DVR.
        k2prime: That region's k2 in 1/min; by default it is fitted.
    """

    learnable: ClassVar[Mapping[str, str]] = {
        "weight": "weights",
        "coupling": "weights",
        "sparsity": "thresholds",
    }
    first_released: ClassVar[Mapping[str, Any]] = {"coupling_step": "primal"}
    clusters = 0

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
        coupling_step: str = "dual",
        reference: int | Sequence[int] | None = None,
        k2prime: float | None = None,
    ) -> None:
        super().__init__(TotalVariation(_SMOOTHING), weight, iterations, tolerance)
        self.coupling: Scalar = check_positive("coupling", coupling)
        self.sparsity: Scalar = check_positive("sparsity", sparsity, or_zero=True)
        self.exponentials = check_count("size", size, 2), slowest, fastest
        self.coupling_step = check_choice("coupling_step", coupling_step, ("dual", "primal"))
        if reference is None and k2prime is not None:
            raise InputError("k2prime goes with a reference region. Give reference=LABEL too.")
        self.reference = None if reference is None else ReferenceRegion(reference, k2prime)

    def check(self, study: Study) -> None:
        super().check(study)
        self._dictionary(study)

    def init(self, study: Study) -> KineticState:
        dictionary, image = self._dictionary(study), self.first_image(study)
        zeros = image.new_zeros(dictionary.atoms.shape[1], image[0].numel())
        codes = Codes(coefficients=zeros, multiplier=zeros)
        duals = self.penalty(study).zero_duals(image)
        target = dictionary.curves(image) if self.coupling_step == "dual" else None
        state = KineticState(image=image, lead=image, duals=duals, codes=codes, target=target)
        return self._coded(state, dictionary, _FIRST_CODING_STEPS)

    def step(self, state: KineticState, study: Study) -> KineticState:
        dictionary, target = self._dictionary(study), None
        if state.target is None:
            moved = self._image_solver(self._tether(state, dictionary)).step(state, study)
        else:
            misfit = state.target - dictionary.atoms @ state.codes.coefficients
            dual, length = self._stiffness(dictionary) * misfit, _dual_length(dictionary)
            pull = dictionary.pull(dual, 2 * length / (1 - _MOMENTUM))
            moved = self._image_solver(pull).step(state, study)
            target = dictionary.curves(2 * moved.lead - state.lead) + dual / length
        state = state.advance(image=moved.image, lead=moved.lead, duals=moved.duals, target=target)
        return self._coded(state, dictionary, _CODING_STEPS)

    def objective(self, state: KineticState, study: Study) -> Tensor:
        tether = self._tether(state, self._dictionary(study))
        in_image = self._image_solver(tether).objective(state, study)
        return in_image + _SPARSITY * self.sparsity * state.codes.coefficients.sum()

    def finish(self, state: KineticState, study: Study) -> Result:
        labels = None if state.labels is None else state.labels.view(state.image.shape[1:])
        dictionary = self._dictionary(study)
        maps = dictionary.maps(state.codes.coefficients)
        if self.reference is None:
            notices = blood_notices(study, state.image)
        else:
            assert isinstance(dictionary.kinetics, ReferenceDictionary)
            maps = self.reference.relative(maps, study)
            notices = self.reference.notices(study, dictionary.kinetics.k2prime)
        return Result(image=state.image, maps=maps, labels=labels, notices=notices)

    def _stiffness(self, dictionary: ScanDictionary) -> Scalar:
        """Return what ties the coefficients to the curves that they are fitted to."""
        coupling = _COUPLING * self.coupling
        if self.coupling_step == "primal":
            return coupling
        return 1 / (1 / coupling + 1 / _dual_length(dictionary))

    def _tether(self, state: KineticState, dictionary: ScanDictionary) -> Regularizer:
        return dictionary.tether(state.codes.coefficients).replace(weight=_COUPLING * self.coupling)

    def _image_solver(self, coupling: Regularizer) -> FPPG:
        """Return the solver of the terms that hold the image, with the coefficients fixed."""
        smoothing = self.regularizer.replace(weight=self.weight * self.regularizer.weight)
        return FPPG(smoothing + coupling, momentum=_MOMENTUM, subsets=1, skip_air=False)

    def _coded(
        self, state: KineticState, dictionary: ScanDictionary, steps: int, cohesion: Scalar = 0.0
    ) -> KineticState:
        curves = state.target
        if curves is None:
            # Coded where the next gradient is taken, the coefficients share the image's momentum.
            curves = dictionary.curves(state.lead.lerp(state.image, _MOMENTUM))
        stiffness = self._stiffness(dictionary)
        sparsity, cohesion = _SPARSITY * self.sparsity / stiffness, cohesion / stiffness
        clustering = cohesion, state.labels, self.clusters
        codes = refine_codes(state.codes, dictionary.atoms, curves, sparsity, steps, *clustering)
        return replace(state, codes=codes)

    def _dictionary(self, study: Study) -> ScanDictionary:
        name = type(self).__name__
        if study.modality != "pet":
            raise InputError(f"{name} needs PET frames. For dynamic SPECT use sifads.")
        if (region := self.reference) is not None:
            return study.model.constant(
                ("dictionary", self.exponentials, region.labels, region.k2prime),
                lambda: ScanDictionary(region.dictionary(study, *self.exponentials), study.model),
            )
        blood, frames = blood_and_frames(study, name)

        def build() -> ScanDictionary:
            return ScanDictionary(Dictionary(blood, frames, *self.exponentials), study.model)

        if varies(blood.plasma, blood.whole_blood):
            return build()
        return study.model.constant(("dictionary", self.exponentials), build)


def _dual_length(dictionary: ScanDictionary) -> Tensor:
    return _DUAL_STEP * dictionary.curvature / (1 + dictionary.signal / _CLEAR_SIGNAL)
