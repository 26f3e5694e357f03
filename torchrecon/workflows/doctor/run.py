"""Find the devices, and check and time each kernel on each."""

import math
import platform
import time
import warnings
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.metadata import version
from typing import Any

import psutil
import torch
from torch import Tensor

from torchrecon import __version__
from torchrecon.kernels.gpu.choice import Verdict, largest_error, one_line
from torchrecon.progress import tracked
from torchrecon.workflows.doctor import trials
from torchrecon.workflows.doctor.diagnosis import Diagnosis, KernelCheck
from torchrecon.workflows.doctor.trials import Trial
from torchrecon.workflows.hardware import Hardware

_CPU = torch.device("cpu")
_REPEATS = 3


@torch.no_grad()
def doctor(device: str | torch.device | None = None) -> Diagnosis:
    """Check and time every kernel, as `torchrecon doctor` does. Print the result to read it.

    Args:
        device: The one GPU to try beside the CPU, such as `cuda:1`; by default all that there are.

    Returns:
        `versions` and `devices` by name; `checks`, one for each kernel and device, with `kernel`,
        `device`, `version`, `error`, `seconds`, `cpu_seconds` and `passed`; and `passed` for all.
    """
    found = _gpus() if device is None else [Hardware(device).device]
    gpus = [each for each in found if each != _CPU]
    checks = [check for trial in tracked(trials.TRIALS, "Kernels") for check in _run(trial, gpus)]
    return Diagnosis(_versions(), {str(each): _describe(each) for each in (_CPU, *gpus)}, checks)


def _run(trial: Trial, gpus: list[torch.device]) -> list[KernelCheck]:
    """Return the check of one kernel on the CPU, and on each GPU."""
    like = torch.empty(0, dtype=torch.float32)
    found = [call.op(*call.arguments) for call in trial.calls(like, 1)]
    plain = [call.reference(*call.arguments) for call in trial.calls(like.double(), 1)]
    expected, on_cpu = _timed(trial, like)
    check = partial(KernelCheck, kernel=trial.name, work=trial.work, cpu_seconds=on_cpu)
    checks = [check("cpu", version="numba", error=largest_error(found, plain), seconds=on_cpu)]
    for gpu in gpus:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The Triton kernel")  # the note says the same
                found, seconds = _timed(trial, like.to(gpu))
                verdict = _verdict(trial, like.to(gpu))
            error, runs = largest_error(found, expected), "torch" if verdict.obstacle else "Triton"
        except Exception as fault:  # whatever it is, it is what the user came to find out
            verdict, error, seconds, runs = Verdict(one_line(fault), True), math.nan, math.nan, "-"
        own = check(str(gpu), version=runs, error=error, seconds=seconds)
        checks.append(replace(own, note=verdict.obstacle or "", failed=verdict.failed))
    return checks


def _verdict(trial: Trial, like: Tensor) -> Verdict:
    kernel = trial.gpu_kernel
    return Verdict("it has no Triton kernel") if kernel is None else kernel.verdict(like)


def _timed(trial: Trial, like: Tensor) -> tuple[list[Any], float]:
    """Return the results of a trial, and its shortest time. The first run compiles."""
    calls, times = trial.calls(like, trials.TIMED_SIZE), []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        results = [call.op(*call.arguments) for call in calls]
        like.new_zeros(()).item()  # waits for all that the device has been given
        times.append(time.perf_counter() - start)
    return results, min(times)


def _gpus() -> list[torch.device]:
    cuda = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    return cuda + [torch.device("mps", 0)] * torch.backends.mps.is_available()


def _describe(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        kind = gpu.gcnArchName if torch.version.hip else f"sm_{gpu.major}{gpu.minor}"
        return f"{gpu.name}, {kind}, {gpu.total_memory / 2**30:.0f} GB"
    if device != _CPU:
        return "Apple's GPU" if device.type == "mps" else "an accelerator"
    vectors, memory = torch.backends.cpu.get_cpu_capability(), psutil.virtual_memory().total
    threads = f"{torch.get_num_threads()} of {psutil.cpu_count()} threads"
    return f"{platform.machine()} with {vectors}, {threads}, {memory / 2**30:.0f} GB"


def _versions() -> dict[str, str]:
    builds = {
        f"for CUDA {torch.version.cuda}": torch.version.cuda,
        f"for ROCm {torch.version.hip}": torch.version.hip,
        "for Apple's GPUs": torch.backends.mps.is_built(),
    }
    build = next((name for name, holds in builds.items() if holds), "without GPU support")
    return {
        "torchrecon": __version__,
        "Python": f"{platform.python_version()} on {platform.system()}",
        "torch": f"{torch.__version__}, built {build}",
        "Triton": _triton_version(),
        **{name: version(name) for name in ("numba", "numpy", "lightning")},
    }


def _triton_version() -> str:
    # ROCm's torch installs it under another name, so the module itself is asked.
    try:
        return import_module("triton").__version__
    except Exception as fault:
        absent = isinstance(fault, ModuleNotFoundError) and fault.name == "triton"
        return "not installed" if absent else f"fails to load: {one_line(fault)}"
