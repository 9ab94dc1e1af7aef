"""Incomplete factorisation by nodes."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.system import System
from fem_control.native import Int, Library
from fem_control.options import at_least
from fem_control.parallel import anywhere, largest
from fem_control.preconditioners.base import Preconditioner


class PointBlockILU(Preconditioner):
    """ILU(k) of each rank's diagonal block, with all the unknowns of a node as one dense block entry.

    Unknowns that belong to no node, such as scalar controls, get no correction: as a smoother, this leaves them to the
    coarsest level.

    ``-pc_factor_levels <k>``: the levels of fill (1).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        # The solvers of all the finer levels smooth with this matrix. They share its factors.
        assert self.system.merged is not None
        self.levels, shared = at_least(self.options, "pc_factor_levels", 0, 1), self.system.merged.shared
        if (Factors, self.levels) not in shared:
            shared[Factors, self.levels] = Factors(self.system, self.levels)
        self.factors = shared[Factors, self.levels]

    def update(self, pc: PETSc.PC) -> None:
        self.factors.update(self.system)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.factors.solve(x.array_r, y.array)

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"ILU({self.levels}) on each rank, in blocks of {self.factors.width}\n")


class Factors:
    def __init__(self, system: System, fill: int) -> None:
        numbering, matrix = system.numbering, system.merged
        assert matrix is not None
        self.width = width = int(largest(numbering.slot, system.comm)) + 1
        self.library = Library("block_ilu", system.comm, W=width)
        local = ~numbering.is_global
        self.skipped, block = np.flatnonzero(~local), np.cumsum((numbering.slot == 0) & local, dtype=Int) - 1
        self.place = np.where(local, block * width + numbering.slot, -1).astype(Int)
        self.n = n = int(block[-1]) + 1 if len(block) else 0
        self.members = np.full(n * width, -1, dtype=Int)
        self.members[self.place[local]] = np.flatnonzero(local)
        self.starts, self.diagonal = np.zeros(n + 1, dtype=Int), np.zeros(n, dtype=Int)
        room, size = 2 * len(matrix.indices) // width + n, -1
        while size < 0:
            columns, room = np.empty(room, dtype=Int), 2 * room
            size = self.library(
                "pattern",
                n,
                self.members,
                self.place,
                matrix.pointers,
                matrix.indices,
                fill,
                len(columns),
                self.starts,
                self.diagonal,
                columns,
                np.empty_like(columns),
            )
        self.structure = self.starts, self.diagonal, columns[:size].copy(), np.empty((size, width, width))
        self.work = np.empty((n, width))
        self.state, self.failed = None, False

    def update(self, system: System) -> None:
        matrix = system.merged
        assert matrix is not None
        if self.state != matrix.mat.stateGet():
            self.state = matrix.mat.stateGet()
            singular = self.library(
                "factor",
                self.n,
                self.members,
                self.place,
                matrix.pointers,
                matrix.indices,
                matrix.values,
                *self.structure,
            )
            self.failed = anywhere(singular, system.comm)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        self.library("solve", self.n, self.members, *self.structure, b, x, self.work)
        x[self.skipped] = 0
        if self.failed:
            x[:] = np.inf
