"""Triton's place on the simulated device, for tests that must run without Triton."""

from contextlib import contextmanager
from unittest import mock

from tests.devices.simulated import DEVICE
from torchrecon.kernels.gpu import choice
from torchrecon.kernels.gpu.catalog import KERNELS, LINES


@contextmanager
def stand_in_for_triton(spoil=lambda result: result):
    """Make each kernel its torch version, and `spoil` that of lines. Yield a list of the calls."""
    calls = []

    def twin(kernel, reference):
        def call(*arguments):
            calls.append(reference)
            result = reference(*arguments)
            return spoil(result) if kernel is LINES else result

        return call

    with (
        mock.patch.multiple(choice, _TRITON_DEVICES=(DEVICE.type,), find_spec=lambda name: name),
        mock.patch.object(choice.GpuKernel, "twin", twin),
    ):
        try:
            yield calls
        finally:
            for kernel in KERNELS:
                kernel._verdicts.clear()
