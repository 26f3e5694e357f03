import socket
import threading
import time
from contextlib import nullcontext

import pytest
import torch
from torch.distributed import HashStore

import torchrecon as tr
from tests.cli.commands import image_in, reconstruct
from tests.ranks.support import difference, events, workers
from torchrecon.ranks import lifelines
from torchrecon.ranks.launchers import Place
from torchrecon.report import TensorBoard
from torchrecon.stops import RunStopped, Shortage, shortage_behind


@pytest.mark.slow
def test_a_killed_rank_stops_the_run_which_one_process_resumes(tmp_path, monkeypatch, capsys):
    def kill_at_third(board, progress):
        if progress.state.iteration == 3:
            for each in workers():
                each.kill()

    monkeypatch.chdir(tmp_path)
    tr.save(events(), "scan.h5")
    options = (
        "scan=scan.h5",
        "method=dct",
        "method.iterations=6",
        "method.slices=2",
        "corrections.scatter=none",
    )
    unbroken = tr.reconstruct(
        "scan.h5", "dct", iterations=6, slices=2, corrections={"scatter": "none"}
    )
    with monkeypatch.context() as patch:
        patch.setattr(TensorBoard, "__call__", kill_at_third)
        assert reconstruct(*options, "processes=2", "save_every=0") == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert "Process 1 of 2" in error and "killed" in error and "resume=true" in error
    assert reconstruct(*options, "resume=true") == 0
    assert "Resuming after iteration 3" in capsys.readouterr().out
    assert difference(image_in(tmp_path / "out"), unbroken.image) < 1e-4
    assert not workers() and not torch.distributed.is_initialized()


@pytest.fixture
def three():
    """The lifelines of three ranks, all in this process. Only the first can be interrupted."""
    store, made = HashStore(), []

    def make(rank):
        made.append(lifelines.Lifelines(Place(rank, 3, rank, 3), store, "", may_exit=False))

    make(0)
    for rank in (1, 2):
        make(rank)
        made[rank]._is_noticed = True
    made[0].start_together()
    yield made
    for each in made:
        each._is_noticed = True
    for each in made:
        each.close()


def test_long_work_is_interrupted_and_every_rank_hears_of_the_loss(three, monkeypatch):
    monkeypatch.setattr(lifelines, "_TO_NOTICE", 1)
    first, second, third = three
    with pytest.raises(RunStopped, match=r"Process 2 of 3.*killed"), first.explaining():
        third.close()
        for _ in range(6000):
            time.sleep(0.01)
    with pytest.raises(RunStopped, match="Process 2 of 3"), second.explaining():
        raise RuntimeError("Connection reset by peer")


def test_a_shortage_on_another_rank_is_named_as_one(three):
    three[1].tell(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"))
    with pytest.raises(RunStopped, match="Process 1 of 3") as stop, three[0].explaining():
        raise RuntimeError("Connection closed by peer")
    assert shortage_behind(stop.value) is Shortage.GPU_MEMORY


def test_a_stray_connection_changes_nothing(three):
    with socket.create_connection(three[0]._listener.getsockname()) as stray:
        stray.sendall(b"GET / HTTP/1.1\r\n")
        assert stray.recv(1) == b""
    assert three[0].cause is None


@pytest.mark.parametrize("has_noticed", [False, True])
def test_a_wait_that_no_exception_ends_is_ended(three, monkeypatch, has_noticed):
    """So a GPU waits for NCCL: in a step, or as the state is saved after the loss is known."""
    monkeypatch.setattr(lifelines, "_TO_NOTICE", 1)
    first, gpu, after_the_wait = three[0], threading.Event(), []
    first.unblock, first._is_noticed = gpu.set, has_noticed
    with nullcontext() if has_noticed else pytest.raises(RunStopped), first.explaining():
        three[2].close()
        after_the_wait.append(gpu.wait(60))
    assert gpu.is_set() and after_the_wait == [True] * has_noticed
