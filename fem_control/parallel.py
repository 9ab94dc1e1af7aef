"""Small collective operations on distributed arrays and matrices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype


def anywhere(flag: Any, comm: MPI.Comm) -> bool:
    return bool(comm.allreduce(bool(flag), MPI.LOR))


def total(values: Any, comm: MPI.Comm) -> float:
    return float(comm.allreduce(float(np.sum(values))))


def largest(values: Any, comm: MPI.Comm, initial: float = 0.0) -> float:
    return float(comm.allreduce(float(np.max(values, initial=initial)), MPI.MAX))


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that every rank has dropped. On several ranks nothing else does."""
    if comm.size > 1:
        if comm == PETSc.COMM_WORLD.tompi4py():
            _anchor()
        PETSc.garbage_cleanup(comm)


@cache
def _anchor() -> None:
    """Leave one object alive. At exit, ranks that still hold an object wait for ever for those that hold none.

    Python's collector runs at other times on each rank, so an object can be freed with its owner on only some.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()


def first_index(count: int, comm: MPI.Comm) -> int:
    """The global number of this rank's first entry."""
    return int(comm.scan(count)) - count


def index_set(indices: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.asarray(indices, dtype=PETSc.IntType), comm=comm)


def broadcast(forest: PETSc.SF, values: np.ndarray) -> None:
    """Give each leaf its root's value, where both are in one array."""
    arguments = from_numpy_dtype(values.dtype), values, values, MPI.REPLACE
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)


class Routes:
    """Between some global ``indices`` and their owners, each of which holds ``size`` consecutive ones.

    ``asked`` lists the local indices that any rank wants of this one, with repeats.
    """

    def __init__(self, size: int, indices: np.ndarray, comm: MPI.Comm) -> None:
        starts = np.cumsum([0, *comm.allgather(int(size))])
        owners = np.searchsorted(starts, indices, side="right") - 1
        self.comm, self._order = comm, np.argsort(owners, kind="stable")
        self._out, self._in = np.bincount(owners, minlength=comm.size), np.empty(comm.size, dtype=np.intp)
        comm.Alltoall(self._out, self._in)
        self.asked = self.send(indices - starts[owners])

    def _swap(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        result = np.empty(received.sum(), values.dtype)
        self.comm.Alltoallv((values, sent), (result, received))
        return result

    def send(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the indices, one for each that is ``asked``."""
        return self._swap(values[self._order], self._out, self._in)

    def answer(self, values: np.ndarray) -> np.ndarray:
        """The other way."""
        result = np.empty(len(self._order), values.dtype)
        result[self._order] = self._swap(values, self._in, self._out)
        return result

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        return self.answer(owned[self.asked])


def fetch(owned: np.ndarray, indices: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """``array[indices]``, where each rank holds its part ``owned`` of the array and the indices are global."""
    if comm.size == 1:
        return owned.take(indices)
    local = indices - first_index(len(owned), comm)
    remote = np.flatnonzero((local < 0) | (local >= len(owned)))
    values = owned.take(local, mode="clip") if len(owned) else np.empty(len(indices), owned.dtype)
    values[remote] = Routes(len(owned), indices[remote], comm).fetch(owned)
    return values


def from_rows(rows: sp.csr_array, local_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of which this rank holds ``rows``, with global column numbers."""
    rows.sum_duplicates()
    copy = comm.size == 1  # PETSc shares the arrays, and on several ranks gets copies below
    pointers, indices = (array.astype(PETSc.IntType, copy=copy) for array in (rows.indptr, rows.indices))
    values = rows.data.astype(float, copy=copy)
    csr: Any = pointers, indices, values
    if comm.size > 1:  # PETSc would insert the entries one by one
        start = first_index(int(local_columns), comm)
        own = (indices >= start) & (indices < start + local_columns)
        others = np.flatnonzero(~own).astype(PETSc.IntType)
        # before = searchsorted(others, pointers), but with a search for each of the few others, not for each row
        runs = np.diff(np.searchsorted(pointers, others, side="right"), prepend=0, append=len(pointers))
        before = np.repeat(np.arange(len(runs), dtype=PETSc.IntType), runs)
        csr = (pointers - before, indices[own] - start, values[own]), (before, indices[others], values[others])
    sizes = (rows.shape[0], None), (local_columns, None)
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)


def to_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows, with global column numbers."""
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def product(matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The matrix, or its transpose, times the vector of which this rank holds ``values``."""
    x, y = matrix.createVecs()[:: -1 if transpose else 1]
    x.array[:] = values
    (matrix.multTranspose if transpose else matrix.mult)(x, y)
    result = y.array_r.copy()
    x.destroy()
    y.destroy()
    return result


@contextmanager
def dense(rows: np.ndarray, comm: MPI.Comm) -> Iterator[PETSc.Mat]:
    """For a while, the matrix of which this rank holds ``rows``. It shares an array that is stored by columns."""
    sizes = (len(rows), None), (None, rows.shape[1])
    matrix = PETSc.Mat().createDense(sizes, array=rows.ravel(order="F"), comm=comm)
    try:
        yield matrix
    finally:
        matrix.destroy()


def products(matrix: PETSc.Mat, columns: np.ndarray) -> np.ndarray:
    """The matrix times each of the vectors of which this rank holds ``columns``."""
    with dense(columns, matrix.comm) as X:
        Y = matrix.matMult(X)
    result = Y.getDenseArray().copy(order="F")
    Y.destroy()
    return result
