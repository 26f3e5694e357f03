"""Rank 0 runs the program, and has every rank do its part of the heavy steps."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchrecon.kernels.heap import release_freed_memory
from torchrecon.ranks.launchers import Place
from torchrecon.ranks.lifelines import Lifelines
from torchrecon.ranks.messages import Post, Spread
from torchrecon.stops import RunStopped

T = TypeVar("T")

# The holes in a rank's heap are left by the images that it receives and sends.
_BYTES_BETWEEN_TIDYING = 2**28


class _Order(NamedTuple):
    outcome: str
    work: Callable[..., Any]
    arguments: tuple[Any, ...]
    has_own: bool
    key: int
    dropped: list[int]


class _Dismissal(NamedTuple):
    result: Any


class Team:
    """The processes of one run. Rank 0 gives the orders, and the others `serve`.

    Only rank 0 decides anything, so the ranks cannot fall out of step. An order is a function that
    can be imported, and each rank calls it without gradients: first with its item of `own`, if that
    is given, and then with the arguments. A `Spread` among them becomes the rank's own value.

    Args:
        connect: Waits for all the ranks. It is called when they are first needed.
        threads: Where rank 0 started the others, those that it keeps to during an order.
    """

    def __init__(
        self,
        place: Place,
        device: torch.device,
        lifelines: Lifelines,
        connect: Callable[[], Post],
        threads: int | None = None,
    ) -> None:
        self.place, self.rank, self.size, self.device = place, place.rank, place.size, device
        self._lifelines, self._connect, self._threads = lifelines, connect, threads
        self._keys, self._dropped = count(), list[int]()
        self._is_in_step, self.is_launched = True, threads is None

    @cached_property
    def post(self) -> Post:
        """The connection to the other ranks."""
        return self._connect()

    def kept(
        self, work: Callable[..., T], *arguments: Any, own: Iterable[Any] | None = None
    ) -> Spread[T]:
        """Leave each rank's result where it is."""
        key = next(self._keys)
        spread = Spread(key, self._order("kept", work, arguments, own, key))
        weakref.finalize(spread, self._dropped.append, key)
        return spread

    def handed(self, values: Iterable[T]) -> Spread[T]:
        """Give each rank one of the values to keep."""
        return self.kept(_itself, own=values)

    def summed(
        self,
        work: Callable[..., Tensor],
        *arguments: Any,
        own: Iterable[Any] | None = None,
        some_idle: bool = False,
    ) -> Tensor:
        """Return the sum of the results, which must be new tensors of one shape.

        With `some_idle`, a rank that has nothing to add may return a zero without axes.
        """
        return self._order("summed with idle" if some_idle else "summed", work, arguments, own)

    def collected(
        self, work: Callable[..., T], *arguments: Any, own: Iterable[Any] | None = None
    ) -> list[T]:
        """Return the results, by rank."""
        return self._order("collected", work, arguments, own)

    def told(self, value: T) -> T:
        """Return rank 0's value. This is no order: ranks that run the same code all call it."""
        with self._exchanging():
            if self.rank:
                return self.post.receive()
            self.post.send(value)
            return value

    def explaining(self) -> AbstractContextManager[None]:
        """For a block that uses `torch.distributed` itself: a lost rank raises `RunStopped`."""
        return self._lifelines.explaining()

    def dismiss(self, result: Any = None) -> None:
        """Let `serve` return this result on the other ranks."""
        self.told(_Dismissal(result))

    def serve(self) -> Any:
        """Carry out rank 0's orders until it dismisses the team."""
        kept, tidied = dict[int, Any](), 0
        with self._exchanging():
            while isinstance(order := self.post.receive(kept=kept), _Order):
                for key in order.dropped:
                    del kept[key]
                own = [self.post.receive(0, kept)] if order.has_own else []
                result = self._carry_out(order, *own, *order.arguments)
                kept |= {order.key: result} if order.outcome == "kept" else {}
                del order, own, result
                if self.post.traffic - tidied > _BYTES_BETWEEN_TIDYING:
                    release_freed_memory()
                    tidied = self.post.traffic
        return order.result

    def _order(
        self,
        outcome: str,
        work: Callable[..., Any],
        arguments: tuple[Any, ...],
        own: Iterable[Any] | None,
        key: int = -1,
    ) -> Any:
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        order = _Order(outcome, work, arguments, own is not None, key, dropped)
        with self._exchanging(), _limited_to(self._threads):
            self.post.send(order)
            if own is not None:
                values = iter(own)
                arguments = next(values), *arguments
                for rank, value in zip(range(1, self.size), values, strict=True):
                    self.post.send(value, rank)
            mine = (each.own if isinstance(each, Spread) else each for each in arguments)
            return self._carry_out(order, *mine)

    @torch.no_grad()
    def _carry_out(self, order: _Order, *arguments: Any) -> Any:
        result = order.work(*arguments)
        if order.outcome.startswith("summed"):
            return self.post.summed(result, some_idle=order.outcome != "summed")
        if order.outcome == "collected" and self.rank:
            return self.post.send(result, 0)
        if order.outcome == "collected":
            return [result, *map(self.post.receive, range(1, self.size))]
        return result

    @contextmanager
    def _exchanging(self) -> Iterator[None]:
        """An exchange that is cut short leaves the other ranks in its middle, for good."""
        self._lifelines.check()
        if not self._is_in_step:
            raise RunStopped("The processes were stopped in the middle of a step.")
        self._is_in_step = False
        with self.explaining():
            yield
        self._is_in_step = True


def _itself(value: T) -> T:
    return value


@contextmanager
def _limited_to(threads: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    if threads in (None, before):
        yield
        return
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
