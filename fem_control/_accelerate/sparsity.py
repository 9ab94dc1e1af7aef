"""Room for the matrix of a bilinear form. Firedrake takes several times longer to make it than to fill it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.native import Int, Library

Region = tuple[str, Any]  # an integral type and a subdomain


def allocate(spaces: tuple[Any, ...], where: Collection[Region], local: bool) -> PETSc.Mat:
    """An empty matrix between two spaces. Its pattern will be that of the entries that are first added, zero or not.

    A ``local`` matrix is sequential. It sums this rank's cells alone, and has rows and columns for the halo too.
    """
    rows, columns = spaces
    matrix = (_local if local else _distributed)(rows, columns, _count(rows, columns, where))
    # The kernels ignore PETSc's errors, so a lack of room must not be one.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrix


def _count(rows: Any, columns: Any, where: Collection[Region]) -> np.ndarray:
    """For each node of the rows, the nodes that it meets in this rank's cells: the owned ones, and the others."""
    counts = np.zeros((rows.node_set.total_size, 2), dtype=Int)
    library = Library("_accelerate/sparsity", rows.comm)
    for kind in sorted({kind for kind, _ in where}):
        i, j = (np.ascontiguousarray(getattr(V, f"{kind}_node_map")().values, dtype=Int) for V in (rows, columns))
        width, own = columns.node_set.total_size, columns.node_set.size
        library("count", len(i), len(counts), i.shape[1], i, width, j.shape[1], j, own, counts)
    return counts


def _local(rows: Any, columns: Any, counts: np.ndarray) -> PETSc.Mat:
    sizes = [V.node_set.total_size * V.block_size for V in (rows, columns)]
    room = np.repeat(np.minimum((counts[:, 0] + counts[:, 1]) * columns.block_size, sizes[1]), rows.block_size)
    return PETSc.Mat().createAIJ(sizes, (rows.block_size, columns.block_size), room.astype(Int), comm=PETSc.COMM_SELF)


def _distributed(rows: Any, columns: Any, counts: np.ndarray) -> PETSc.Mat:
    owned = rows.node_set.size
    more = PETSc.Vec().createMPI((owned, None), comm=rows.comm)  # other ranks' cells add to our rows too
    more.setValues(rows.dof_dset.lgmap.block_indices[owned:], counts[owned:].sum(axis=1), addv=True)
    more.assemble()
    counts = (counts[:owned] + more.array_r.astype(Int)[:, None]) * columns.block_size
    more.destroy()
    sizes = [(V.node_set.size * V.block_size, V.dim()) for V in (rows, columns)]
    limits = sizes[1][0], sizes[1][1] - sizes[1][0]
    room = tuple(np.repeat(np.minimum(counts[:, k], limits[k]), rows.block_size).astype(Int) for k in (0, 1))
    matrix = PETSc.Mat().createAIJ(sizes, (rows.block_size, columns.block_size), room, comm=rows.comm)
    matrix.setLGMap(rows.dof_dset.lgmap, columns.dof_dset.lgmap)
    return matrix
