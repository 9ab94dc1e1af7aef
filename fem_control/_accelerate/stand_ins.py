"""Stand-ins for the steps of Firedrake and PyOP2 whose cost does not fall with more ranks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import compilation

from fem_control._accelerate import plex_arrays, private
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import broadcast

_sniff = cache(partial(compilation.sniff_compiler, comm=MPI.COMM_SELF))


def sniff_compiler(exe: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """PyOP2 starts two processes to ask for the compiler's version whenever it loads a kernel, even from its cache."""
    return comm.bcast(None if comm.rank else _sniff(exe))


def create_halo_exchange_sf(dm: PETSc.DM) -> PETSc.SF:
    """The owners of a space's ghost nodes. Firedrake makes a Python object for every point of the mesh on the way."""
    forest, section, comm = dm.getPointSF(), dm.getLocalSection(), dm.comm.tompi4py()
    size, ghosts, roots = forest.getGraph()
    offsets, counts = (view(section, slice(0, size), comm) for view in (plex_arrays.offsets, plex_arrays.counts))
    point = np.repeat(np.arange(len(ghosts)), counts[ghosts])
    within = np.arange(len(point)) - np.searchsorted(point, point)
    leaves = offsets[ghosts[point]] + within
    broadcast(forest, offsets)
    owners = np.column_stack([roots.reshape(-1, 2)[point, 0], offsets[ghosts[point]] + within])
    halo = PETSc.SF().create(comm)
    halo.setGraph(int(counts.sum()), leaves.astype(Int), owners.astype(Int).ravel())
    return halo


@contextmanager
def standing_in() -> Iterator[None]:
    with private.standing_in(compilation, [sniff_compiler]), private.standing_in(dmcommon, [create_halo_exchange_sf]):
        yield
