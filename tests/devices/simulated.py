"""A stand-in for a GPU: tensors that compute on the CPU, but obey another device's rules.

They say that they are on torch's `meta` device, so nothing is registered that would outlast a
test. This shows that code keeps to a device's rules. It says nothing of a GPU's speed or rounding.
"""

from contextlib import contextmanager, nullcontext
from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.devices.ledger import INDEXING, Ledger
from torchrecon.kernels.modes import lazy_conjugates

DEVICE = torch.device("meta")
BACKENDS = ("cuda", "mps")

_WIDE = (torch.float64, torch.complex128)
# Torch's MPS backend hands these to the CPU by itself.
_MPS_FALLBACKS = ("aten::_linalg_svd",)


class DeviceRuleError(RuntimeError):
    """What the real device would refuse."""


@contextmanager
def simulated(backend, ledger=None):
    """Yield a device that has the rules of `cuda` or of `mps`, and that reports to a `Ledger`."""
    with _Literals(), _Rules(backend, ledger or Ledger()):
        yield DEVICE


class _Resident(torch.Tensor):
    """A tensor on the device. `held` is the CPU tensor that has its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        if _is_lazy(held):
            torch._C._set_conj(self, held.is_conj())
            torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise DeviceRuleError(f"{op} got a tensor of a simulated device that is no longer open.")

    def __repr__(self):
        return f"on the device: {self.held}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a GPU has no numpy array. Move it to the CPU first.")
        return self.detach().cpu().numpy(force=True)


class _Rules(TorchDispatchMode):
    """Checks each op that touches the device, and runs it on the CPU."""

    def __init__(self, backend, ledger):
        super().__init__()
        self.backend, self.ledger = backend, ledger

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing is compiled here, and hiding each op from the compiler takes time."""
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, given = kwargs or {}, []
        held_args = _unwrapped(args, given)
        held_kwargs = {name: _unwrapped(value, given) for name, value in kwargs.items()}
        from_device = _Resident in map(type, given)
        target = kwargs.get("device")
        to_device = from_device if target is None else target == DEVICE
        key = _python_or_composite_key(op)
        conjugates = lazy_conjugates() if key or any(map(_is_lazy, given)) else nullcontext()
        if not (from_device or to_device):
            with conjugates:
                return op(*args, **kwargs)
        if key:
            with self, conjugates:
                return op._op_dk(key, *args, **kwargs)

        if from_device and any(each.is_cpu for each in given):
            _check_placement(op, args, given)
        self.ledger.note_op(op, args, to_device)
        if target is not None:
            held_kwargs["device"] = "cpu"
        with conjugates:
            result = op(*held_args, **held_kwargs)
        if self.backend == "mps":
            _check_mps(op, result)
        written = {id(_unwrapped(x, [])): x for x in given} if op._schema.is_mutable else {}
        return _wrapped(result, written, self.ledger) if to_device else result


class _Literals(TorchFunctionMode):
    """Torch makes tensors of Python's lists and numbers out of a dispatch mode's sight."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            options = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            function, args, kwargs = torch.tensor, args[1:], options
        if function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0]):
            made = function(_numbers(args[0]), *args[1:], **kwargs | {"device": None})
            return made.to(kwargs.get("device") or "cpu")
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and args[0].is_meta:
            tensor, index, *value = args
            index = index if isinstance(index, tuple) else (index,)
            index = tuple(torch.tensor(each) if isinstance(each, list) else each for each in index)
            args = (
                tensor,
                index,
                *(v if torch.is_tensor(v) else tensor.new_full((), v) for v in value),
            )
        return function(*args, **kwargs)


def _is_lazy(tensor):
    """Tell whether it is, or an op may make of it, a view that is conjugated or negated."""
    return tensor.dtype.is_complex or tensor.is_neg()


def _numbers(data):
    if isinstance(data, list | tuple):
        return [_numbers(each) for each in data]
    return data.detach().cpu() if type(data) is _Resident else data


def _unwrapped(value, tensors):
    """Return an argument with CPU tensors in it, and add the tensors that it had to `tensors`."""
    if type(value) is _Resident:
        tensors.append(value)
        return value.held
    if isinstance(value, (list, tuple)):
        return [_unwrapped(each, tensors) for each in value]
    if isinstance(value, torch.Tensor):
        tensors.append(value)
    return value


def _wrapped(value, written, ledger):
    if isinstance(value, list | tuple):
        return type(value)(_wrapped(each, written, ledger) for each in value)
    if not isinstance(value, torch.Tensor):
        return value
    ledger.note_memory(value)
    return written[id(value)] if id(value) in written else _Resident(value)


@cache
def _python_or_composite_key(op):
    """Return the key of an op that is made of others, as ours are off the CPU; else None."""
    keys = torch._C.DispatchKey
    if op.namespace == "torchrecon":
        return keys.CompositeExplicitAutograd
    composite = torch._C._dispatch_has_kernel_for_dispatch_key(
        op.name(), "CompositeImplicitAutograd"
    )
    return keys.CompositeImplicitAutograd if composite else None


def _check_placement(op, args, given):
    """Only copies, indices into a device's tensor, and single numbers may come from the CPU."""
    name = op.overloadpacket.__name__
    if name == "copy_":
        return
    if name in INDEXING:
        given = [args[0], *args[2:3]]
    elif torch.Tag.pointwise not in op.tags and name not in (
        "fill_",
        "masked_fill_",
        "masked_fill",
    ):
        given = [each[None] if each.ndim == 0 and each.is_cpu else each for each in given]
    if (op._schema.is_mutable and given[0].is_cpu) or any(
        each.is_cpu and each.ndim for each in given
    ):
        raise DeviceRuleError(f"{op} got tensors on both the CPU and the device.")


def _check_mps(op, result):
    results = result if isinstance(result, list | tuple) else [result]
    if any(getattr(each, "dtype", None) in _WIDE for each in results):
        raise DeviceRuleError(f"{op} makes float64 on the device, which MPS does not have.")
    if op.name() in _missing_on_mps():
        raise DeviceRuleError(f"{op} is not implemented on MPS.")


@cache
def _missing_on_mps():
    """Return the ops for which the installed torch lists a CUDA kernel, but none for MPS."""
    table = files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    by_name = {each["func"].partition("(")[0]: each for each in entries}
    missing = set()
    for name, entry in by_name.items():
        sources = entry, by_name.get(entry.get("structured_delegate"), {})
        keys = {
            key for each in sources for row in each.get("dispatch", ()) for key in row.split(", ")
        }
        if "CUDA" in keys and not any(key == "MPS" or key.startswith("Composite") for key in keys):
            missing.add(f"aten::{name}")
    return missing - set(_MPS_FALLBACKS)
