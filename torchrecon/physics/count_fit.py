"""The measured counts beside those that an image predicts."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrecon.physics.likelihood import summed_deviance

# A profile misses if its error is this share of it, and its variance this many times the noise's.
_NOTABLE_MISS, _FAR_BEYOND_NOISE = 0.04, 3.0
_RADIAL_BANDS = 12
# A frame's total misses if it is off by this share, and by this many times its noise.
_NOTABLE_IN_A_FRAME, _DEVIATIONS = 0.15, 5.0
_CAUSES = {
    "view": "The normalisation, the attenuation or the geometry may be wrong.",
    "radial band": "A correction may be missing, the image too small, or the run too short.",
}
_MOST_SAMPLED_BINS = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class CountFit:
    """Each tensor's first axis holds the measured and then the fitted counts, in float64.

    Attributes:
        frames: `(2, frames)`.
        sinogram: `(2, views, bins)`, summed over all other axes; None without rings.
        positions: Of its bins, in mm.
        bins: `(2, some)`: single bins; None for events.
        deviance_per_bin: About 1 for a good fit to high counts; None for events.
        backgrounds: The fitted `randoms` and `scatter` of each frame, where they are modelled.
        background_sinograms: Their part of the fitted `sinogram`, or that of a given `background`.
        cut_off: The axes along which the activity seems to go on beyond a 3D image.
    """

    frames: Tensor
    sinogram: Tensor | None = None
    positions: Tensor | None = None
    bins: Tensor | None = None
    deviance_per_bin: float | None = None
    backgrounds: dict[str, Tensor] = field(default_factory=dict)
    background_sinograms: dict[str, Tensor] = field(default_factory=dict)
    cut_off: list[str] = field(default_factory=list)

    def notices(self) -> list[str]:
        """Return a warning for each sign that the model does not describe the counts."""
        notices = self._misfit() + self._frames_missed()
        if self.cut_off:
            notices.append(
                f"The activity reaches the edge of the image along {' and '.join(self.cut_off)}, "
                "and the scanner sees beyond it. What lies outside is put into the image, and its "
                "attenuation is missed. Use a larger grid, or move it with image_offset."
            )
        added = sum(float(each.sum()) for each in self.backgrounds.values())
        measured = float(self.frames[0].sum())
        if self.backgrounds and added > measured + 5 * measured**0.5:
            notices.append(
                f"The {' and '.join(self.backgrounds)} come to {added:,.0f} counts, but only "
                f"{measured:,.0f} were measured. Check delayed and singles."
            )
        return notices

    def _frames_missed(self) -> list[str]:
        """Warn of frames that a penalty along time has lent activity to, or taken it from."""
        measured, fitted = self.frames
        allowed = torch.maximum(_NOTABLE_IN_A_FRAME * measured, _DEVIATIONS * fitted.sqrt())
        missed = ((fitted - measured).abs() > allowed) & (fitted > 0)
        if len(measured) == 1 or not missed.any():
            return []
        worst = int(((fitted - measured).abs() / allowed).where(missed, 0).argmax())
        return [
            f"In {int(missed.sum())} of {len(measured)} frames the image does not give the "
            f"measured counts. Frame {worst + 1} gets {fitted[worst]:,.0f} for "
            f"{measured[worst]:,.0f}, so its activity is biased. Check the background, or try a "
            "lower weight or a method that takes each frame alone."
        ]

    def _misfit(self) -> list[str]:
        """Warn if the fit misses the views or the bins by far more than noise."""
        if self.sinogram is None:
            return []
        # In wide bands, the blur of a smoothing method is no misfit.
        bands = self.sinogram.sum(-2).tensor_split(_RADIAL_BANDS, dim=1)
        profiles = {
            "view": self.sinogram.sum(-1),
            "radial band": torch.stack([band.sum(1) for band in bands], 1),
        }
        for name, cause in _CAUSES.items():
            if (miss := _miss(*profiles[name])) > _NOTABLE_MISS:
                return [
                    f"The measured counts of a {name} differ from the fitted ones by {miss:.0%} "
                    f"(root mean square), far more than noise. {cause}"
                ]
        return []


def sum_of_bins(measured: Tensor, fitted: Tensor, view_axis: int) -> Tensor:
    """Return the `sinogram` of a `CountFit`."""
    return torch.stack([as_sinogram(each, view_axis) for each in (measured, fitted)])


def as_sinogram(counts: Tensor, view_axis: int = -2) -> Tensor:
    """Return `(views, bins)`, summed over the other axes."""
    by_view = counts.detach().movedim(view_axis, -2)
    return by_view.sum(tuple(range(counts.ndim - 2))).cpu().double()


def some_bins(measured: Tensor, fitted: Tensor, share: float = 1.0) -> Tensor:
    """Return the `bins` of a `CountFit`, or this share of them."""
    stride = 1 + int(fitted.numel() / (2 * _MOST_SAMPLED_BINS * share)) * 2
    return torch.stack([each.detach().flatten()[::stride].cpu() for each in (measured, fitted)])


def total_deviance(measured: Tensor, fitted: Tensor) -> float:
    """Return twice the Poisson data term."""
    fitted, measured = fitted.detach().cpu().clamp_min(0), measured.detach().cpu()
    return 2 * float(summed_deviance(fitted, measured, torch.float64))


def _miss(measured: Tensor, fitted: Tensor) -> float:
    """Return the relative error of a profile beyond its noise, whatever its scale."""
    if not (measured.sum() > 0 and fitted.sum() > 0):
        return 0.0
    fitted = fitted * (measured.sum() / fitted.sum())
    squares, noise = float((measured - fitted).square().sum()), float(measured.abs().sum())
    if squares < _FAR_BEYOND_NOISE * noise:
        return 0.0
    return ((squares - noise) / float(fitted.square().sum())) ** 0.5
