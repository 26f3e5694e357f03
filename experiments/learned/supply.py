"""New lessons, made in a second process while the first one trains."""

import signal
from collections import deque
from collections.abc import Iterable
from multiprocessing import get_context
from multiprocessing.pool import AsyncResult, Pool
from typing import NamedTuple

import numpy as np
import torch

from experiments.learned.lessons import Lesson, reconstruct
from torchrecon.simulation.random.scans import random_scan
from torchrecon.solvers.learned import weights
from torchrecon.solvers.learned.network import Network

# Arrays are copied between processes. Each tensor would keep a file of shared memory open.
_Packed = list[list[np.ndarray]]
_Coming = AsyncResult[_Packed] | list[Lesson]


class Order(NamedTuple):
    """The arguments of `random_scan`, and how many iterations and groups of components to keep."""

    seed: int
    kind: str
    size: float
    iterations: int
    groups: int


class Supply:
    """A queue of scans. Each is reconstructed with the weights at the time of its order."""

    def __init__(self, worker: Pool) -> None:
        self._worker = worker
        self._coming: deque[_Coming] = deque()

    def __len__(self) -> int:
        return len(self._coming)

    def order(self, order: Order, network: Network) -> None:
        self._coming.append(self._worker.apply_async(_made, (order, weights.encoded(network, {}))))

    def take(self) -> list[Lesson]:
        """Wait for the oldest scan's lessons. There are none if it gave values out of range."""
        return _lessons_of(self._coming.popleft())

    def waiting(self) -> list[list[Lesson]]:
        """Wait for all scans, and leave them in the queue."""
        return [_lessons_of(each) for each in self._coming]

    def restore(self, scans: Iterable[list[Lesson]]) -> None:
        self._coming.extend(scans)


def second_process() -> Pool:
    return get_context("spawn").Pool(1, _start_worker)


def keep_to_one_core() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the first process ends this one
    keep_to_one_core()


def _made(order: Order, encoded: bytes) -> _Packed:
    study = random_scan(order.seed, order.kind, order.size)
    iterations = reconstruct(weights.decoded(encoded), study, order.iterations)
    lessons = [lesson for _, groups in iterations for lesson in groups[: order.groups]]
    is_sound = all(part.isfinite().all() for lesson in lessons for part in lesson)
    return [[part.numpy() for part in lesson] for lesson in lessons if is_sound]


def _lessons_of(scan: _Coming) -> list[Lesson]:
    if isinstance(scan, list):
        return scan
    return [Lesson(*map(torch.from_numpy, parts)) for parts in scan.get()]
