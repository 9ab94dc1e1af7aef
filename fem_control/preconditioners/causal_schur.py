"""The state forwards in time and the adjoint backwards, as a preconditioner for the KKT matrix of a horizon."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.protocols import linearisation_of
from fem_control.linalg import factorisation
from fem_control.reduced.space import ReducedSpace


class CausalSchur:
    """Block triangular, with the regularisation R for the reduced Hessian H: u = R⁻¹bᵤ, then the state, then λ.

    The eigenvalues are 1 and those of R⁻¹H, so it suits a regularisation that is not small. It factors only the state
    operator, and keeps those factors from one Newton step to the next for as long as they are near.
    """

    jacobian: SpaceTimeJacobian
    space: ReducedSpace

    def setUp(self, pc: PETSc.PC) -> None:
        jacobian = linearisation_of(pc)
        if not isinstance(jacobian, SpaceTimeJacobian):
            raise ProblemError("CausalSchur needs a Horizon. Use fem_control.Schur for a steady problem.")
        self.jacobian = jacobian
        self.space = ReducedSpace.of(self.jacobian, pc.getOptionsPrefix() or "")
        self.space.update(exact=False)
        factorisation.report(pc, self.space.regular)

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        space, b, z = self.space, rhs.array_r[self.jacobian.layout.row], result.array
        z[:], hessian = 0, [part for part in self.jacobian.parts if not part.kind.equation]
        z[space.u], z[space.c] = space.riesz(b[space.u]), b[space.c]
        z[space.s] = space.state_solve(b[space.a] - space.couple(z[space.u]))
        z[space.a] = space.adjoint_solve((b - self.jacobian.product(z, hessian))[space.s])
        z[space.u[~space.free]] = b[space.u[~space.free]]
