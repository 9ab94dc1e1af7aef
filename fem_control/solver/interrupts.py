"""Ctrl-C, put off until the next iterate.

Raised inside one of PETSc's callbacks it can crash the process, and on several ranks it meets each at another place.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from mpi4py import MPI

from fem_control.linalg.parallel import anywhere


@contextmanager
def deferred(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Yield a function that raises a waiting ``KeyboardInterrupt`` on every rank. A second Ctrl-C does not wait."""
    waiting: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if waiting:
            raise KeyboardInterrupt
        waiting.append(number)

    def deliver() -> None:
        if anywhere(waiting, comm):
            waiting.clear()
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGALRM) if threading.current_thread() is threading.main_thread() else ()
    ours = [number for number in numbers if signal.getsignal(number) is signal.default_int_handler]
    try:
        for number in ours:
            signal.signal(number, note)
        yield deliver
    finally:
        for number in ours:
            signal.signal(number, signal.default_int_handler)
        if waiting:
            raise KeyboardInterrupt
