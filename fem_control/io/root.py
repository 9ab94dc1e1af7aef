"""Work that one rank does for all."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Return `task()` on rank 0 and None elsewhere. If it fails, every rank raises, so that none is left waiting."""
    value, error = None, None
    if comm.rank == 0:
        try:
            value = task()
        except Exception as caught:
            error = caught
    received = comm.bcast(error)
    if received is not None:
        raise error or received
    return value
