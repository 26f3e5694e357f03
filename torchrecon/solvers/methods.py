"""The methods by name, as the command line and checkpoints know them."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

from torchrecon.errors import InputError, check_choice, nearest_names
from torchrecon.physics.study import Study
from torchrecon.regularizers import (
    Bowsher,
    Hyperbolic,
    NonlocalLowRank,
    PatchDCT,
    PatchTNN,
    Quadratic,
    Regularizer,
    RelativeDifference,
    TemporalVariation,
    TotalVariation,
)
from torchrecon.solvers.base import Solver
from torchrecon.solvers.classical.em import MLEM, OSEM
from torchrecon.solvers.classical.fbp import FBP
from torchrecon.solvers.classical.kem import KEM
from torchrecon.solvers.factors.fads import FADS
from torchrecon.solvers.factors.sifads import SIFADS
from torchrecon.solvers.factors.spline import Spline
from torchrecon.solvers.kinetic.basis import TemporalBasis
from torchrecon.solvers.kinetic.de import DE
from torchrecon.solvers.kinetic.patlak import DirectPatlak
from torchrecon.solvers.kinetic.sdes import SDES
from torchrecon.solvers.learned.solver import Learned
from torchrecon.solvers.least_squares.ist_tv import ISTTV
from torchrecon.solvers.least_squares.ls_tv import LSTV, TVAL
from torchrecon.solvers.least_squares.pwls import PWLS
from torchrecon.solvers.penalised.fppg import FPPG
from torchrecon.solvers.penalised.plh_io import PLHIO
from torchrecon.solvers.penalised.poisson_tv import PoissonTV
from torchrecon.solvers.penalised.split_bregman import SplitBregman

PET, STATIC_SPECT, DYNAMIC_SPECT = "PET", "static SPECT", "dynamic SPECT"


def _space_time_tv(
    spatial: float = 0.6, temporal: float = 1.0, across_slices: bool = True
) -> Regularizer:
    return TotalVariation(spatial, across_slices=across_slices) + TemporalVariation(temporal)


def _low_rank_and_tv(
    low_rank: float = 1.0,
    tv: float = 0.15,
    patch: int = 3,
    neighbours: int = 10,
    radius: int = 7,
    stride: int = 2,
    threshold: float = 0.1,
    reference: int | None = None,
    keep_mean: bool = True,
    keep_constant: bool = True,
    slices: int | None = None,
    guidance: float = 1.0,
    rematch: int | None = None,
    pooled: bool = True,
) -> Regularizer:
    groups = NonlocalLowRank(
        patch,
        neighbours,
        radius=radius,
        stride=stride,
        threshold=threshold,
        reference=reference,
        keep_mean=keep_mean,
        keep_constant=keep_constant,
        slices=slices,
        guidance=guidance,
        rematch=rematch,
        pooled=pooled,
    )
    return low_rank * groups + TotalVariation(tv)


@dataclass(frozen=True)
class Copies:
    """A method's peak memory in copies of the image, as measured with its default options.

    Attributes:
        of_the_series: Of all the frames. The default is that of a usual solver.
        in_3d: In place of that for 3D PET, if it differs. It allows for a body with no air.
        a_subset: What each subset of the views adds to that.
        of_a_frame: What it needs besides, however many frames there are.
    """

    of_the_series: int = 33
    in_3d: int | None = None
    a_subset: int = 0
    of_a_frame: int = 0


@dataclass(frozen=True)
class Method:
    """All that the rest of the project knows about a method.

    Attributes:
        description: One line. Its configuration file begins with the same.
        solver, regularizer: Their makers, whose arguments are the method's options.
        takes: The kinds of scan, as `kind_of` names them.
        needs_bins: It holds a value for every bin at once, so events are binned for it.
        copies: Its peak memory.
    """

    description: str
    solver: Callable[..., Solver]
    regularizer: Callable[..., Regularizer] | None = None
    _: KW_ONLY
    takes: tuple[str, ...] = (PET, STATIC_SPECT, DYNAMIC_SPECT)
    needs_bins: bool = False
    copies: Copies = field(default_factory=Copies)

    @property
    def is_for_dynamic_spect(self) -> bool:
        """Whether it takes nothing else."""
        return self.takes == (DYNAMIC_SPECT,)


_least_squares = partial(Method, needs_bins=True)
_kinetic = partial(Method, takes=(PET,))
_factors = partial(Method, takes=(DYNAMIC_SPECT,), copies=Copies(8))

REGISTRY = {
    "fbp": Method("Filtered back-projection: one linear step", FBP, copies=Copies(5)),
    "mlem": Method("Maximum-likelihood EM: OSEM without subsets", MLEM, copies=Copies(8)),
    "osem": Method(
        "Ordered-subsets EM: quick, and noisy unless it is filtered",
        OSEM,
        copies=Copies(8, a_subset=3),
    ),
    "kem": Method("Kernel EM from composite frames", KEM, copies=Copies(44)),
    "rdp": Method(
        "Relative difference prior, as in the PETRIC challenge", FPPG, RelativeDifference
    ),
    "bowsher": Method("Bowsher's prior; the scan needs an MRI or CT as its anatomy", FPPG, Bowsher),
    "dct": Method(
        "Patch DCT in space and time, for short, noisy frames (Häggström et al.)",
        FPPG,
        PatchDCT,
        copies=Copies(65, in_3d=42),
    ),
    "tnn": Method(
        "Patch tensor nuclear norm (Häggström et al.)", FPPG, PatchTNN, copies=Copies(55, in_3d=44)
    ),
    "ls_tv": _least_squares(
        "Least squares with TV, by alternating directions (Yu et al.)", LSTV, TotalVariation
    ),
    "poisson_tv": Method(
        "Poisson likelihood with TV, by alternating directions (Yu et al.)",
        PoissonTV,
        TotalVariation,
    ),
    "ist_tv": _least_squares(
        "Least squares with TV, by iterative shrinkage", ISTTV, TotalVariation
    ),
    "pwls": _least_squares(
        "Weighted least squares with a quadratic penalty", PWLS, Quadratic, copies=Copies(17)
    ),
    "tv_al": _least_squares(
        "Weighted least squares with TV, by augmented Lagrangian", TVAL, TotalVariation
    ),
    "plh_io": Method(
        "Hyperbolic potential, by incremental optimisation transfer", PLHIO, Hyperbolic
    ),
    "st_tv": Method("TV in space and time, by split Bregman", SplitBregman, _space_time_tv),
    "nonlocal": Method(
        "Nonlocal low-rank tensors with TV (Xie et al.)",
        SplitBregman,
        _low_rank_and_tv,
        copies=Copies(38),
    ),
    "learned": Method(
        "A trained network that ships with the package", Learned, copies=Copies(12, of_a_frame=300)
    ),
    "de": _kinetic("Direct estimation of kinetics; it needs blood or a reference region", DE),
    "sdes": _kinetic(
        "Direct estimation of kinetics with segmentation; it needs blood or a reference region",
        SDES,
    ),
    "basis": _kinetic("A few curves in time, with one total variation for all", TemporalBasis),
    "patlak": _kinetic("Direct Patlak: Ki from the counts; the scan needs blood", DirectPatlak),
    "spline": _factors("Dynamic SPECT on fixed B-splines (Abdalah et al. 2015)", Spline),
    "fads": _factors(
        "Factor analysis of dynamic SPECT, from a uniform start (Abdalah et al. 2015)", FADS
    ),
    "sifads": _factors(
        "Spline-initialised factor analysis of dynamic SPECT (Abdalah et al. 2015)", SIFADS
    ),
}
METHODS = tuple(REGISTRY)


def create(name: str, **options: Any) -> Solver:
    """Return the solver of a named method. The options are its own and its regularizer's."""
    known = defaults(name)
    for option in options:
        if option not in known:
            raise InputError(f"{name} has no option {option!r}. {nearest_names(option, known)}")
    make_solver, make_regularizer = REGISTRY[name].solver, REGISTRY[name].regularizer
    own = {key: value for key, value in options.items() if key in defaults_of(make_solver)}
    rest = {key: value for key, value in options.items() if key not in own}
    solver = (
        make_solver(make_regularizer(**rest), **own) if make_regularizer else make_solver(**own)
    )
    solver.recipe = {"name": name, **options}
    return solver


def defaults(name: str) -> dict[str, Any]:
    """Return every option of a named method, with its default."""
    method = REGISTRY[check_choice("method", name, METHODS)]
    return defaults_of(method.solver) | (
        defaults_of(method.regularizer) if method.regularizer else {}
    )


def methods_for(study: Study) -> list[str]:
    """Return the methods for a kind of scan. `Solver.check` may ask for more, such as blood."""
    return [name for name, method in REGISTRY.items() if kind_of(study) in method.takes]


def kind_of(study: Study) -> str:
    """Return which of the kinds of scan that a method may take a study is."""
    if study.modality == "pet":
        return PET
    return DYNAMIC_SPECT if len(study.frame_start) > 1 else STATIC_SPECT


def defaults_of(maker: Callable[..., Any]) -> dict[str, Any]:
    """Return the arguments of a class or function that have defaults, but for a regularizer."""
    parameters = inspect.signature(maker).parameters.values()
    optional = (each for each in parameters if each.default is not each.empty)
    return {each.name: each.default for each in optional if each.name != "regularizer"}
