"""What STIR's and Siemens' 3D sinograms share: the corrections that they may come with."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrecon.geometry import SinogramLayout
from torchrecon.io.interfile.acquisition import acquisition_fields
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.image_times import has_decay_mode, listed_corrections
from torchrecon.io.interfile.stated import corrected_for

# Fewer lines with counts than this say nothing of the gaps.
_TELLING_BINS = 100


def sinogram_fields(
    header: Header, layout: SinogramLayout, counts: np.ndarray, *, net: bool = False
) -> dict[str, Any]:
    """Return the fields of a `Study`. With `net`, the randoms have been subtracted."""
    layout = _with_real_gaps(header, layout, counts)
    done, listed = listed_corrections(header), header.word("applied corrections")
    decayed = bool(done["decay"]) or has_decay_mode(header)
    fields = {"counts": counts, "layout": layout, **header.frame_times(len(counts))}
    fields |= acquisition_fields(header, decay_corrected=decayed)
    if decayed:
        header.notices.append("The data are corrected for decay, so no half-life is applied.")
    normalised, net = "norm" in listed, net or "random" in listed
    made = {**done, "decay": decayed, "randoms": net}
    fields["corrected_for"] = corrected_for(header, *filter(made.get, made))
    if normalised or net or done["attenuation"] or done["scatter"]:
        header.notices.append(
            f"The data are taken as pre-corrected, and as {'' if normalised else 'not '}normalised."
        )
        pairs = _pairs_in_bins(layout)
        fields |= {"precorrected": True, "factors": pairs.clamp_max(1) if normalised else pairs}
    elif counts.min() < 0:
        header.notices.append(
            "The data have negative values, but the header lists no correction. They are taken as "
            "normalised. If only randoms were subtracted, add 'applied corrections := {randoms}'."
        )
    return fields


def _pairs_in_bins(layout: SinogramLayout) -> torch.Tensor:
    """Return the number of live pairs of crystals, which broadcasts to the sinogram."""
    if layout.bin_size:
        return layout.ring_pairs[1].bincount().float().view(-1, 1, 1)
    return layout.sum_of_products(layout.scanner.live.flatten().float())


def _with_real_gaps(header: Header, layout: SinogramLayout, counts: np.ndarray) -> SinogramLayout:
    """Drop the scanner's gaps where the data have none, as simulated or gap-filled ones do."""
    live = layout.scanner.live
    if layout.bin_size or live.all():
        return layout
    is_live = live.any(0)[layout.detector_pairs].all(-1).split(layout.mashing)
    share = np.stack([each.float().mean(0) for each in is_live])
    sums, is_low = counts.reshape(-1, *share.shape).sum(0, dtype=np.float64), share < share.mean()
    if not is_low.any() or np.count_nonzero(sums) < _TELLING_BINS:
        return layout
    # The bins with the most gaps are as much lower as the gaps make them, or not lower at all.
    halfway = (1 + share[is_low].mean() / share[~is_low].mean()) / 2
    if abs(sums[is_low].mean()) <= halfway * abs(sums[~is_low].mean()):
        return layout
    header.notices.append("The scanner's gaps hold counts, so they are taken to be crystals.")
    return layout.replace(scanner=replace(layout.scanner, live=torch.ones_like(live)))
