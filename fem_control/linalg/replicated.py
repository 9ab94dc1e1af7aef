"""Small dense problems of which every rank needs the same answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")


def replicated(comm: MPI.Comm, function: Callable[..., T], *arguments: object, **keywords: object) -> T:
    """Call a function on rank 0, and give its result, or its error, to every rank.

    LAPACK fixes neither the signs of eigenvectors nor their basis where an eigenvalue is multiple, and its rounding
    errors differ from one kind of processor to another. So ``replicated(comm, np.linalg.eigh, matrix)``.
    """
    if comm.size == 1:
        return function(*arguments, **keywords)
    outcome: T | Exception | None = None
    if comm.rank == 0:
        try:
            outcome = function(*arguments, **keywords)
        except Exception as error:
            outcome = error
    shared: T | Exception = comm.bcast(outcome)
    if isinstance(shared, Exception):
        raise shared
    return shared
