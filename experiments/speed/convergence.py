"""The time that `dct` and `tnn` take to come within 1% of the minimiser, beside the paper's way.

Iterations are counted on a smaller scan with the same counts a voxel, for the same objective:
ours with the defaults, the paper's from a flat image with one dual step and no momentum. Each
count is multiplied by the time of an iteration at full size.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import torchrecon as tr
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


@torch.no_grad()
def iterations_to_reach(target: Tensor, solver: tr.solvers.Solver, study: tr.Study) -> int:
    """Return the first iteration within 1% of `target`, or the most that is tried."""
    state = solver.init(study)
    while (
        state.iteration < MOST_ITERATIONS and (state.image - target).norm() > 0.01 * target.norm()
    ):
        state = solver.step(state, study)
    return state.iteration


def compare(case: Case) -> None:
    create = partial(tr.solvers.create, case.method, patch=case.patch)
    study = case.full()
    small = case.small(study)
    minimiser = create(iterations=800, tolerance=0)(small).image
    ours, theirs = (
        iterations_to_reach(minimiser, s, small) for s in (create(), create(**AS_PRINTED))
    )

    solver = create(iterations=8)
    setting_up = seconds(lambda: create().init(study.replace()), 1)
    state = solver(study).state
    with torch.no_grad():
        fast = seconds(lambda: solver.step(state, study), 3)
        fast += seconds(lambda: solver.objective(state, study), 1) / solver.record_every
    plain = seconds(plain_iteration(case.method, study, state.image), 2, warm_up=False)

    scan = f"tr.simulate({case.phantom!r}, {case.scanner!r})"
    short = f"tr.solvers.create({case.method!r}, patch={case.patch}, iterations=3)"
    run = f"import torchrecon as tr; {short}({scan})"
    at_least = "over " if theirs == MOST_ITERATIONS else ""
    note = (
        f"{ours} iterations of {fast:.2f} s against {at_least}{theirs} of {plain:.1f} s; "
        f"{peak_megabytes(run) / 1024:.1f} GB"
    )
    work = (
        f"`{case.method}`, {case.phantom}, {'x'.join(map(str, study.truth.movedim(0, -1).shape))}"
    )
    report(work, setting_up + ours * fast, "plain transcription", theirs * plain, note)


def main() -> None:
    for case in CASES:
        compare(case)


if __name__ == "__main__":
    main()
