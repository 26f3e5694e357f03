"""Time and memory at ten times the frames and slices: `python -m experiments.speed.scaling`.

Each figure is of a whole `torchrecon reconstruct`, from reading to the report, in a process that
has its imports behind it. The growth of memory leaves out what that process holds when idle.
Name methods as arguments to choose them.
"""

import sys
import tempfile
import time
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import torch

import torchrecon as tr
from experiments.speed.timing import peak_megabytes, show
from torchrecon import cli

ITERATIONS = 4
# (frames, slices) of 128 x 128: pairs a factor of ten apart, and a whole scan.
SIZES = [[(28, 1), (280, 1)], [(28, 2), (28, 20)], [(28, 64)]]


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


def reconstruct(method: str, *scans: str) -> None:
    """Run the command on each scan, and leave the seconds of the last beside it."""
    for scan in scans:
        arguments = [f"scan={scan}", f"out={Path(scan).parent / 'out'}", "overwrite=true"]
        arguments += [f"method={method}", f"method.iterations={ITERATIONS}"]
        start = time.perf_counter()
        with redirect_stdout(StringIO()):
            if cli.main(["reconstruct", *arguments]):
                raise SystemExit(1)
        Path(scan).with_suffix(".seconds").write_text(str(time.perf_counter() - start))


def cost(method: str, tiny: Path, scan: Path) -> torch.Tensor:
    """Return the seconds and the peak megabytes of a run that follows one on a tiny scan."""
    call = f"reconstruct{method, str(tiny), str(scan)}"
    peak = peak_megabytes(f"from experiments.speed.scaling import reconstruct; {call}")
    return torch.tensor([float(scan.with_suffix(".seconds").read_text()), peak])


def prepared(folder: str, size: int, frames: int, slices: int) -> Path:
    """Return a scan's file, written once."""
    path = Path(folder, f"{size}-{frames}-{slices}.h5")
    if not path.exists():
        write_scan(path, size, frames, slices)
    return path


def measure(method: str, folder: str) -> None:
    tiny = prepared(folder, 16, 8, 1)
    idle = torch.tensor([0, cost(method, tiny, tiny)[1]])
    for sizes in SIZES:
        first = None
        for frames, slices in sizes:
            used = cost(method, tiny, prepared(folder, 128, frames, slices))
            growth = "" if first is None else "{:.1f}x, {:.1f}x".format(*(used - idle) / first)
            first = used - idle
            cells = method, f"{frames} x {slices}", f"{used[0]:.1f} s", f"{used[1]:.0f} MB", growth
            show(*cells)


def main(methods: list[str]) -> None:
    print("| Method | Frames x slices | Time | Peak memory | Growth of time, of memory |")
    with tempfile.TemporaryDirectory() as folder:
        for method in methods:
            measure(method, folder)


if __name__ == "__main__":
    main(sys.argv[1:] or ["osem", "dct"])
