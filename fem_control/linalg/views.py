"""The arrays inside PETSc's objects, which petsc4py either copies or gives out an entry at a time."""

from __future__ import annotations

import ctypes
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import DTypeLike
from petsc4py import PETSc as extension

library = ctypes.CDLL(extension.__file__)


class CSR(NamedTuple):
    pointers: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def rows(self, entries: np.ndarray | None = None) -> np.ndarray:
        """The row of each entry, or of some. Most rows may be empty at no cost."""
        if entries is None:
            entries = np.arange(self.pointers[0], self.pointers[-1], dtype=self.pointers.dtype)
        return np.searchsorted(self.pointers, entries, side="right") - 1


def address(function: str) -> int:
    """Of a function in PETSc, or in a library that it is linked to."""
    return ctypes.cast(getattr(library, function), ctypes.c_void_p).value or 0


def addresses(function: str, handle: int, count: int, *more: object) -> list[int]:
    """The ``count`` pointers that a function of PETSc gives for an object. ``more`` are its further arguments."""
    found = [ctypes.c_void_p() for _ in range(count)]
    call = getattr(library, function)
    error = call(ctypes.c_void_p(handle), *map(ctypes.byref, found), *more)
    if error:
        raise PETSc.Error(error)
    return [pointer.value or 0 for pointer in found]


def array_at(start: int, size: int, dtype: DTypeLike = PETSc.IntType) -> np.ndarray:
    """A view of the memory at an address."""
    if not size:
        return np.zeros(0, dtype)
    length = int(size) * np.dtype(dtype).itemsize
    memory = (ctypes.c_char * length).from_address(start)
    return np.frombuffer(memory, dtype)


def _sequential(handle: int, height: int) -> CSR:
    i, j, a = addresses("MatSeqAIJGetCSRAndMemType", handle, 3, None)
    pointers = array_at(i, height + 1)
    return CSR(pointers, array_at(j, pointers[-1]), array_at(a, pointers[-1], PETSc.ScalarType))


def views(matrix: PETSc.Mat) -> tuple[CSR, CSR | None, np.ndarray]:
    """This rank's rows: in its own columns; in the others, if there are other ranks; and the global numbers of those.

    The arrays are valid until the matrix changes or goes.
    """
    height = matrix.getLocalSize()[0]
    if matrix.getType() == PETSc.Mat.Type.SEQAIJ:
        return _sequential(matrix.handle, height), None, array_at(0, 0)
    own, others, names = addresses("MatMPIAIJGetSeqAIJ", matrix.handle, 3)
    outer = _sequential(others, height)
    return _sequential(own, height), outer, array_at(names, outer.indices.max(initial=-1) + 1)
