"""The coarsest level's factorisation, of which each finer level's multigrid would otherwise make its own."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control import factorisation
from fem_control.preconditioners.base import Preconditioner


class CoarseLU(Preconditioner):
    def initialize(self, pc: PETSc.PC) -> None:
        assert self.system.merged is not None
        solver = factorisation.Solver(self.prefix + "shared_", factorisation.lu(self.system, whole=True))
        self.solver = self.system.merged.shared.setdefault(CoarseLU, solver)

    def update(self, pc: PETSc.PC) -> None:
        factorisation.report(pc, self.solver.update(self.system.matrix))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.ksp.solve(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.ksp.solveTranspose(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        self.solver.ksp.view(viewer)
