"""The simplified reference tissue model, by Gunn's basis functions, and Wu and Carson's SRTM2."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.kinetics.frames import MINUTE
from torchrecon.kinetics.reference import Reference, Washout
from torchrecon.kinetics.regression import Regression, combined, dot
from torchrecon.kinetics.result import Fit, Flag
from torchrecon.kinetics.uncertainty import Linearised, standard_errors

_RATES = 96
_NEWTON_STEPS = 4
_NEIGHBOURS = torch.arange(-2, 3)
_POWERS = torch.arange(5)
# From values at the five neighbours to the coefficients of the polynomial through them.
_POLYNOMIAL = torch.linalg.inv(_NEIGHBOURS.double()[:, None] ** _POWERS)


class Srtm:
    """`tissue = R1 reference + (k2 - R1 k2a) (reference * e^(-k2a t))`, with `DVR = k2 / k2a`.

    For a given `k2a` the rest is linear, so the misfit is found on a grid of it. Its minimum is
    then refined between the grid's points, which makes the fit exact and differentiable.
    A `washout` ties `k2` to `R1 k2'`, and leaves two unknowns.
    """

    def __init__(
        self,
        reference: Reference,
        washout: Washout | None = None,
        slowest: float | None = None,
        fastest: float = 1.0,
    ) -> None:
        dictionary = Dictionary(reference.as_input(), reference.frames, _RATES, slowest, fastest)
        self.reference, self.washout = reference, washout
        self.unknowns = 3 if washout is None else 2
        self.rates, self.convolved = dictionary.rates, dictionary.atoms[:, 1:]
        self.step = float((self.rates[1] / self.rates[0]).log())

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        tissue, used, curve = curves.T, weights.T, self.reference.curve[:, None]
        rateless = self.reference.is_copied_by(tissue, used) & (self.washout is None)
        centre, offset = _summit(self._explained(tissue, used), ~rateless)
        rate = self.rates[centre] * (self.step * offset).exp()
        convolved = self._between(centre, offset[:, None] ** _POWERS)
        if self.washout is None:
            regression = Regression([curve, convolved], used)
            delivery, amount = found = regression.solve(tissue)
            coefficients = torch.stack([delivery, amount, rate])
        else:
            regression = Regression([curve + (self.washout.rate - rate) * convolved], used)
            (delivery,) = found = regression.solve(tissue)
            amount = delivery * (self.washout.rate - rate)
            coefficients = torch.stack([delivery, rate, self.washout.rate.expand_as(rate)])
        fitted, spread = combined(regression.columns, found), None

        def parameters(x: Tensor) -> dict[str, Tensor]:
            return _free(x, rateless) if self.washout is None else _tied(x)

        if errors:
            slopes = _POWERS * offset[:, None] ** (_POWERS - 1).clamp_min(0)
            by_rate = self._between(centre, slopes) * (amount * ~rateless / (self.step * rate))
            shared = None
            if self.washout is not None:
                shared = delivery * convolved, self.washout.error
                by_rate = by_rate - shared[0]
            linearised = Linearised(
                Regression([*regression.columns, by_rate], used),
                tissue - fitted,
                used,
                reference=self.reference.noise(delivery, amount, _Adjoint(self.reference, rate)),
                shared=shared,
            )
            spread = standard_errors(linearised, coefficients, parameters)
        place = centre + offset
        flags = (~rateless & ((place <= 0) | (place >= _RATES - 1))) * int(Flag.AT_BOUND)
        named = parameters(coefficients)
        return Fit.of(
            named, fitted.T, curves, weights, flags, errors=spread, unknowns=self.unknowns
        )

    def _explained(self, tissue: Tensor, weights: Tensor) -> Tensor:
        """Return by how much each rate lowers the sum of squares, `(count, rates)`."""
        curve = self.reference.curve[:, None]
        if self.washout is not None:
            basis = curve + (self.washout.rate - self.rates) * self.convolved
            return ((weights * tissue).T @ basis).square() / (weights.T @ basis.square())
        # What the reference itself explains is taken out of the curves and of the basis.
        weighted = weights * curve
        norm = dot(weighted, curve)
        rest = weights * (tissue - curve * dot(weighted, tissue) / norm)
        norms = weights.T @ self.convolved.square()
        norms = norms - (weighted.T @ self.convolved).square() / norm[:, None]
        return (rest.T @ self.convolved).square() / norms

    def _between(self, centre: Tensor, powers: Tensor) -> Tensor:
        """Return the convolution between the grid's rates, or its derivative, `(frames, count)`."""
        index, shares = centre[:, None] + _NEIGHBOURS, powers @ _POLYNOMIAL
        table = self.convolved.T.contiguous()
        return embedding_bag(index, table, mode="sum", per_sample_weights=shares).T.contiguous()


def _free(x: Tensor, rateless: Tensor) -> dict[str, Tensor]:
    delivery, amount, rate = x
    volume = delivery + torch.where(rateless, 0, amount / rate)
    efflux = volume * rate
    rates = {"k2": efflux, "k2prime": efflux / delivery}
    shown = {name: torch.where(rateless, torch.nan, each) for name, each in rates.items()}
    return {"BPnd": volume - 1, "DVR": volume, "R1": delivery} | shown


def _tied(x: Tensor) -> dict[str, Tensor]:
    delivery, rate, washout = x
    volume = delivery * washout / rate
    return {"BPnd": volume - 1, "DVR": volume, "R1": delivery, "k2": delivery * washout}


def _summit(profile: Tensor, refined: Tensor) -> tuple[Tensor, Tensor]:
    """Return the place of each row's maximum, as a column and an offset from it."""
    best = profile.max(1).indices
    centre = best.clamp(2, _RATES - 3)
    _, a, b, c, d = _POLYNOMIAL @ profile.gather(1, centre[:, None] + _NEIGHBOURS).T
    offset = (best - centre).to(profile)
    least, most = (offset - 1).clamp_min(-2), (offset + 1).clamp_max(2)
    for _ in range(_NEWTON_STEPS):
        slope = a + offset * (2 * b + offset * (3 * c + 4 * d * offset))
        bend = 2 * b + offset * (6 * c + 12 * d * offset)
        offset = (offset - slope / torch.where(refined & (bend < 0), bend, -torch.inf)).clamp(
            least, most
        )
    return centre, offset


class _Adjoint:
    """The adjoint of the convolution with each curve's exponential, taking frames as flat."""

    def __init__(self, reference: Reference, rate: Tensor) -> None:
        start, end = reference.frames.start, reference.frames.end[-1:]
        self.length = torch.cat([start, end]).diff()[:, None] / MINUTE
        decay = self.length * rate.detach()
        self.kept, self.mean = (-decay).exp(), -(-decay).expm1() / decay
        self.own = (1 - self.mean) / decay

    def __call__(self, gains: Tensor) -> Tensor:
        arriving, later = gains * self.mean, torch.zeros_like(self.kept)
        for frame in reversed(range(len(later) - 1)):
            later[frame] = arriving[frame + 1].addcmul(later[frame + 1], self.kept[frame + 1])
        return self.length * (gains * self.own + later * self.mean)
