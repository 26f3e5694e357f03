"""Weighted least-squares fits of the compartment models."""

import math
from collections.abc import Mapping, Sequence

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_count
from torchrecon.kinetics.compartments import two_tissue_modes
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.levenberg import levenberg_marquardt
from torchrecon.kinetics.result import Fit, Flag

RATES = {"1tcm": ("k2",), "2tcm": ("k2", "k3", "k4"), "2tcm_irreversible": ("k2", "k3")}
BOUNDS = {
    "K1": (0.0, 10.0),
    "k2": (0.0, 10.0),
    "k3": (0.0, 2.0),
    "k4": (0.0, 2.0),
    "vB": (0.0, 1.0),
}

_KNOTS = 384
_TRIAL_RATES = {1: 24, 2: 12, 3: 6}  # along each axis of the grid that the starts come from
_IMAGINARY_STEP = 1e-30


class CompartmentFitter:
    """Fits `K1, rates..., vB` of one model by Levenberg-Marquardt from several starts.

    The convolution is tabulated once as a spline in the rate, so an iteration costs the same
    however many blood samples there are.
    """

    def __init__(
        self,
        model: str,
        convolve: Convolution,
        vB: float | None = None,
        starts: int = 3,
        bounds: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.names = ("K1", *RATES[model], "vB")
        self.unknowns = len(self.names) - (vB is not None)
        limits = _checked_bounds(self.names, bounds or {}) | (
            {} if vB is None else {"vB": (vB, vB)}
        )
        table = torch.tensor([limits[name] for name in self.names], dtype=torch.float64)
        self.lower, self.upper = table.T
        self.starts = check_count("starts", starts)
        self.span, self.whole_blood = convolve.span, convolve.whole_blood
        # Knots are even in log(rate + 1 / span): even in the rate near 0, and in its log beyond.
        self._step = math.log1p(self.span * float(self.upper[1:-1].sum()) + 1) / _KNOTS
        knots = torch.arange(_KNOTS + 1, dtype=torch.float64)
        curves = convolve((knots * self._step).expm1() / self.span)
        spline = CubicSpline(knots.numpy(), curves.numpy())
        self._cubics = torch.from_numpy(spline.c).transpose(0, 1).contiguous()

    def __call__(self, curves: Tensor, weights: Tensor) -> Fit:
        """Fit `curves` with `weights`, both `(count, frames)`."""
        start = self._starting_points(curves, weights)
        count, starts = start.shape[:2]
        roots = weights.sqrt()

        def linearise(x: Tensor, which: Tensor) -> Tensor:
            rows, curve = self.jacobian_and_curve(x), which // starts
            rows[:, -1] -= curves[curve]
            return rows.mul_(roots[curve, None])

        found = levenberg_marquardt(linearise, start.flatten(0, 1), self.lower, self.upper)
        best = found[1].view(count, starts).argmin(1) + starts * torch.arange(count)
        x, _, converged = (each[best] for each in found)
        # No blood and no binding are findings. No efflux, or the largest value allowed, is not.
        may_vanish = torch.tensor([name in ("k3", "vB") for name in self.names]) & (self.lower == 0)
        limited = (x >= self.upper) | ((x <= self.lower) & ~may_vanish)
        at_bound = (limited & (self.lower < self.upper)).any(1)
        flags = at_bound * int(Flag.AT_BOUND) + ~converged * int(Flag.NOT_CONVERGED)
        parameters = _with_macro_parameters(dict(zip(self.names, x.T, strict=True)))
        return Fit.of(parameters, self.jacobian_and_curve(x)[:, -1], curves, weights, flags)

    def jacobian_and_curve(self, x: Tensor) -> Tensor:
        """Return the derivative by each parameter, then the curve: `(count, P + 1, frames)`."""
        influx, volume = x[:, :1], x[:, -1:]
        rates, shares, rate_slopes, share_slopes = self._modes(x[:, 1:-1])
        value, slope = self._look_up(rates)
        response = (shares[..., None] * value).sum(1)
        rows = x.new_empty(len(x), x.shape[1] + 1, len(self.whole_blood))
        rows[:, 0] = (1 - volume) * response
        chain = torch.cat([share_slopes, shares[:, None] * rate_slopes], 2)
        rows[:, 1:-2] = (((1 - volume) * influx)[..., None] * chain) @ torch.cat([value, slope], 1)
        rows[:, -2] = torch.addcmul(self.whole_blood, influx, response, value=-1)
        rows[:, -1] = torch.addcmul(influx * response, volume, rows[:, -2])
        return rows

    def _modes(self, k: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return rates and shares, `(count, modes)`, and their slopes, `(count, k, modes)`."""
        size = k.shape[1]
        if size == 1:
            one = torch.ones_like(k)
            return k, one, one[..., None], 0 * one[..., None]
        # A complex step gives exact derivatives of the model's own formula in one evaluation.
        stepped = k.T[..., None] + 1j * _IMAGINARY_STEP * torch.eye(size, dtype=k.dtype)[:, None]
        k4 = stepped[2] if size == 3 else torch.zeros_like(stepped[0])
        rates, shares = two_tissue_modes(stepped[0], stepped[1], k4, self.span)
        slopes = rates.imag / _IMAGINARY_STEP, shares.imag / _IMAGINARY_STEP
        return rates.real[:, 0], shares.real[:, 0], *slopes

    def _look_up(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the convolution at each rate and its derivative, `(count, modes, frames)`."""
        place = (rates * self.span).log1p() / self._step
        knot = place.long().clamp(0, _KNOTS - 1)
        t, one = place - knot, torch.ones_like(place)
        stretch = 1 / (self._step * (rates + 1 / self.span))
        powers = [t**3, t**2, t, one, 3 * t**2 * stretch, 2 * t * stretch, stretch, 0 * one]
        cubics = self._cubics.index_select(0, knot.flatten())
        both = (torch.stack(powers, -1).view(-1, 2, 4) @ cubics).view(*rates.shape, 2, -1)
        return both[:, :, 0], both[:, :, 1]

    def _starting_points(self, curves: Tensor, weights: Tensor) -> Tensor:
        """Return `(count, starts, P)`: the best of a grid of rates, in each band of the last one.

        K1 and vB enter linearly, so they are solved for at every point of the grid.
        """
        size = len(self.names) - 2
        band = -(-_TRIAL_RATES[size] // self.starts)
        axes = [torch.logspace(-2.2, 0, _TRIAL_RATES[size], dtype=torch.float64)] * (size - 1)
        axes += [torch.logspace(-2.2, -0.2, band * self.starts, dtype=torch.float64)]
        grid = torch.cartesian_prod(*axes[::-1]).view(-1, size).flip(1)
        grid = grid.clamp(self.lower[1:-1], self.upper[1:-1])
        unit = torch.cat([torch.ones_like(grid[:, :1]), grid, torch.zeros_like(grid[:, :1])], 1)
        shapes, blood = self.jacobian_and_curve(unit)[:, -1].T, self.whole_blood[:, None]

        ss, sb, bb = (weights @ each for each in (shapes**2, shapes * blood, blood**2))
        ys, yb = ((weights * curves) @ each for each in (shapes, blood))
        volume = ((yb * ss - ys * sb) / (ss * bb - sb**2)).nan_to_num(0).clamp(max=0.9)
        volume = volume.clamp(self.lower[-1], self.upper[-1])
        amplitude = ((ys - volume * sb) / ss).nan_to_num(0).clamp_min(0)
        cost = volume * (volume * bb - 2 * yb) - amplitude**2 * ss
        best = cost.view(len(curves), self.starts, -1).argmin(2)
        best += len(grid) // self.starts * torch.arange(self.starts)
        amplitude, volume = (each.gather(1, best)[..., None] for each in (amplitude, volume))
        influx = (amplitude / (1 - volume)).nan_to_num(0)
        return torch.cat([influx, grid[best], volume], 2).clamp(self.lower, self.upper)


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
