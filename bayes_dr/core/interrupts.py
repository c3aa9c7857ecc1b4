"""Ctrl-C that stops the work, even inside a library that catches it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interruptible() -> Iterator[Callable[..., None]]:
    """End the block with KeyboardInterrupt if one was raised in it, whatever became of that one.

    Samplers catch it and return the draws so far. The function that is yielded raises it sooner.
    """
    previous: Any = signal.getsignal(signal.SIGINT)
    watching = callable(previous) and threading.current_thread() is threading.main_thread()
    interrupted = False

    def handle(*arguments: Any) -> None:
        nonlocal interrupted
        try:
            previous(*arguments)
        except KeyboardInterrupt:
            interrupted = True
            raise

    def check(**_: Any) -> None:
        if interrupted:
            raise KeyboardInterrupt from None

    if watching:
        signal.signal(signal.SIGINT, handle)
    try:
        yield check
    finally:
        if watching:
            signal.signal(signal.SIGINT, previous)
        check()
