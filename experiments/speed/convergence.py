"""The time that `dct` and `tnn` take to come within 1% of the minimiser, beside the paper's way.

Ours is a whole run at full size. The paper's way would take hours, so its iterations are counted on
a smaller scan with the same counts a voxel, and multiplied by the time of one at full size. It has
the same objective, a flat start, one dual step and no momentum.
"""

from dataclasses import dataclass
from functools import partial

import torchrecon as tr
from experiments.speed.approach import Approach
from experiments.speed.plain_fppg import plain_iteration
from experiments.speed.timing import peak_megabytes, report, seconds

AS_PRINTED = {"start": "flat", "dual_step": "scalar", "momentum": 0.0}
MOST_ITERATIONS = 1500
SMALL_SIZE = 48


@dataclass(frozen=True)
class Case:
    method: str
    phantom: str
    scanner: str
    patch: tuple[int, int, int]
    small_frames: int

    def full(self) -> tr.Study:
        return tr.simulate(self.phantom, self.scanner)

    def small(self, full: tr.Study) -> tr.Study:
        counts = float(full.counts.sum()) * self.small_frames * SMALL_SIZE**2 / full.truth.numel()
        sinogram = {"views": 56, "bins": 71}
        return tr.simulate(
            self.phantom,
            self.scanner,
            size=SMALL_SIZE,
            frames=self.small_frames,
            counts=counts,
            **sinogram,
        )


CASES = (
    Case("dct", "brain", "haggstrom_brain", (4, 8, 8), 28),
    Case("tnn", "cardiac", "haggstrom_cardiac", (150, 8, 8), 30),
)


def compare(case: Case) -> None:
    create = partial(tr.solvers.create, case.method, patch=case.patch)
    study = case.full()
    minimiser = create(subsets=4, iterations=120, tolerance=0)(study).image
    ours = Approach(minimiser, create(), study.replace())

    small = case.small(study)
    target = create(subsets=4, iterations=200, tolerance=0)(small).image
    theirs = Approach(target, create(**AS_PRINTED, iterations=MOST_ITERATIONS), small)
    plain = seconds(plain_iteration(case.method, study, minimiser), 2, warm_up=False)

    scan = f"tr.simulate({case.phantom!r}, {case.scanner!r})"
    short = f"tr.solvers.create({case.method!r}, patch={case.patch}, iterations=3)"
    run = f"import torchrecon as tr; {short}({scan})"
    note = (
        f"{ours} iterations against {theirs} of {plain:.1f} s; {peak_megabytes(run) / 1024:.1f} GB"
    )
    work = (
        f"`{case.method}`, {case.phantom}, {'x'.join(map(str, study.truth.movedim(0, -1).shape))}"
    )
    report(work, ours.seconds, "plain transcription", theirs.iterations * plain, note)


def main() -> None:
    for case in CASES:
        compare(case)


if __name__ == "__main__":
    main()
