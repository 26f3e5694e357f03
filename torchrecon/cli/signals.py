"""Ctrl-C and SIGTERM end a run with an exception, so that it can save its state."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from torchrecon.cli.advice import on_termination

_SECONDS_TO_REPEAT = 0.02


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""

    status = 128 + signal.SIGTERM


@contextmanager
def terminating_gently() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM, unless a launcher has a handler of its own."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise Terminated(on_termination())

    in_main = threading.current_thread() is threading.main_thread()
    ours = in_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, stop)
    try:
        with _repeating_lost_signals():
            yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def _repeating_lost_signals() -> Iterator[None]:
    """Python drops an exception in a finaliser, and a signal often lands in one of h5py's."""
    usual = sys.unraisablehook

    def hook(lost: Any) -> None:
        if not issubclass(lost.exc_type, KeyboardInterrupt):
            return usual(lost)
        number = signal.SIGTERM if lost.exc_type is Terminated else signal.SIGINT
        threading.Timer(_SECONDS_TO_REPEAT, _thread.interrupt_main, [number]).start()

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
