"""The factorisation of a small distributed matrix, on one rank.

On several ranks each solve by MUMPS takes about a hundred collectives, however small the matrix. This takes two.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg import factorisation, parallel
from fem_control.linalg.options import Parameters
from fem_control.linalg.parallel import anywhere, from_rows, on_each, to_rows
from fem_control.linalg.scaling import name_fields
from fem_control.linalg.views import views

SMALL = 20_000  # rows: one rank solves with their factors in milliseconds, and holds them in a part of its memory

Fields = tuple[np.ndarray, np.ndarray] | None  # see ``name_fields``


def is_worth_gathering(matrix: PETSc.Mat) -> bool:
    is_assembled = matrix.getType() == PETSc.Mat.Type.MPIAIJ
    return is_assembled and matrix.comm.size >= parallel.MANY_RANKS and matrix.size[0] <= SMALL


class Gathered:
    """A ``factorisation.Solver`` on rank 0, with the same arguments. It is applied as a ``PC`` is."""

    def __init__(self, prefix: str, parameters: Parameters) -> None:
        self._solver = factorisation.Solver(prefix, parameters)
        self._whole: PETSc.Mat = None
        self._state: tuple[int, int] | None = None
        self._worked = False

    def update(self, matrix: PETSc.Mat) -> bool:
        """Factor a matrix, unless it is as it was. Return whether that worked."""
        comm = self._comm = matrix.comm.tompi4py()
        state = matrix.id, matrix.stateGet()
        if anywhere(state != self._state, comm):
            self._sizes = np.diff(matrix.getOwnershipRanges())
            parts = comm.gather((to_rows(matrix), matrix.getAttr("fields")))
            failed = on_each(comm, lambda: parts is not None and not self._factor(parts))
            self._worked = not anywhere(failed, comm)
            self._state = state
        return self._worked

    def _factor(self, parts: list[tuple[sp.csr_array, Fields]]) -> bool:
        rows = sp.vstack([rows for rows, _ in parts], format="csr")
        if self._has_pattern_of(rows):  # MUMPS then keeps its ordering
            views(self._whole)[0].values[:] = rows.data
            self._whole.assemble()
            self._whole.stateIncrease()
        else:
            self._whole = from_rows(rows, rows.shape[1], MPI.COMM_SELF)
        names = [fields for _, fields in parts if fields is not None]
        if names:
            name_fields(self._whole, *map(np.concatenate, zip(*names, strict=True)))
        return self._solver.update(self._whole)

    def _has_pattern_of(self, rows: sp.csr_array) -> bool:
        if self._whole is None:
            return False
        pointers, indices, _ = views(self._whole)[0]
        return np.array_equal(pointers, rows.indptr) and np.array_equal(indices, rows.indices)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y, transpose=False)

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y, transpose=True)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        if not self._worked:
            y.set(np.inf)
            return
        is_root = self._comm.rank == 0
        whole = np.empty(x.size if is_root else 0)
        buffer = (whole, self._sizes) if is_root else None
        self._comm.Gatherv(x.array_r, buffer)
        if is_root:
            whole[:] = self._solver(whole, transpose)
        self._comm.Scatterv(buffer, y.array)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"a factorisation of {self._sizes.sum()} rows, gathered on rank 0\n")
