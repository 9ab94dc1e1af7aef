"""Krylov solves with the state operator, or its transpose, that do not factor it."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.levels.hierarchy import Hierarchy, chain, state_operator
from fem_control.linalg import factorisation
from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import Parameters, defaults, prefixed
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
EXACT = {"ksp_type": "fgmres", "ksp_gmres_restart": 200, "ksp_rtol": 1e-11}
LONGER = 10  # times the iterations of a rough solve: the most that an exact one may take
QUICK = 3  # iterations: if a solve takes no more, one cycle will do for the next


class Iterative:
    """GMRES with ILU, or with a block factorisation for a saddle point; on a hierarchy, multigrid that smooths so.

    :arg matrix: the state operator of ``jacobian``.
    :arg limits: options that replace the default tolerances.
    :arg cycles: whether one multigrid cycle will do for a rough solve, if the first solve with a matrix is quick.
    """

    def __init__(
        self, jacobian: Linearisation, matrix: PETSc.Mat, prefix: str, limits: Parameters, cycles: bool
    ) -> None:
        self.prefix = prefix
        self.comm = jacobian.layout.comm
        pc_type = PETSc.Options(prefix).getString("pc_type", "")
        self.levels = chain(jacobian) if pc_type in ("", "mg") else [jacobian]
        self.matrices = [*(state_operator(coarse) for coarse in self.levels[:-1]), matrix]
        self.constraint_rows = [constraint_rows(*pair) for pair in zip(self.levels, self.matrices, strict=True)]
        self.defaults = self._options(pc_type) | dict(limits)
        self._hierarchy = Hierarchy.on_states(jacobian, self.matrices)
        self._seen = [coarse.matrix.stateGet() for coarse in self.levels[:-1]]
        self._transposes: list[PETSc.Mat] = [None] * len(self.matrices)
        self._transposed_at: list[int | None] = [None] * len(self.matrices)
        # These two go by whether it is for the transpose.
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._ready: dict[bool, bool] = {}
        self._cycles = cycles and len(self.levels) > 1
        self._quick: bool | None = None

    def _options(self, pc_type: str) -> dict[str, object]:
        saddle = anywhere(self.constraint_rows[-1].any(), self.comm)
        if len(self.levels) > 1:
            smoother = prefixed("mg_levels_", SADDLE | VELOCITY if saddle else ILU)
            coarse = prefixed("mg_coarse_", self.levels[-1].traits.lu())
            return {**KRYLOV, **MULTIGRID, **smoother, **coarse}
        if pc_type not in ("", "fieldsplit"):
            return {**KRYLOV}
        return {**KRYLOV, **(SADDLE if saddle else ILU)}

    def set_up(self) -> bool:
        """Take up the present matrices. The transpose's solver waits until it is needed."""
        for i, coarse in enumerate(self.levels[:-1]):
            if self._seen[i] != coarse.matrix.stateGet():
                self._seen[i] = coarse.matrix.stateGet()
                self.matrices[i] = state_operator(coarse, self.matrices[i])
        self._ready = {}
        self._quick = None
        self.solver(False)
        return self._ready[False]

    def _transposed(self) -> list[PETSc.Mat]:
        for i, matrix in enumerate(self.matrices):
            if self._transposed_at[i] != matrix.stateGet():
                self._transposed_at[i] = matrix.stateGet()
                old = self._transposes[i]
                self._transposes[i] = transposed(matrix) if old is None else matrix.transpose(old)
        return self._transposes

    def solver(self, transpose: bool) -> PETSc.KSP:
        if transpose not in self._ready:
            matrices = self._transposed() if transpose else self.matrices
            with defaults(self.prefix, self.defaults):
                if transpose not in self._solvers:
                    self._solvers[transpose] = self._create(matrices, transpose)
                self._ready[transpose] = factorisation.set_up(self._solvers[transpose])
        return self._solvers[transpose]

    def _create(self, matrices: list[PETSc.Mat], transpose: bool) -> PETSc.KSP:
        if len(matrices) == 1:
            ksp = create_ksp(matrices[0], self.prefix)
            solvers = [ksp]
        else:
            hierarchy = self._hierarchy.transposed(matrices) if transpose else self._hierarchy
            ksp = create_ksp(matrices[-1], self.prefix, prepare=lambda ksp: hierarchy.install(ksp.pc))
            solvers = [ksp.pc.getMGSmoother(level) for level in range(len(matrices))]
        for solver, matrix, rows in zip(solvers, matrices, self.constraint_rows, strict=True):
            solver.setFromOptions()
            if solver.pc.getType() == "fieldsplit":
                start = matrix.getOwnershipRange()[0]
                velocities = index_set(start + np.flatnonzero(~rows), self.comm)
                pressures = index_set(start + np.flatnonzero(rows), self.comm)
                solver.pc.setFieldSplitIS(("0", velocities), ("1", pressures))
        return ksp

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool, exact: bool) -> bool:
        """Solve to the options' tolerance, or if ``exact`` to rounding errors. Return whether that worked."""
        if exact or not (self._cycles and self._is_quick(b, x)):
            return self._iterate(b, x, transpose, exact)
        pc = self.solver(False).pc
        with defaults(self.prefix, self.defaults):
            if transpose:
                _transposed_cycle(pc, len(self.levels) - 1, b, x)
            else:
                pc.apply(b, x)
        return True

    def _is_quick(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """By the first right-hand side with each matrix."""
        if self._quick is None:
            converged = self._iterate(b, x, transpose=False, exact=False)
            self._quick = converged and self.solver(False).getIterationNumber() <= QUICK
        return self._quick

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool, exact: bool) -> bool:
        ksp = rough = self.solver(transpose)
        if exact:
            ksp = create_ksp(rough.getOperators()[0], parameters=EXACT | {"ksp_max_it": LONGER * rough.max_it})
            ksp.setPC(rough.pc)
        with defaults(self.prefix, self.defaults):  # some of PETSc's solvers read their options in their first solve
            ksp.solve(b, x)
        return bool(ksp.getConvergedReason() > 0)


def _transposed_cycle(pc: PETSc.PC, level: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """The cycle for Aᵀ from the parts of that for A."""
    smoother = pc.getMGSmoother(level)
    if level:
        P = pc.getMGInterpolation(level)
        R = pc.getMGRestriction(level)
        coarse_b = P.createVecRight()
        coarse_x = R.createVecRight()
        P.multTranspose(b, coarse_b)
        _transposed_cycle(pc, level - 1, coarse_b, coarse_x)
        R.mult(coarse_x, x)
    smoother.solveTranspose(b, x)


def constraint_rows(jacobian: Linearisation, matrix: PETSc.Mat) -> np.ndarray:
    """The state's fields whose equations have no diagonal, as a pressure's."""
    layout = jacobian.layout
    states = layout.where(Role.STATE)
    diagonal = matrix.getDiagonal().array_r.copy()
    found = np.zeros(len(states), dtype=bool)
    for group in np.unique(np.concatenate(layout.comm.allgather(np.unique(layout.group[states])))):
        here = layout.group[states] == group
        if not anywhere(diagonal[here].any(), layout.comm):
            found |= here
    return found
