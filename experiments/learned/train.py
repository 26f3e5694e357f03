"""Train the network of `method=learned` on random scans, on two processor cores.

    python -m experiments.learned.train runs/learned
    python -m experiments.learned.train runs/longer --from-shipped --seed 1 --steps 50000

The same command resumes a run that was stopped. The folder gets `weights.pt`; to ship it, copy it
to `torchrecon/solvers/learned/`. Nothing here reads a file of scans or an anatomical phantom.
"""

import argparse
import copy
import time
from collections import deque
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch

from experiments.learned.lessons import Lesson, cropped, loss_of, reconstruct
from experiments.learned.muon import Muon
from experiments.learned.supply import Order, Supply, keep_to_one_core, second_process
from torchrecon.io.atomic import atomic_path
from torchrecon.simulation.random.scans import random_scan
from torchrecon.solvers.learned import weights
from torchrecon.solvers.learned.network import Network

# New scans take these kinds in turn.
_VOLUMES = "events", "stack", "events", "spect", "stack", "events", "stack"
KINDS = [kind for volume in _VOLUMES for kind in ("sinogram", volume, "sinogram")]
VALIDATION = [("sinogram", 8), ("stack", 1), ("events", 3), ("spect", 1)]
ITERATIONS = 5
# A step takes one batch of each: how many crops, and their shape. In a small crop the coarsest
# layers see an edge from everywhere, as they do not in a real scan, so some crops are large.
PLANES = [(6, (1, 44, 44)), (6, (1, 40, 48)), (3, (1, 64, 64))]
VOLUMES = [(2, (20, 20, 20)), (2, (12, 24, 28)), (1, (16, 32, 32)), (1, (24, 24, 28))]
_FIRST_SCANS, _KEPT_SCANS, _SCANS_AHEAD = 45, 420, 12
_WARM_UP, _COOL_DOWN = 100, 0.8  # steps, and a share of them
# Lessons come from a short mean of the weights. The result is their mean from this share of the run
# on, as the weights of any one time fit the scans then at hand, and draw spots in uniform tissue.
_AVERAGED_STEPS, _SETTLED = 150, 0.3
_SEEDS_A_RUN = 10**6  # and those below the first are for validation


@dataclass(frozen=True)
class Plan:
    """The length of a run, its highest learning rate, and how many steps share each new scan."""

    steps: int = 25000
    rate: float = 0.003
    steps_a_scan: int = 10
    save_every: int = 1000
    seed: int = 0
    size: float = 1.0

    def rate_at(self, step: int) -> float:
        falling = (1 - step / self.steps) / _COOL_DOWN
        return self.rate * min((step + 1) / _WARM_UP, 1, falling)


