"""The arrays of ``block_ilu.c``."""

from __future__ import annotations

import copy

import numpy as np
from mpi4py import MPI

from fem_control.linalg.native import Int, Library
from fem_control.linalg.parallel import anywhere
from fem_control.linalg.views import CSR


class BlockILU:
    """ILU(``fill``) in dense blocks. The unknowns are numbered: the ``owned`` ones, and then the ghosts.

    :arg members: a row for each block, with its unknowns and -1 for padding.
    :arg inner: the matrix's entries among the owned unknowns.
    :arg fringe: its other entries, with a row for every unknown.
    """

    def __init__(self, members: np.ndarray, owned: int, inner: CSR, fringe: CSR, fill: int, comm: MPI.Comm) -> None:
        self.n, self.width = members.shape
        self.owned = owned
        self.comm = comm
        self.library = self._compile("float")
        self.members = members.astype(Int).ravel()
        self.place = np.full(len(fringe.pointers) - 1, -1, dtype=Int)
        self.place[self.members[self.members >= 0]] = np.flatnonzero(self.members >= 0)
        starts, diagonal, columns = self._pattern(inner, fringe, fill)
        lower = np.append(0, np.cumsum(diagonal - starts[:-1])).astype(Int)  # the pointers of L alone
        self.structure = starts, diagonal, columns, lower
        self.blocks: np.ndarray = np.zeros((len(columns) + 2) * self.width**2, dtype=np.float32)
        self.work = np.empty((self.n, self.width))

    def twin(self, single: bool) -> BlockILU:
        """Another of the same pattern, with no values yet. Only if ``single`` are they rounded to single precision."""
        twin = copy.copy(self)
        twin.library = self._compile("float" if single else "double")
        twin.blocks = np.zeros(len(self.blocks), dtype=np.float32 if single else float)
        return twin

    def _pattern(self, inner: CSR, fringe: CSR, fill: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the factors, by blocks: where each row starts, where its diagonal is, and the columns."""
        starts = np.zeros(self.n + 1, dtype=Int)
        diagonal = np.zeros(self.n, dtype=Int)
        room = 2 * len(inner.indices) // self.width + self.n
        while True:
            columns = np.empty(room, dtype=Int)
            levels = np.empty(room, dtype=Int)
            size = self.library("pattern", *self._layout(inner, fringe), fill, room, starts, diagonal, columns, levels)
            if size >= 0:
                return starts, diagonal, columns[:size]
            room *= 2

    def _compile(self, stored: str) -> Library:
        """For factors that are ``stored`` in one of C's types."""
        # With GCC 15, PyOP2 asks for -O2, which does not unroll the loops over a block.
        return Library("linalg/block_ilu", self.comm, "-O3", W=self.width, Stored=stored)

    def _layout(self, inner: CSR, fringe: CSR) -> tuple[int | np.ndarray, ...]:
        return self.n, self.members, self.place, self.owned, *inner[:2], *fringe[:2]

    def factor(self, inner: CSR, fringe: CSR, eliminated: int | None = None, symmetric: bool = False) -> bool:
        """Return whether that worked, on every rank. After the ``eliminated`` blocks it is symmetric Gauss-Seidel.

        :arg symmetric: whether the matrix is, and the factors have all their fill.
        """
        eliminated = self.n if eliminated is None else eliminated
        arguments = *self._layout(inner, fringe), inner.values, fringe.values, *self.structure, eliminated, symmetric
        failed = self.library("factor", *arguments, self.blocks)
        if anywhere(failed, self.comm) and self.blocks.dtype == np.float32:  # beyond single precision's range?
            self.library = self._compile("double")
            self.blocks = np.zeros(len(self.blocks))
            failed = self.library("factor", *arguments, self.blocks)
        return not anywhere(failed, self.comm)

    def solve(self, b: np.ndarray, x: np.ndarray, ghosts: np.ndarray | None = None) -> None:
        self.library("solve", self.n, self.members, *self.structure, self.blocks, self.owned, b, ghosts, x, self.work)

    def solve_transposed(self, b: np.ndarray, x: np.ndarray) -> None:
        self.library("solve_transposed", self.n, self.members, *self.structure, self.blocks, b, x, self.work)
