"""The blocks of the Jacobian, merged into one AIJ matrix in the numbering of the unknowns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.terms import Block, NullVector
from fem_control.native import Int, Library
from fem_control.parallel import fetch, transposed


class MergedMatrix:
    """The place of every entry of every block is found once; after that an update is one indexed sum a block.

    PETSc works on this object's arrays, without a copy. Their first ``n`` rows hold the columns that this rank owns,
    and on several ranks ``n`` more rows hold the other columns. ``shared`` keeps what preconditioners derive from them.
    """

    def __init__(self, numbering: Numbering, blocks: Sequence[Block | NullVector], varying: Collection[Any]) -> None:
        self.numbering, self.blocks = numbering, blocks
        self.varying = [block for block in blocks if block in varying]
        self.constant = [block for block in blocks if block not in varying]
        self.shared: dict[Any, Any] = {}
        self._parallel = numbering.comm.size > 1
        self._library = Library("merge", numbering.comm)
        self._places: dict[Any, list[np.ndarray]] = {block: [] for block in blocks}
        for block in blocks:
            block.assemble()
        entries = self._allocate()
        self._fill(self.constant, entries)
        self._constant_part = self.values.copy() if self.varying else None
        self._fill(self.varying, entries)
        self.mat = self._create()

    def _pieces(self, block: Block | NullVector) -> Iterator[tuple[Field, Field, PETSc.Mat]]:
        yield block.row.field, block.column.field, block.matrix
        # On one rank the transpose needs no matrix of its own.
        if block.mirrored and self._parallel:
            transpose = transposed(block.matrix)
            yield block.column.field, block.row.field, transpose
            transpose.destroy()

    def _allocate(self) -> dict[Any, list[np.ndarray]]:
        numbering, n, call = self.numbering, self.numbering.size, self._library
        height, own = 2 * n if self._parallel else n, np.arange(n + 1, dtype=Int)
        # (block, pointers, indices, rows, columns, transposed). Factorisations need a diagonal.
        pieces: list[Any] = [(None, own, own[:n], own, own + numbering.start, False)]
        entries: dict[Any, list[np.ndarray]] = {block: [] for block in self.blocks}
        for block in self.blocks:
            for row, column, matrix in self._pieces(block):
                pointers, indices, values = matrix.getValuesCSR()
                entries[block].append(values)
                rows, columns = numbering.local_rows(row), numbering.global_columns(column)
                if self._parallel:
                    pieces.append((block, pointers, fetch(columns, indices, numbering.comm), rows, None, False))
                    continue
                pieces.append((block, pointers, indices, rows, columns, False))
                if block.mirrored:
                    pieces.append(
                        (block, pointers, indices, numbering.local_rows(column), numbering.global_columns(row), True)
                    )

        counts = np.zeros(height + 1, dtype=Int)
        for _, pointers, *piece in pieces:
            call("deal", len(pointers) - 1, pointers, *piece, numbering.start, n, counts, None, None)
        self.pointers = np.cumsum(counts, dtype=Int) - counts
        slots, cursor = np.empty(self.pointers[-1], dtype=Int), self.pointers.copy()
        while pieces:
            block, pointers, *piece = pieces.pop(0)
            places = np.empty(pointers[-1], dtype=Int)
            call("deal", len(pointers) - 1, pointers, *piece, numbering.start, n, cursor, slots, places)
            self._places.get(block, []).append(places)
        moved = np.empty_like(slots)
        size = call("compress", height, self.pointers, slots, moved, int(counts.max()))
        for places in (places for each in self._places.values() for places in each):
            call("relocate", len(places), places, moved)
        self.indices, self.values = slots[:size], np.zeros(size)
        return entries

    def _create(self) -> PETSc.Mat:
        n, pointers = self.numbering.size, self.pointers
        end = pointers[n]
        csr: Any = pointers[: n + 1], self.indices[:end], self.values[:end]
        if self._parallel:
            csr = csr, (pointers[n:] - end, self.indices[end:], self.values[end:])
        sizes = (n, self.numbering.global_size)
        mat = PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=self.numbering.comm)
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return mat

    def _fill(self, blocks: Sequence[Block | NullVector], known: dict[Any, list[np.ndarray]] | None = None) -> None:
        for block in blocks:
            entries = known.pop(block) if known else [m.getValuesCSR()[2] for _, _, m in self._pieces(block)]
            for k, places in enumerate(self._places[block]):
                assert len(places) == len(entries[k % len(entries)]), "a block's pattern has changed"
                self._library("accumulate", len(places), places, entries[k % len(entries)], self.values)

    def update(self, stale: Collection[Any]) -> None:
        """Assemble the varying blocks again, and those constant ones that are ``stale``."""
        stale = [block for block in self.constant if block in stale]
        if not (stale or self.varying):
            return
        for block in (*stale, *self.varying):
            block.assemble()
        if stale:
            self.values[:] = 0
            self._fill(self.constant)
        if self._constant_part is not None:
            np.copyto(*((self._constant_part, self.values) if stale else (self.values, self._constant_part)))
        self._fill(self.varying)
        self.mat.assemble()
        self.mat.stateIncrease()
