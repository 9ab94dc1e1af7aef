"""The blocks of the Jacobian, merged into one AIJ matrix in the numbering of the unknowns."""
from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.terms import Block, NullVector
from fem_control.parallel import fetch, transposed

Int = PETSc.IntType


class MergedMatrix:
    """The place of every entry of every block is found once; after that an update is one indexed sum a block.

    PETSc works on this object's arrays, without a copy. Their first ``n`` rows hold the columns that this rank owns,
    and on several ranks ``n`` more rows hold the other columns.
    """

    def __init__(self, numbering: Numbering, blocks: Sequence[Block | NullVector], varying: Collection[Any]) -> None:
        self.numbering, self.blocks = numbering, blocks
        self.varying = [block for block in blocks if block in varying]
        self._parallel = numbering.comm.size > 1
        self._places: dict[Any, list[np.ndarray]] = {}
        self._constant_part: np.ndarray | None = None
        for block in blocks:
            block.assemble()
        values = self._allocate()
        self._fill([block for block in blocks if block not in self.varying], values)
        if self.varying:
            self._constant_part = self.values.copy()
        self._fill(self.varying, values)
        self.mat = self._create()

    def _pieces(self, block: Block | NullVector) -> Iterator[tuple[Field, Field, PETSc.Mat]]:
        yield block.row.field, block.column.field, block.matrix
        # On one rank the transpose needs no matrix of its own.
        if block.mirrored and self._parallel:
            transpose = transposed(block.matrix)
            yield block.column.field, block.row.field, transpose
            transpose.destroy()

    def _allocate(self) -> dict[Any, list[np.ndarray]]:
        numbering, n = self.numbering, self.numbering.size
        height = 2 * n if self._parallel else n
        rows, columns = [np.arange(n, dtype=Int)], [np.arange(n, dtype=Int)]  # factorisations need a diagonal
        values: dict[Any, list[np.ndarray]] = {block: [] for block in self.blocks}
        for block in self.blocks:
            for row, column, matrix in self._pieces(block):
                pointers, indices, entries = matrix.getValuesCSR()
                values[block].append(entries)
                lengths = np.diff(pointers)
                i = np.repeat(numbering.local_rows(row), lengths)
                j = fetch(numbering.global_columns(column), indices, numbering.comm)
                if self._parallel:
                    own = (j >= numbering.start) & (j < numbering.start + n)
                    i, j = np.where(own | (i < 0), i, i + n), np.where(own, j - numbering.start, j)
                rows.append(i)
                columns.append(j)
                if block.mirrored and not self._parallel:
                    rows.append(numbering.local_rows(column).take(indices))
                    columns.append(np.repeat(numbering.global_columns(row), lengths))
        ends = np.cumsum([len(piece) for piece in rows])
        self.pointers, self.indices, places = _merge(rows, columns, height)
        pieces = iter(np.split(places, ends[:-1])[1:])
        self._places = {block: [next(pieces) for _ in range(1 + block.mirrored)] for block in self.blocks}
        self.values = np.zeros(len(self.indices) + 1)  # the last takes the entries of fixed degrees of freedom
        return values

    def _create(self) -> PETSc.Mat:
        n, pointers = self.numbering.size, self.pointers
        end = pointers[n]
        csr: Any = pointers[:n + 1], self.indices[:end], self.values[:end]
        if self._parallel:
            csr = csr, (pointers[n:] - end, self.indices[end:], self.values[end:-1])
        sizes = (n, self.numbering.global_size)
        mat = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=self.numbering.comm)
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return mat

    def _fill(self, blocks: Sequence[Block | NullVector], known: dict[Any, list[np.ndarray]] | None = None) -> None:
        for block in blocks:
            values = known.pop(block) if known else [m.getValuesCSR()[2] for _, _, m in self._pieces(block)]
            for k, places in enumerate(self._places[block]):
                np.add.at(self.values, places, values[k % len(values)])

    def update(self, stale: Collection[Any]) -> None:
        """Assemble the varying blocks again, and those constant ones that are ``stale``."""
        stale = [block for block in self.blocks if block in stale and block not in self.varying]
        if not (stale or self.varying):
            return
        for block in (*stale, *self.varying):
            block.assemble()
        if stale or self._constant_part is None:
            self.values[:] = 0
            self._fill([block for block in self.blocks if block not in self.varying])
            if self.varying:
                self._constant_part = self.values.copy()
        else:
            self.values[:] = self._constant_part
        self._fill(self.varying)
        self.touch()

    def touch(self) -> None:
        """Tell PETSc that the values have changed."""
        self.mat.assemble()
        self.mat.stateIncrease()

    def local(self) -> sp.csr_array:
        """This rank's diagonal block. It shares the values."""
        n = self.numbering.size
        end = self.pointers[n]
        return sp.csr_array((self.values[:end], self.indices[:end], self.pointers[:n + 1]), shape=(n, n), copy=False)


def _merge(rows: list[np.ndarray], columns: list[np.ndarray], height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR pattern of the entries, and the place of each in it. Those with a negative index go past its end."""
    i, j = np.concatenate(rows), np.concatenate(columns)
    rows.clear()
    columns.clear()
    i[(i | j) < 0] = height
    # A change from columns to rows is a counting sort, and leaves equal entries apart.
    by_row = sp.csc_array((j, i, np.arange(len(i) + 1, dtype=Int)), shape=(height + 1, len(i))).tocsr()
    size, pointers = len(i), by_row.indptr[:-1]
    del i, j
    kept = pointers[-1]
    pattern = sp.csr_array((by_row.indices[:kept], by_row.data[:kept], pointers), shape=(height, np.iinfo(Int).max))
    pattern.sort_indices()
    new = np.ones(kept + 1, dtype=bool)
    np.not_equal(pattern.indices[1:], pattern.indices[:-1], out=new[1:kept])
    new[pointers] = True
    place = np.cumsum(new, dtype=Int)
    place -= 1
    places = np.full(size, place[-1], dtype=Int)
    places[pattern.data] = place[:-1]
    return place[pointers], pattern.indices[new[:-1]].astype(Int, copy=False), places
