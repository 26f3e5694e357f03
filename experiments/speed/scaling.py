"""Time and memory at ten times the frames and slices: `python -m experiments.speed.scaling`.

Each figure is of a whole `torchrecon reconstruct` in a fresh process, from reading to the report,
less that of a tiny scan, which is the cost of starting. Name methods as arguments to choose them.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

import torchrecon as tr
from experiments.speed.timing import describe_machine, peak_megabytes

ITERATIONS = 4
# (frames, slices) of 128 x 128: pairs a factor of ten apart, and a whole scan.
SIZES = {
    "frames": [(28, 1), (280, 1)],
    "slices": [(28, 2), (28, 20)],
    "a whole scan": [(28, 64)],
}


def write_scan(path: Path, size: int, frames: int, slices: int) -> None:
    """Write a stack of noisy copies of one plane, with corrections for every bin."""
    plane = tr.simulation.PETScanner(size=size, frames=frames).expected(tr.simulation.Brain())
    counts, factors, background = (
        data.expand_as(plane.counts)[:, None].repeat(1, slices, 1, 1)
        for data in (plane.counts, plane.factors, plane.background)
    )
    noisy = torch.poisson(counts, torch.Generator().manual_seed(0))
    stack = {"counts": noisy, "factors": factors, "background": background}
    tr.save(plane.replace(**stack, truth=None, labels=None), path)


def cost(method: str, scan: Path) -> torch.Tensor:
    """Return the seconds and the peak megabytes of one run."""
    arguments = ["reconstruct", f"scan={scan}", f"out={scan.parent / 'out'}", "overwrite=true"]
    arguments += [f"method={method}", f"method.iterations={ITERATIONS}"]
    quiet = "import io, sys; sys.stdout = io.StringIO()"
    start = time.perf_counter()
    peak = peak_megabytes(f"{quiet}; from torchrecon.cli import main; sys.exit(main({arguments}))")
    return torch.tensor([time.perf_counter() - start, peak])


def main(methods: list[str]) -> None:
    print(describe_machine())
    print("| Method | Frames x slices | Time | Peak memory | Growth of time, of memory |")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):

        def scan(size: int, frames: int, slices: int) -> Path:
            # In another process, since a child's peak memory starts from that of its parent.
            path = Path(folder, f"{size}-{frames}-{slices}.h5")
            if not path.exists():
                pool.submit(write_scan, path, size, frames, slices).result()
            return path

        for method in methods:
            start = torch.minimum(*(cost(method, scan(16, 8, 1)) for _ in range(2)))
            for sizes in SIZES.values():
                costs = [cost(method, scan(128, *size)) for size in sizes]
                growth = ((costs[-1] - start) / (costs[0] - start)).tolist()
                notes = ["", f"{growth[0]:.1f}x, {growth[1]:.1f}x"]
                for (frames, slices), (elapsed, peak), note in zip(
                    sizes, costs, notes, strict=False
                ):
                    cells = (
                        method,
                        f"{frames} x {slices}",
                        f"{elapsed:.1f} s",
                        f"{peak:.0f} MB",
                        note,
                    )
                    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["osem", "dct"])
