"""The state forwards in time and the adjoint backwards, as a preconditioner for the KKT matrix of a horizon."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.linalg import factorisation
from fem_control.preconditioners.base import Preconditioner
from fem_control.reduced.space import ReducedSpace


class CausalSchur(Preconditioner):
    """Block triangular, with the regularisation R for the reduced Hessian H: u = R⁻¹bᵤ, then the state, then λ.

    The eigenvalues are 1 and those of R⁻¹H, so it suits a regularisation that is not small. It solves only with the
    state operator, and keeps those solvers from one Newton step to the next for as long as they are near.

    Where the steps have few controls, the reduced Hessian of one step may take the place of R.
    """

    jacobian: SpaceTimeJacobian

    def initialize(self, pc: PETSc.PC) -> None:
        if not isinstance(self.jacobian, SpaceTimeJacobian):
            raise ProblemError("CausalSchur needs a Horizon. Use fem_control.Schur for a steady problem.")
        self.space = ReducedSpace.of(self.jacobian, self.parent_prefix)

    def update(self, pc: PETSc.PC) -> None:
        self.space.update(exact=False)
        factorisation.report(pc, self.space.regular)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space = self.space
        hessian = [part for part in self.jacobian.parts if not part.kind.equation]
        b = x.array_r[self.jacobian.layout.row]
        z = y.array
        z[:] = 0
        z[space.u] = space.precondition(b[space.u])
        z[space.c] = b[space.c]
        z[space.s] = space.state_solve(b[space.a] - space.couple(z[space.u]))
        z[space.a] = space.adjoint_solve((b - self.jacobian.product(z, hessian))[space.s])
        held = space.u[~space.free]
        z[held] = b[held]
