"""Sparse factorisations by MUMPS: their options, and a retry when the workspace runs out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import defaults
from fem_control.linalg.parallel import collect_garbage
from fem_control.linalg.scaling import scale_factor

# The paired diagonal is a sound pivot even where it is small. MUMPS's own threshold (CNTL 1) would delay most of it.
LU: dict[str, Any] = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,
    "mat_mumps_cntl_1": 1e-5,
}
CHOLESKY = {"pc_type": "cholesky", "mat_mumps_icntl_13": 1}  # INFOG 12 then counts all the negative pivots
MINIMUM_FILL, MINIMUM_DEGREE = 2, 6
OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
OUT_OF_MEMORY = (-5, -7, -13, -19, *OUT_OF_WORKSPACE)  # the workspace too, once it can grow no further
_watchers: list[list[int]] = []


@contextmanager
def watching_memory() -> Iterator[list[int]]:
    """MUMPS's error code for each factorisation on this rank, however deep in a solver, that lacks memory meanwhile."""
    depth, codes = len(_watchers), list[int]()
    try:
        _watchers.append(codes)
        yield codes
    finally:
        del _watchers[depth:]


def _uses_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"


def _mumps(pc: PETSc.PC) -> PETSc.Mat | None:
    return pc.getFactorMatrix() if _uses_mumps(pc) else None


def lacks_memory(pc: PETSc.PC) -> bool:
    return (factor := _mumps(pc)) is not None and factor.getMumpsInfog(1) in OUT_OF_MEMORY


def _forget_factor(ksp: PETSc.KSP) -> None:
    """PETSc keeps the error of a failed factorisation with the factor, so that has to go."""
    operators = ksp.getOperators()
    ksp.pc.reset()
    ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    ksp.setOperators(*operators)


def set_up(ksp: PETSc.KSP) -> bool:
    """Set a solver up, with more workspace for as long as MUMPS asks for it. Return whether that worked."""
    strict = ksp.getErrorIfNotConverged()
    try:
        ksp.setErrorIfNotConverged(False)  # or the first lack of workspace would end it
        return _set_up(ksp)
    finally:
        ksp.setErrorIfNotConverged(strict)


def _balance(pc: PETSc.PC) -> None:
    """MUMPS chooses pivots by their sizes, and so by the units, unless it is given the balanced matrix."""
    if not _uses_mumps(pc):
        return
    matrix = pc.getOperators()[1]
    if matrix.getType() not in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ):
        return
    pc.setFactorSetUpSolverType()
    factor, state = pc.getFactorMatrix(), (matrix.id, matrix.stateGet())
    if factor.getAttr("balanced") != state:
        factor.setAttr("balanced", state)
        collect_garbage(matrix.comm.tompi4py())  # the factors that this one replaces, and the pieces of its matrix
        scale_factor(factor, matrix, symmetric=pc.getType() == "cholesky")


def _set_up(ksp: PETSc.KSP) -> bool:
    if ksp.pc.getFailedReason() and _mumps(ksp.pc) is not None:
        _forget_factor(ksp)
    _balance(ksp.pc)
    ksp.setUp()
    while (factor := _mumps(ksp.pc)) is not None and factor.getMumpsInfog(1) in OUT_OF_WORKSPACE:
        percent, options = factor.getMumpsIcntl(14), PETSc.Options(ksp.pc.getOptionsPrefix())
        if percent > 1e4:
            break
        given = options.getString("mat_mumps_icntl_14", "")
        _forget_factor(ksp)
        options["mat_mumps_icntl_14"] = 3 * max(percent, 0) + 50
        try:
            _balance(ksp.pc)
            ksp.setUp()
        finally:
            del options["mat_mumps_icntl_14"]
            if given:
                options["mat_mumps_icntl_14"] = given
                options.getString("mat_mumps_icntl_14")  # it has been used
    if factor is not None and lacks_memory(ksp.pc) and _watchers:
        _watchers[-1].append(factor.getMumpsInfog(1))
    if ksp.pc.getType() == "mg":
        if worked := set_up(ksp.pc.getMGCoarseSolve()):
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        return worked
    return bool(ksp.pc.getFailedReason() == 0 if factor is None else factor.getMumpsInfog(1) >= 0)


def report(pc: PETSc.PC, worked: bool) -> None:
    """Let ``set_up`` know how the factorisation inside a Python preconditioner went."""
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR if worked else PETSc.PC.FailedReason.FACTOR_OTHER)


def negative_pivots(ksp: PETSc.KSP) -> int:
    """Of a factorisation with the options ``CHOLESKY``. None are known of a solver that a user puts in its place."""
    return int(ksp.pc.getFactorMatrix().getMumpsInfog(12)) if _counts_pivots(ksp.pc) else 0


def _counts_pivots(pc: PETSc.PC) -> bool:
    return _uses_mumps(pc) and pc.getType() == "cholesky"


def is_definite(matrix: PETSc.Mat, parameters: dict[str, Any], prefix: str) -> bool:
    """Whether a symmetric matrix has only positive pivots."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver = Solver(prefix, parameters | CHOLESKY)
    return solver.update(matrix) and _counts_pivots(solver.ksp.pc) and not negative_pivots(solver.ksp)


class Solver:
    """LU of one matrix, on arrays."""

    def __init__(self, prefix: str, parameters: dict[str, object]) -> None:
        self.prefix, self.parameters = prefix, {"ksp_type": "preonly"} | parameters
        self.ksp: PETSc.KSP = None

    def update(self, matrix: PETSc.Mat) -> bool:
        ours = PETSc.Options(self.prefix).getString("pc_type", "lu") in ("lu", self.parameters.get("pc_type"))
        with defaults(self.prefix, self.parameters if ours else {}):
            if self.ksp is None or self.ksp.getOperators()[0] != matrix:
                self.ksp = create_ksp(matrix, self.prefix)
                self.x, self.b = matrix.createVecs()
            return set_up(self.ksp)

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.b.array[:] = rhs
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self.b, self.x)
        return self.x.array_r.copy()
