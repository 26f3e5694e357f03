"""The choice between a Triton kernel and its torch version, made once for each device."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchrecon.kernels.modes import build_constant

T = TypeVar("T")
Problem = tuple[Callable[..., Any], tuple[Any, ...]]

# The relative error that a self-check allows. Rounding in float32 leaves about 1e-6.
TOLERANCE = 1e-4
# AMD's GPUs are `cuda` to torch too.
_TRITON_DEVICES = ("cuda",)


class CannotLaunch(RuntimeError):
    """Triton cannot build or start a kernel for these arguments on this device."""


class Verdict(NamedTuple):
    """Why the torch version runs, or None if Triton does; and whether that is Triton's fault."""

    obstacle: str | None
    failed: bool = False


@dataclass(frozen=True, eq=False)
class GpuKernel:
    """Some torch functions `NAME_reference`, and a module with a twin `NAME` of each in Triton.

    Attributes:
        problems: Returns small calls of the torch functions, with float32 tensors on the CPU.
    """

    name: str
    module: str
    problems: Callable[[], Sequence[Problem]]
    _verdicts: dict[torch.device, Verdict] = field(default_factory=dict)

    def run(self, reference: Callable[..., T], source: Tensor, *arguments: Any) -> T:
        """Return `reference(source, *arguments)`, from its twin wherever that may run."""
        if self.verdict(source).obstacle is None:
            try:
                return self.twin(reference)(source, *arguments)
            except CannotLaunch as error:
                self._verdicts[source.device] = self._failure(source.device, one_line(error))
        return reference(source, *arguments)

    def twin(self, reference: Callable[..., T]) -> Callable[..., T]:
        """Return the Triton version of a torch function."""
        module = import_module(f"{__package__}.{self.module}")
        return getattr(module, reference.__name__.removesuffix("_reference"))

    def verdict(self, like: Tensor) -> Verdict:
        """Tell whether Triton takes such a tensor. The first call for a device runs the check."""
        if like.device.type not in _TRITON_DEVICES:
            return Verdict(f"Triton does not run on {like.device.type}")
        if like.dtype != torch.float32:
            return Verdict("Triton is used for float32 only")
        if torch.are_deterministic_algorithms_enabled():
            return Verdict("torch is set to be deterministic, which atomic sums are not")
        if like.device not in self._verdicts:
            self._verdicts[like.device] = build_constant(partial(self._judge, like.device))
        return self._verdicts[like.device]

    def error(self, device: torch.device) -> float:
        """Return Triton's relative error, against the torch version in float64 on the CPU."""
        found, expected = [], []
        for reference, arguments in self.problems():
            found.append(self.twin(reference)(*converted(arguments, device, torch.float32)))
            expected.append(reference(*converted(arguments, "cpu", torch.float64)))
        return largest_error(found, expected)

    def _judge(self, device: torch.device) -> Verdict:
        if find_spec("triton") is None:
            return Verdict("Triton is not installed")
        try:
            error = self.error(device)
        except torch.OutOfMemoryError:
            raise  # no fault of the kernel's
        except Exception as fault:  # a driver, a C compiler or Triton itself may be at fault
            return self._failure(device, one_line(fault))
        if error < TOLERANCE:
            return Verdict(None)
        return self._failure(device, f"it differs from the torch version by {error:.1e}")

    def _failure(self, device: torch.device, cause: str) -> Verdict:
        warnings.warn(
            f"The Triton kernel of the {self.name} failed on {device}: {cause}. The torch version "
            "runs in its place, which is right but slower. `torchrecon doctor` says more.",
            RuntimeWarning,
            stacklevel=2,
        )
        return Verdict(f"the Triton kernel failed: {cause}", failed=True)


def converted(value: Any, device: torch.device | str, dtype: torch.dtype) -> Any:
    """Return a tensor, or nested tuples of them, on a device and with real numbers in a dtype."""
    if isinstance(value, Tensor):
        return (value.to(dtype) if value.is_floating_point() else value).to(device)
    if not isinstance(value, tuple):
        return value
    return getattr(value, "_make", tuple)(converted(each, device, dtype) for each in value)


def largest_error(found: Any, expected: Any) -> float:
    """Return the largest relative L2 error of a tensor, or of nested sequences of them."""
    if isinstance(found, Tensor):
        return float((found.cpu() - expected).norm() / expected.norm())
    errors = [largest_error(*pair) for pair in zip(found, expected, strict=True)]
    return float(torch.tensor(errors).max())  # Python's max would drop a NaN


def one_line(error: Exception) -> str:
    """Return an error in one line. Triton's own quote the source first."""
    lines = str(error).strip().splitlines()
    return lines[-1].strip().rstrip(".") if lines else type(error).__name__
