"""The 2D projector beside ASTRA's CPU `linear` projector, at 288 views x 381 bins."""

import math

import astra
import numpy as np
import torch

from experiments.speed.timing import peak_megabytes, report, seconds
from torchrecon.operators import ParallelBeam

ANGLES = np.arange(288) * math.pi / 288
BINS = 381


def projector(size: int) -> ParallelBeam:
    """Unit pixels, and bins that span the image."""
    return ParallelBeam((size, size), ANGLES, BINS, bin_size=size / BINS)


def compare(size: int, frames: int) -> tuple[float, float]:
    """Return our time and ASTRA's for forward plus adjoint, having checked that they agree."""
    geometry = astra.create_proj_geom("parallel", size / BINS, BINS, ANGLES)
    peer = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(size)))
    ours = projector(size)
    images = torch.rand(frames, size, size, generator=torch.Generator().manual_seed(0))
    reference = torch.from_numpy(peer.FP(images[0].numpy()))
    assert (ours(images[0]) - reference).norm() < 1e-3 * reference.norm()

    def theirs() -> list[np.ndarray]:
        return [peer.BP(peer.FP(image)) for image in images.numpy()]

    return seconds(lambda: ours.adjoint(ours(images)), 9), seconds(
        theirs, 1 if frames > 1 else 5, False
    )


def main() -> None:
    square = torch.rand(2048, 2048)
    dense_rate = 2 * 2048**3 / seconds(lambda: square @ square)
    for size, frames in ((256, 28), (128, 150), (128, 1)):
        ours, theirs = compare(size, frames)
        # Each ray has two entries in each row, or column, that it crosses.
        crossings = projector(size)(torch.ones(size, size)).sum(1).numpy()
        entries = 2 * crossings @ np.maximum(abs(np.cos(ANGLES)), abs(np.sin(ANGLES)))
        share = f"{4 * entries * frames / ours / dense_rate:.0%} of dense matmul throughput"
        report(f"Forward plus adjoint, {size}x{size}x{frames}", ours, "ASTRA", theirs, share)

    build = seconds(lambda: projector(256).adjoint(torch.ones(288, BINS)), 3)
    imports = "import torch; from experiments.speed.projector import projector\n"
    use = "projector({}).adjoint(torch.ones(288, 381))"
    memory = peak_megabytes(imports + use.format(256)) - peak_megabytes(imports + use.format(8))
    reference = "ASTRA, one frame forward plus adjoint"
    report(
        "Building the 256x256 projector", build, reference, compare(256, 1)[1], f"{memory:.0f} MB"
    )


if __name__ == "__main__":
    main()
