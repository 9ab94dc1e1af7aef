"""A square AIJ matrix whose arrays are ours, so that loops in C can fill and read it without a copy."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.native import Int
from fem_control.linalg.parallel import Routes, first_index
from fem_control.linalg.views import CSR


class SplitMatrix:
    """The arrays' first ``size`` rows hold the columns that this rank owns, by their local numbers.

    On several ranks ``size`` more rows hold the other columns, by their global numbers.
    """

    def __init__(
        self, size: int, pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, comm: MPI.Comm
    ) -> None:
        self.size = size
        self.comm = comm
        self.start = first_index(size, comm)
        self.pointers = pointers
        self.indices = indices
        self.values = values
        end = pointers[size]
        csr: tuple = (pointers[: size + 1], indices[:end], values[:end])
        if comm.size > 1:
            columns = indices[end:].copy()  # PETSc renumbers them in place
            csr = (csr, (pointers[size:] - end, columns, values[end:]))
        sizes = size, comm.allreduce(size)
        self.mat = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=comm)
        self.mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def copy(self) -> SplitMatrix:
        """With values of its own, and the same arrays for the pattern."""
        return SplitMatrix(self.size, self.pointers, self.indices, self.values.copy(), self.comm)

    def changed(self) -> None:
        """Tell PETSc that the ``values`` are new."""
        self.mat.assemble()
        self.mat.stateIncrease()

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where among the ``values`` the entry of each own column i in ``rows[i]`` is; -1 if there is no room."""
        if not self.size:
            return np.zeros(0, dtype=Int)
        pointers = self.pointers[: self.size + 1]
        end = pointers[-1]
        from_one = np.arange(1, end + 1, dtype=Int)  # so that an absent entry reads as zero
        numbers = sp.csr_array((from_one, self.indices[:end], pointers), (self.size, self.size))
        return np.asarray(numbers[rows, np.arange(self.size)]) - 1

    def outer(self) -> CSR:
        """The entries in other ranks' columns, with global column numbers and a view of the values."""
        pointers = self.pointers[self.size :]
        return CSR(pointers - pointers[0], self.indices[pointers[0] :], self.values[pointers[0] :])

    def in_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each entry in some own rows: its place among the ``values``, which of the rows, and its global column."""
        halves = rows if self.comm.size == 1 else np.append(rows, rows + self.size)
        places, lengths = self._places_in(halves)
        columns = self.indices.take(places)
        columns[: lengths[: len(rows)].sum()] += self.start
        which = np.resize(np.arange(len(rows), dtype=Int), len(halves))
        return places, np.repeat(which, lengths), columns

    def borrow(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Routes]:
        """Some ascending global rows: their pointers, their global columns, and the routes to their ``values``."""
        n = self.size
        routes = Routes(n, rows, self.comm)
        halves = (routes.asked[:, None] + (0, n)).ravel()
        places, lengths = self._places_in(halves)
        offsets = np.where(halves < n, self.start, 0).astype(Int)
        columns = self.indices.take(places) + np.repeat(offsets, lengths)
        pointers, routes = routes.expand(lengths[::2] + lengths[1::2], places)
        return pointers, routes.answer(columns), routes

    def _places_in(self, halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the entries in some of the arrays' rows, one row after another, and how many each has."""
        ends = self.pointers[halves + 1]
        lengths = ends - self.pointers[halves]
        shifts = ends - np.cumsum(lengths, dtype=Int)
        return np.repeat(shifts, lengths) + np.arange(lengths.sum(), dtype=Int), lengths
