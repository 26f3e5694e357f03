"""How the processes of a run learn that one of them has stopped, and why.

`torch.distributed` notices only when it next waits for that process, never if its machine has gone
silent, and cannot say why. So rank 0 keeps a plain connection to each other rank. The system closes
it when a process dies, and probes it while it is idle, however busy the processes are.
"""

import ctypes
import json
import os
import secrets
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch.distributed import Store

from torchrecon.errors import InputError
from torchrecon.ranks.launchers import LOOPBACK, Place
from torchrecon.stops import RunStopped, shortage_behind

# All in seconds. A machine is given up after 10 s of silence and three probes 3 s apart.
_PROBES = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 3}
TO_ARRIVE = 600
_TO_HEAR_WHY, _TO_NOTICE, _TO_UNWIND = 5, 5, 30
_VANISHED = (
    "stopped without a word. It was killed, perhaps for lack of memory, or its machine is cut off."
)


class Lifelines:
    """The connections of one process: of rank 0 to all others, or of another rank to rank 0.

    Args:
        store: Where rank 0 leaves its port for the others.
        purpose: Any text that must be the same in all processes.
        may_exit: Whether to end this process if it cannot be interrupted.

    Attributes:
        cause: Why the run cannot go on, once that is known.
        unblock: Ends a wait that no exception can. Another thread calls it if a process stops, but
            only when this one has its `RunStopped`, so that no half-done sum is taken for a result.
    """

    def __init__(self, place: Place, store: Store, purpose: str, *, may_exit: bool) -> None:
        self.cause: str | None = None
        self.unblock: Callable[[], None] = lambda: None
        self._place, self._purpose, self._may_exit = place, purpose, may_exit
        self._lines: dict[int, socket.socket] = {}
        self._finished: set[int] = set()
        self._may_start = self._is_noticed = self._is_closed = False
        self._change, self._owner = threading.Condition(), threading.get_ident()
        self._unblocking = threading.Lock()
        self._name = f"Process {place.rank} of {place.size} on {socket.gethostname()}"
        self._listener: socket.socket | None = None
        if place.rank == 0:
            self._listener = listen(place, 0)
            self._token = secrets.token_hex(16)
            store.set("lifeline", json.dumps([self._listener.getsockname()[1], self._token]))
            _in_background(self._accept, self._listener)
        else:
            port, self._token = json.loads(store.get("lifeline"))
            host = LOOPBACK if place.is_one_machine else place.address
            self._lines[0] = line = socket.create_connection((host, port))
            self._say(self._token, place.rank, self._name, purpose)
            _in_background(self._follow, line, _words(line), 0, "The first process")

    def start_together(self, has_died: Callable[[], bool] = lambda: False) -> None:
        """Wait until all processes are there, and rank 0 wants them."""
        if self._place.rank:
            self._wait(lambda: self._may_start or self.cause)
        elif not self._wait(lambda: self._all_came() or self.cause or has_died(), TO_ARRIVE):
            self._stop(
                f"Only {len(self._lines) + 1} of {self._place.size} processes came within "
                f"{TO_ARRIVE // 60} minutes. Each must run the same command."
            )
        elif not self._all_came():
            self._stop("A process ended as it started. Its own message is above, if it had one.")
        self.check()
        self._say("start")

    def finish_together(self) -> None:
        """Wait until no process needs another any more."""
        if self._place.rank:
            self._say("finished")
        self._wait(lambda: self._finished >= self._lines.keys() or self.cause)
        self.check()
        if not self._place.rank:
            self._say("finished")

    def check(self) -> None:
        """Raise `RunStopped` if another process has stopped."""
        if self.cause is not None:
            self._is_noticed = True
            raise RunStopped(self.cause)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Give the cause in place of the error with which torch answers a broken connection."""
        try:
            yield
        except RunStopped as error:
            self._is_noticed, error.args = True, error.args or (self.cause,)
            raise
        except RuntimeError as error:
            if shortage_behind(error) or not self._wait(lambda: self.cause, _TO_HEAR_WHY):
                raise
            self._is_noticed = True
            raise RunStopped(self.cause) from None

    def tell(self, error: BaseException, patience: float = 0) -> None:
        """Tell the others why this process stops. Rank 0 waits so long for any that are late."""
        self._is_noticed = True
        if not self._place.rank:
            self._wait(self._all_came, patience)
        self._say("stop", self.cause or f"{self._name} stopped. {_reason(error)}")

    def close(self) -> None:
        """End the connections, and the threads that watch them."""
        with self._unblocking, self._change:
            self._is_closed = True
            for line in filter(None, [self._listener, *self._lines.values()]):
                with suppress(OSError):
                    line.shutdown(socket.SHUT_RDWR)
                line.close()

    def _all_came(self) -> bool:
        return len(self._lines) == self._place.size - 1

    def _accept(self, listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                _in_background(self._greet, listener.accept()[0])

    def _greet(self, line: socket.socket) -> None:
        words = _words(line)
        hello: list[Any] = next(words, [])
        with self._change:
            if len(hello) != 4 or hello[0] != self._token or self._is_closed:
                return line.close()
            _, rank, name, purpose = hello
            if purpose != self._purpose:
                self._stop(
                    f"{name} has other settings than the first. Give them all the same command, or "
                    "add join=false if each is to make a run of its own."
                )
            self._lines[rank] = line
            self._change.notify_all()
        if self.cause is not None:
            self._say("stop", self.cause)
        self._follow(line, words, rank, name)

    def _follow(self, line: socket.socket, words: Iterator[Any], rank: int, name: str) -> None:
        with suppress(OSError):
            line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option in _PROBES.keys() & vars(socket).keys():
                line.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), _PROBES[option])
        for word, *text in words:
            if word == "stop":
                return self._stop(*text)
            with self._change:
                self._may_start |= word == "start"
                self._finished |= {rank} if word == "finished" else set()
                self._change.notify_all()
        if rank not in self._finished:
            self._stop(f"{name} {_VANISHED}")

    def _stop(self, cause: str) -> None:
        with self._change:
            if self.cause is not None or self._is_closed:
                return
            self.cause = cause
            self._change.notify_all()
        if not self._place.rank:
            self._say("stop", cause)
        _in_background(self._insist)

    def _insist(self) -> None:
        """Interrupt work that would go on for minutes before it needs another process."""

        def has_stopped() -> bool:
            return self._is_noticed or self._is_closed

        with self._change:
            if not self._wait(has_stopped, _TO_NOTICE):
                raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
                raise_in_thread(ctypes.c_ulong(self._owner), ctypes.py_object(RunStopped))
        _in_background(self._unblock)  # even if it has noticed: saving its state waits for the GPU
        if self._may_exit and not self._wait(has_stopped, _TO_UNWIND):
            # It waits inside gloo or NCCL for a machine that will never answer.
            message = f"Error: {self.cause} To go on from any saved state, add resume=true."
            print(message, file=sys.__stderr__, flush=True)
            os._exit(1)

    def _unblock(self) -> None:
        with self._unblocking:
            if not self._is_closed:
                self.unblock()

    def _say(self, *words: object) -> None:
        with self._change:
            for line in self._lines.values():
                with suppress(OSError):
                    line.sendall(f"{json.dumps(words)}\n".encode())

    def _wait(self, is_so: Callable[[], object], seconds: float = float("inf")) -> bool:
        """Seconds are counted one by one, so that a job that is suspended loses none."""
        with self._change:
            while seconds > 0 and not self._change.wait_for(is_so, 1):
                seconds -= 1
            return bool(is_so())


def listen(place: Place, port: int) -> socket.socket:
    """Return a listening socket, which on one machine only that machine can reach."""
    if place.is_one_machine:
        return socket.create_server((LOOPBACK, port), backlog=socket.SOMAXCONN)
    both = socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both else socket.AF_INET
    return socket.create_server(
        ("", port), family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=both
    )


def _words(line: socket.socket) -> Iterator[Any]:
    """Yield each list that the other end says, until the line ends or garbles."""
    with suppress(OSError, ValueError, TypeError), line.makefile("rb") as file:
        while text := file.readline(2**20):
            yield list(json.loads(text))


def _reason(error: BaseException) -> str:
    if shortage := shortage_behind(error):
        return shortage.value
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "It was told to end."
    if isinstance(error, InputError | FloatingPointError | RunStopped):
        return str(error)
    return "".join(traceback.format_exception(error))


def _in_background(work: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()
