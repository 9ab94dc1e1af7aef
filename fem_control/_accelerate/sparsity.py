"""Room for the matrix of a bilinear form. Firedrake takes several times longer to make it than to fill it."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fem_control.linalg.native import Int, Library

Region = tuple[str, int | str]  # an integral type and a subdomain


def allocate(spaces: tuple[WithGeometry, ...], where: Collection[Region], local: bool) -> PETSc.Mat:
    """An empty matrix between two spaces. Its pattern will be that of the entries that are first added, zero or not.

    A ``local`` matrix is sequential. It sums this rank's cells alone, and has rows and columns for the halo too.
    """
    rows, columns = spaces
    counts = _count(rows, columns, where)
    matrix = _local(rows, columns, counts) if local else _distributed(rows, columns, counts)
    # The kernels ignore PETSc's errors, so a lack of room must not be one.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrix


def _count(rows: WithGeometry, columns: WithGeometry, where: Collection[Region]) -> np.ndarray:
    """For each node of the rows, the nodes that it meets in this rank's cells: the owned ones, and the others."""
    counts = np.zeros((rows.node_set.total_size, 2), dtype=Int)
    library = Library("_accelerate/sparsity", rows.comm)
    width = columns.node_set.total_size
    owned = columns.node_set.size
    for kind in sorted({kind for kind, _ in where}):
        i = _node_map(rows, kind)
        j = _node_map(columns, kind)
        library("count", len(i), len(counts), i.shape[1], i, width, j.shape[1], j, owned, counts)
    return counts


def _node_map(space: WithGeometry, kind: str) -> np.ndarray:
    """The nodes of each cell, or of each facet, for a type of integral."""
    node_map = getattr(space, f"{kind}_node_map")()
    return np.ascontiguousarray(node_map.values, dtype=Int)


def _room(nodes: np.ndarray, limit: int, rows: WithGeometry, columns: WithGeometry) -> np.ndarray:
    """The entries in each row, at most ``limit``, from the number of ``nodes`` that each node meets."""
    entries = np.minimum(nodes * columns.block_size, limit)
    return np.repeat(entries, rows.block_size).astype(Int)


def _local(rows: WithGeometry, columns: WithGeometry, counts: np.ndarray) -> PETSc.Mat:
    sizes = [V.node_set.total_size * V.block_size for V in (rows, columns)]
    room = _room(counts[:, 0] + counts[:, 1], sizes[1], rows, columns)
    block_sizes = (rows.block_size, columns.block_size)
    return PETSc.Mat().createAIJ(sizes, block_sizes, room, comm=PETSc.COMM_SELF)


def _distributed(rows: WithGeometry, columns: WithGeometry, counts: np.ndarray) -> PETSc.Mat:
    owned = rows.node_set.size
    more = PETSc.Vec().createMPI((owned, None), comm=rows.comm)  # other ranks' cells add to our rows too
    more.setValues(rows.dof_dset.lgmap.block_indices[owned:], counts[owned:].sum(axis=1), addv=True)
    more.assemble()
    counts = counts[:owned] + more.array_r.astype(Int)[:, None]
    more.destroy()

    sizes = [(V.node_set.size * V.block_size, V.dim()) for V in (rows, columns)]
    own_columns, all_columns = sizes[1]
    inner = _room(counts[:, 0], own_columns, rows, columns)
    outer = _room(counts[:, 1], all_columns - own_columns, rows, columns)
    block_sizes = (rows.block_size, columns.block_size)
    matrix = PETSc.Mat().createAIJ(sizes, block_sizes, (inner, outer), comm=rows.comm)
    matrix.setLGMap(rows.dof_dset.lgmap, columns.dof_dset.lgmap)
    return matrix
