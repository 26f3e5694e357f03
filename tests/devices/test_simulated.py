"""The simulated device refuses what a real one does. Otherwise its tests could not fail."""

import pytest
import torch

from tests.devices.simulated import BACKENDS, DeviceRuleError, simulated
from torchrecon.kernels.compiler import can_compile
from torchrecon.kernels.singular_values import _values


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
        for call in (planes.numpy, lambda: _values(planes)):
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
