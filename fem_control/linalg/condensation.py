"""The arrays of ``condensation.c``."""

from __future__ import annotations

import weakref

import numpy as np
import petsctools
from mpi4py import MPI
from pyop2.caching import memory_cache
from pyop2.exceptions import CompilationError

from fem_control.linalg import factorisation, views
from fem_control.linalg.native import Library


@memory_cache()
def library(comm: MPI.Comm) -> Library | None:
    """``None`` if PETSc's installation hides MUMPS's header or its functions."""
    try:
        views.address("dmumps_c")
        return Library("linalg/condensation", comm, *petsctools.get_petscvariables()["PETSC_CC_INCLUDES"].split())
    except (AttributeError, KeyError, CompilationError):
        return None


class Condensation:
    """LU of a matrix on one rank, but for the unknowns that are ``kept``. ``schur`` is what remains for those.

    :arg pattern: the row and the column of each entry. This takes over the arrays, and ``kept`` too.
    """

    def __init__(self, library: Library, size: int, pattern: tuple[np.ndarray, np.ndarray], kept: np.ndarray) -> None:
        self._library, self._spare = library, factorisation.LU["mat_mumps_icntl_14"]
        self._instance = views.address("dmumps_c"), np.zeros(library("room") // 8 + 1)
        i, j, last = self._indices = [indices.astype(np.int32, copy=False) for indices in (*pattern, kept)]
        for indices in self._indices:
            indices += 1
        self.schur = np.zeros((len(kept), len(kept)))
        self._analysed = self._call("analyse", MPI.COMM_SELF.py2f(), size, len(i), i, j, len(kept), last, self.schur)
        weakref.finalize(self, _release, library, self._instance).atexit = False

    def _call(self, function: str, *arguments: int | np.ndarray) -> int:
        return self._library(function, *self._instance, *arguments)

    def factor(self, values: np.ndarray) -> bool:
        """Return whether that worked."""
        threshold = np.array([factorisation.LU["mat_mumps_cntl_1"]])
        code = self._analysed if self._analysed < 0 else self._call("factor", values, threshold, self._spare)
        if code in factorisation.OUT_OF_WORKSPACE and self._spare <= 1e4:
            self._spare = 3 * self._spare + 50
            return self.factor(values)
        return code >= 0

    def condense(self, x: np.ndarray, reduced: np.ndarray, transpose: bool) -> None:
        """From the right-hand side in ``x``, that of the kept unknowns."""
        if self._call("solve", 1, transpose, x, reduced) < 0:
            reduced[:] = np.nan

    def expand(self, x: np.ndarray, reduced: np.ndarray, transpose: bool) -> None:
        """From the kept unknowns' solution, the whole."""
        if self._call("solve", 2, transpose, x, reduced) < 0:
            x[:] = np.nan


def _release(library: Library, instance: tuple[int, np.ndarray]) -> None:
    if not MPI.Is_finalized():
        library("release", *instance)
