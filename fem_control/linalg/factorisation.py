"""Sparse factorisations by MUMPS: their options, and a retry when the workspace runs out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import Parameters, defaults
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

# MUMPS's codes for two orderings (ICNTL 7), and for its errors (INFOG 1).
MINIMUM_FILL = 2
MINIMUM_DEGREE = 6
OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
OUT_OF_MEMORY = (-5, -7, -13, -19, *OUT_OF_WORKSPACE)  # the workspace too, once it can grow no further
MOST_WORKSPACE = 1e4  # in per cent of MUMPS's estimate

_watchers: list[list[int]] = []


@contextmanager
def watching_memory() -> Iterator[list[int]]:
    """MUMPS's error code for each factorisation on this rank, however deep in a solver, that lacks memory meanwhile."""
    depth = len(_watchers)
    codes: list[int] = []
    try:
        _watchers.append(codes)
        yield codes
    finally:
        del _watchers[depth:]


def _uses_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"


def _mumps(pc: PETSc.PC) -> PETSc.Mat | None:
    """The factor, if it is MUMPS's."""
    return pc.getFactorMatrix() if _uses_mumps(pc) else None


def lacks_memory(pc: PETSc.PC) -> bool:
    factor = _mumps(pc)
    return factor is not None and factor.getMumpsInfog(1) in OUT_OF_MEMORY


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
    factor = pc.getFactorMatrix()
    state = (matrix.id, matrix.stateGet())
    if factor.getAttr("balanced") != state:
        factor.setAttr("balanced", state)
        collect_garbage(matrix.comm.tompi4py())  # the factors that this one replaces, and the pieces of its matrix
        scale_factor(factor, matrix, symmetric=pc.getType() == "cholesky")


def _set_up(ksp: PETSc.KSP) -> bool:
    if ksp.pc.getFailedReason() and _mumps(ksp.pc) is not None:
        _forget_factor(ksp)
    _balance(ksp.pc)
    ksp.setUp()
    while _may_grow(ksp.pc):
        _retry_with_more_workspace(ksp)

    if ksp.pc.getType() == "mg":
        worked = set_up(ksp.pc.getMGCoarseSolve())
        if worked:
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        return worked
    factor = _mumps(ksp.pc)
    if factor is None:
        return not ksp.pc.getFailedReason()
    code = factor.getMumpsInfog(1)
    if code in OUT_OF_MEMORY and _watchers:
        _watchers[-1].append(code)
    return bool(code >= 0)


def _may_grow(pc: PETSc.PC) -> bool:
    """Whether MUMPS ran out of workspace, and may have more."""
    factor = _mumps(pc)
    if factor is None or factor.getMumpsInfog(1) not in OUT_OF_WORKSPACE:
        return False
    return bool(factor.getMumpsIcntl(14) <= MOST_WORKSPACE)


def _retry_with_more_workspace(ksp: PETSc.KSP) -> None:
    """A new factor takes its workspace from the options, so the user's value has to give way meanwhile."""
    percent = ksp.pc.getFactorMatrix().getMumpsIcntl(14)
    options = PETSc.Options(ksp.pc.getOptionsPrefix())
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


def report(pc: PETSc.PC, worked: bool) -> None:
    """Let ``set_up`` know how the factorisation inside a Python preconditioner went."""
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR if worked else PETSc.PC.FailedReason.FACTOR_OTHER)


def negative_pivots(ksp: PETSc.KSP) -> int:
    """Of a factorisation with the options ``CHOLESKY``. None are known of a solver that a user puts in its place."""
    return int(ksp.pc.getFactorMatrix().getMumpsInfog(12)) if _counts_pivots(ksp.pc) else 0


def _counts_pivots(pc: PETSc.PC) -> bool:
    return _uses_mumps(pc) and pc.getType() == "cholesky"


def is_definite(matrix: PETSc.Mat, parameters: Parameters, prefix: str) -> bool:
    """Whether a symmetric matrix has only positive pivots."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver = Solver(prefix, {**parameters, **CHOLESKY})
    return solver.update(matrix) and _counts_pivots(solver.ksp.pc) and not negative_pivots(solver.ksp)


class Solver:
    """LU of one matrix, on arrays. ``parameters`` are the defaults for the options under ``prefix``."""

    def __init__(self, prefix: str, parameters: Parameters) -> None:
        self.prefix = prefix
        self.parameters = {"ksp_type": "preonly", **parameters}
        self.ksp: PETSc.KSP = None

    def update(self, matrix: PETSc.Mat) -> bool:
        """Factor a matrix, or the same one with new values. Return whether that worked."""
        chosen = PETSc.Options(self.prefix).getString("pc_type", "lu")
        ours = chosen in ("lu", self.parameters.get("pc_type"))
        with defaults(self.prefix, self.parameters if ours else {}):
            if self.ksp is None or self.ksp.getOperators()[0] != matrix:
                self.ksp = create_ksp(matrix, self.prefix)
                self.x, self.b = matrix.createVecs()
            return set_up(self.ksp)

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.b.array[:] = rhs
        if transpose:
            self.ksp.solveTranspose(self.b, self.x)
        else:
            self.ksp.solve(self.b, self.x)
        return self.x.array_r.copy()
