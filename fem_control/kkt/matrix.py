"""The blocks of the Jacobian, merged into one AIJ matrix in the numbering of the unknowns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.numbering import Numbering
from fem_control.kkt.terms import Block, NullVector
from fem_control.native import Int, Library
from fem_control.native.views import CSR, views
from fem_control.parallel import fetch, from_rows, transposed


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

    def _pieces(
        self, block: Block | NullVector, matrix: PETSc.Mat
    ) -> Iterator[tuple[CSR, np.ndarray, np.ndarray, bool]]:
        """Parts of a block: their entries, their merged rows and columns, and whether they go in transposed."""
        comm = self.numbering.comm
        (rows, mirror_columns), (mirror_rows, columns) = self._maps[block.row.field], self._maps[block.column.field]
        inner, outer, names = views(matrix)
        yield inner, rows, columns, False
        if block.mirrored:
            yield inner, mirror_rows, mirror_columns, True
        if outer is None:
            return
        yield outer, rows, fetch(columns, names, comm), False
        if block.mirrored:  # only the columns of other ranks have to travel
            fringe = sp.csr_array((outer.values, names[outer.indices], outer.pointers), (len(rows), matrix.size[1]))
            fringe = from_rows(fringe, len(columns), comm)
            mirror = transposed(fringe)
            _, outer, names = views(mirror)
            assert outer is not None
            outer = CSR(*(array.copy() for array in outer))
            yield outer, mirror_rows, fetch(mirror_columns, names, comm), False
            fringe.destroy()
            mirror.destroy()

    def _call(self, function: str, piece: tuple[CSR, np.ndarray, np.ndarray, bool], *arguments: Any) -> int:
        (pointers, indices, _), *placing = piece
        start, n = self.numbering.start, self.numbering.size
        return self._library(function, len(pointers) - 1, pointers, indices, *placing, start, n, *arguments)

    def _allocate(self, patterns: list[tuple[Block | NullVector, PETSc.Mat]]) -> None:
        n = self.numbering.size
        height, own = 2 * n if self._parallel else n, np.arange(n + 1, dtype=Int)
        pieces = [(CSR(own, own[:n], own), own, own + self.numbering.start, False)]  # factorisations need a diagonal
        pieces += [piece for block, matrix in patterns for piece in self._pieces(block, matrix)]
        counts = np.zeros(height + 1, dtype=Int)
        for piece in pieces:
            self._call("count", piece, self._parallel, counts)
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
                lost = self._call("accumulate", piece, piece[0].values, self.pointers, self.indices, last, self.values)
                assert not lost, "a block's pattern has changed"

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
