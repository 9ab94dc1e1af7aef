"""Solves with the linearised state operator A, and with its transpose."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control import factorisation
from fem_control.kkt.system import System
from fem_control.options import choice, defaults
from fem_control.parallel import anywhere, index_set, product, total, transposed

KINDS = ("exact", "lagged", "approximate")
KRYLOV = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-2, "ksp_max_it": 300, "ksp_gmres_restart": 100}
ILU = {"ksp_type": "preonly", "pc_type": "asm", "sub_pc_type": "ilu"}
# For [[F, Bᵀ], [B, 0]], as in incompressible flow: SIMPLE, with B diag(F)⁻¹ Bᵀ for the Schur complement.
SADDLE = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    **{f"fieldsplit_0_{key}": value for key, value in ILU.items()},
    **{f"fieldsplit_1_{key}": value for key, value in ILU.items()},
}
LAG = 0.05  # the relative error at which an old factorisation is replaced


class ForwardSolver:
    """
    ``-forward_solves exact``: one LU factorisation by MUMPS serves the state and the adjoint.
    ``-forward_solves lagged``: the same, kept from one matrix to the next for as long as it is nearly exact.
    ``-forward_solves approximate``: GMRES to 1e-2, with ILU, or with a block factorisation for a saddle point.
    ``-forward_...``: any other PETSc solver.
    """

    def __init__(self, system: System, rows: np.ndarray, columns: np.ndarray, prefix: str) -> None:
        self.system, self.comm, self.entries, self.prefix = system, system.comm, (rows, columns), prefix + "forward_"
        options = PETSc.Options(self.prefix)
        self.kind = choice(options, "solves", KINDS, "exact")
        pc_type = options.getString("pc_type", "") or ("" if self.kind == "approximate" else "lu")
        self.direct = pc_type == "lu"
        self.A = system.submatrix(rows, columns)
        self.x, self.b = self.A.createVecs()
        self.constraint_rows = self._constraint_rows()
        saddle = anywhere(self.constraint_rows.any(), self.comm)
        self.defaults: dict[str, Any] = {"ksp_type": "preonly"} | factorisation.lu(system)
        if not self.direct:
            self.defaults = (SADDLE if saddle else ILU) if pc_type in ("", "fieldsplit") else {}
            self.defaults = self.defaults | KRYLOV | ({} if self.kind == "approximate" else {"ksp_rtol": 1e-10})
        self.solvers: list[PETSc.KSP] = []
        self._current = self._lagging = False
        self._exact = self._first = self._regular = True

    def _constraint_rows(self) -> np.ndarray:
        """The state's fields whose equations have no diagonal, as a pressure's."""
        numbering, columns = self.system.numbering, self.entries[1]
        diagonal, found = self.A.getDiagonal().array_r.copy(), np.zeros(len(columns), dtype=bool)
        for field in numbering.fields:
            here = (numbering.gather({field: np.ones(field.size)}) > 0)[columns]
            if not anywhere(diagonal[here].any(), self.comm):
                found |= here
        return found

    def update(self) -> None:
        if not self._first:
            self.system.submatrix(*self.entries, self.A)
        self._current = self._first = False

    def _create(self, matrix: PETSc.Mat) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        if ksp.pc.getType() == "fieldsplit":
            start = matrix.getOwnershipRange()[0]
            ksp.pc.setFieldSplitIS(
                *((str(i), index_set(start + np.flatnonzero(self.constraint_rows == i), self.comm)) for i in (0, 1))
            )
        return ksp

    def set_up(self, exact: bool) -> bool:
        """Get ready to solve, to rounding errors if ``exact``. Return whether that worked."""
        self._exact = exact
        if self._current and not (exact and self._lagging):
            return self._regular
        self._current = True
        with defaults(self.prefix, self.defaults):
            if not self.solvers:
                self.solvers = [self._create(self.A)] + ([] if self.direct else [self._create(transposed(self.A))])
            elif self.kind == "lagged" and self.direct and not exact and self._regular and self._old_factors_serve():
                self._lagging = True
                return True
            elif not self.direct:
                self.solvers[1].setOperators(transposed(self.A))
            self._lagging, self._regular = False, True
            for ksp in self.solvers:
                ksp.pc.setReusePreconditioner(False)
                self._regular &= factorisation.set_up(ksp)
                ksp.pc.setReusePreconditioner(True)
                ksp.setUpOnBlocks()
        return self._regular

    def _old_factors_serve(self) -> bool:
        # Two steps of the power method on I - LU⁻¹A, from a smooth vector.
        error = self.solve(np.random.default_rng(self.comm.rank).standard_normal(self.x.getLocalSize()) + 0.1)
        sizes = []
        for _ in range(2):
            sizes.append(total(error**2, self.comm))
            error = error - self.solve(product(self.A, error))
        return total(error**2, self.comm) <= LAG**2 * sizes[-1] or sizes[-1] <= 1e-16 * sizes[0]

    @property
    def is_exact(self) -> bool:
        return self.direct and not self._lagging

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not self._regular:
            return np.full_like(rhs, np.nan)
        if not anywhere(rhs.any(), self.comm):
            return np.zeros_like(rhs)
        self.b.array[:] = rhs
        if self.direct:
            (self.solvers[0].solveTranspose if transpose else self.solvers[0].solve)(self.b, self.x)
            return self.x.array_r.copy()
        with defaults(self.prefix, self.defaults):  # some of PETSc's solvers read their options in their first solve
            ksp = self.solvers[transpose]
            if self._exact:
                ksp = self._tightened(ksp)
            ksp.solve(self.b, self.x)
        if self._exact and ksp.getConvergedReason() < 0:
            return np.full_like(rhs, np.nan)
        return self.x.array_r.copy()

    def _tightened(self, loose: PETSc.KSP) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setType("fgmres")
        ksp.setPC(loose.pc)
        ksp.setGMRESRestart(200)
        ksp.setTolerances(rtol=1e-11, max_it=3000)
        return ksp
