"""Where Lightning trains: in this process, in some that it starts, or in those of a launcher."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchrecon.learning.plan import Plan
from torchrecon.ranks.launchers import environment
from torchrecon.ranks.meeting import ON_LOOPBACK, file_store
from torchrecon.ranks.team import Team


@contextmanager
def placement(plan: Plan, team: Team | None) -> Iterator[dict[str, Any]]:
    """Yield the arguments of a `Trainer` that give it the plan's processes."""
    if team is not None:
        with team.explaining():
            yield {
                "devices": [team.device.index] if team.device.type == "cuda" else 1,
                "num_nodes": team.size,
                "strategy": DDPStrategy(find_unused_parameters=True),
                "plugins": [_Launched(team.rank)],
            }
        return
    # Without the plug-in, Lightning would take any job on a cluster for one of many.
    alone = {"devices": plan.processes, "plugins": [_OneMachine()]}
    if plan.processes == 1:
        yield alone
        return
    # Lightning leaves a port in the environment, which a later run would take for the user's.
    with TemporaryDirectory(prefix="torchrecon-") as folder, environment({"MASTER_PORT": "0"}):
        yield alone | {"strategy": _OnLoopback(folder)}


class _OneMachine(LightningEnvironment):
    def node_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """Leave the environment's variables, which Lightning would remove."""


class _Launched(_OneMachine):
    """The ranks are connected already. Each counts as a node, so nodes may differ in their GPUs."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._rank


class _OnLoopback(DDPStrategy):
    """Its processes meet in a folder. Lightning's own would listen on the network."""

    def __init__(self, folder: str) -> None:
        super().__init__(start_method="spawn", find_unused_parameters=True)
        self._folder = folder

    def setup_distributed(self) -> None:
        os.environ.update(ON_LOOPBACK)
        size = self.num_processes
        meeting: dict[str, Any] = {"store": file_store(self._folder, size), "world_size": size}
        backend = "nccl" if self.root_device.type == "cuda" else "gloo"
        torch.distributed.init_process_group(backend, rank=self.local_rank, **meeting)
        super().setup_distributed()
