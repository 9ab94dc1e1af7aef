"""The order in which a factorisation with no pivots eliminates the unknowns: a nested dissection of their nodes."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.native import Int

# On an unstructured mesh PETSc's own dissection has over twice the fill of either.
ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
DENSE = 10.0  # times the root of the number of nodes: a node with more neighbours comes last, as a scalar's does
WEAK = 1e-4  # of its row in the balanced matrix: a smaller diagonal entry is no pivot


def turns(balanced: sp.csr_array, nodes: np.ndarray) -> np.ndarray:
    """When each unknown is eliminated, from zero on. Those at one node have one turn, unless they must wait.

    One that has no diagonal, as a pressure has none, waits until its neighbours have given it half of its pivot.
    """
    _, nodes = np.unique(nodes, return_inverse=True)
    turn = np.argsort(_dissection(balanced, nodes))[nodes].astype(float)
    sizes = abs(balanced)
    weak = sizes.diagonal() < WEAK * sizes.sum(axis=1)
    waiting = np.flatnonzero(weak & _are_few(weak, nodes))
    if len(waiting):
        gifts = sp.csr_array(sizes * sizes.T * ~weak)[waiting]
        turn[waiting] = np.maximum(turn[waiting], _median(gifts, turn)) + 0.5
    return np.unique(turn, return_inverse=True)[1]


def _are_few(weak: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Where all of a node's unknowns are weak, their entries with each other may be the pivots."""
    counts = np.bincount(nodes)
    return ((np.bincount(nodes, weak) < counts) | (counts == 1))[nodes]


def _median(weights: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """For each row, the weighted median of the values at its columns; zero if it has no weight."""
    rows = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
    order = np.lexsort((values[weights.indices], rows))
    before = np.append(0, np.cumsum(weights.data[order]))
    halves = (before[weights.indptr[:-1]] + before[weights.indptr[1:]]) / 2
    needed = before[:-1] < halves[rows]
    found = np.zeros(weights.shape[0])
    np.maximum.at(found, rows[needed], values[weights.indices[order]][needed])
    return found


def _dissection(matrix: sp.csr_array, nodes: np.ndarray) -> np.ndarray:
    """The nodes, with each separator after the parts that it separates."""
    size = len(nodes)
    count = nodes.max() + 1
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    at = sp.csr_array((np.ones(size), nodes, np.arange(size + 1)), (size, count))
    graph = sp.csr_array(at.T @ pattern @ at)
    graph = sp.csr_array(graph + graph.T + sp.eye_array(count))
    is_dense = np.diff(graph.indptr) > DENSE * np.sqrt(count)
    sparse = np.flatnonzero(~is_dense)
    if not len(sparse):
        return np.arange(count)
    ordering, _ = without_inodes(graph[sparse][:, sparse]).getOrdering(ORDERING)
    return np.append(sparse[ordering.indices], np.flatnonzero(is_dense))


def without_inodes(rows: sp.csr_array) -> PETSc.Mat:
    """A matrix on one rank that is stored row by row. On inodes PETSc's orderings and its own LU may fail, or crash."""
    matrix = PETSc.Mat().create(MPI.COMM_SELF)
    matrix.setSizes(rows.shape)
    matrix.setType("aij")
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
    matrix.setPreallocationCSR((rows.indptr.astype(Int), rows.indices.astype(Int), rows.data))
    return matrix
