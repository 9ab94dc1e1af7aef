"""The arrays inside PETSc's objects, which petsc4py either copies or gives out an entry at a time."""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from petsc4py import PETSc as extension

from fem_control.linalg.native import Library

_petsc = ctypes.CDLL(extension.__file__)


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
    return ctypes.cast(getattr(_petsc, function), ctypes.c_void_p).value or 0


def _addresses(function: str, handle: int, count: int, *more: Any) -> list[int]:
    found = [ctypes.c_void_p() for _ in range(count)]
    if error := getattr(_petsc, function)(ctypes.c_void_p(handle), *map(ctypes.byref, found), *more):
        raise PETSc.Error(error)
    return [pointer.value or 0 for pointer in found]


def _array(start: int, size: int, dtype: Any = PETSc.IntType) -> np.ndarray:
    if not size:
        return np.zeros(0, dtype)
    return np.frombuffer((ctypes.c_char * (int(size) * np.dtype(dtype).itemsize)).from_address(start), dtype)


def _sequential(handle: int, height: int) -> CSR:
    i, j, a = _addresses("MatSeqAIJGetCSRAndMemType", handle, 3, None)
    pointers = _array(i, height + 1)
    return CSR(pointers, _array(j, pointers[-1]), _array(a, pointers[-1], PETSc.ScalarType))


def views(matrix: PETSc.Mat) -> tuple[CSR, CSR | None, np.ndarray]:
    """This rank's rows: in its own columns; in the others, if there are other ranks; and the global numbers of those.

    The arrays are valid until the matrix changes or goes.
    """
    height = matrix.getLocalSize()[0]
    if matrix.getType() == PETSc.Mat.Type.SEQAIJ:
        return _sequential(matrix.handle, height), None, _array(0, 0)
    own, others, names = _addresses("MatMPIAIJGetSeqAIJ", matrix.handle, 3)
    outer = _sequential(others, height)
    return _sequential(own, height), outer, _array(names, outer.indices.max(initial=-1) + 1)


def cones(plex: PETSc.DMPlex, size: int) -> np.ndarray:
    """The cones of all the points, one after another."""
    return _array(_addresses("DMPlexGetCones", plex.handle, 1)[0], size)


def _for_each(loop: str, function: str, handle: int, points: slice, width: int, comm: Any) -> np.ndarray:
    found = np.empty((points.stop - points.start, width), PETSc.IntType)
    if error := Library("_accelerate/plex", comm)(loop, address(function), handle, points.start, points.stop, found):
        raise PETSc.Error(error)
    return found


def offsets(section: PETSc.Section, points: slice, comm: Any) -> np.ndarray:
    return _for_each("offsets", "PetscSectionGetOffset", section.handle, points, 1, comm).ravel()


def counts(section: PETSc.Section, points: slice, comm: Any) -> np.ndarray:
    return _for_each("offsets", "PetscSectionGetDof", section.handle, points, 1, comm).ravel()


def closures(plex: PETSc.DMPlex, points: slice, width: int, comm: Any) -> np.ndarray:
    return _for_each("closures", "DMPlexGetTransitiveClosure", plex.handle, points, width, comm)


def create_from_dag(plex: PETSc.DMPlex, *arrays: np.ndarray) -> None:
    """The arrays: the points of each depth, the cones' sizes, the cones, their orientations and the coordinates."""
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    if error := _petsc.DMPlexCreateFromDAG(ctypes.c_void_p(plex.handle), ctypes.c_int64(len(arrays[0]) - 1), *pointers):
        raise PETSc.Error(error)
