"""Solves with a symmetric matrix that should be positive definite, such as the Hessian of a regularisation."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg import factorisation, parallel
from fem_control.linalg.ksp import INTERNAL, create_ksp
from fem_control.linalg.options import choice, defaults
from fem_control.linalg.parallel import anywhere, dense

LARGE = 20_000  # unknowns: from here on CG is quicker than a factorisation in space, and one rank should not order them
PATIENCE = 80  # iterations of CG, in a trial. Jacobi's suffice for the mass matrices of low degrees.
# The natural norm has no units.
CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-12, "ksp_atol": 0, "ksp_max_it": PATIENCE}
GAMG = {"pc_gamg_threshold": 0}  # so that no stored zero joins the components of a vector
PRECONDITIONERS = ("jacobi", "gamg")  # for a mass matrix, and for a form with derivatives


class DefiniteSolver:
    """Exact but for rounding errors.

    ``-solves exact``: Cholesky by MUMPS. This is the default for a small matrix, and in the plane on a few ranks.
    ``-solves adaptive``: CG, with Jacobi or else with GAMG, and Cholesky if both are slow.
    ``-pc_type ...``: any other PETSc solver.
    """

    def __init__(self, prefix: str, dimension: int) -> None:
        self.prefix = prefix
        self.dimension = dimension
        self.cg: PETSc.KSP = None
        self._cholesky = factorisation.Solver(prefix, factorisation.LU | factorisation.CHOLESKY)
        self._untried = list(PRECONDITIONERS)
        self._matrix: PETSc.Mat = None

    def update(self, matrix: PETSc.Mat) -> bool:
        """Take up a matrix, which must then stay as it is. Return whether it is positive definite."""
        self._matrix = matrix
        self.cg = None
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self._iterates():
            if not _has_positive_diagonal(matrix):
                return False
            while self._untried:
                reason = self._try(self._untried[0])
                if reason > 0 or reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
                    return reason > 0
                del self._untried[0]
        return self._factor()

    def _iterates(self) -> bool:
        options = PETSc.Options(self.prefix)
        costly = self.dimension == 3 or self._matrix.comm.size >= parallel.MANY_RANKS
        large = costly and self._matrix.size[0] > LARGE
        kind = choice(options, "solves", ("exact", "adaptive"), "adaptive" if large else "exact")
        return kind == "adaptive" and not options.hasName("pc_type")

    def _try(self, pc_type: str) -> int:
        """PETSc's reason. CG never shrinks the residual along a negative eigenvalue, so a random one finds any."""
        x, b = self._matrix.createVecs()
        diagonal = self._matrix.getDiagonal().array_r.copy()
        b.array[:] = np.sqrt(diagonal) * np.random.default_rng(b.comm.rank).standard_normal(len(diagonal))
        with defaults(INTERNAL, CG | GAMG | {"pc_type": pc_type}):
            ksp = create_ksp(self._matrix)
            ksp.solve(b, x)
        reason = int(ksp.getConvergedReason())
        if reason < 0:
            ksp.destroy()
            return reason
        ksp.setTolerances(max_it=2 * PATIENCE)  # other right-hand sides may take a few more
        self.cg = ksp
        self._x = x
        self._b = b
        return reason

    def _factor(self) -> bool:
        self.cg = None
        return self._cholesky.update(self._matrix) and not factorisation.negative_pivots(self._cholesky.ksp)

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        if self.cg is not None:
            self._b.array[:] = rhs
            if not np.isfinite(self._b.norm()):
                return np.full_like(rhs, np.nan)
            self.cg.solve(self._b, self._x)
            if self.cg.getConvergedReason() > 0:
                return self._x.array_r.copy()
            self._untried = []
            self._factor()
        return self._cholesky(rhs)

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        """For each of the vectors of which this rank holds ``columns``."""
        solutions = np.zeros_like(columns, order="F")
        if self.cg is not None:
            for k, column in enumerate(columns.T):
                solutions[:, k] = self(column)
            return solutions
        comm = self._matrix.comm.tompi4py()
        with dense(columns, comm) as B, dense(solutions, comm) as X:
            self._cholesky.ksp.matSolve(B, X)
        return solutions


def _has_positive_diagonal(matrix: PETSc.Mat) -> bool:
    diagonal = matrix.getDiagonal().array_r.copy()
    return not anywhere(not (np.isfinite(diagonal) & (diagonal > 0)).all(), matrix.comm.tompi4py())
