"""Coarser spaces for a matrix that has no coarser mesh: the vertices' values, and then GAMG's smoothed aggregates."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.levels.transfer import NOISE, Interpolation
from fem_control.linalg.options import Parameters, defaults
from fem_control.linalg.parallel import anywhere, from_rows, largest, total, transposed
from fem_control.problem import nodes
from fem_control.problem.aliases import Space

# Of √(aᵢᵢ aⱼⱼ). A weaker coupling joins no aggregate, so none crosses a large jump in a coefficient.
STRONG = 0.02
DEPENDENT = 1e-10  # of a mode's length: if the earlier modes leave less of it, that is their rounding errors
GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": STRONG,
    "pc_gamg_graph_symmetrize": False,
    "pc_gamg_parallel_coarse_grid_solver": True,
    # Only its interpolations are wanted.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "none",
}


class Coarser(NamedTuple):
    """The interpolation from a space with ``width`` consecutive unknowns at each node. Some columns may be empty."""

    matrix: PETSc.Mat
    width: int


def from_vertices(space: Space, linear: Space) -> Interpolation:
    """From the continuous ``linear`` functions to the nodes of a Lagrange space on the same mesh."""
    if nodes.kind(space) == nodes.kind(linear):
        columns = nodes.global_nodes(linear)[: linear.node_set.size, None]
        weights = np.ones(columns.shape)
    else:
        cells, places = nodes.home_cells(space)
        points = nodes.reference_points(space)
        assert points is not None
        columns = nodes.global_nodes(linear)[nodes.cell_nodes(linear)[cells]]
        weights = nodes.tabulate(linear, points)[places]
    weights = weights * (abs(weights) > NOISE)
    pointers = columns.shape[1] * np.arange(len(columns) + 1)
    rows = sp.csr_array((weights.ravel(), columns.ravel(), pointers), shape=(len(columns), linear.dim()))
    rows.eliminate_zeros()
    return Interpolation(rows, linear.node_set.size, space.comm)


def rotations(x: np.ndarray, comm: MPI.Comm) -> list[np.ndarray]:
    """The rigid ones about the centre of some points, by point and component, with a size near one."""
    x = x - [total(axis, comm) / comm.allreduce(len(x)) for axis in x.T]
    x = x / largest(abs(x), comm)
    found = []
    for i, j in itertools.combinations(range(x.shape[1]), 2):
        rotation = np.zeros_like(x)
        rotation[:, i] = -x[:, j]
        rotation[:, j] = x[:, i]
        found.append(rotation)
    return found


def _orthonormal(modes: list[np.ndarray], matrix: PETSc.Mat) -> list[PETSc.Vec]:
    """A basis of the modes' span, as PETSc asks of a null space, by Gram-Schmidt twice over."""
    basis: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array[:] = mode.ravel()
        length = vector.norm()
        for earlier in (*basis, *basis):
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > DEPENDENT * length:
            basis.append(vector)
    return basis


def aggregates(
    matrix: PETSc.Mat, width: int, modes: list[np.ndarray], prefix: str, parameters: Parameters
) -> list[Coarser]:
    """For the symmetric part of a matrix with a positive diagonal, the finest first.

    :arg width: the unknowns of a node, which stay together.
    :arg modes: vectors that each space holds. With none, those are the constants.
    :arg parameters: GAMG's options, under the ``prefix``.
    """
    comm = matrix.comm.tompi4py()
    graph = transposed(matrix)
    graph.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    empty = np.flatnonzero(matrix.getDiagonal().array_r == 0)
    if anywhere(len(empty), comm):  # With a one on the diagonal, GAMG leaves such a row out.
        start, end = matrix.getOwnershipRange()
        shape = (end - start, matrix.size[1])
        ones = from_rows(sp.csr_array((np.ones(len(empty)), (empty, start + empty)), shape=shape), end - start, comm)
        graph.axpy(1.0, ones, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    graph.setBlockSize(width)
    graph.setOption(PETSc.Mat.Option.SPD, True)
    vectors = _orthonormal(modes, graph)
    if vectors:
        graph.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=graph.comm))
    pc = PETSc.PC().create(graph.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(graph)
    with defaults(prefix, {**GAMG, **parameters}):
        pc.setFromOptions()
        pc.setUp()
    found = [Coarser(pc.getMGInterpolation(i), len(vectors) or width) for i in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    graph.destroy()
    return found
