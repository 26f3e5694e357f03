"""Two one-thread processes against one, and from their work and traffic a total-body estimate.

A run is timed from the checked scan to its image: sharing, sorting, the sensitivity and the
iterations. Starting the second process, which takes as long as `import torch`, is given apart.
The two sides take turns, and the shortest of three runs counts for each. The first process alone
works on the image, so the ratio grows with the events that a voxel has.
"""

import math
import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch

import torchrecon as tr
from experiments.speed.timing import show
from torchrecon.physics.sharing.study import SharedStudy
from torchrecon.ranks.meeting import team_of
from torchrecon.ranks.team import Team
from torchrecon.stops import RunStopped

RINGS = tr.geometry.RingScanner.cylinder(24, 256, 300.0, 8.0)
METHODS = {"osem": {"iterations": 3}, "dct": {"iterations": 3, "tolerance": 0, "skip_air": False}}
SCANS: dict[str, dict[str, Any]] = {
    "a clinical bed": {"counts": 16e6, "size": 96, "frames": 1, "tof_resolution": 400},
    "few events": {"counts": 4e6, "tof_resolution": 400},
    "a sinogram": {"counts": 2e7, "sinogram": True, "span": 3},
}

# One hour on a scanner 2 m long: events, and 24 frames of 3 mm voxels. A link of 100 Gbit/s.
EVENTS, VOXELS, BYTES_A_SECOND = 1e10, 24 * 640 * 200 * 200, 12.5e9


@dataclass(frozen=True)
class Cost:
    """Of a run or an iteration: seconds on the clock, those of each rank's CPU, and bytes."""

    wall: float
    ranks: list[float]
    traffic: float

    @classmethod
    def so_far(cls, team: Team | None) -> "Cost":
        if team is None:
            return cls(time.perf_counter(), [time.process_time()], 0)
        return cls(time.perf_counter(), team.collected(time.process_time), team.post.traffic)

    def since(self, start: "Cost", times: int = 1) -> "Cost":
        ranks = [(now - then) / times for now, then in zip(self.ranks, start.ranks, strict=True)]
        return Cost((self.wall - start.wall) / times, ranks, (self.traffic - start.traffic) / times)


def measured(study: tr.Study, method: str, team: Team | None) -> tuple[Any, Cost, Cost]:
    """Return the image, the cost of the run, and that of its second iteration."""
    study, marks = tr.Study(**study.fields()), []  # without the tables of an earlier run
    start = Cost.so_far(team)
    study = study if team is None else SharedStudy(study, team)
    solver = tr.solvers.create(method, **METHODS[method])
    image = solver(study, callbacks=[lambda _: marks.append(Cost.so_far(team))]).image
    return image, Cost.so_far(team).since(start), marks[1].since(marks[0])


def held(study: tr.Study, team: Team) -> str:
    """Return each rank's share of the events that the model traces."""
    events = SharedStudy(study, team).model.frames[0].lists[0][0]
    counts = [sum(each) for each in team.collected(list, team.kept(map, len, events.lists))]
    return " and ".join(f"{each / sum(counts):.1%}" for each in counts)


def scan(counts: float, **options: Any) -> tr.Study:
    common = {"size": 64, "frames": 2, "randoms_fraction": 0.2, "oversampling": 1}
    return tr.simulate("thorax", "mmr", geometry=RINGS, counts=counts, **common | options)


def seconds_to_stop() -> float:
    """Return the time from killing the second process, in a run, to the first one's error."""
    study, killed_at = scan(1e5, size=16, tof_resolution=400), []
    with suppress(RunStopped), team_of(2, torch.device("cpu")) as team:
        assert team is not None
        second = team.collected(os.getpid)[1]

        def kill(_: object) -> None:
            killed_at.append(time.perf_counter())
            os.kill(second, signal.SIGKILL)

        tr.solvers.create("osem")(SharedStudy(study, team), callbacks=[kill])
        raise AssertionError("The run went on without its second process.")
    return time.perf_counter() - killed_at[0]


def slab_seconds(study: tr.Study) -> float:
    """Return the CPU time of the dual steps in an iteration of `dct`."""
    solver = tr.solvers.create("dct", **METHODS["dct"])
    state, penalty = solver.init(study), solver.penalty(study)
    duals = penalty.dual_step(penalty.begin_overwriting(state.duals), state.image, state.image)
    start = time.process_time()
    for _ in range(solver.updates(study)):
        penalty.dual_step(duals, state.image, state.image)
    return time.process_time() - start


def estimate(team: Team) -> None:
    """Scale the parts of an iteration, each by the events or by the voxels.

    The work on the image is what an iteration costs on a scan of the same grid with few events.
    """
    full, sparse = (scan(counts, tof_resolution=400) for counts in (4e6, 1e4))
    voxels = len(full.frame_start) * math.prod(full.grid_shape)
    show("Method", "An event", "A voxel: slabs", "On rank 0", "Traffic", "1 rank", "8", "64")
    for method in METHODS:
        in_all, on_image = (
            min(measured(each, method, None)[2].wall for _ in range(2)) for each in (full, sparse)
        )
        slabs = min(slab_seconds(sparse) for _ in range(2)) if method == "dct" else 0
        event = (in_all - on_image) / full.data.size
        traffic = measured(sparse, method, team)[2].traffic
        slabs, alone, traffic = (each / voxels for each in (slabs, on_image - slabs, traffic))
        # A broadcast or a sum is taken to pass through a tree, one level after another.
        seconds = [
            (event * EVENTS + slabs * VOXELS) / ranks
            + (alone + math.log2(ranks) * traffic / BYTES_A_SECOND) * VOXELS
            for ranks in (1, 8, 64)
        ]
        rates = (f"{1e9 * each:.0f} ns" for each in (event, slabs, alone))
        show(method, *rates, f"{traffic:.0f} bytes", *(f"{each:.0f} s" for each in seconds))


def compare(name: str, team: Team) -> None:
    study = scan(**SCANS[name])
    shares = "" if study.events is None else held(study, team)
    for method in METHODS:
        turns = [[measured(study, method, each) for each in (None, team)] for _ in range(3)]
        (expected, one, _), (image, two, _) = (
            min(runs, key=lambda run: run[1].wall) for runs in zip(*turns, strict=True)
        )
        show(
            name,
            method,
            *(f"{each.wall:.1f} s" for each in (one, two)),
            f"{one.wall / two.wall:.2f}",
            " and ".join(f"{each:.1f} s" for each in two.ranks),
            shares,
            f"{(image - expected).norm() / expected.norm():.0e}",
        )


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    began = time.perf_counter()
    with team_of(2, torch.device("cpu")) as team:
        assert team is not None
        team.collected(exec, "import torchrecon.regularizers")
        print(f"The second process is ready after {time.perf_counter() - began:.1f} s.\n")
        for options in ({"tof_resolution": 400}, {"sinogram": True, "span": 3}):
            measured(scan(1e4, size=16, **options), "dct", team)  # loads the compiled kernels
        show("Scan", "Method", "One", "Two", "Ratio", "CPU of each", "Events of each", "Difference")
        for name in SCANS:
            compare(name, team)
        print()
        estimate(team)
        team.dismiss()
    print(f"\nThe first process stops {seconds_to_stop():.1f} s after the second is killed.")


if __name__ == "__main__":
    main()
