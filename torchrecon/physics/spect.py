"""The frame that each view of a SPECT study sees."""

import torch
from torch import Tensor

from torchrecon.physics.study import Study


def expected_counts(study: Study, image: Tensor) -> Tensor:
    """Return `model.mean(image)`, where each view of a SPECT series sees its own frame alone."""
    model = study.binned_model
    if study.modality == "pet" or len(image) == 1:
        return model.mean(image)
    mean = torch.empty_like(model.counts)
    for frame, views in enumerate(views_of_frames(study)):
        mean[:, views] = model.subset(views).mean(image[frame, None])
    return mean


def as_imaged(study: Study, image: Tensor) -> Study:
    """Return the study with the frames of `image`.

    They differ only where a static method has made one frame of a dynamic SPECT scan.
    """
    if len(image) == len(study.frame_start) or study.view_start is None:
        return study
    start, end = study.frame_start[0], study.frame_start[-1] + study.frame_duration[-1]
    return study.replace(
        view_start=None,
        frame_start=start,
        frame_duration=end - start,
        truth=None if study.truth is None else time_mean(study.truth, study),
        system=study.projector,
    )


def time_mean(series: Tensor, study: Study) -> Tensor:
    """Return the mean of the frames, weighted by their durations, as a series of one."""
    shares = study.frame_duration / study.frame_duration.sum()
    return torch.tensordot(shares.to(series), series, dims=1)[None]


def views_of_frames(study: Study) -> list[Tensor]:
    """Return the indices of the views that were acquired in each frame."""
    frames = frame_of_view(study)
    return [(frames == frame).nonzero()[:, 0] for frame in range(len(study.frame_start))]


def frame_of_view(study: Study) -> Tensor:
    """Return the index of the frame in which each view was acquired."""
    if study.view_start is None:
        return torch.zeros(len(study.angles), dtype=torch.int64)
    return torch.searchsorted(study.frame_start, study.view_start)
