"""Work that only rank 0 does. If it fails every rank raises, so that none is left waiting."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from fem_control.linalg.parallel import on_each

T = TypeVar("T")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Return `task()` on rank 0 and None elsewhere."""
    return on_each(comm, lambda: task() if comm.rank == 0 else None)