class Run:
    """A network, a short and a long mean of its weights, and the lessons of the latest scans."""

    def __init__(self, plan: Plan, network: Network, is_trained: bool, supply: Supply) -> None:
        self.plan, self.network, self.mean = plan, network, copy.deepcopy(network)
        self.is_trained, self.step, self.scans, self.seconds = is_trained, 0, 0, 0.0
        self.result, self.supply = copy.deepcopy(network), supply
        self.pool: deque[list[Lesson]] = deque(maxlen=_KEPT_SCANS)
        inner = ("within.weight", "across.weight", "down.", "up.", "first.")
        matrices, others = [], []
        for name, each in network.named_parameters():
            is_inner = each.ndim > 1 and any(part in name for part in inner)
            (matrices if is_inner else others).append(each)
        self.optimizers = Muon(matrices, plan.rate), torch.optim.Adam(others, betas=(0.9, 0.99))

    def advance(self) -> float:
        """Take one step, with a new scan if one is due, and return its loss."""
        while self.scans < _FIRST_SCANS + self.step // self.plan.steps_a_scan:
            self._add_scan()
        random, total = np.random.default_rng([self.plan.seed, self.step]), 0.0
        self.network.zero_grad()
        for is_volume, batches in enumerate((PLANES, VOLUMES)):
            scans = [each for each in self.pool if (len(each[0].voxels) > 1) == is_volume]
            (count, shape), batch = batches[random.integers(len(batches))], []
            for index in random.integers(len(scans), size=count):
                lesson = scans[index][random.integers(len(scans[index]))]
                batch.append(cropped(lesson, shape, random))
            loss = loss_of(self.network, batch)
            loss.backward()
            total += loss.item() / 2
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            for optimizer, share in zip(self.optimizers, (1, 0.5), strict=True):
                optimizer.param_groups[0]["lr"] = share * self.plan.rate_at(self.step)
                optimizer.step()
        self.step += 1
        _follow(self.mean, self.network, min(1 + self.step / 10, _AVERAGED_STEPS))
        _follow(self.result, self.mean, max(self.step - _SETTLED * self.plan.steps, 1))
        return total

    def _add_scan(self) -> None:
        while len(self.supply) < _SCANS_AHEAD:
            self.supply.order(self._order(self.scans + len(self.supply)), self.mean)
        if lessons := self.supply.take():
            self.pool.append(lessons)
        self.scans += 1

    def _order(self, index: int) -> Order:
        # The later iterations look alike, and an untrained network has nothing to teach in them.
        depth = (4, ITERATIONS, 3, 4)[index % 4]
        depth = depth if self.is_trained else min(depth, 1 + (self.step + 90) // 100)
        # The weak components of the second group have little to teach, and the others less.
        groups = 2 if index % 5 < 2 else 1
        seed = (1 + self.plan.seed) * _SEEDS_A_RUN + index
        return Order(seed, KINDS[index % len(KINDS)], self.plan.size, depth, groups)

    def save(self, folder: Path) -> None:
        parts = self.network, self.mean, self.result, *self.optimizers
        state = {
            "counters": [self.is_trained, self.step, self.scans, self.seconds],
            "parts": [part.state_dict() for part in parts],
        }
        for name, scans in ("pool", self.pool), ("supply", self.supply.waiting()):
            state[name] = [[tuple(lesson) for lesson in lessons] for lessons in scans]
        with atomic_path(folder / "state.pt") as path:
            torch.save(state, path)
        record = asdict(self.plan) | {"step": self.step, "scans": self.scans}
        with atomic_path(folder / "weights.pt") as path:
            path.write_bytes(weights.encoded(self.result, record | {"seconds": self.seconds}))

    def restore(self, folder: Path) -> None:
        state = torch.load(folder / "state.pt", weights_only=True)
        self.is_trained, self.step, self.scans, self.seconds = state["counters"]
        parts = self.network, self.mean, self.result, *self.optimizers
        for part, saved in zip(parts, state["parts"], strict=True):
            part.load_state_dict(saved)
        for name, keep in ("pool", self.pool.extend), ("supply", self.supply.restore):
            keep([Lesson(*each) for each in lessons] for lessons in state[name])


@torch.no_grad()
def _follow(mean: Network, latest: Network, steps: float) -> None:
    for own, other in zip(mean.parameters(), latest.parameters(), strict=True):
        own.lerp_(other, 1 / steps)


def validate(network: Network, size: float) -> str:
    """Return the geometric mean of the relative L2 error after each iteration, for each kind."""
    lines = []
    for kind, count in VALIDATION:
        errors = []
        for seed in range(count):
            study = random_scan(seed, kind, size)
            images = (image for image, _ in reconstruct(network, study, ITERATIONS))
            errors.append([(each - study.truth).norm() / study.truth.norm() for each in images])
        means = torch.tensor(errors).log().mean(0).exp().tolist()
        lines.append(f"  {kind}: {' '.join(f'{mean:.4f}' for mean in means)}")
    return "\n".join(lines)


def train(folder: Path, plan: Plan, from_shipped: bool = False, validate_every: int = 0) -> None:
    """Train, or go on with the run in the folder."""
    with torch.random.fork_rng():
        torch.manual_seed(plan.seed)
        network = weights.decoded(weights.SHIPPED.read_bytes()) if from_shipped else Network()
    folder.mkdir(parents=True, exist_ok=True)
    with second_process() as worker:
        run = Run(plan, network, from_shipped, Supply(worker))
        if (folder / "state.pt").exists():
            run.restore(folder)
        _finish(run, folder, validate_every)


def _finish(run: Run, folder: Path, validate_every: int) -> None:
    plan, losses = run.plan, []
    while run.step < plan.steps:
        started = time.perf_counter()
        losses.append(run.advance())
        run.seconds += time.perf_counter() - started
        is_last = run.step == plan.steps
        if is_last or run.step % plan.save_every == 0:
            run.save(folder)
            print(f"Step {run.step}, {run.seconds:.0f} s: loss {np.mean(losses):.4f}", flush=True)
            losses.clear()
        if validate_every and (is_last or run.step % validate_every == 0):
            print(validate(run.result, plan.size), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--from-shipped", action="store_true", help="and not from random weights")
    parser.add_argument("--validate-every", type=int, default=4000, help="steps; 0 is never")
    for name, default in asdict(Plan()).items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    options = vars(parser.parse_args())
    plan = Plan(**{name: options.pop(name) for name in asdict(Plan())})
    keep_to_one_core()
    train(plan=plan, **options)


if __name__ == "__main__":
    main()
