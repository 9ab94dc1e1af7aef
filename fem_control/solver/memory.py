"""Freeing the matrices of solvers that the user has dropped.

They hang in reference cycles, Firedrake's among them. Python's collector counts objects and not bytes, so it would let
a loop of large solves fill the memory.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fem_control.errors import ConvergenceError
from fem_control.kkt.fields import Role
from fem_control.kkt.model import Model
from fem_control.linalg import failures
from fem_control.linalg.factorisation import watching_memory
from fem_control.linalg.parallel import collect_garbage

WORTH_COLLECTING = 50_000  # state unknowns on this rank: to solve for them takes several times as long as to collect
_uncollected = 0


@contextmanager
def blamed_if_short() -> Iterator[None]:
    """Where a solve fails after a factorisation has lacked memory, give that as the reason."""
    with watching_memory() as codes:
        try:
            yield
        except ConvergenceError as error:
            if codes:
                reason = failures.LACK.format(f" for a factorisation (MUMPS error {codes[0]})")
                error.args = (reason,)
                if error.result is not None:
                    error.result.reason = reason
            raise


def make_room(model: Model) -> None:
    """Collect before a new solver is built, if enough have been built since the last time."""
    global _uncollected
    collect_garbage(model.comm)  # PETSc's solvers hold on to their preconditioners' systems
    if _uncollected >= WORTH_COLLECTING and gc.isenabled():
        gc.collect()
        _uncollected = 0
    collect_garbage(model.comm)
    _uncollected += sum(field.size for field in model.having(Role.STATE))


def collect(comm: MPI.Comm, size: int) -> None:
    """Collect now, if what has just been dropped held vectors of a ``size`` that is worth it."""
    if comm.allreduce(size) >= WORTH_COLLECTING * comm.size and gc.isenabled():
        gc.collect()
    collect_garbage(comm)
