"""The whole scatter estimate against the OSEM 3 x 8 that it serves, on the SimSET scans.

It should cost at most twice as much, so the ratio should be 0.5 or more. Each time starts from a
scan that has just been read, so that of OSEM includes its sensitivity. Where the scans are absent,
a simulated brain stands in.
"""

from collections.abc import Iterator

import torchrecon as tr
from experiments.speed.timing import outside_scan, report, seconds
from torchrecon.corrections import estimate_scatter


def scans() -> Iterator[tuple[str, tr.Study]]:
    paths = {name: outside_scan(f"{name}/scan.npz") for name in ("simset-body", "simset-brain")}
    if not any(paths.values()):
        yield "simulated", tr.simulate("brain", "mmr", counts=2e6, size=64, tof_resolution=400)
    yield from ((name, tr.load(path)) for name, path in paths.items() if path)


def compare(name: str, study: tr.Study) -> None:
    corrected = estimate_scatter(study)  # which also compiles the kernels
    solver = tr.solvers.OSEM(iterations=3, subsets=8)
    ours = seconds(lambda: estimate_scatter(tr.Study(**study.fields())), repeats=2, warm_up=False)
    theirs = seconds(lambda: solver(tr.Study(**corrected.fields())), repeats=2, warm_up=False)
    report(f"Scatter of {name}", ours, "OSEM 3 x 8", theirs, f"{len(study.frame_start)} frames")


def main() -> None:
    for name, study in scans():
        compare(name, study)


if __name__ == "__main__":
    main()
