"""A kernel runs only after it has checked itself. A stand-in plays Triton's part here."""

from contextlib import ExitStack
from unittest import mock

import pytest
import torch

from tests.catalog import OPERATORS
from tests.devices.simulated import DEVICE, simulated
from tests.devices.support import stand_in_for_triton
from tests.support import randn, relative_error
from torchrecon.kernels.gpu import choice
from torchrecon.kernels.gpu.catalog import LINES

PROJECTOR = OPERATORS["timed lines"]()
IMAGE = randn(*PROJECTOR.input_shape).float()


def assert_projects(device, dtype=torch.float32):
    assert relative_error(PROJECTOR(IMAGE.to(device, dtype)).cpu(), PROJECTOR(IMAGE)) < 1e-5


def raising(error):
    def spoil(result):
        raise error

    return spoil


def test_a_right_kernel_is_checked_once_and_then_runs():
    with stand_in_for_triton() as calls, simulated("cuda") as device:
        assert_projects(device)
        assert len(calls) == len(LINES.problems()) + 1
        assert_projects(device)
        assert len(calls) == len(LINES.problems()) + 2


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda result: 1.001 * result, r"differs from the torch version by 1\.0e-03"),
        (lambda result: result.flip(-1), "differs"),
        (lambda result: result * torch.nan, "by nan"),
        (raising(OSError("libcuda.so cannot be found")), "libcuda.so cannot be found"),
    ],
)
def test_a_wrong_kernel_gives_one_warning_and_the_right_numbers(spoil, cause):
    with stand_in_for_triton(spoil) as calls, simulated("cuda") as device:
        with pytest.warns(RuntimeWarning, match=f"list-mode projector failed on meta: .*{cause}"):
            assert_projects(device)
        calls.clear()
        assert_projects(device)
        assert not calls


def test_a_kernel_that_passed_but_does_not_compile_for_a_scan_is_left_out():
    spoil = raising(choice.CannotLaunch("out of shared memory"))
    with stand_in_for_triton(spoil) as calls, simulated("cuda") as device:
        LINES._verdicts[DEVICE] = choice.Verdict(None)
        with pytest.warns(RuntimeWarning, match="out of shared memory"):
            assert_projects(device)
        assert_projects(device)
        assert len(calls) == 1


def test_a_full_device_is_not_held_against_the_kernel():
    with stand_in_for_triton(raising(torch.OutOfMemoryError())), simulated("cuda") as device:
        with pytest.raises(torch.OutOfMemoryError):
            assert_projects(device)
        assert not LINES._verdicts


@pytest.mark.parametrize("case", ["no Triton", "float64", "deterministic"])
def test_the_torch_version_runs_in_silence(case):
    with stand_in_for_triton() as calls, simulated("cuda") as device, ExitStack() as stack:
        if case == "no Triton":
            stack.enter_context(mock.patch.object(choice, "find_spec", lambda name: None))
        if case == "deterministic":
            stack.enter_context(mock.patch("torch.are_deterministic_algorithms_enabled"))
        assert_projects(device, torch.float64 if case == "float64" else torch.float32)
        assert not calls
