"""Scans small enough for dense matrices."""

import math

import torch

from torchrecon import Study
from torchrecon.operators import ParallelBeam


def tiny_study(frames=3, size=6, counts=None, slices=None, background=0.1, seed=0):
    """An off-centre block whose contrast grows with time, in float64 and with unequal frames."""
    counts = torch.tensor(counts or [400.0 * size * (1 + k) for k in range(frames)]).double()
    frames, views, bins = len(counts), 3 * size // 2, 3 * size // 2
    generator = torch.Generator().manual_seed(seed)
    stack = () if slices is None else (slices,)
    truth = torch.zeros(frames, *stack, size, size, dtype=torch.float64)
    truth[..., 1:-1, 1:-1] = 1
    for frame in range(frames):
        truth[frame, ..., 1 : size // 2, size // 2 : -1] += 1 + frame
    if slices:
        truth[:, -1] = truth[:, -1].flip(-1)

    angles = torch.arange(views, dtype=torch.float64) * math.pi / views
    duration = 1.0 + torch.arange(frames).double()
    efficiency = 0.5 + torch.rand(views, bins, generator=generator, dtype=torch.float64)
    trues = efficiency * ParallelBeam((size, size), angles, bins, 2.0)(truth)
    per_frame = (-1, *[1] * (trues.ndim - 1))
    calibration = (counts / trues.flatten(1).sum(1)).view(per_frame)
    randoms = (background * counts / trues[0].numel()).view(per_frame)
    return Study(
        counts=torch.poisson(calibration * trues + randoms, generator),
        angles=angles,
        bin_size=2.0,
        image_shape=(size, size),
        pixel_size=2.0,
        slice_thickness=3.0,
        frame_duration=duration,
        factors=efficiency * calibration / duration.view(per_frame),
        background=randoms,
        truth=truth,
    )


def equipped(method, study):
    """Add an anatomy, of seeded noise, for the method that needs one."""
    if method != "bowsher":
        return study
    noise = torch.rand(study.grid_shape, generator=torch.Generator().manual_seed(0))
    return study.replace(anatomy=noise)
