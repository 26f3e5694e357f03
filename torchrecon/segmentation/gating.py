"""Gating: short frames sorted into the phases of the heartbeat or the breath."""

from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kinetics.frames import Frames, check_ascending
from torchrecon.kinetics.interpolation import interpolate
from torchrecon.physics.conversion import as_vector
from torchrecon.physics.study import Study


def frame_phases(frames: Frames, cycle: Any, phases: int = 10) -> Tensor:
    """Return the phase, 0 to `phases - 1`, in which the middle of each frame lies.

    `cycle` is the period in s of a regular cycle that begins at time 0, or the times at which
    cycles begin, such as R waves. Frames before the first or after the last of those get -1.
    """
    triggers = as_vector("cycle", cycle)
    if len(triggers) == 1:
        period = check_positive("The period", float(triggers))
        progress, inside = frames.middle / period, torch.ones(len(frames), dtype=torch.bool)
    else:
        check_ascending("Trigger", triggers)
        period = float(triggers.diff().median())
        progress = interpolate(frames.middle, triggers, torch.arange(len(triggers)).double())
        inside = (frames.middle >= triggers[0]) & (frames.middle < triggers[-1])
    if frames.duration.max() > period / 2:
        raise InputError(
            f"Frames of {frames.duration.max():g} s cannot be gated in a cycle of {period:g} s. "
            "Bin the counts into frames no longer than a phase."
        )
    phase = (progress * check_count("phases", phases) + 1e-9).floor().long() % phases
    return torch.where(inside, phase, -1)


def gate_series(series: Tensor, frames: Frames, cycle: Any, phases: int = 10) -> Tensor:
    """Return the mean over time of each phase of `(frames, ...)`, as `(phases, ...)`."""
    if len(series) != len(frames):
        raise InputError(f"The series has {len(series)} frames, but the times {len(frames)}.")
    seconds = _membership(frames, cycle, phases) * frames.duration
    series = series if series.is_floating_point() else series.float()
    return torch.tensordot((seconds / seconds.sum(1, keepdim=True)).to(series), series, dims=1)


def gate_study(study: Study, cycle: Any, phases: int = 10) -> Study:
    """Return a PET scan with one frame a phase, which holds the counts of all its frames."""
    if study.modality != "pet":
        raise InputError("Only PET frames can be gated: SPECT views are not frames.")
    if study.angles is None:
        raise InputError("Only 2D sinograms can be gated. Rebin them with physics.rebin_slices.")
    study.parts.refuse_motion("Gating")
    frames = Frames(study.frame_start, study.frame_duration)
    membership = _membership(frames, cycle, phases)
    factors = study.factors.expand_as(study.counts)
    if study.half_life is not None:
        left = (study.timing.exposure / study.frame_duration).to(factors)
        factors = factors * left.view(-1, *[1] * (factors.ndim - 1))
    duration, live = membership @ frames.duration, study.factors > 0
    counts, background = (
        torch.tensordot(membership.to(data), (data * live).expand_as(study.counts), dims=1)
        for data in (study.counts, study.background)
    )
    return study.replace(
        counts=counts,
        background=background,
        factors=gate_series(factors, frames, cycle, phases),
        half_life=None,
        motion=None,
        frame_start=duration.cumsum(0) - duration,
        frame_duration=duration,
        truth=None if study.truth is None else gate_series(study.truth, frames, cycle, phases),
        blood_time=None,
        plasma=None,
        blood=None,
    )


def _membership(frames: Frames, cycle: Any, phases: int) -> Tensor:
    membership = frame_phases(frames, cycle, phases) == torch.arange(phases)[:, None]
    if empty := (~membership.any(1)).nonzero()[:, 0].tolist():
        raise InputError(f"No frame falls in phase {empty[0]} of {phases}. Use fewer phases.")
    return membership.double()
