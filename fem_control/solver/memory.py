"""Freeing the matrices of solvers that the user has dropped.

They hang in reference cycles, Firedrake's among them. Python's collector counts objects and not bytes, so it would let
a loop of large solves fill the memory.
"""

from __future__ import annotations

import gc

from mpi4py import MPI

from fem_control.kkt.fields import Role
from fem_control.kkt.model import Model
from fem_control.linalg.parallel import collect_garbage

WORTH_COLLECTING = 50_000  # state unknowns on this rank: to solve for them takes several times as long as to collect
PETSC_ERROR = 55  # "out of memory"
LACK = (
    "There is not enough memory{}. Use more ranks or a coarser mesh, or a method that factors less, such as "
    '"multilevel" or "schur". If mat_mumps_icntl_23 is set, raise it.'
)
_uncollected = 0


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
