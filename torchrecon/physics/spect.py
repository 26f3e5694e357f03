"""The frame that each view of a SPECT study sees."""

import torch
from torch import Tensor

from torchrecon.physics.parts.timing import ViewTiming
from torchrecon.physics.study import Study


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


def frame_of_view(study: Study) -> Tensor:
    """Return the index of the frame in which each view was acquired."""
    assert isinstance(study.timing, ViewTiming)
    return study.timing.frame_of_view()
