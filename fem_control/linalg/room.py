"""How much memory there is, how many unknowns PETSc can number, and a budget for what can be made again."""

from __future__ import annotations

import math
import os
import resource

import numpy as np
import proclimits
import psutil
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.errors import ProblemError

GB = 2**30
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
WIDER_INDICES = "a PETSc that is configured --with-64-bit-indices"
ULIMITS = {resource.RLIMIT_AS: "vms", resource.RLIMIT_DATA: "data"}  # and psutil's name for what each counts


def memory(comm: MPI.Comm) -> float:
    """The bytes that all the ranks may use together: the least that the machine, a cgroup or ``ulimit`` allows."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    job = proclimits.describe()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cgroups = node.allgather(job.memory_limit_level)
    node.Free()
    shares = (
        machine / len(cgroups),
        (job.raw_memory_limit or math.inf) / cgroups.count(job.memory_limit_level),
        *(_left_of(limit) for limit in ULIMITS),
    )
    return float(comm.allreduce(min(shares)))


def _left_of(limit: int) -> float:
    """These limits count what the libraries have mapped, which is about a gigabyte."""
    allowed = resource.getrlimit(limit)[0]
    if allowed == resource.RLIM_INFINITY:
        return math.inf
    return max(allowed - getattr(psutil.Process().memory_info(), ULIMITS[limit]), 0)


def refuse_beyond_memory(needed: float, what: str, comm: MPI.Comm) -> None:
    there = memory(comm)
    if needed > there:
        raise ProblemError(
            f"{what} needs {needed / GB:,.1f} GB of memory, and there are {there / GB:,.1f} GB. Use fewer steps, a "
            "coarser mesh or more machines, or a TimeStepper with lookahead."
        )


def refuse_beyond_indices(count: float, what: str) -> None:
    """Every rank gives the same ``count``."""
    if count > LARGEST_INDEX:
        raise ProblemError(
            f"{what} needs {count:.2g} indices, and this PETSc counts only to {LARGEST_INDEX:.2g}. Make it smaller, "
            f"or use {WIDER_INDICES}."
        )


class Budget:
    """In bytes, for all the ranks together. They all ask for the same, and so get the same answer."""

    def __init__(self, size: float) -> None:
        self.size = size
        self.spent = 0.0

    def allows(self, size: float) -> bool:
        return self.spent + size <= self.size
