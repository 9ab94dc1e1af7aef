"""Small collective operations on distributed arrays and matrices."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from numpy.typing import ArrayLike

from fem_control.linalg.messages import Runs, exchange, handshake
from fem_control.linalg.native import Int, Library
from fem_control.linalg.room import refuse_beyond_indices

T = TypeVar("T")

MANY_RANKS = 4  # on fewer, MUMPS's messages are few, and the whole graph that it holds on rank 0 is only a few shares


def summed(values: ArrayLike, comm: MPI.Comm) -> np.ndarray:
    """The sum of the ranks' arrays, as floats. This is one collective, and ``comm.allreduce`` is three."""
    return _reduced(np.asarray(values, dtype=float), MPI.SUM, comm)


def _reduced(values: ArrayLike, operation: MPI.Op, comm: MPI.Comm) -> np.ndarray:
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def anywhere(flag: object, comm: MPI.Comm) -> bool:
    """Whether it is true on any rank."""
    return bool(_reduced(bool(flag), MPI.LOR, comm))


def total(values: ArrayLike, comm: MPI.Comm) -> float:
    """The sum of all the ranks' values."""
    return float(summed(float(np.asarray(values).sum()), comm))


def largest(values: ArrayLike, comm: MPI.Comm, initial: float = 0.0) -> float:
    """Of all the ranks' values, and ``initial``. It is NaN if any of them is."""
    own = float(np.asarray(values).max(initial=initial))
    # MPI's maximum would keep a NaN on some ranks only.
    found, is_nan = _reduced([own, math.isnan(own)], MPI.MAX, comm)
    return math.nan if is_nan else float(found)


def on_each(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Return `task()`, which must not communicate once it can have failed. All ranks raise the first rank's error."""
    error = None
    try:
        value = task()
    except Exception as caught:
        error = caught
    first = int(_reduced(comm.size if error is None else comm.rank, MPI.MIN, comm))
    if first == comm.size:
        return value
    received = comm.bcast(error and _portable(error), root=first)
    if error is not None and comm.rank == first:
        raise error
    raise received


def _portable(error: Exception) -> Exception:
    """The error, in a form that can be sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that every rank has dropped. On several ranks nothing else does."""
    if comm.size > 1:
        if comm.size == PETSc.COMM_WORLD.size:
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
    end = np.array(count, dtype=np.int64)
    comm.Scan(MPI.IN_PLACE, end)
    return int(end - count)


def index_set(indices: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.asarray(indices, dtype=PETSc.IntType), comm=comm)


def broadcast(forest: PETSc.SF, values: np.ndarray) -> None:
    """Give each leaf its root's value, where both are in one array."""
    arguments = from_numpy_dtype(values.dtype), values, values, MPI.REPLACE
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)


