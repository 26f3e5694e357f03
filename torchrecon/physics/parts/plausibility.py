"""Input that is well formed but almost surely means something else. It is named, not guessed."""

import math

from torch import Tensor

from torchrecon.errors import InputError

# Water is 0.0096/mm at 511 keV and 0.015/mm at 140 keV; dense bone is about twice that.
_MOST_TISSUE_ATTENUATION = 0.06
SINOGRAM_AXES = "(frames, [slices,] views, bins)"


def swapped_hint(order: str) -> str:
    """Return the sentence for counts whose axes are not in this order."""
    return f" Its axes look swapped: they must be {order}, or be named with the option axes."


def refuse_degrees(angles: Tensor, *, many_turns: bool) -> None:
    """Refuse angles beyond two turns, unless a camera may turn on and its steps are small."""
    largest = float(angles.abs().max())
    if largest <= 4 * math.pi:
        return
    steps = angles.unique().diff()
    if many_turns and len(steps) and steps.median() < 0.45:
        return
    raise InputError(
        f"angles reach {largest:g}, which looks like degrees. They must be in radians: convert "
        "them, or load the scan with angle_unit=degrees."
    )


def refuse_attenuation_unit(mu_map: Tensor) -> None:
    """Refuse an attenuation map whose values are not those of tissue in 1/mm."""
    mu_map = mu_map.detach()
    if mu_map.min() < -0.005:
        raise InputError(
            f"mu_map goes down to {float(mu_map.min()):g}. It must be attenuation in 1/mm: "
            "give a CT in Hounsfield units as study.ct."
        )
    body = mu_map[mu_map > mu_map.mean()] if mu_map.max() > mu_map.min() else mu_map
    if body.numel() and body.median() > _MOST_TISSUE_ATTENUATION:
        raise InputError(
            f"mu_map is about {float(body.median()):.3g} in the body, which looks like 1/cm. It "
            "must be in 1/mm: divide it by 10, or load the scan with mu_unit=1/cm."
        )


def refuse_swapped_sinogram(counts: Tensor, factors: Tensor, background: Tensor) -> None:
    """Refuse a sinogram whose totals fall off along the views and are level along the bins.

    Every view sees the whole object, so in a true sinogram it is the other way round.
    """
    if min(counts.shape[-2:]) < 32:
        return
    leading = tuple(range(counts.ndim - 2))
    trues = ((counts - background) * (factors > 0)).detach().sum(leading)
    exposure = factors.detach().expand_as(counts).sum(leading)
    by_view, by_bin = (_coarse(trues, axis) / _coarse(exposure, axis) for axis in (0, 1))
    falls_off = max(by_view[0], by_view[-1]) < 0.25 * by_view.max()
    if trues.sum() > 1000 and falls_off and by_bin.min() > 0.4 * by_bin.max():
        raise InputError(
            f"The last two axes of counts, {tuple(counts.shape[-2:])}, look swapped: the totals "
            "fall off along the first as they should along the bins. They must be (views, bins): "
            "transpose them, or name their order with the option axes."
        )


def _coarse(sinogram: Tensor, axis: int) -> Tensor:
    """Return the totals of eight bands along one axis."""
    return sinogram.new_tensor([band.sum() for band in sinogram.tensor_split(8, dim=axis)])
