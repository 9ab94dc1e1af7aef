"""A submatrix that follows its matrix. PETSc would search the rows for its entries each time."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.native import Int
from fem_control.linalg.views import views


def submatrix(matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: PETSc.Mat | None) -> PETSc.Mat:
    """Each rank gives rows and columns of its own. ``reuse`` is the same submatrix, of earlier values."""
    if reuse is None:
        return matrix.createSubMatrix(rows, columns)
    if not reuse.getAttr("reused"):  # to find the places costs two searches, and many a solve ends after one
        reuse.setAttr("reused", True)
        return matrix.createSubMatrix(rows, columns, reuse)
    if reuse.getAttr("places") is None:
        numbered = matrix.duplicate()
        for values in values_of(numbered):
            values[:] = np.arange(len(values))
        numbers = numbered.createSubMatrix(rows, columns)
        reuse.setAttr("places", [values.astype(Int) for values in values_of(numbers)])
        numbered.destroy()
        numbers.destroy()
    for source, places, target in zip(values_of(matrix), reuse.getAttr("places"), values_of(reuse), strict=True):
        source.take(places, out=target, mode="clip")
    reuse.assemble()
    reuse.stateIncrease()
    return reuse


def values_of(matrix: PETSc.Mat) -> list[np.ndarray]:
    """Views of those in this rank's own columns, and on several ranks of the others."""
    return [part.values for part in views(matrix)[:2] if part is not None]
