"""Krylov solves with the state operator, or its transpose, that do not factor it."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.levels.hierarchy import Hierarchy, chain, state_operator
from fem_control.linalg import factorisation
from fem_control.linalg.options import defaults, prefixed
from fem_control.linalg.parallel import anywhere, index_set, transposed

KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-2, "ksp_max_it": 300, "ksp_gmres_restart": 100}
ILU = {"pc_type": "asm", "sub_pc_type": "ilu"}
# For [[F, Bᵀ], [B, 0]], as in incompressible flow. The diagonal of B diag(F)⁻¹ Bᵀ acts as a pressure mass matrix.
SADDLE = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    **prefixed("fieldsplit_0_", ILU | {"ksp_type": "preonly"}),
    **prefixed("fieldsplit_1_", {"ksp_type": "preonly", "pc_type": "jacobi"}),
}
# These smoothers do not converge by themselves, so they run inside GMRES, and only after the coarse correction.
MULTIGRID = {
    "ksp_rtol": 0.25,  # a cycle lowers the smooth error far more than the residual shows
    "pc_type": "mg",
    "pc_mg_type": "kaskade",
    "mg_levels_ksp_type": "fgmres",
    "mg_levels_ksp_max_it": 3,
}
VELOCITY = {
    "fieldsplit_0_sub_pc_type": "python",
    "fieldsplit_0_sub_pc_python_type": "fem_control.linalg.velocity_ilu.VelocityILU",
}
QUICK = 3  # iterations


class Iterative:
    """GMRES with ILU, or with a block factorisation for a saddle point; on a hierarchy, multigrid that smooths so.

    :arg matrix: the state operator of ``jacobian``.
    :arg limits: options that replace the default tolerances.
    :arg cycles: whether one multigrid cycle will do for a rough solve, if the first solve with a matrix is quick.
    """

    def __init__(
        self, jacobian: Linearisation, matrix: PETSc.Mat, prefix: str, limits: dict[str, Any], cycles: bool
    ) -> None:
        self.prefix, self.comm = prefix, jacobian.layout.comm
        pc_type = PETSc.Options(prefix).getString("pc_type", "")
        self.levels = chain(jacobian) if pc_type in ("", "mg") else [jacobian]
        self.matrices = [*(state_operator(coarse) for coarse in self.levels[:-1]), matrix]
        self.constraint_rows = [constraint_rows(*pair) for pair in zip(self.levels, self.matrices, strict=True)]
        smoother = SADDLE if anywhere(self.constraint_rows[-1].any(), self.comm) else ILU
        self.defaults = KRYLOV | limits | (smoother if pc_type in ("", "fieldsplit") else {})
        if len(self.levels) > 1:
            coarse = prefixed("mg_coarse_", jacobian.traits.lu())
            smoother = smoother | VELOCITY if smoother is SADDLE else smoother
            self.defaults = KRYLOV | MULTIGRID | limits | prefixed("mg_levels_", smoother) | coarse
        self._hierarchy = Hierarchy.on_states(jacobian, self.matrices)
        self._seen = [coarse.matrix.stateGet() for coarse in self.levels[:-1]]
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._transposes: list[Any] = [(None, None)] * len(self.matrices)
        self._ready: dict[bool, bool] = {}
        self._cycles = cycles and len(self.levels) > 1
        self._quick: bool | None = None

    def set_up(self) -> bool:
        """Take up the present matrices. The transpose's solver waits until it is needed."""
        for i, coarse in enumerate(self.levels[:-1]):
            if self._seen[i] != coarse.matrix.stateGet():
                self._seen[i], self.matrices[i] = coarse.matrix.stateGet(), state_operator(coarse, self.matrices[i])
        self._ready, self._quick = {}, None
        self.solver(False)
        return self._ready[False]

    def _transposed(self) -> list[PETSc.Mat]:
        for i, (matrix, (state, old)) in enumerate(zip(self.matrices, self._transposes, strict=True)):
            if state != matrix.stateGet():
                self._transposes[i] = matrix.stateGet(), transposed(matrix) if old is None else matrix.transpose(old)
        return [matrix for _, matrix in self._transposes]

    def solver(self, transpose: bool) -> PETSc.KSP:
        if transpose not in self._ready:
            matrices = self._transposed() if transpose else self.matrices
            with defaults(self.prefix, self.defaults):
                if transpose not in self._solvers:
                    self._solvers[transpose] = self._create(matrices, transpose)
                self._ready[transpose] = factorisation.set_up(self._solvers[transpose])
        return self._solvers[transpose]

    def _create(self, matrices: list[PETSc.Mat], transpose: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrices[-1])
        levels = [ksp]
        if len(matrices) > 1:
            levels = (self._hierarchy.transposed(matrices) if transpose else self._hierarchy).install(ksp.pc)
        ksp.setFromOptions()
        for level, matrix, rows in zip(levels, matrices, self.constraint_rows, strict=True):
            level.setFromOptions()
            if level.pc.getType() == "fieldsplit":
                start = matrix.getOwnershipRange()[0]
                splits = ((str(i), index_set(start + np.flatnonzero(rows == i), self.comm)) for i in (0, 1))
                level.pc.setFieldSplitIS(*splits)
        return ksp

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool, exact: bool) -> bool:
        """Solve to the options' tolerance, or if ``exact`` to rounding errors. Return whether that worked."""
        if self._cycles and not exact:
            if self._quick is None:
                self._quick = self._iterate(b, x, False, False) and self.solver(False).getIterationNumber() <= QUICK
            if self._quick:
                pc = self.solver(False).pc
                with defaults(self.prefix, self.defaults):
                    if transpose:
                        _transposed_cycle(pc, len(self.levels) - 1, b, x)
                    else:
                        pc.apply(b, x)
                return True
        return self._iterate(b, x, transpose, exact)

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool, exact: bool) -> bool:
        ksp = self.solver(transpose)
        if exact:
            loose, ksp = ksp, PETSc.KSP().create(self.comm)
            ksp.setType("fgmres")
            ksp.setPC(loose.pc)
            ksp.setGMRESRestart(200)
            ksp.setTolerances(rtol=1e-11, max_it=10 * loose.max_it)
        with defaults(self.prefix, self.defaults):  # some of PETSc's solvers read their options in their first solve
            ksp.solve(b, x)
        return bool(ksp.getConvergedReason() > 0)


def _transposed_cycle(pc: PETSc.PC, level: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """The cycle for Aᵀ from the parts of that for A."""
    smoother = pc.getMGSmoother(level)
    if level:
        P, R = pc.getMGInterpolation(level), pc.getMGRestriction(level)
        coarse_b, coarse_x = P.createVecRight(), R.createVecRight()
        P.multTranspose(b, coarse_b)
        _transposed_cycle(pc, level - 1, coarse_b, coarse_x)
        R.mult(coarse_x, x)
    smoother.solveTranspose(b, x)


def constraint_rows(jacobian: Linearisation, matrix: PETSc.Mat) -> np.ndarray:
    """The state's fields whose equations have no diagonal, as a pressure's."""
    layout = jacobian.layout
    states, diagonal = layout.where(Role.STATE), matrix.getDiagonal().array_r.copy()
    found = np.zeros(len(states), dtype=bool)
    for group in np.unique(np.concatenate(layout.comm.allgather(np.unique(layout.group[states])))):
        here = layout.group[states] == group
        if not anywhere(diagonal[here].any(), layout.comm):
            found |= here
    return found
