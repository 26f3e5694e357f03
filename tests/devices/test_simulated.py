"""The simulated device refuses what a real one does. Otherwise its tests could not fail."""

import pytest
import torch

from tests.devices.ledger import Ledger
from tests.devices.simulated import BACKENDS, DeviceRuleError, simulated
from torchrecon.kernels.compiler import can_compile
from torchrecon.kernels.transpose import _copy


@pytest.mark.parametrize("backend", BACKENDS)
def test_tensors_of_two_devices_do_not_mix(backend):
    with simulated(backend) as device:
        here, there = torch.ones(3), torch.ones(3, device=device)
        for mixed in (
            lambda: here + there,
            lambda: torch.stack([here[0], there[0]]),
            lambda: here[there.long()],
            lambda: here[0].add_(there[0]),
            lambda: there.index_select(0, here.long()),
        ):
            with pytest.raises(DeviceRuleError, match="both the CPU and the device"):
                mixed()
        assert (here[0] + there[here.long()]).cpu().tolist() == [2, 2, 2]


@pytest.mark.parametrize("backend", BACKENDS)
def test_numpy_and_the_cpu_kernels_are_out_of_reach(backend):
    with simulated(backend) as device:
        planes = torch.ones(1, 2, 2, 1, device=device)
        assert not can_compile(planes)
        for call in (planes.numpy, lambda: _copy(planes[0, 0], planes[0, 1].T)):
            with pytest.raises(TypeError, match="no numpy array"):
                call()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.double(),
        lambda x: x.sum(dtype=torch.float64),
        lambda x: x.to("cpu", torch.float64),
        lambda x: torch.matrix_exp(x),
    ],
)
def test_mps_lacks_float64_and_some_ops(call):
    with simulated("cuda") as device:
        torch.testing.assert_close(call(torch.eye(2, device=device)).cpu(), call(torch.eye(2)))
    with simulated("mps") as device, pytest.raises(DeviceRuleError, match="MPS"):
        call(torch.eye(2, device=device))


@pytest.mark.parametrize(
    ("call", "uploads", "downloads"),
    [
        (lambda x: (2 * x + torch.tensor(1.0))[1:].fill_(3), 0, 0),
        (lambda x: x[x.long()], 0, 0),
        (lambda x: torch.ones(3).to(x), 1, 0),
        (lambda x: x.new_tensor(2.0), 1, 0),
        (lambda x: x.copy_(torch.ones(3)), 1, 0),
        (lambda x: x[[0, 2]], 1, 0),
        (lambda x: x.cpu(), 0, 1),
        (lambda x: x.tolist(), 0, 1),
        (lambda x: bool(x.any()), 0, 1),
        (lambda x: x[x > 0], 0, 1),
        (lambda x: x.long().bincount(), 0, 1),
        (lambda x: torch.linalg.svdvals(x[None]), 0, 1),
    ],
)
def test_transfers_are_counted(call, uploads, downloads):
    with simulated("cuda", ledger := Ledger()) as device:
        call(torch.ones(3, device=device))
    assert (ledger.uploads.total(), ledger.downloads.total()) == (uploads, downloads)


def test_memory_is_counted_while_any_view_holds_it():
    with simulated("cuda", ledger := Ledger()) as device:
        view = (torch.ones(100, device=device) + 1)[:10]
        assert (ledger.held, ledger.peak) == (400, 800)
        del view
        assert ledger.held == 0
