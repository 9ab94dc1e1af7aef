"""Sparse factorisations by MUMPS: options, a retry when it runs out of workspace, and inertia."""
from __future__ import annotations

from firedrake.petsc import PETSc

LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
# Without ScaLAPACK on the last front (ICNTL 13), the count of negative pivots is complete.
LDLT = LU | {"pc_type": "cholesky", "mat_mumps_icntl_13": 1}
OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)


def _mumps(pc: PETSc.PC) -> PETSc.Mat | None:
    return pc.getFactorMatrix() if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps" else None


def set_up(ksp: PETSc.KSP) -> bool:
    """Set a solver up, with more workspace for as long as MUMPS asks for it. Return whether that worked."""
    ksp.setUp()
    factor = _mumps(ksp.pc)
    while factor is not None and factor.getMumpsInfog(1) in OUT_OF_WORKSPACE and factor.getMumpsIcntl(14) < 1e5:
        factor.setMumpsIcntl(14, 2 * factor.getMumpsIcntl(14) + 50)
        ksp.getOperators()[1].stateIncrease()
        ksp.setConvergedReason(0)
        ksp.setUp()
    if ksp.pc.getType() == "mg":
        return set_up(ksp.pc.getMGCoarseSolve())
    return bool(ksp.pc.getFailedReason() == 0 if factor is None else factor.getMumpsInfog(1) >= 0)


def negative_pivots(pc: PETSc.PC) -> int | None:
    """The number of negative eigenvalues of a matrix that has been factored as LDLᵀ."""
    factor = _mumps(pc)
    if factor is None or pc.getType() != "cholesky" or factor.getMumpsInfog(1) < 0:
        return None
    return int(factor.getMumpsInfog(12))
