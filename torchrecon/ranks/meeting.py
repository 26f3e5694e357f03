"""How processes become a team: started here, or by a launcher."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
import torch.distributed as dist

from torchrecon.errors import InputError, check_count
from torchrecon.ranks.launchers import LOOPBACK, Place, environment, launched_as
from torchrecon.ranks.lifelines import TO_ARRIVE, Lifelines, listen
from torchrecon.ranks.messages import Post
from torchrecon.ranks.team import Team
from torchrecon.stops import RunStopped

# A rank waits for as long as rank 0 reads or writes. The lifelines tell if one is lost.
_ENDLESS = timedelta(days=20)
_SECONDS_FOR_LATECOMERS = 20
_LOOPBACK_INTERFACE = "lo0" if sys.platform == "darwin" else "lo"
ON_LOOPBACK = dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), _LOOPBACK_INTERFACE)


@contextmanager
def team_of(processes: int, device: torch.device, purpose: str = "") -> Iterator[Team | None]:
    """Yield the launcher's processes, or else that many new ones; None for one process.

    Args:
        device: The kind to work on. The ranks of a machine take its GPUs in turn.
        purpose: Any text that must be the same in all processes of a launcher.
    """
    if check_count("processes", processes) == 1:
        yield None
        return
    if not dist.is_available() or dist.is_initialized():
        raise InputError(
            "Several processes need torch.distributed to themselves, but it is missing from this "
            "build of PyTorch, or this program has initialised it already. Use processes=1."
        )
    place = launched_as(processes)
    with _joined(place, device, purpose) if place else _started(processes, device) as team:
        yield team


@contextmanager
def joined_here(rank: int, size: int, folder: Path, device: torch.device) -> Iterator[Team]:
    """Yield the team of the process that started this one."""
    place, store = Place(rank, size, rank, size), file_store(folder, size)
    with _member(place, store, Lifelines(place, store, "", may_exit=True), device) as team:
        yield team


def file_store(folder: str | Path, size: int) -> dist.Store:
    """Return where the processes of one machine meet, without a port."""
    return dist.FileStore(str(Path(folder, "store")), size)


@contextmanager
def _started(size: int, device: torch.device) -> Iterator[Team]:
    place, threads = Place(0, size, 0, size), max(torch.get_num_threads() // size, 1)
    paths = os.pathsep.join(each or str(Path.cwd()) for each in sys.path)
    env = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": str(threads)}
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="torchrecon-"))
        store, others = file_store(folder, size), []
        lifelines = Lifelines(place, store, "", may_exit=False)
        stack.callback(lifelines.close)
        for rank in range(1, size):
            where = map(str, (rank, size, folder, device))
            command = sys.executable, "-P", "-m", "torchrecon.ranks.worker", *where
            others.append(stack.enter_context(subprocess.Popen(command, env=env)))
            stack.callback(others[-1].kill)
        yield stack.enter_context(_member(place, store, lifelines, device, others, threads))


@contextmanager
def _joined(place: Place, device: torch.device, purpose: str) -> Iterator[Team]:
    try:
        store = _store_of(place)
        lifelines = Lifelines(place, store, purpose, may_exit=True)
    except (OSError, RuntimeError) as error:
        raise RunStopped(
            f"Process {place.rank} of {place.size} cannot meet the others at {place.address}, port "
            f"{place.port}: {str(error).partition(chr(10))[0].rstrip('.')}. The first process may "
            "have stopped. If not, name its machine in MASTER_ADDR and a free port in MASTER_PORT."
        ) from None
    with _member(place, store, lifelines, device) as team:
        yield team


def _store_of(place: Place) -> dist.Store:
    """Return this team's part of the launcher's store."""
    store = _lasting_store(place)
    # torchrun's store also outlives the processes, if it starts them again.
    attempt = f"torchrecon/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    return dist.PrefixStore(f"{attempt}/{store.add(f'{attempt}/teams/{place.rank}', 1)}", store)


@cache
def _lasting_store(place: Place) -> dist.Store:
    """Return torchrun's store, or else one that rank 0 serves.

    It lasts as long as the process. A rank that is early for a script's next run would otherwise
    connect to the store of the last one as it closes.
    """
    is_torchruns = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    serves = place.rank == 0 and not is_torchruns
    return dist.TCPStore(
        LOOPBACK if place.is_one_machine and not is_torchruns else place.address,
        place.port,
        is_master=serves,
        timeout=timedelta(seconds=TO_ARRIVE),
        wait_for_workers=False,
        master_listen_fd=listen(place, place.port).detach() if serves else None,
    )


@contextmanager
def _member(
    place: Place,
    store: dist.Store,
    lifelines: Lifelines,
    device: torch.device,
    started: Sequence[subprocess.Popen[bytes]] = (),
    threads: int | None = None,
) -> Iterator[Team]:
    """Yield a rank's team, and leave it in good order however the block ends."""
    device, hook = _device_of(place, device), sys.excepthook

    def connect() -> Post:
        lifelines.start_together(lambda: any(each.poll() is not None for each in started))
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(
            backend, store=store, rank=place.rank, world_size=place.size, timeout=_ENDLESS
        )
        sys.excepthook = hook  # torch has replaced it
        return Post(device, device.type == "cuda" and _has_own_gpu(place, store, device))

    leave: Callable[[], None] = dist.destroy_process_group
    if device.type == "cuda":
        lifelines.unblock = _abort
    try:
        with ExitStack() as stack:
            stack.enter_context(environment(ON_LOOPBACK if place.is_one_machine else {}))
            if device.type == "cuda":
                stack.enter_context(torch.cuda.device(device))
            stack.enter_context(lifelines.explaining())
            yield Team(place, device, lifelines, connect, threads)
            lifelines.finish_together()
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and lifelines.cause and not started:
            error.add_note(lifelines.cause)  # torchrun ends all ranks as soon as one has ended
        lifelines.tell(error, 0 if started else _SECONDS_FOR_LATECOMERS)
        leave = _abort if device.type == "cuda" else leave
        raise
    finally:
        lifelines.close()
        if dist.is_initialized():
            with suppress(RuntimeError):
                leave()


def _abort() -> None:
    """Give up what NCCL has under way. A GPU would wait for a lost rank for ever."""
    if dist.is_initialized():
        with suppress(RuntimeError):
            dist.distributed_c10d._abort_process_group()


def _device_of(place: Place, device: torch.device) -> torch.device:
    if device.type != "cuda":
        return device
    number = (device.index or 0) + place.local_rank
    return torch.device("cuda", number % torch.cuda.device_count())


def _has_own_gpu(place: Place, store: dist.Store, device: torch.device) -> bool:
    """Tell whether no two ranks share a GPU, which NCCL refuses."""
    store.set(f"gpu/{place.rank}", str(torch.cuda.get_device_properties(device).uuid))
    return len({store.get(f"gpu/{rank}") for rank in range(place.size)}) == place.size
