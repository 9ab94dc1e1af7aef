"""Solves with the reduced Hessian of the coarsest level, without its constraints."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import lapack

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.levels.hierarchy import paired_block
from fem_control.linalg import factorisation
from fem_control.linalg.parallel import first_index
from fem_control.linalg.replicated import replicated
from fem_control.reduced.space import ReducedSpace

FEW = 0.25  # the most controls for each state unknown
DENSE = 2e7  # the most entries of Z


class CoarseHessian:
    """H⁻¹ by a factorisation of the KKT matrix, or of H itself.

    In space the former costs some eight factorisations of the state operator. So where that operator is factored
    already, and the controls are few, as on a boundary, it is quicker to form H = ZᵀWZ.
    """

    @classmethod
    def of(cls, jacobian: Linearisation, prefix: str) -> CoarseHessian:
        """The finer levels share one, unless they have options of their own."""
        if PETSc.Options(prefix).getAll():
            return cls(jacobian, prefix)
        return jacobian.share(cls, lambda: cls(jacobian, prefix))

    def __init__(self, jacobian: Linearisation, prefix: str) -> None:
        self.jacobian = jacobian
        self.comm = jacobian.layout.comm
        self.chosen = bool(PETSc.Options(prefix).getAll())  # the user has chosen a sparse solver
        self.sparse = factorisation.Solver(prefix, jacobian.traits.lu(whole=True))
        self.K: PETSc.Mat = None
        self.factors: list[np.ndarray] = []  # LAPACK's, of the dense H
        self._seen: int | None = None
        self._regular = False

    def update(self) -> bool:
        """Take up the matrix as it is now. Return whether that is regular."""
        jacobian = self.jacobian
        if self._seen != jacobian.matrix.stateGet():
            self._seen = jacobian.matrix.stateGet()
            self.factors = []
            space = jacobian.shared(ReducedSpace)
            self._regular = self._factor_dense(space) if self._dense_is_quicker(space) else self._factor_sparse()
        return self._regular

    def _dense_is_quicker(self, space: ReducedSpace | None) -> bool:
        jacobian = self.jacobian
        if self.chosen or space is None or not space.forward.is_exact:
            return False
        states = self.comm.allreduce(len(space.s))
        controls = self.comm.allreduce(len(space.u))
        few = controls <= FEW * states and controls * states <= DENSE
        return bool(few and jacobian.traits.exact and jacobian.traits.dimension == 3)

    def _factor_dense(self, space: ReducedSpace) -> bool:
        space.update()
        if not space.regular:
            return False
        *self.factors, singular = replicated(self.comm, lapack.dgetrf, space.dense_hessian())
        return not singular and bool(np.isfinite(self.factors[0]).all())

    def _factor_sparse(self) -> bool:
        layout = self.jacobian.layout
        kept = layout.where(Role.STATE, Role.CONTROL, Role.ADJOINT)
        self.controls = layout.role[kept] == Role.CONTROL
        self.K = paired_block(self.jacobian, kept, self.K)
        return self.sparse.update(self.K)

    def __call__(self, g: np.ndarray) -> np.ndarray:
        if self.factors:
            u = lapack.dgetrs(*self.factors, np.concatenate(self.comm.allgather(g)))[0]
            return u[first_index(len(g), self.comm) :][: len(g)]
        rhs = np.zeros(len(self.controls))
        rhs[self.controls] = g
        return self.sparse(rhs)[self.controls]
