"""A stand-in for the step of PyOP2 that takes the most time in a small solve."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial

from mpi4py import MPI
from pyop2 import compilation

from fem_control._accelerate import private

_sniff_once = cache(partial(compilation.sniff_compiler, comm=MPI.COMM_SELF))


def sniff_compiler(exe: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Callable[..., compilation.Compiler]:
    """PyOP2 starts two processes to ask for the compiler's version whenever it loads a kernel, even from its cache."""
    return comm.bcast(_sniff_once(exe) if comm.rank == 0 else None)


def standing_in() -> AbstractContextManager[None]:
    return private.standing_in(compilation, [sniff_compiler])
