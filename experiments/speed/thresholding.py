"""Singular value thresholding beside `torch.linalg.svd`, alone and in a `nonlocal` iteration."""

from functools import partial
from unittest import mock

import torch

import torchrecon as tr
from experiments.speed.timing import report, seconds
from torchrecon.kernels.singular_values import threshold_planes
from torchrecon.regularizers import singular_value_threshold

MATRICES = 50_000
PEER = "`torch.linalg.svd`"


def by_svd(matrices: torch.Tensor, threshold: float) -> torch.Tensor:
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    return left * (values - threshold).clamp_min(0)[:, None] @ right


def compare(rows: int, cols: int) -> None:
    generator = torch.Generator().manual_seed(0)
    matrices = torch.randn(MATRICES, rows, cols, dtype=torch.complex64, generator=generator)
    ours, theirs = partial(singular_value_threshold, matrices, 2.0), partial(by_svd, matrices, 2.0)
    error = ((ours() - theirs()).norm(dim=(1, 2)) / matrices.norm(dim=(1, 2))).max()
    work = f"Thresholding {MATRICES} complex {rows}x{cols} matrices"
    report(work, seconds(ours), PEER, seconds(theirs, 3), f"largest error {error:.0e}")


def main() -> None:
    compare(8, 8)
    compare(9, 10)

    study, solver = tr.simulate("brain", "xie"), tr.solvers.create("nonlocal", iterations=10)
    step = partial(solver.step, solver(study).state, study)
    ours = seconds(step)
    plain = partial(threshold_planes, compiled=False)
    with mock.patch("torchrecon.regularizers.norms.threshold_planes", plain):
        report("A `nonlocal` iteration, 64x64x18", ours, f"the same on {PEER}", seconds(step))


if __name__ == "__main__":
    main()
