"""The coarsest level's factorisation, of which each finer level's multigrid would otherwise make its own."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation
from fem_control.linalg import factorisation
from fem_control.linalg.gathered import Gathered, is_worth_gathering
from fem_control.preconditioners.base import Preconditioner


def _solver(jacobian: Linearisation, prefix: str) -> factorisation.Solver:
    return jacobian.share(CoarseLU, lambda: factorisation.Solver(prefix, jacobian.traits.lu(whole=True)))


def offer(jacobian: Linearisation, ksp: PETSc.KSP) -> None:
    """Let the finer levels use the LU that preconditions a level's own Newton steps."""
    solver = _solver(jacobian, ksp.getOptionsPrefix() or "")
    if solver.ksp is None:
        solver.ksp = ksp


class CoarseLU(Preconditioner):
    """On many ranks, a small level is gathered on one."""

    def initialize(self, pc: PETSc.PC) -> None:
        jacobian = self.jacobian
        prefix = self.parent_prefix + "shared_"
        self.solver: Gathered | factorisation.Solver
        if is_worth_gathering(jacobian.matrix):
            self.solver = jacobian.share(Gathered, lambda: Gathered(prefix, jacobian.traits.lu(whole=True)))
        else:
            self.solver = _solver(jacobian, prefix)

    @property
    def _factor(self) -> Gathered | PETSc.PC:
        return self.solver if isinstance(self.solver, Gathered) else self.solver.ksp.pc

    def update(self, pc: PETSc.PC) -> None:
        factorisation.report(pc, self.solver.update(self.jacobian.matrix))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._factor.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._factor.applyTranspose(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        self._factor.view(viewer)
