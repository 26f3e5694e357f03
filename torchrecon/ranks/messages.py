"""Python objects between processes. Their large tensors travel beside the pickle."""

import io
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T", covariant=True)
Shape = tuple[int, ...]
_CPU, _MOST_AXES = torch.device("cpu"), 8
# In bytes. Each transfer is a wait, so small tensors go inside the pickle, and a short pickle
# goes in one piece with its length.
_SMALL, _HEAD, _LENGTH = 2**13, 2**14, 8


@dataclass(frozen=True, eq=False)
class Spread(Generic[T]):
    """Stands for a value in each process. In a message it turns into the receiver's own.

    Attributes:
        own: That of rank 0. The others keep theirs under `key`, for as long as this object lives.
    """

    key: int
    own: T


class Post:
    """Carries messages. A tensor on the sender's GPU arrives on the receiver's `device`.

    Args:
        is_direct: Whether NCCL connects the devices. Otherwise all goes through the host, by gloo.

    Attributes:
        traffic: The bytes that this process has sent and received. A broadcast counts once.
    """

    def __init__(self, device: torch.device, is_direct: bool) -> None:
        self.device, self.is_direct, self.traffic = device, is_direct, 0
        self._wire = device if is_direct else _CPU

    def send(self, message: Any, to: int | None = None) -> None:
        """Send to one rank, or from rank 0 to all."""
        move = partial(dist.broadcast, src=0) if to is None else partial(dist.send, dst=to)
        packer = _Packer(file := io.BytesIO())
        packer.dump(message)
        framed = (file.tell().to_bytes(_LENGTH) + file.getvalue()).ljust(_HEAD, b"\0")
        text = torch.frombuffer(bytearray(framed), dtype=torch.uint8)
        for tensor in (text[:_HEAD], text[_HEAD:], *packer.large):
            self._move(move, tensor.to(_CPU if tensor.is_cpu else self._wire).contiguous())

    def receive(self, sender: int | None = None, kept: Mapping[int, Any] | None = None) -> Any:
        """Return what one rank sends, or what rank 0 sends to all. `kept` resolves a `Spread`."""
        move = partial(dist.broadcast, src=0) if sender is None else partial(dist.recv, src=sender)

        def tensor(shape: Shape, dtype: torch.dtype, is_cpu: bool, small: bytes = b"") -> Tensor:
            values = torch.empty(shape, dtype=dtype, device=_CPU if is_cpu else self._wire)
            if small:
                _bytes_of(values).numpy()[:] = memoryview(small)
            else:
                self._move(move, values)
            return values if is_cpu else values.to(self.device)

        head = tensor((_HEAD,), torch.uint8, True).numpy().tobytes()
        missing = max(_LENGTH + int.from_bytes(head[:_LENGTH]) - _HEAD, 0)
        text = head[_LENGTH:] + tensor((missing,), torch.uint8, True).numpy().tobytes()
        return _Unpacker(io.BytesIO(text), tensor, kept or {}, self.device).load()

    def summed(self, term: Tensor, *, some_idle: bool) -> Tensor:
        """Return on rank 0 the sum of every rank's `term`, which it overwrites.

        With `some_idle`, a rank that has nothing to add may give a zero without axes.
        """
        if some_idle:
            sizes = torch.tensor([*term.shape, *[-1] * (_MOST_AXES - term.ndim)])
            dist.all_reduce(sizes, dist.ReduceOp.MAX)
            term = term if term.ndim else term.new_zeros(sizes[sizes >= 0].tolist()) + term
        total = term.to(_CPU if term.is_cpu else self._wire).contiguous()
        dist.reduce(total, 0)
        self.traffic += total.nbytes
        return total.to(term.device)

    def _move(self, move: Callable[[Tensor], object], tensor: Tensor) -> None:
        if tensor.numel():
            move(_bytes_of(tensor))  # no backend takes every dtype
            self.traffic += tensor.nbytes


def _bytes_of(contiguous: Tensor) -> Tensor:
    return contiguous.as_strided((contiguous.numel(),), (1,)).view(torch.uint8)


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.large: list[Tensor] = []
        self._numbers: dict[int, tuple[int, Tensor]] = {}  # it holds each, so no id comes twice

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Spread):
            return value.key
        if isinstance(value, torch.device) and value.type != "cpu":
            return "the receiver's device"
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_meta:
            return None
        if id(value) in self._numbers:
            return self._numbers[id(value)][:1]
        self._numbers[id(value)] = len(self._numbers), value
        name = len(self._numbers) - 1, tuple(value.shape), value.dtype, value.is_cpu
        if value.is_cpu and 0 < value.nbytes <= _SMALL:
            return *name, _bytes_of(value.detach().contiguous()).numpy().tobytes()
        self.large.append(value.detach())
        return name


class _Unpacker(pickle.Unpickler):
    def __init__(
        self,
        file: io.BytesIO,
        receive: Callable[..., Tensor],
        kept: Mapping[int, Any],
        device: torch.device,
    ) -> None:
        super().__init__(file)
        self._receive, self._kept, self._device = receive, kept, device
        self._tensors: list[Tensor] = []

    def persistent_load(self, name: Any) -> Any:
        if isinstance(name, int):
            return self._kept[name]
        if isinstance(name, str):
            return self._device
        number, *description = name
        if description:
            self._tensors.append(self._receive(*description))
        return self._tensors[number]
