"""The control's own inner product: the Hessian of its regularisation, or L² where it has none."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.step import RUNNING
from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg import factorisation
from fem_control.linalg.options import defaults
from fem_control.linalg.parallel import anywhere, dense, total

SEMINORM = 1e-9  # of the diagonal


class InnerProduct:
    """``mass`` is the lumped one of L². ``-riesz_...``: the solver for the ``matrix`` (Cholesky by MUMPS)."""

    def __init__(self, matrix: PETSc.Mat, mass: np.ndarray, prefix: str) -> None:
        comm, diagonal = matrix.comm.tompi4py(), matrix.getDiagonal()
        # A little more on the diagonal makes a seminorm definite, in each control's units. L² stands in for nothing.
        positive = diagonal.array_r > 0
        scale = total(diagonal.array_r[positive], comm) / (total(mass[positive], comm) or 1.0) or 1.0
        diagonal.array[:] = np.where(positive, (1 + SEMINORM) * diagonal.array_r, scale * mass)
        matrix.setDiagonal(diagonal)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix + "riesz_")
        self.ksp.setOperators(matrix)
        chosen = PETSc.Options(prefix).getString("riesz_pc_type", "cholesky") == "cholesky"
        cholesky = factorisation.LU | factorisation.CHOLESKY if chosen else {}
        with defaults(prefix + "riesz_", {"ksp_type": "preonly"} | cholesky):
            self.ksp.setFromOptions()
            definite = factorisation.set_up(self.ksp) and not factorisation.negative_pivots(self.ksp)
        self.mass = None if definite and not anywhere(~np.isfinite(diagonal.array_r).all(), comm) else scale * mass
        self.x, self.b = matrix.createVecs()

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        if self.mass is not None:
            return gradient / self.mass
        self.b.array[:] = gradient
        self.ksp.solve(self.b, self.x)
        return self.x.array_r.copy()

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        if self.mass is not None:
            return columns / self.mass[:, None]
        comm, solutions = self.ksp.comm.tompi4py(), np.zeros_like(columns, order="F")
        with dense(columns, comm) as B, dense(solutions, comm) as X:
            self.ksp.matSolve(B, X)
        return solutions


class StepwiseInnerProduct:
    """Σ wₙ uₙᵀ R uₙ over the steps of a horizon, with their quadrature weights. One solver for R serves them all."""

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        layout = jacobian.layout
        entries = layout.now[layout.step.role[layout.now] == Role.CONTROL]
        R = jacobian.step_block(0, entries, jacobian.regularising_parts())
        self._step = InnerProduct(R, layout.step.weights[entries], prefix)
        self._weights = layout.quadrature
        self._shape = (layout.steps, len(entries))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        columns = gradient.reshape(self._shape).T / self._weights
        return self._step.solve_many(columns).ravel(order="F")


def _is_same_at_each_step(jacobian: SpaceTimeJacobian) -> bool:
    """Whether each step has its own controls, and one regularisation serves them all."""
    layout = jacobian.layout
    parts = jacobian.regularising_parts()
    if not parts or anywhere(len(layout.static), layout.comm):
        return False
    if any(part.kind.cost != RUNNING or part.kind.lagged or part.kind.varying for part in parts):
        return False
    return len({jacobian.step_key(n, parts) for n in range(layout.steps)}) == 1


def inner_product(jacobian: Linearisation, prefix: str) -> InnerProduct | StepwiseInnerProduct:
    """That of a linearisation's controls, from its regularisation as it is now."""
    origin = jacobian.origin
    if isinstance(origin, SpaceTimeJacobian) and _is_same_at_each_step(origin):
        return StepwiseInnerProduct(origin, prefix)
    controls = origin.layout.where(Role.CONTROL)
    return InnerProduct(origin.regularisation(controls), origin.layout.weights[controls], prefix)
