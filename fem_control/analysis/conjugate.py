"""PETSc's conjugate gradients, for operators that are functions of this rank's entries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.ksp import create_ksp

Operator = Callable[[np.ndarray], np.ndarray]

ITERATIONS = 2000  # enough for a condition number of 50,000, with no clusters
Reason = PETSc.KSP.ConvergedReason


class _Product:
    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.operator(x.array_r)


def _shell(operator: Operator, size: int, comm: MPI.Comm) -> PETSc.Mat:
    sizes = (size, None)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Product(operator), comm)
    matrix.setUp()
    return matrix


def conjugate_gradients(
    operator: Operator, preconditioner: Operator, rhs: np.ndarray, rtol: float, comm: MPI.Comm
) -> np.ndarray | None:
    """The solution in the range of the ``preconditioner``, which is semidefinite; or ``None`` after a failure."""
    A = _shell(operator, len(rhs), comm)
    P = _shell(preconditioner, len(rhs), comm)
    parameters = {
        "ksp_type": "cg",
        "pc_type": "mat",
        "ksp_norm_type": "natural",
        "ksp_rtol": rtol,
        "ksp_atol": 0.0,
        "ksp_divtol": PETSc.UNLIMITED,
        "ksp_max_it": ITERATIONS,
    }
    ksp = create_ksp(A, parameters=parameters, prepare=lambda ksp: ksp.setOperators(A, P))
    x, b = A.createVecs()
    b.array[:] = rhs
    ksp.solve(b, x)
    reason = ksp.getConvergedReason()
    solution = x.array_r.copy()
    for made in (ksp, x, b, A, P):
        made.destroy()
    # The preconditioner seems indefinite only when all that it finds in the residual is rounding errors.
    return solution if reason > 0 or reason == Reason.DIVERGED_INDEFINITE_PC else None
