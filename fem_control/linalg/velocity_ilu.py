"""Incomplete factorisation of one rank's part of a vector field's block."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.block_ilu import BlockILU
from fem_control.linalg.native import Int
from fem_control.linalg.options import at_least
from fem_control.linalg.views import CSR, views

WIDEST = 3  # a velocity has no more components


class VelocityILU:
    """ILU(k) of a sequential matrix, with the components at a node as one dense block entry.

    In exact arithmetic this is PETSc's ILU, which takes twice as long to apply, and five times as long transposed.

    ``-pc_factor_levels <k>``: the levels of fill (0).
    """

    factors: BlockILU | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = views(pc.getOperators()[1])[0]
        size = len(matrix.pointers) - 1
        nothing = CSR(np.zeros(size + 1, dtype=Int), np.zeros(0, dtype=Int), np.zeros(0))
        if self.factors is None:
            fill = at_least(PETSc.Options(pc.getOptionsPrefix()), "pc_factor_levels", 0, 0)
            self.factors = BlockILU(_nodes(matrix), size, matrix, nothing, fill, MPI.COMM_SELF)
        self.regular = self.factors.factor(matrix, nothing)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.factors is not None
        self.factors.solve(x.array_r, y.array)
        if not self.regular:
            y.set(np.inf)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.factors is not None
        self.factors.solve_transposed(x.array_r, y.array)
        if not self.regular:
            y.set(np.inf)


def _nodes(matrix: CSR) -> np.ndarray:
    """A row for each run of unknowns with the same neighbours, padded with -1. Every unknown has itself as one."""
    unknowns = np.arange(len(matrix.pointers) - 1)
    if not len(unknowns):
        return np.zeros((0, 1), dtype=Int)
    neighbours = np.add.reduceat(matrix.indices, matrix.pointers[:-1], dtype=Int)  # their sum will do
    firsts = np.flatnonzero(np.append(True, np.diff(neighbours) | np.diff(matrix.pointers, 2)))
    lengths = np.diff(firsts, append=len(unknowns))
    width = min(int(np.bincount(lengths).argmax()), WIDEST)
    slot = (unknowns - np.repeat(firsts, lengths)) % width
    members = np.full((np.count_nonzero(slot == 0), width), -1)
    members[np.cumsum(slot == 0) - 1, slot] = unknowns
    return members
