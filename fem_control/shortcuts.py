"""Stand-ins for the steps of Firedrake and PyOP2 whose cost does not fall with more ranks."""

from __future__ import annotations

import gc
import pickle
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from pyop2 import compilation
from pyop2.caching import DictLikeDiskAccess, memory_cache

from fem_control import private
from fem_control.native import Int, views
from fem_control.parallel import broadcast

# PyOP2 starts two processes to ask for the compiler's version whenever it loads a kernel, even from its cache.
sniff_compiler = memory_cache()(compilation.sniff_compiler)


def read(cache: DictLikeDiskAccess, file: IO[bytes]) -> Any:
    """PyOP2 reads each form's kernels from the disk twice in a row."""
    return _unpickle(file.name)


@lru_cache(1)
def _unpickle(name: str) -> Any:
    """The collector would search the new objects again and again, and none is garbage."""
    with ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
        gc.disable()
        return pickle.loads(Path(name).read_bytes())


def create_halo_exchange_sf(dm: PETSc.DM) -> PETSc.SF:
    """The owners of a space's ghost nodes. Firedrake makes a Python object for every point of the mesh on the way."""
    forest, section, comm = dm.getPointSF(), dm.getLocalSection(), dm.comm.tompi4py()
    size, ghosts, roots = forest.getGraph()
    offsets, counts = (view(section, slice(0, size), comm) for view in (views.offsets, views.counts))
    point = np.repeat(np.arange(len(ghosts)), counts[ghosts])
    within = np.arange(len(point)) - np.searchsorted(point, point)
    leaves = offsets[ghosts[point]] + within
    broadcast(forest, offsets)
    owners = np.column_stack([roots.reshape(-1, 2)[point, 0], offsets[ghosts[point]] + within])
    halo = PETSc.SF().create(comm)
    halo.setGraph(int(counts.sum()), leaves.astype(Int), owners.astype(Int).ravel())
    return halo


@contextmanager
def shortcuts() -> Iterator[None]:
    with ExitStack() as stack:
        if private.FAMILIAR:
            stack.enter_context(private.standing_in(compilation, [sniff_compiler]))
            stack.enter_context(private.standing_in(DictLikeDiskAccess, [read]))
            stack.enter_context(private.standing_in(dmcommon, [create_halo_exchange_sf]))
        yield
