"""The coarsest level's factorisation, of which each finer level's multigrid would otherwise make its own."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation
from fem_control.linalg import factorisation
from fem_control.preconditioners.base import Preconditioner


def _solver(jacobian: Linearisation, prefix: str) -> factorisation.Solver:
    return jacobian.share(CoarseLU, lambda: factorisation.Solver(prefix, jacobian.traits.lu(whole=True)))


def offer(jacobian: Linearisation, ksp: PETSc.KSP) -> None:
    """Let the finer levels use the LU that preconditions a level's own Newton steps."""
    solver = _solver(jacobian, ksp.getOptionsPrefix() or "")
    if solver.ksp is None:
        solver.ksp = ksp


class CoarseLU(Preconditioner):
    def initialize(self, pc: PETSc.PC) -> None:
        self.solver = _solver(self.jacobian, self.parent_prefix + "shared_")

    def update(self, pc: PETSc.PC) -> None:
        factorisation.report(pc, self.solver.update(self.jacobian.matrix))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.ksp.pc.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solver.ksp.pc.applyTranspose(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        self.solver.ksp.pc.view(viewer)
