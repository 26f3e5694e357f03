"""Whole commands on a dynamic brain of 50 million time-of-flight events, 28 frames of 128x128x127.

    python -m experiments.speed.large_study
    python -m experiments.speed.large_study dct "osem method.subsets=4" --cache /scratch/large

Each argument is a method, with any options of `torchrecon reconstruct` after it. The scan is
simulated once and kept in the cache folder, where each run leaves its results too. Its scanner is
the mMR with a time resolution of 400 ps. It has attenuation, randoms and blood, and no scatter.
"""

import argparse
import json
import os
import re
import shlex
import tempfile
from pathlib import Path

from experiments.speed.timing import peak_megabytes, show

EVENTS = 50e6
USUAL_RUNS = ["osem method.iterations=3 method.subsets=8", "dct"]
CACHE_VARIABLE = "TORCHRECON_LARGE_STUDY"

_SIMULATE = """
import torchrecon as tr
options = dict(size=128, oversampling=1, tof_resolution=400, randoms_fraction=0.2)
study = tr.simulate("brain", "mmr", counts={events!r}, **options)
assert study.truth.shape == (28, 127, 128, 128)
tr.save(study, {path!r})
"""
_COMMAND = "from torchrecon import cli; raise SystemExit(cli.main({arguments!r}))"


def timed_row(work: str, code: str) -> list[str]:
    """Return the name, the wall-clock and processor time, and the peak memory of a new process."""
    before = os.times()
    gigabytes = peak_megabytes(code) / 1024
    user, system, wall = (os.times()[k] - before[k] for k in (2, 3, 4))
    return [work, f"{wall:.0f} s", f"{user + system:.0f} s", f"{gigabytes:.2f} GB"]


def prepared(cache: Path, events: float) -> Path:
    """Return the scan's file, which is simulated if the cache lacks it."""
    path = cache / f"brain-{events:.0f}.h5"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        code = _SIMULATE.format(events=events, path=str(path))
        show(*timed_row(f"Simulating {events:,.0f} events", code), "", "")
    return path


def reconstruct(scan: Path, run: str) -> None:
    """Run the command with a method and its options, from reading the file to the report."""
    method, *options = shlex.split(run)
    out = scan.with_suffix("") / re.sub(r"\W+", "-", run)
    arguments = ["reconstruct", f"scan={scan}", f"out={out}", "overwrite=true"]
    cells = timed_row(run, _COMMAND.format(arguments=[*arguments, f"method={method}", *options]))
    metrics = json.loads((out / "metrics.json").read_text())
    show(*cells, str(metrics["iterations"]), f"{metrics['relative_l2_error']:.3f}")


def main() -> None:
    cache = os.environ.get(CACHE_VARIABLE) or Path(tempfile.gettempdir(), "torchrecon-large-study")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="*", default=USUAL_RUNS, help=f"by default {USUAL_RUNS}")
    parser.add_argument("--cache", type=Path, default=cache, help=f"or set {CACHE_VARIABLE}")
    parser.add_argument("--events", type=float, default=EVENTS, help="prompts of the whole scan")
    settings = parser.parse_args()

    show("Run", "Wall time", "Processor time", "Peak memory", "Iterations", "Relative L2 error")
    scan = prepared(settings.cache.resolve(), settings.events)
    for run in settings.runs:
        reconstruct(scan, run)


if __name__ == "__main__":
    main()
