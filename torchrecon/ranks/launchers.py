"""The place that torchrun, Slurm or submitit has given this process. It does not import torch."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from torchrecon.errors import InputError

LOOPBACK = "127.0.0.1"
# Each launcher's variable for the number of processes. In a batch script Slurm sets SLURM_NTASKS
# too, though only one process runs it.
_TORCHRUN, _SRUN, _SUBMITIT = "WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "SUBMITIT_LOCAL_NTASKS"
# Below those that the system hands out by itself.
_PORTS = range(20_000, 30_000)


@dataclass(frozen=True)
class Place:
    """One process among those of a run.

    Attributes:
        rank, size: Its number from 0, and how many there are.
        local_rank, local_size: The same on its own machine.
        address, port: Where they all meet, on the machine of rank 0.
    """

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    address: str = LOOPBACK
    port: int = 0

    @property
    def is_one_machine(self) -> bool:
        """Whether nothing need listen on the network."""
        return self.local_size == self.size or self.address in (LOOPBACK, "localhost")


def launched() -> Place | None:
    """Return this process's place, if a launcher started it together with others."""
    env = os.environ
    try:
        if _TORCHRUN in env and "RANK" in env:
            return _of_torchrun(env) if int(env[_TORCHRUN]) > 1 else None
        if int(env.get(_SUBMITIT, 1)) > 1:
            rank, size = int(env["SUBMITIT_LOCAL_GLOBALID"]), int(env[_SUBMITIT])
            return Place(rank, size, rank, size, port=_port(env, env["SUBMITIT_LOCAL_JOB_ID"]))
        return _of_srun(env) if int(env.get(_SRUN, 1)) > 1 else None
    except (KeyError, ValueError) as error:
        raise InputError(
            f"This looks like one of several launched processes, but a variable of the launcher is "
            f"missing or no number: {error}. Start them with torchrun or srun."
        ) from None


def launched_as(processes: int) -> Place | None:
    """Return the place to take if `processes` are asked for; None if they are yet to be started."""
    place = launched() if processes > 1 else None
    if place is not None and place.size != processes:
        raise InputError(
            f"processes={processes}, but the launcher started {place.size}. Make them the same."
        )
    return place


def alone() -> AbstractContextManager[None]:
    """Hide the launcher within a block, so that this process makes a run of its own."""
    return environment(dict.fromkeys((_TORCHRUN, _SRUN, _SUBMITIT)))


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables within a block. None removes one."""

    def assign(wanted: Mapping[str, str | None]) -> None:
        for name, value in wanted.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})

    before = {name: os.environ.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)


def _of_torchrun(env: Mapping[str, str]) -> Place:
    local = int(env.get("LOCAL_RANK", 0)), int(env.get("LOCAL_WORLD_SIZE", 1))
    meeting = env["MASTER_ADDR"], int(env["MASTER_PORT"])
    return Place(int(env["RANK"]), int(env[_TORCHRUN]), *local, *meeting)


def _of_srun(env: Mapping[str, str]) -> Place:
    size = int(env[_SRUN])
    # Three nodes with two tasks and a fourth with one are "2(x3),1".
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", env["SLURM_STEP_TASKS_PER_NODE"])
    tasks = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
    local = int(env["SLURM_LOCALID"]), tasks[int(env["SLURM_NODEID"])]
    host = env.get("MASTER_ADDR") or _first_host(env["SLURM_STEP_NODELIST"])
    port = _port(env, env["SLURM_JOB_ID"], env["SLURM_STEP_ID"])
    return Place(int(env["SLURM_PROCID"]), size, *local, host if tasks[1:] else LOOPBACK, port)


def _first_host(nodes: str) -> str:
    """Return `gpu07` for `gpu[07-09,12],cpu3`."""
    return re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).partition(",")[0]


def _port(env: Mapping[str, str], job: str, step: str = "0") -> int:
    """Return the user's port, or else one that differs between jobs that may share a node."""
    return int(env.get("MASTER_PORT") or _PORTS[(int(job) + 1009 * int(step)) % len(_PORTS)])
