"""The projector of the mMR's span-11 sinogram beside a plain loop, on an image with no zeros."""

import runpy
from typing import Any

import numpy as np
import torch

from experiments.speed.timing import outside_scan, report, seconds
from torchrecon.operators import RingProjector

SHAPE, VOXEL = (127, 344, 344), (2.03125, 2.08626, 2.08626)
SAMPLE = [10, 73]  # the plain loop is timed on these views, and scaled to all
# Bins, their width and the resolution in ps: the mCT's timing, and the Vision's.
TIMINGS = (13, 312.0, 555.0), (33, 143.231, 214.0)
PARTS = 12  # a sinogram of 33 time bins takes 9.6 GB, so it is made in subsets


def both_ways(projector: RingProjector, image: torch.Tensor, parts: int = 1) -> float:
    """Return the time of forward plus adjoint, over all views in that many subsets."""
    subsets = [projector.subset(range(k, projector.layout.views, parts)) for k in range(parts)]

    def work() -> None:
        for subset in subsets:
            subset.adjoint(subset(image))

    return seconds(work, 2 if parts == 1 else 1, False)


def plain_loop(
    plain: dict[str, Any], few: RingProjector, image: torch.Tensor
) -> tuple[float, float]:
    """Return the loop's time for all views, and our larger relative difference from it."""
    ends = [end.reshape(-1, 3).numpy() for end in few.endpoints()]
    theirs: list[np.ndarray] = []

    def loop(count: int | None = None) -> None:
        lines = [end[:count] for end in ends]
        values = plain["project"](image.numpy(), VOXEL, *lines)
        theirs[:] = values, plain["back_project"](values, SHAPE, VOXEL, *lines)

    loop(2)
    time = seconds(loop, 1, False) * few.layout.views / len(few.views)
    pairs = zip((few(image).flatten(), few.adjoint(few(image))), theirs, strict=True)
    return time, max(np.linalg.norm(a.numpy() - b) / np.linalg.norm(b) for a, b in pairs)


def main() -> None:
    torch.set_num_threads(1)
    image = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0))
    projector = RingProjector(SHAPE, VOXEL, "mmr", 11)
    projector.subset(SAMPLE).adjoint(projector.subset(SAMPLE)(image))
    one = both_ways(projector, image)
    loop = outside_scan("../tools/joseph.py")
    if loop is None:
        print("Skipped: the plain loop is not beside the repository.")
    else:
        theirs, error = plain_loop(runpy.run_path(loop), projector.subset(SAMPLE), image)
        assert error < 0.02
        work = "Forward plus adjoint, mMR at span 11, one thread"
        report(work, one, "The plain loop", theirs, f"they differ by {error:.0e}")

    for bins, width, resolution in TIMINGS:
        timing = {"tof_bins": bins, "tof_bin_width": width, "tof_resolution": resolution}
        timed = both_ways(RingProjector(SHAPE, VOXEL, "mmr", 11, **timing), image, PARTS)
        work = f"The same with {bins} time bins at {resolution:.0f} ps"
        report(work, timed, "Without", one, f"{timed / one:.1f} times the cost")

    torch.set_num_threads(2)
    report("Forward plus adjoint on two threads", both_ways(projector, image), "One thread", one)


if __name__ == "__main__":
    main()
