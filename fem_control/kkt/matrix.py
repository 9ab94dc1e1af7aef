"""The blocks of the Jacobian, merged into one AIJ matrix in the numbering of the unknowns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.numbering import Numbering
from fem_control.kkt.terms import Block, NullVector
from fem_control.native import Int, Library
from fem_control.native.views import CSR, views
from fem_control.parallel import Routes, first_index


class Piece(NamedTuple):
    """Part of a block, with the merged row of each of its rows and the merged column of each of its columns."""

    entries: CSR
    rows: np.ndarray
    columns: np.ndarray
    transposed: bool = False
    remote: bool = False  # whether the columns are other ranks'


def _scattered(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Piece:
    """Single entries in other ranks' columns."""
    each = np.arange(len(rows) + 1, dtype=Int)
    return Piece(CSR(each, each[:-1], values), rows, columns, remote=True)


class MergedMatrix:
    """The pattern is found once; after that an update adds each block that varies to the sum of the constant ones.

    PETSc works on this object's arrays, without a copy. Their first ``n`` rows hold the columns that this rank owns,
    and on several ranks ``n`` more rows hold the other columns. ``shared`` keeps what preconditioners derive from them.
    """

    def __init__(self, numbering: Numbering, blocks: Sequence[Block | NullVector], varying: Collection[Any]) -> None:
        self.numbering = numbering
        self.varying = [block for block in blocks if block in varying]
        self.constant = [block for block in blocks if block not in varying]
        self.shared: dict[Any, Any] = {}
        self._parallel = numbering.comm.size > 1
        self._library = Library("merge", numbering.comm)
        self._maps = {
            field: (numbering.local_rows(field), numbering.global_columns(field))
            for field in dict.fromkeys(variable.field for block in blocks for variable in (block.row, block.column))
        }
        # The first block of each pattern shows it to the others, and its values serve at once.
        first: dict[Any, Any] = {}
        for block in (*self.constant, *self.varying):
            first.setdefault(block.pattern, block)
        ready = {block: block.assemble() for block in first.values()}
        self._allocate([(block, ready[first[block.pattern]]) for block in blocks])
        self._fill(self.constant, ready)
        self._constant_part = self.values.copy() if self.varying else None
        self._fill(self.varying, ready)
        self.mat = self._create()

    def _pieces(self, block: Block | NullVector, matrix: PETSc.Mat) -> Iterator[Piece]:
        (rows, mirror_columns), (mirror_rows, columns) = self._maps[block.row.field], self._maps[block.column.field]
        inner, outer, names = views(matrix)
        yield Piece(inner, rows, columns)
        if block.mirrored:
            yield Piece(inner, mirror_rows, mirror_columns, transposed=True)
        if outer is None:
            return
        i, routes = outer.rows(), Routes(len(columns), names[outer.indices], self.numbering.comm)
        yield _scattered(rows[i], routes.fetch(columns), outer.values)
        if block.mirrored:
            yield _scattered(mirror_rows[routes.asked], routes.send(mirror_columns[i]), routes.send(outer.values))

    def _call(self, function: str, piece: Piece, *arguments: Any) -> int:
        (pointers, indices, _), *placing, _ = piece
        start, n = self.numbering.start, self.numbering.size
        return self._library(function, len(pointers) - 1, pointers, indices, *placing, start, n, *arguments)

    def _allocate(self, patterns: list[tuple[Block | NullVector, PETSc.Mat]]) -> None:
        n = self.numbering.size
        height, own = 2 * n if self._parallel else n, np.arange(n + 1, dtype=Int)
        pieces = [Piece(CSR(own, own[:n], own), own, own + self.numbering.start)]  # factorisations need a diagonal
        pieces += [piece for block, matrix in patterns for piece in self._pieces(block, matrix)]
        counts = np.zeros(height + 1, dtype=Int)
        for piece in pieces:
            self._call("count", piece, piece.remote, counts)
        self.pointers = np.cumsum(counts, dtype=Int) - counts
        slots, ends = np.empty(self.pointers[-1], dtype=Int), self.pointers.copy()
        for piece in pieces:
            self._call("deal", piece, ends, slots)
        size = self._library("compress", height, self.pointers, ends, slots)
        self.indices, self.values = slots[:size], np.zeros(size)

    def _create(self) -> PETSc.Mat:
        n, pointers = self.numbering.size, self.pointers
        end = pointers[n]
        csr: Any = pointers[: n + 1], self.indices[:end], self.values[:end]
        if self._parallel:  # PETSc renumbers the other ranks' columns in place
            csr = csr, (pointers[n:] - end, self.indices[end:].copy(), self.values[end:])
        sizes = (n, self.numbering.global_size)
        mat = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=self.numbering.comm)
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return mat

    def _fill(self, blocks: Sequence[Block | NullVector], ready: dict[Any, PETSc.Mat]) -> None:
        last = self.pointers.copy()
        for block in blocks:
            matrix = ready.pop(block) if block in ready else block.assemble()
            for piece in self._pieces(block, matrix):
                lost = self._call(
                    "accumulate", piece, piece.entries.values, self.pointers, self.indices, last, self.values
                )
                assert not lost, "a block's pattern has changed"

    def outer(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries in other ranks' columns: their local rows, their global columns, and a view of their values."""
        pointers = self.pointers[self.numbering.size :]
        return CSR(pointers, self.indices, self.values).rows(), self.indices[pointers[0] :], self.values[pointers[0] :]

    def borrow(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Routes]:
        """The entries of some global rows: their places in ``rows``, their global columns, and routes to ``values``."""
        n, comm = self.numbering.size, self.numbering.comm
        to_rows, first = Routes(n, rows, comm), np.int64(first_index(len(self.values), comm))
        starts, ends = (
            np.column_stack([to_rows.answer(first + self.pointers[to_rows.asked + k + end]) for k in (0, n)]).ravel()
            for end in (0, 1)
        )
        half = np.repeat(np.arange(len(starts)), ends - starts)
        routes = Routes(len(self.values), (ends - np.cumsum(ends - starts))[half] + np.arange(len(half)), comm)
        columns = self.indices[routes.asked] + self.numbering.start * (routes.asked < self.pointers[n])
        return half // 2, routes.answer(columns), routes

    def update(self, stale: Collection[Any]) -> None:
        """Assemble the varying blocks again, and the constant ones too if one of them is ``stale``."""
        if any(block in stale for block in self.constant):
            self.values[:] = 0
            self._fill(self.constant, {})
            if self._constant_part is not None:
                self._constant_part[:] = self.values
        elif self._constant_part is None:
            return
        else:
            self.values[:] = self._constant_part
        self._fill(self.varying, {})
        self.mat.assemble()
        self.mat.stateIncrease()
