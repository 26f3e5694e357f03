"""Timing for the benchmarks. Machines are noisy, so only ratios from one run mean anything."""

import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch


def seconds(work: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """Return the shortest wall-clock time of `repeats` calls."""
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(code: str) -> float:
    """Return the peak resident memory of a fresh Python process that runs `code` (Linux, macOS)."""
    # A child starts with its parent's peak, so a small process stands in between.
    launcher = (
        "import resource, subprocess, sys; "
        "subprocess.run([sys.executable, '-c', sys.argv[1]], stdout=sys.stderr, check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = int(subprocess.check_output([sys.executable, "-c", launcher, code]))
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def report(work: str, ours: float, reference: str, theirs: float, note: str = "") -> None:
    """Print one row of a Markdown table: both times, and how many times as fast ours is."""
    cells = work, f"{ours:.3g} s", reference, f"{theirs:.3g} s", f"{theirs / ours:.3g}x", note
    show(*cells)


def outside_scan(name: str) -> str | None:
    """Return the path of a scan in `../shared/data`, where the tests look too, if it is there."""
    path = Path(__file__).parents[3] / "shared" / "data" / name
    return str(path) if path.exists() else None


def describe_machine() -> str:
    """Return the processor, the thread count and the version of torch."""
    vectors = torch.backends.cpu.get_cpu_capability()
    threads = torch.get_num_threads()
    return f"{platform.machine()} with {vectors}, {threads} threads, torch {torch.__version__}"


def show(*cells: str) -> None:
    """Print one row of a Markdown table."""
    print(f"| {' | '.join(cells)} |", flush=True)
