"""From events to 3D sinograms, and from either to a stack of 2D sinograms."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count
from torchrecon.geometry.grid import centred_positions
from torchrecon.geometry.patient import patient_axes
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.histogram import histogram, layout_for
from torchrecon.physics.coincidences.response import chunks_of
from torchrecon.physics.kinds.list_mode import EventScan
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.study import Study
from torchrecon.progress import tracked


def bin_events(study: Study, **layout: Any) -> Study:
    """Return a list-mode scan as 3D sinograms, `(frames, [tof bins,] planes, views, bins)`.

    The corrections stay factored, and the randoms stay those fitted to the delayed events. The
    options are those of `geometry.SinogramLayout`, such as `span`, `mashing`, `tof=True`, or
    `tof_bins` and `tof_bin_width`. The default is the scanner's own span without time bins. The
    sinograms take 4 bytes a bin for every frame, so choose the frames first.
    """
    scan = study.parts
    if not isinstance(scan, EventScan):
        raise InputError("bin_events takes a list-mode scan, but this one has counts already.")
    chosen = layout_for(scan.geometry.detectors, **layout)
    if chosen.tof_bins and study.event_tof is None:
        raise InputError("Time bins need event_tof, which this scan does not have.")
    singles, rows = scan.background.singles, scan.geometry.detectors.number
    factors = study.factors
    if factors.ndim or not scan.timing.counted.all():
        factors = (factors * scan.timing.counted.to(factors)).view(-1, *[1] * len(chosen.shape))
    binned: dict[str, Any] = dict.fromkeys(scan.data.fields())
    binned |= {
        "counts": histogram(scan.frames(), scan.response, chosen).to(study.factors),
        "layout": chosen,
        "factors": factors,
        "singles": None if singles is None else singles[:, rows],
        "max_ring_difference": None,
        "notices": scan.lasting(study.notices),
    }
    return Study(**study.fields() | binned)


def rebin_slices(study: Study, max_ring_difference: int | None = None) -> Study:
    """Return a 3D scan as a stack of 2D sinograms, by single-slice rebinning.

    Each line goes to the slice in which it crosses the middle of the scanner. Its `factors` hold
    the efficiency, the attenuation, the decay and the longer path of each oblique line, so the
    image keeps its unit. There is a slice at each ring and between each two, and the grid is
    centred on the rings, whatever the `image_offset`.

    Activity at a distance `r` from the axis is smeared along it by up to
    `r * ring difference * ring pitch / (2 * radius)`: lower `max_ring_difference` to limit that.
    """
    scan = study.parts
    if not isinstance(scan, ScannerScan):
        raise InputError(
            "rebin_slices takes events or a 3D sinogram, but this scan is 2D or SPECT."
        )
    scan.refuse_motion("Rebinning to slices")
    layout, model_of = scan.sinogram()
    centres = slice_centres(study)
    planes, target = _planes_to_slices(layout, centres, max_ring_difference)
    frames, like = len(study.frame_start), scan.data.like
    planes, target = planes.to(like.device), target.to(like.device)
    sums = like.new_zeros(3, frames, len(centres), layout.views, layout.bins)
    chunks = chunks_of(torch.arange(layout.views), frames * math.prod(layout.shape) // layout.views)
    for views in tracked(chunks, "Rebinning"):
        model, part = model_of(views), sums[..., int(views[0]) : int(views[-1]) + 1, :]
        counts, gain, background = model.counts, model.gain, model.background
        if layout.tof_bins:
            counts, gain, background = counts.sum(1), gain.mean(1), background.sum(1)
        terms = counts, gain * _obliquity(layout, views).to(like), background
        for total, term in zip(part, terms, strict=True):
            total.index_add_(1, target, term.index_select(1, planes))
    kept = "frame_start frame_duration image_shape pixel_size blood_time plasma blood units"
    kept += " corrected_for patient_position frame_of_reference"
    # Every other bin lies half a view behind, unless the sinogram is arc-corrected.
    lag = 0.0 if layout.bin_size else math.pi / layout.scanner.detectors / 2
    return Study(
        counts=sums[0],
        factors=sums[1] / study.frame_duration.to(like).view(-1, 1, 1, 1),
        background=sums[2],
        angles=lag - layout.angles,
        bin_positions=layout.bin_positions,
        slice_thickness=scan.geometry.pitch[1] / 2,
        resolution=study.resolution,
        precorrected=study.precorrected,
        patient_origin=_origin_at(float(centres.mean()), study),
        **{name: getattr(study, name) for name in kept.split()},
    )


def slice_centres(study: Study) -> Tensor:
    """Return the z of each slice of `rebin_slices`."""
    geometry: Any = study.geometry
    low, high = map(float, geometry.detectors.positions[:, 2].aminmax())
    count = round(2 * (high - low) / geometry.pitch[1]) + 1
    return (low + high) / 2 + centred_positions(count, geometry.pitch[1] / 2)


def _origin_at(z: float, study: Study) -> Tensor | None:
    """Return where a point of the axis lies in the patient, if the scan is placed there."""
    if study.patient_origin is None:
        return None
    towards = patient_axes(study.patient_position)[2]
    step = [(towards == plus) - (towards == minus) for plus, minus in ("LR", "PA", "SI")]
    return study.patient_origin + z * study.patient_origin.new_tensor(step)


def _planes_to_slices(
    layout: SinogramLayout, centres: Tensor, most: int | None
) -> tuple[Tensor, Tensor]:
    """Return the planes of the segments up to this ring difference, and the slice of each."""
    reach = torch.tensor([max(-least, most) for least, most in layout.segments])
    limit = math.inf if most is None else check_count("max_ring_difference", most, 0)
    kept = reach <= max(limit, int(reach.min()))
    planes = kept.repeat_interleave(torch.tensor(layout.segment_sizes)).nonzero()[:, 0]
    return planes, (layout.plane_z[planes].mean(1, keepdim=True) - centres).abs().argmin(1)


def _obliquity(layout: SinogramLayout, views: Tensor) -> Tensor:
    """Return each line's length over that of its shadow in the slice."""
    across = layout.line_xy[views].diff(dim=2).norm(dim=(2, 3))
    return (1 + (layout.plane_z.diff().view(-1, 1, 1) / across).square()).sqrt()
