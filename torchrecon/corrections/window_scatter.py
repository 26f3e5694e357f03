"""SPECT scatter from the energy windows beside the photopeak."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.conversion import as_vector
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.parts.camera_corrections import UNUSED_WINDOWS
from torchrecon.physics.study import Study

# Even I-131 and Lu-177 at 113 keV seldom have more scatter than this share of the counts.
_MOST_SCATTER = 0.7


def with_window_scatter(
    study: Study, fwhm: float = 20.0, weights: Sequence[float] | None = None
) -> Study:
    """Return the study with the scatter of its `scatter_windows` as `background`.

    The scatter under the photopeak is taken to be a trapezium, whose sides are the counts a keV in
    the windows below and above: `(C_low / W_low + C_up / W_up) * W_peak / 2` (Ogawa et al. 1991).
    With no window above, it is a triangle. Each view is then smoothed.

    Args:
        study: A SPECT scan with `scatter_windows`, `scatter_ranges` and `energy_range`.
        fwhm: Of the Gaussian smoothing, in mm on the detector.
        weights: What each window's counts are multiplied by, in place of `W_peak / (2 W)`.
    """
    windows = _checked_windows(study)
    factors = (
        _trapezium(study)
        if weights is None
        else as_vector("weights", weights, len(windows), "scatter window")
    )
    fwhm = check_positive("fwhm", fwhm, or_zero=True)
    live = _live_bins(study)
    scatter = torch.tensordot(factors.to(windows), windows, dims=1) * live
    spacing: Any = study.row_size, study.bin_size
    smooth = safe_ratio(
        gaussian_filter(scatter, fwhm, spacing), gaussian_filter(live, fwhm, spacing)
    )
    background = (smooth * live).clamp_min(0)
    method = f"{'dual' if len(windows) == 1 else 'triple'} energy window"
    notices = [each for each in study.notices if not each.startswith(UNUSED_WINDOWS)]
    notices.append(_report(study, method, float(background.sum() / (study.counts * live).sum())))
    return study.replace(background=background, scatter_method=method, notices=tuple(notices))


def _checked_windows(study: Study) -> Tensor:
    windows, shape = study.scatter_windows, tuple(study.counts.shape[1:])
    if windows is None:
        raise InputError(
            "The scan has no energy window just below its photopeak. If that is in a file of its "
            'own, give "study.scatter_windows=[LOWER,UPPER]", or the lower one alone.'
        )
    if windows.shape[1:] != shape or len(windows) > 2:
        raise InputError(
            f"scatter_windows has shape {tuple(windows.shape)}, but must be one or two windows of "
            f"{shape}, like the counts."
        )
    return windows


def _trapezium(study: Study) -> Tensor:
    """Return `W_peak / (2 W)` of each window."""
    ranges, windows = study.scatter_ranges, _checked_windows(study)
    if study.energy_range is None or ranges is None or len(ranges) != len(windows):
        raise InputError(
            "Scatter from energy windows needs their limits in keV: energy_range, such as "
            "[126,154], and scatter_ranges for each window, such as [[114,126],[154,160]]."
        )
    low, high = study.energy_range
    centres = sorted(ranges.mean(1).tolist())
    if centres[0] > low or any(centre < high for centre in centres[1:]):
        raise InputError(
            f"The scatter windows are {ranges.tolist()} keV. One must lie below the photopeak's "
            f"{low:g} to {high:g} keV, and a second above it."
        )
    return (high - low) / (2 * ranges.diff()[:, 0])


def _live_bins(study: Study) -> Tensor:
    """Return 1 where the detector counts. A frame is often padded with empty rows and columns."""
    counted = study.counts[0].abs().sum(0) > 0
    within = counted.any(1, keepdim=True) & counted.any(0)
    return (within & (study.factors.expand_as(study.counts)[0] > 0)).to(study.counts)


def _report(study: Study, method: str, share: float) -> str:
    ranges = [] if study.scatter_ranges is None else study.scatter_ranges.tolist()
    source = " and ".join(f"{low:g} to {high:g} keV" for low, high in ranges) or "its windows"
    found = f"Scatter by the {method} method, from {source}, is {share:.0%} of the counts."
    doubt = "Check that energy_window is the photopeak, and that no other peak lies beside it."
    if not share < 1:
        raise InputError(f"{found} {doubt}")
    return found if share <= _MOST_SCATTER else f"{found} {doubt}"
