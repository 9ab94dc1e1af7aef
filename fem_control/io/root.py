"""Work that may fail on some ranks only. Then every rank raises, so that none is left waiting."""

import pickle
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Return `task()` on rank 0 and None elsewhere."""
    return on_each(comm, lambda: task() if comm.rank == 0 else None)


def on_each(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Return `task()`, which must not communicate once it can have failed. All ranks raise the first rank's error."""
    error = None
    try:
        value = task()
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return value
    received = comm.bcast(error and _portable(error), root=first)
    if error is not None and comm.rank == first:
        raise error
    raise received


def _portable(error: Exception) -> Exception:
    """The error, in a form that can be sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
