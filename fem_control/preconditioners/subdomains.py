"""Overlapping subdomains, in any number, that do not depend on how the mesh is spread over the ranks.

The cells are cut into boxes of equal count, by their centres. Each overlap layer adds the cells that share a vertex.
Sets are rows of distributed sparse matrices, so that they may reach as far into other ranks as they need.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake import FunctionSpace
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.kkt.protocols import NodalLayout
from fem_control.linalg.parallel import fetch, first_index, from_rows, to_rows, transposed
from fem_control.problem import nodes


def subdomains(layout: NodalLayout, count: int, overlap: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """This rank's share of the subdomains: the global unknowns of each, and a mask of those that it alone owns."""
    mesh, comm = layout.mesh, layout.comm
    if mesh.extruded:
        raise ProblemError('Schwarz subdomains are not available on extruded meshes. Use "pc_type": "asm".')
    cells = comm.allreduce(mesh.cell_set.size)
    if count > cells:
        raise ProblemError(
            f"There are more subdomains ({count}) than cells ({cells}). "
            "Ask for fewer subdomains, or use a finer mesh or a finer coarse mesh."
        )
    linear = FunctionSpace(mesh, "CG", 1)
    corners = nodes.reference_points(linear)
    assert corners is not None
    part = partition(nodes.cell_points(mesh, corners.mean(axis=0, keepdims=True), slice(None))[:, 0], count, comm)

    mine = count // comm.size + (comm.rank < count % comm.size)
    members = _incidence(part[:, None], count, mine, comm)
    vertices = _incidence(
        nodes.global_nodes(linear)[nodes.cell_nodes(linear)], linear.dim(), linear.node_set.size, comm
    )
    unknowns = _cell_unknowns(layout)
    first = to_rows(transposed(unknowns).matMult(members))
    first.sort_indices()
    owner = np.append(first.indices, 0)[first.indptr[:-1]]

    sets, neighbours = transposed(members), vertices.matMult(transposed(vertices))
    for _ in range(overlap):
        sets = sets.matMult(neighbours)
        sets.scale(0.0)  # only the pattern counts, and the values would overflow
    rows = to_rows(sets.matMult(unknowns))
    owners = fetch(owner, rows.indices, comm)
    spans = [slice(*rows.indptr[k : k + 2]) for k in range(mine)]
    start = first_index(mine, comm)
    return [rows.indices[span] for span in spans], [owners[span] == start + k for k, span in enumerate(spans)]


def _incidence(columns: np.ndarray, width: int, local_width: int, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix with ones in row i at the ``columns[i]`` that are not negative."""
    i, k = np.nonzero(columns >= 0)
    return from_rows(
        sp.csr_array((np.ones(len(i)), (i, columns[i, k])), shape=(len(columns), width)), local_width, comm
    )


def _cell_unknowns(layout: NodalLayout) -> PETSc.Mat:
    """The unknowns of each cell, of all fields. Those that belong to no cell go with every cell."""
    comm, columns = layout.comm, []
    for field in layout.fields:
        if field.real:
            cell_nodes = np.zeros((layout.mesh.cell_set.size, 1), dtype=int)
        elif field.space.mesh() is not layout.mesh:
            raise ProblemError('Schwarz cannot place a control on points in its subdomains. Use method="direct".')
        else:
            cell_nodes = nodes.global_nodes(field.space)[nodes.cell_nodes(field.space)]
        for k in range(field.width):
            found = fetch(layout.global_columns(field)[k :: field.width], cell_nodes.ravel(), comm)
            columns.append(found.reshape(cell_nodes.shape))
    return _incidence(np.hstack(columns), layout.global_size, layout.size, comm)


def partition(x: np.ndarray, count: int, comm: MPI.Comm) -> np.ndarray:
    """Cut distributed points into ``count`` boxes: slabs along the longest axis, each cut along the next, and so on."""
    dimension = x.shape[1]
    low = _reduce(x.min(axis=0, initial=np.inf), MPI.MIN, comm)
    extent = _reduce(x.max(axis=0, initial=-np.inf), MPI.MAX, comm) - low
    x = np.round((x - low) / max(extent.max(), 1e-300), 7)
    extent = np.maximum(np.round(extent / max(extent.max(), 1e-300), 7), 1e-7)
    axes = np.argsort(-extent, kind="stable")
    part, shares = np.zeros(len(x), dtype=int), np.array([count])
    for k, axis in enumerate(axes):
        rest = extent[axes[k:]]
        pieces = [_split(share, _slabs(share, rest)) for share in shares]
        # Points that are level along the axis are told apart by their other coordinates.
        key = x[:, axis] + sum(10.0 ** (-8 - 3 * m) * x[:, (axis + 1 + m) % dimension] for m in range(dimension - 1))
        part = _cut(part, key, pieces, comm)
        shares = np.concatenate(pieces)
    return part


def _slabs(share: int, extent: np.ndarray) -> int:
    """The number of slabs along the first axis that makes the boxes most nearly cubes."""
    return (
        min(share, max(1, round(extent[0] * (share / extent.prod()) ** (1 / len(extent)))))
        if len(extent) > 1
        else share
    )


def _split(share: int, slabs: int) -> np.ndarray:
    return np.diff(np.arange(slabs + 1) * share // slabs)


def _cut(part: np.ndarray, key: np.ndarray, pieces: list[np.ndarray], comm: MPI.Comm) -> np.ndarray:
    """Split each part in proportion to its pieces, by bisection on the key."""
    order = np.lexsort((key, part))
    keys = (part + 1j * key)[order]  # complex numbers sort lexicographically
    sizes = _reduce(np.bincount(part, minlength=len(pieces)), MPI.SUM, comm)
    before = np.cumsum(sizes) - sizes
    parent = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
    wanted = np.concatenate([before[p] + sizes[p] * np.cumsum(piece) // piece.sum() for p, piece in enumerate(pieces)])
    low, high = np.full(len(parent), -1.0), np.full(len(parent), 2.0)
    for _ in range(56):
        middle = (low + high) / 2
        enough = _reduce(np.searchsorted(keys, parent + 1j * middle, side="right"), MPI.SUM, comm) >= wanted
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.searchsorted(parent + 1j * high, part + 1j * key)


def _reduce(values: np.ndarray, operation: Any, comm: MPI.Comm) -> np.ndarray:
    values = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values
