"""A run that is out of memory or of time says so, and can go on."""

import signal
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from submitit.core.job_environment import SignalHandler

import torchrecon as tr
from tests.cli.commands import image_in, reconstruct
from torchrecon.cli import main
from torchrecon.io.limits import check_memory, memory_limit
from torchrecon.learning import load_network
from torchrecon.learning.fitting import Fitting
from torchrecon.learning.needs import check_trainable
from torchrecon.solvers import OSEM
from torchrecon.solvers.memory import estimate_memory
from torchrecon.workflows.hardware import Hardware

TRAIN = (
    "train method=mlem steps=4 validate_every=2 method.iterations=2 network.channels=4 "
    "simulation.size=16 simulation.frames=2 simulation.validation=1 simulation.test=1"
)
GPU = torch.device("cuda", 0)


def out_of_cuda_memory():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


def out_of_mps_memory():
    raise RuntimeError("MPS backend out of memory (MPS allocated: 8.1 GB)")


def last_time_out():
    """What submitit does when Slurm warns a job that has no turn left."""
    job = SimpleNamespace(_timeout_min=0, _timeout_countdown=0, function=None)
    SignalHandler(SimpleNamespace(global_rank=0), None, job).checkpoint_and_try_requeue(
        signal.SIGUSR2
    )


SHORTAGES = [
    (out_of_cuda_memory, "The GPU's memory ran out.", "device=cpu"),
    (out_of_mps_memory, "The GPU's memory ran out.", "device=cpu"),
    (lambda: torch.empty(2**60, dtype=torch.uint8), "Error: Memory ran out.", "Use "),
    (last_time_out, "The job ran out of time", "timeout_min"),
]


def fail_in(patch, owner, method, call, failure):
    usual, calls = getattr(owner, method), []

    def failing(*arguments):
        calls.append(None)
        return failure() if len(calls) == call else usual(*arguments)

    patch.setattr(owner, method, failing)


@pytest.mark.parametrize(("failure", "what", "cure"), SHORTAGES)
def test_a_reconstruction_keeps_its_last_iteration(folder, capsys, failure, what, cure):
    with pytest.MonkeyPatch.context() as patch:
        fail_in(patch, OSEM, "step", 3, failure)
        assert reconstruct() == 1
    error = capsys.readouterr().err
    assert what in error and cure in error and "state.h5" in error and "bug" not in error
    assert reconstruct("resume=true") == 0
    assert "Resuming after iteration 2" in capsys.readouterr().out
    assert np.array_equal(image_in(folder / "out"), OSEM()(tr.load("scan.npz")).image)


def test_a_call_gets_torchs_own_error_and_a_requeued_job_saves_first(folder):
    for failure, error in ((out_of_cuda_memory, torch.OutOfMemoryError), (sys.exit, SystemExit)):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(error) as stop:
            fail_in(patch, OSEM, "step", 2, failure)
            tr.reconstruct("scan.npz", "osem", out=error.__name__)
        assert "resume=true" in stop.value.__notes__[0]
        assert (folder / error.__name__ / "state.h5").exists()


@pytest.mark.slow
def test_training_keeps_its_last_validation(folder, capsys):
    assert main([*TRAIN.split(), "out=unbroken"]) == 0
    command = [*TRAIN.split(), "out=out", "resume=true"]
    for call, (failure, what, cure) in ((3, SHORTAGES[0]), (1, SHORTAGES[-1])):
        with pytest.MonkeyPatch.context() as patch:
            fail_in(patch, Fitting, "on_before_optimizer_step", call, failure)
            assert main(command) == 1
        error = capsys.readouterr().err
        assert what in error and cure in error and "The run is saved" in error
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit, match="144"):
        fail_in(patch, Fitting, "on_before_optimizer_step", 1, lambda: sys.exit(144))
        main(command)
    assert main(command) == 0
    weights = (load_network(f"{name}/last.ckpt").state_dict() for name in ("out", "unbroken"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_slurms_own_time_limit_is_named(folder, capsys, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    fail_in(monkeypatch, OSEM, "step", 2, lambda: signal.raise_signal(signal.SIGTERM))
    assert reconstruct() == 128 + signal.SIGTERM
    error = capsys.readouterr().err
    assert "--time" in error and "state.h5" in error


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(folder, capsys, monkeypatch):
    class Handle:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def close_a_handle_and_work():
        Handle()
        for _ in range(1000):
            time.sleep(0.01)

    fail_in(monkeypatch, OSEM, "step", 2, close_a_handle_and_work)
    assert reconstruct() == 128 + signal.SIGTERM
    assert "state.h5" in capsys.readouterr().err


@pytest.fixture
def free_on_the_gpu(monkeypatch):
    def pretend(nbytes):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (nbytes / 2, 10**12))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: nbytes / 2)

    return pretend


def test_memory_is_checked_against_the_gpus(folder, free_on_the_gpu):
    study, hardware = tr.load("scan.npz"), Hardware("cpu")
    needed, hardware.device = estimate_memory(study, {"name": "dct"}), GPU
    free_on_the_gpu(1.01 * needed)
    hardware.check_room(needed, study, "It")
    with pytest.raises(tr.InputError, match=r"Training.* GPU's memory, and cuda:0 has"):
        check_trainable(tr.unroll(tr.solvers.create("dct"), 4), study, device=GPU)
    free_on_the_gpu(0.99 * needed)
    with pytest.raises(tr.InputError, match=r"GPU's memory.*device=cpu"):
        hardware.check_room(needed, study, "It")
    with memory_limit(1):
        hardware.check_room(needed, study, "It")
    free_on_the_gpu(1e15)
    check_memory(1e14, "More than the host has", GPU)
