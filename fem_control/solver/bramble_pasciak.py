"""Bramble-Pasciak conjugate gradients, as a PETSc KSP."""

from __future__ import annotations

import math

from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Role, linearisation_of

Reason = PETSc.KSP.ConvergedReason
ROUNDED = 1e-20  # of the last ρ: a step that ends at the solution leaves rounding errors of either sign


class BramblePasciak:
    """CG for P⁻¹𝒜, with 𝒜 = [A Cᵀ; C 0] and P = [γÂ 0; C -Ŝ], in the inner product H = diag(A - γÂ, Ŝ).

    Only the inverses of Â and Ŝ are at hand. But for z = P⁻¹r, Hz = 𝒜 (z₁, 0) - r, so a step costs one application of
    P⁻¹ and two of 𝒜. The norm that is monitored and tested is that of P⁻¹r in H.
    """

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix = ksp.getOperators()[0]
        primal = x.duplicate()
        primal.array[:] = linearisation_of(ksp.pc).layout.role <= Role.CONTROL
        vectors = [x.duplicate() for _ in range(7)]
        z, Hz, w, Hw, p, q, first = vectors

        def precondition(r: PETSc.Vec, z: PETSc.Vec, Hz: PETSc.Vec) -> None:
            ksp.pc.apply(r, z)
            first.pointwiseMult(primal, z)
            matrix.mult(first, Hz)
            Hz.axpy(-1.0, r)

        matrix.mult(x, q)
        q.aypx(-1.0, b)
        precondition(q, z, Hz)
        z.copy(p)
        rho = z.dot(Hz)
        iteration = 0
        while not (reason := self._test(ksp, iteration, rho)):
            matrix.mult(p, q)
            precondition(q, w, Hw)
            curvature = p.dot(Hw)
            if not curvature > 0:
                reason = Reason.DIVERGED_INDEFINITE_MAT
                break
            alpha = rho / curvature
            x.axpy(alpha, p)
            z.axpy(-alpha, w)
            Hz.axpy(-alpha, Hw)
            iteration += 1
            previous = rho
            rho = z.dot(Hz)
            if abs(rho) < ROUNDED * previous:
                rho = abs(rho)
            p.aypx(rho / previous, z)
        ksp.setConvergedReason(reason)
        for vector in (primal, *vectors):
            vector.destroy()

    @staticmethod
    def _test(ksp: PETSc.KSP, iteration: int, rho: float) -> int:
        ksp.setIterationNumber(iteration)
        if not 0 <= rho < math.inf:
            return Reason.DIVERGED_INDEFINITE_PC if rho < 0 else Reason.DIVERGED_NANORINF
        norm = math.sqrt(rho)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(iteration, norm)
        reason = ksp.callConvergenceTest(iteration, norm)
        return reason or (Reason.DIVERGED_MAX_IT if iteration >= ksp.getTolerances()[3] else 0)
