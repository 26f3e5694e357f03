"""The delay and the dispersion of the blood against the tissue, fitted to one curve."""

from typing import Any

import torch
from scipy.optimize import minimize
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kinetics.fitting import fit
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction

MOST_DISPERSION = 30.0  # s


def fit_delay(
    curve: Any,
    blood: InputFunction,
    frames: Frames,
    *,
    model: str = "2tcm",
    within: float = 60.0,
) -> float:
    """Return the further delay of `blood`, at most `within` s either way, that fits `curve` best.

    Use one curve with little noise, such as that of the whole brain, then `blood.delayed(...)`.
    All frames weigh the same here: the usual weights neglect the short ones that show the delay.
    """

    def best_of(delays: Tensor) -> float:
        misfits = torch.tensor(
            [_misfit(model, curve, blood.delayed(each), frames) for each in delays.tolist()]
        )
        if misfits.isnan().all():
            raise InputError("The delay cannot be fitted: the curve has no signal.")
        return float(delays[misfits.nan_to_num(torch.inf).argmin()])

    # The misfit can have several dips, so a grid narrows in on the deepest.
    delay, reach = 0.0, check_positive("within", within)
    for points in (13, 9, 9):
        delay = best_of(torch.linspace(delay - reach, delay + reach, points).clamp(-within, within))
        reach *= 1.5 / (points - 1)
    return delay


def fit_dispersion(
    curve: Any,
    blood: InputFunction,
    frames: Frames,
    *,
    vB: float,
    with_delay: bool = True,
) -> tuple[float, float]:
    """Return the dispersion of `blood` that fits `curve` best, and the further delay, both in s.

    Apply them as `blood.undispersed(dispersion).delayed(delay)`. The model has two tissues. Its
    blood volume `vB` must be known, since a larger one changes the curve as dispersion does.
    """
    # To take out a dispersion moves the blood as much earlier, so the delay is sought beside that.
    lead = fit_delay(curve, blood, frames) if with_delay else 0.0

    def delay_of(x: Any) -> float:
        return float(lead + x[0] + x[1]) if with_delay else 0.0

    def misfit(x: Any) -> float:
        sharpened = blood.undispersed(float(x[0])).delayed(delay_of(x))
        return _misfit("2tcm", curve, sharpened, frames, vB)

    size = 1 + with_delay
    simplex = torch.tensor([[2.0, 0.0], [10.0, 0.0], [5.0, 2.0]])[: size + 1, :size].numpy()
    found = minimize(
        misfit,
        simplex[0],
        method="Nelder-Mead",
        bounds=[(0, MOST_DISPERSION), (None, None)][:size],
        options={"initial_simplex": simplex, "xatol": 0.1, "fatol": torch.inf, "maxfev": 100},
    )
    if not torch.tensor(found.fun).isfinite():
        raise InputError("The dispersion cannot be fitted: the curve has no signal.")
    return float(found.x[0]), delay_of(found.x)


def _misfit(
    model: str, curve: Any, blood: InputFunction, frames: Frames, vB: float | None = None
) -> float:
    found = fit(model, curve, blood, frames, weights=torch.ones(len(frames)), vB=vB, errors=False)
    return float(found.residual.mean())