class Routes:
    """Between some global ``indices`` and their owners, each of which holds ``size`` consecutive ones.

    ``asked`` lists the local indices that any rank wants of this one, with repeats. To find the routes takes a number
    from every rank, as to make a vector does. To use them takes only a message to each neighbour.
    """

    def __init__(self, size: int, indices: np.ndarray, comm: MPI.Comm) -> None:
        sizes = np.empty(comm.size, dtype=np.int64)
        comm.Allgather(np.array(size, dtype=np.int64), sizes)
        starts = _pointers(sizes)
        owners = np.searchsorted(starts, indices, side="right") - 1
        self.comm = comm
        is_sorted = (owners[:-1] <= owners[1:]).all()
        self._order = None if is_sorted else np.argsort(owners, kind="stable")
        self._out = Runs.of(owners if is_sorted else owners[self._order])  # what this rank asks of others
        self._in = handshake(self._out, comm)  # and they of this one
        self.asked = self.send(indices - starts[owners])

    def expand(self, lengths: np.ndarray, asked: np.ndarray) -> tuple[np.ndarray, Routes]:
        """Let each of some ascending indices stand for a list, such as the entries in a row.

        The owner gives the ``lengths`` of the lists that are asked of it, and their members one after another. The
        result is where each index's list starts and ends, and the routes to the members.
        """
        assert self._order is None
        theirs = _pointers(lengths)
        mine = _pointers(self.answer(lengths))
        routes = copy.copy(self)
        routes._in = self._in._replace(pointers=theirs[self._in.pointers])
        routes._out = self._out._replace(pointers=mine[self._out.pointers])
        routes.asked = asked
        return mine, routes

    def send(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the indices, one for each that is ``asked``."""
        by_owner = values if self._order is None else values[self._order]
        return exchange(by_owner, self._out, self._in, self.comm)

    def answer(self, values: np.ndarray) -> np.ndarray:
        """From a value for each index that is ``asked``, one for each of the indices."""
        result = exchange(values, self._in, self._out, self.comm)
        if self._order is not None:
            result[self._order] = result.copy()
        return result

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The values at the indices, of an array of which each rank holds its part ``owned``."""
        return self.answer(owned.take(self.asked, axis=0))


def _pointers(lengths: np.ndarray) -> np.ndarray:
    """Where each of some lists starts if they are joined, and where the last ends."""
    return np.append(0, np.cumsum(lengths))


class Lookup:
    """``array[indices]``, for arrays of which each rank holds ``size`` consecutive entries."""

    def __init__(self, size: int, indices: np.ndarray, comm: MPI.Comm) -> None:
        self._local = indices
        self._routes = None
        if comm.size > 1:
            self._local = indices - first_index(size, comm)
            self._remote = np.flatnonzero((self._local < 0) | (self._local >= size))
            self._routes = Routes(size, indices[self._remote], comm)

    def __call__(self, owned: np.ndarray) -> np.ndarray:
        if self._routes is None:
            return owned.take(self._local)
        values = owned.take(self._local, mode="clip") if len(owned) else np.empty(len(self._local), owned.dtype)
        values[self._remote] = self._routes.fetch(owned)
        return values


def fetch(owned: np.ndarray, indices: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """``array[indices]``, where each rank holds its part ``owned`` of the array and the indices are global."""
    return Lookup(len(owned), indices, comm)(owned)


def from_rows(rows: sp.csr_array, local_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of which this rank holds ``rows``, with global column numbers."""
    rows.sum_duplicates()
    refuse_beyond_indices(largest([rows.nnz, rows.shape[1]], comm), "A matrix")
    own = rows.indptr.astype(Int), rows.indices.astype(Int), rows.data.astype(float)  # PETSc keeps these copies
    sizes = (rows.shape[0], None), (local_columns, None)
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, own, comm=comm)

    # Split off the other ranks' columns. PETSc would insert the entries one by one.
    others = tuple(map(np.empty_like, own))
    start = first_index(int(local_columns), comm)
    Library("linalg/merge", comm)("split", rows.shape[0], start, int(local_columns), *own, *others)
    parts = tuple((i, j[: i[-1]], values[: i[-1]]) for i, j, values in (own, others))
    return PETSc.Mat().createAIJWithArrays(sizes, parts, comm=comm)


def with_diagonal(rows: sp.csr_array, start: int = 0) -> sp.csr_array:
    """With a zero wherever the diagonal, from the column ``start`` on, has no entry. Factorisations need one."""
    entries = rows.tocoo()
    own = np.arange(rows.shape[0])
    places = np.append(entries.row, own), np.append(entries.col, start + own)
    return sp.csr_array((np.append(entries.data, np.zeros(len(own), rows.dtype)), places), rows.shape)


def to_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows, with global column numbers."""
    pointers, indices, values = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return sp.csr_array((values, indices, pointers), shape=shape)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def product(matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The matrix, or its transpose, times the vector of which this rank holds ``values``."""
    if transpose:
        y, x = matrix.createVecs()
        x.array[:] = values
        matrix.multTranspose(x, y)
    else:
        x, y = matrix.createVecs()
        x.array[:] = values
        matrix.mult(x, y)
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
