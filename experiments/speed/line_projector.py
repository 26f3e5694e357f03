"""The projector of list-mode events beside a plain loop, on a scan in its file's order."""

import runpy
from typing import Any

import numpy as np
import torch

from experiments.speed.timing import outside_scan, report, seconds
from torchrecon.operators import LineProjector

SHAPE, VOXEL = (131, 200, 200), (2.0, 2.0, 2.0)
SAMPLE = 8  # the plain loop takes the same time for each event, so it gets one in this many


def compare(scan: Any, plain: dict[str, Any], timed: bool) -> None:
    """Time forward plus adjoint, then the fused pass and a second thread."""
    first, second = scan["crystals"][scan["events"].T]
    tof, resolution = scan["event_tof"].astype(np.float32), float(scan["tof_resolution"])
    timing = (tof, resolution) if timed else ()
    sample = first[::SAMPLE].copy(), second[::SAMPLE].copy()
    sample += (tof[::SAMPLE].copy(), resolution) if timed else ()
    image = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0))

    def loop() -> tuple[np.ndarray, np.ndarray]:
        values = plain["project"](image.numpy(), VOXEL, *sample)
        return values, plain["back_project"](values, SHAPE, VOXEL, *sample)

    torch.set_num_threads(1)
    few = LineProjector(SHAPE, VOXEL, *sample)
    results = zip((few(image), few.adjoint(few(image))), map(torch.from_numpy, loop()), strict=True)
    error = max(float((ours - theirs).norm() / theirs.norm()) for ours, theirs in results)
    assert error < 0.02

    projector = LineProjector(SHAPE, VOXEL, first, second, *timing)
    build = seconds(lambda: LineProjector(SHAPE, VOXEL, first, second, *timing), 2, False)
    one = seconds(lambda: projector.adjoint(projector(image)), 3, False)
    fused = seconds(lambda: projector.back_project_ratio(image, 1.0), 3, False)
    theirs = SAMPLE * seconds(loop, 2, False)
    torch.set_num_threads(2)
    two = seconds(lambda: projector.adjoint(projector(image)), 3, False)

    events = f"{len(first):,} events {'with' if timed else 'without'} time of flight"
    note = f"they differ by {error:.2%}; sorting takes {build:.2g} s, once"
    report(f"Forward plus adjoint, {events}, one thread", one, "The plain loop", theirs, note)
    report("The same as one pass of `back_project_ratio`", fused, "Two passes", one)
    report("Forward plus adjoint on two threads", two, "One thread", one)


def main() -> None:
    scan, loop = outside_scan("simset-brain/scan.npz"), outside_scan("../tools/joseph.py")
    if scan is None or loop is None:
        print("Skipped: the outside scan and the plain loop are not beside the repository.")
        return
    with np.load(scan) as arrays:
        for timed in (True, False):
            compare(arrays, runpy.run_path(loop), timed)


if __name__ == "__main__":
    main()
