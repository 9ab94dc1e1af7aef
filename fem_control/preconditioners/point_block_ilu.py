"""Incomplete factorisation by nodes."""
from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.options import at_least
from fem_control.parallel import anywhere, largest
from fem_control.preconditioners.base import Preconditioner


class PointBlockILU(Preconditioner):
    """ILU(k) of each rank's diagonal block, with all the unknowns of a node as one dense block entry.

    Nodes with fewer unknowns than others are padded with rows of the identity. Unknowns that belong to no node, such
    as scalar controls, get no correction: as a smoother, this leaves them to the coarsest level.

    ``-pc_factor_levels <k>``: the levels of fill (1).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        numbering = self.system.numbering
        self.levels = at_least(self.options, "pc_factor_levels", 0, 1)
        self.width = int(largest(numbering.slot, self.system.comm)) + 1
        nodes = np.cumsum(numbering.slot == 0, dtype=PETSc.IntType) - 1
        self.place = nodes * self.width + numbering.slot
        self.size = (int(nodes[-1]) + 1) * self.width if len(nodes) else 0
        self.skipped = np.flatnonzero(numbering.is_global)
        self.x, self.y = (PETSc.Vec().createSeq(self.size) for _ in range(2))
        self.factor: PETSc.Mat = None

    def _blocks(self) -> sp.bsr_array:
        assert self.system.merged is not None
        K, n, width = self.system.merged.local(), self.size, self.width
        if len(self.skipped):
            kept = sp.diags_array(1.0 - self.system.numbering.is_global)
            K = sp.csr_array(kept @ K @ kept + sp.eye_array(K.shape[0]) * 1e-300)
        lengths = np.zeros(n + 1, dtype=PETSc.IntType)
        lengths[self.place + 1] = np.diff(K.indptr)
        indices = K.indices if n == len(self.place) else self.place.take(K.indices)
        blocks = sp.csr_array((K.data, indices, np.cumsum(lengths, dtype=PETSc.IntType)), shape=(n, n)).tobsr((width, width))
        padding = np.ones(n, dtype=bool)
        padding[self.place] = False
        padding[self.place[self.skipped]] = True
        node, slot = np.divmod(np.flatnonzero(padding), width)
        diagonal = np.flatnonzero(blocks.indices == np.repeat(np.arange(n // width), np.diff(blocks.indptr)))
        blocks.data[diagonal[node], slot, slot] = 1
        return blocks

    def update(self, pc: PETSc.PC) -> None:
        failed = False
        if self.size:
            if self.factor is not None:
                self.factor.destroy()
            blocks = self._blocks()
            matrix = PETSc.Mat().createBAIJ((self.size, self.size), self.width, comm=PETSc.COMM_SELF,
                                            csr=(blocks.indptr, blocks.indices, blocks.data.ravel()))
            del blocks
            ilu = PETSc.PC().create(PETSc.COMM_SELF)
            ilu.setOperators(matrix)
            ilu.setType("ilu")
            ilu.setFactorLevels(self.levels)
            ilu.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
            ilu.setUp()
            failed = ilu.getFailedReason() != 0
            self.factor = ilu.getFactorMatrix()
            ilu.destroy()
            matrix.destroy()
        self.failed = anywhere(failed, self.system.comm)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.failed:
            y.set(np.inf)
        elif self.size == len(self.place) > 0:
            self.x.array[:] = x.array_r
            self.factor.solve(self.x, self.y)
            y.array[:] = self.y.array_r
        elif self.size:
            self.x.array[self.place] = x.array_r
            self.factor.solve(self.x, self.y)
            y.array[:] = self.y.array_r[self.place]
        y.array[self.skipped] = 0

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"ILU({self.levels}) on each rank, in blocks of {self.width}\n")
