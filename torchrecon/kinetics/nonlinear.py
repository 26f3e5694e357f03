"""Weighted least-squares fits of the compartment models."""

import math
from collections.abc import Mapping, Sequence

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_count
from torchrecon.kernels.compiler import as_array, run_in_threads
from torchrecon.kinetics.compartments import two_tissue_curves
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.levenberg import Problem, fit_curves
from torchrecon.kinetics.regression import Regression
from torchrecon.kinetics.result import Fit, Flag
from torchrecon.kinetics.uncertainty import Linearised, standard_errors

RATES = {"1tcm": ("k2",), "2tcm": ("k2", "k3", "k4"), "2tcm_irreversible": ("k2", "k3")}
BOUNDS = {
    "K1": (0.0, 10.0),
    "k2": (0.0, 10.0),
    "k3": (0.0, 2.0),
    "k4": (0.0, 2.0),
    "vB": (0.0, 1.0),
}

_KNOTS = 128
_NUDGE = 1e-7  # of a parameter, for the derivative of the curve
_TRIAL_RATES = {1: 24, 2: 12, 3: 6}  # along each axis of the grid that the starts come from


class CompartmentFitter:
    """Fits `K1, rates..., vB` of one model by Levenberg-Marquardt from several starts."""

    def __init__(
        self,
        model: str,
        convolve: Convolution,
        vB: float | None = None,
        starts: int = 6,
        bounds: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.names = ("K1", *RATES[model], "vB")
        limits = _checked_bounds(self.names, bounds or {}) | (
            {} if vB is None else {"vB": (vB, vB)}
        )
        pairs = [limits[name] if name in self.names else (0.0, 0.0) for name in BOUNDS]
        self.lower, self.upper = torch.tensor(pairs, dtype=torch.float64).T.contiguous()
        self.unknowns = int((self.lower < self.upper).sum())
        self.starts = check_count("starts", starts)
        self.span, self.whole_blood = convolve.span, convolve.whole_blood
        # Knots are even in log(rate + 1 / span): even in the rate near 0, and in its log beyond.
        self._step = math.log(2 + self.span * float(self.upper[1:-1].sum())) / _KNOTS
        knots = torch.arange(_KNOTS + 1, dtype=torch.float64)
        self._spline = CubicSpline(
            knots.numpy(), convolve((knots * self._step).expm1() / self.span).numpy()
        )
        cubics = self._spline.c.swapaxes(0, 1).copy()
        shared = map(as_array, (self.whole_blood, self.lower, self.upper))
        self._problem = Problem(cubics, self._step, self.span, *shared)

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        """Fit `curves`, `(count, frames)`, with `weights` for each or for all."""
        weights = weights.expand_as(curves)
        points = self._starting_points(curves, weights)
        costs = points.new_empty(points.shape[:2])
        converged = torch.empty(costs.shape, dtype=torch.bool)
        arrays = map(as_array, (curves, weights, points, costs, converged))
        run_in_threads(fit_curves, len(curves), self._problem, *arrays)
        best = torch.arange(len(curves)), costs.nan_to_num(torch.inf).argmin(1)
        x = points[best]
        flags = self._at_bound(x) * int(Flag.AT_BOUND) + ~converged[best] * int(Flag.NOT_CONVERGED)
        fitted = self._curves(x)
        spread = self._errors(x, fitted, curves, weights) if errors else None
        found = self._parameters(x.T)
        return Fit.of(found, fitted, curves, weights, flags, errors=spread, unknowns=self.unknowns)

    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        named = {name: each for name, each in zip(BOUNDS, x, strict=True) if name in self.names}
        return _with_macro_parameters(named)

    def _errors(
        self, x: Tensor, fitted: Tensor, curves: Tensor, weights: Tensor
    ) -> dict[str, Tensor]:
        """A parameter that is held has no error, and one that the curve does not show has NaN."""
        free = (self.lower < self.upper).nonzero()[:, 0]
        if not len(free):
            return {name: 0 * each for name, each in self._parameters(x.T).items()}
        steps = _NUDGE * torch.eye(len(BOUNDS), dtype=x.dtype)[free]
        slopes = [(self._curves(x + step) - fitted).T / _NUDGE for step in steps]
        if 3 in free:  # k4 has no effect where k3 = 0
            slopes[free.tolist().index(3)] *= x[:, 2] > 0

        def parameters(values: Tensor) -> dict[str, Tensor]:
            held = x.T[:, None].expand(-1, *values.shape[1:])
            return self._parameters(held.index_copy(0, free, values))

        room = (x - self.lower).minimum(self.upper - x).T[free]
        regression = Regression(slopes, weights.T)
        linearised = Linearised(regression, (curves - fitted).T, weights.T, room=room)
        return standard_errors(linearised, x.T[free], parameters)

    def _curves(self, x: Tensor) -> Tensor:
        def look_up(rates: Tensor) -> Tensor:
            return torch.from_numpy(
                self._spline(((rates * self.span).log1p() / self._step).numpy())
            )

        tissue = two_tissue_curves(look_up, self.span, *x.T[:4])
        return torch.lerp(tissue, self.whole_blood, x[:, 4:])

    def _at_bound(self, x: Tensor) -> Tensor:
        """No blood and no binding are findings. No efflux, or the most that is allowed, is not."""
        may_vanish = torch.tensor([name in ("k3", "vB") for name in BOUNDS]) & (self.lower == 0)
        limited = (x >= self.upper) | ((x <= self.lower) & ~may_vanish)
        limited[:, 3] &= x[:, 2] > 0  # k4 has no effect where k3 = 0
        return (limited & (self.lower < self.upper)).any(1)

    def _starting_points(self, curves: Tensor, weights: Tensor) -> Tensor:
        """Return `(count, starts, 5)`: the best of a grid of rates, in each band of the last one.

        K1 and vB enter linearly, so they are solved for at every point of the grid.
        """
        grid = self._trial_grid()
        shapes, blood = self._curves(grid).T, self.whole_blood[:, None]
        ss, sb, bb = (weights @ each for each in (shapes**2, shapes * blood, blood**2))
        ys, yb = ((weights * curves) @ each for each in (shapes, blood))
        volume = ((yb * ss - ys * sb) / (ss * bb - sb**2)).nan_to_num(0).clamp(max=0.9)
        volume = volume.clamp(self.lower[-1], self.upper[-1])
        amplitude = ((ys - volume * sb) / ss).nan_to_num(0).clamp_min(0)
        cost = volume * (volume * bb - 2 * yb) - amplitude**2 * ss
        best = cost.view(len(curves), self.starts, -1).argmin(2)
        best += len(grid) // self.starts * torch.arange(self.starts)
        points = grid[best]
        points[..., -1] = volume.gather(1, best)
        points[..., 0] = (amplitude.gather(1, best) / (1 - points[..., -1])).nan_to_num(0)
        return points.clamp(self.lower, self.upper)

    def _trial_grid(self) -> Tensor:
        """Return points with K1 = 1 and vB = 0, in the order of the model's last rate."""
        rates = len(self.names) - 2
        sizes = [math.ceil(_TRIAL_RATES[rates] / self.starts) * self.starts]
        sizes += [_TRIAL_RATES[rates]] * (rates - 1)
        axes = [torch.logspace(-2.3, 0.1, size, dtype=torch.float64) for size in sizes]
        grid = torch.zeros(math.prod(sizes), len(BOUNDS), dtype=torch.float64)
        grid[:, 1 : 1 + rates] = torch.cartesian_prod(*axes).view(-1, rates).flip(1)
        grid = grid.clamp(self.lower, self.upper)
        grid[:, 0], grid[:, -1] = 1, 0
        return grid


def _with_macro_parameters(p: dict[str, Tensor]) -> dict[str, Tensor]:
    if "k3" not in p:
        return p | {"VT": p["K1"] / p["k2"]}
    macro = {"Ki": torch.where(p["k3"] > 0, p["K1"] * p["k3"] / (p["k2"] + p["k3"]), 0)}
    if "k4" in p:
        macro["VT"] = p["K1"] / p["k2"] * (1 + torch.where(p["k3"] > 0, p["k3"] / p["k4"], 0))
    return p | macro


def _checked_bounds(
    names: Sequence[str], bounds: Mapping[str, Sequence[float]]
) -> dict[str, tuple[float, float]]:
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds must give a range for each parameter, such as {{k2: [0, 1]}}, not {bounds}."
        )
    checked = dict(BOUNDS)
    for name, pair in bounds.items():
        check_choice("parameter", name, names)
        try:
            lower, upper = map(float, pair)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not 0 <= lower <= upper <= (1 if name == "vB" else 1e6):
            raise InputError(f"The bounds of {name} must be like {list(BOUNDS[name])}, not {pair}.")
        checked[name] = lower, upper
    return checked
