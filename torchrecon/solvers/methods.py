"""The methods by name, as the command line and checkpoints know them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchrecon.errors import InputError, check_choice, nearest_names
from torchrecon.regularizers import (
    Hyperbolic,
    NonlocalLowRank,
    PatchDCT,
    PatchTNN,
    Quadratic,
    Regularizer,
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
from torchrecon.solvers.kinetic.sdes import DE, SDES
from torchrecon.solvers.least_squares.ist_tv import ISTTV
from torchrecon.solvers.least_squares.ls_tv import LSTV, TVAL
from torchrecon.solvers.least_squares.pwls import PWLS
from torchrecon.solvers.penalised.fppg import FPPG
from torchrecon.solvers.penalised.plh_io import PLHIO
from torchrecon.solvers.penalised.poisson_tv import PoissonTV
from torchrecon.solvers.penalised.split_bregman import SplitBregman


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
) -> Regularizer:
    groups = NonlocalLowRank(
        patch,
        neighbours,
        radius=radius,
        stride=stride,
        threshold=threshold,
        reference=reference,
        keep_mean=keep_mean,
    )
    return low_rank * groups + TotalVariation(tv)


# Each method is a solver and, if it is penalised, the maker of its regularizer.
_METHODS: Mapping[str, tuple[Callable[..., Solver], Callable[..., Regularizer] | None]] = {
    "fbp": (FBP, None),
    "mlem": (MLEM, None),
    "osem": (OSEM, None),
    "kem": (KEM, None),
    "dct": (FPPG, PatchDCT),
    "tnn": (FPPG, PatchTNN),
    "ls_tv": (LSTV, TotalVariation),
    "poisson_tv": (PoissonTV, TotalVariation),
    "ist_tv": (ISTTV, TotalVariation),
    "pwls": (PWLS, Quadratic),
    "tv_al": (TVAL, TotalVariation),
    "plh_io": (PLHIO, Hyperbolic),
    "st_tv": (SplitBregman, _space_time_tv),
    "nonlocal": (SplitBregman, _low_rank_and_tv),
    "de": (DE, None),
    "sdes": (SDES, None),
    "spline": (Spline, None),
    "fads": (FADS, None),
    "sifads": (SIFADS, None),
}
METHODS = tuple(_METHODS)


def create(name: str, **options: Any) -> Solver:
    """Return the solver of a named method. The options are its own and its regularizer's."""
    known = defaults(name)
    for option in options:
        if option not in known:
            raise InputError(f"{name} has no option {option!r}. {nearest_names(option, known)}")
    make_solver, make_regularizer = _METHODS[name]
    own = {key: value for key, value in options.items() if key in _defaults_of(make_solver)}
    rest = {key: value for key, value in options.items() if key not in own}
    solver = (
        make_solver(make_regularizer(**rest), **own) if make_regularizer else make_solver(**own)
    )
    solver.recipe = {"name": name, **options}
    return solver


def defaults(name: str) -> dict[str, Any]:
    """Return every option of a named method, with its default."""
    solver, regularizer = _METHODS[check_choice("method", name, METHODS)]
    return _defaults_of(solver) | (_defaults_of(regularizer) if regularizer else {})


def _defaults_of(maker: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(maker).parameters.values()
    return {each.name: each.default for each in parameters if each.name != "regularizer"}
