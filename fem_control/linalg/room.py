"""How much memory there is, and a budget for what is worth keeping but can be made again."""

from __future__ import annotations

import os
import resource
from pathlib import Path

from mpi4py import MPI

from fem_control.errors import ProblemError

GB = 2**30
CONTAINER = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory(comm: MPI.Comm) -> float:
    """The bytes that all the ranks may use together."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, CONTAINER):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share, own = min(limits) / node.size, resource.getrlimit(resource.RLIMIT_AS)[0]
    node.Free()
    return float(comm.allreduce(share if own == resource.RLIM_INFINITY else min(share, own)))


def refuse_beyond_memory(needed: float, what: str, comm: MPI.Comm) -> None:
    if needed > (there := memory(comm)):
        raise ProblemError(
            f"{what} needs {needed / GB:,.1f} GB of memory, and there are {there / GB:,.1f} GB. Use fewer steps, a "
            "coarser mesh or more machines, or a TimeStepper with lookahead."
        )


class Budget:
    """In bytes, for all the ranks together. They all ask for the same, and so get the same answer."""

    def __init__(self, size: float) -> None:
        self.size, self.spent = size, 0.0

    def allows(self, size: float) -> bool:
        return self.spent + size <= self.size
