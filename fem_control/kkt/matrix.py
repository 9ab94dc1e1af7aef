"""The blocks of the Jacobian, merged into one AIJ matrix in the numbering of the unknowns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.terms import Block, NullVector
from fem_control.linalg.native import Int, Library
from fem_control.linalg.parallel import Routes, largest
from fem_control.linalg.room import refuse_beyond_indices
from fem_control.linalg.split_matrix import SplitMatrix
from fem_control.linalg.views import CSR, views


class Piece(NamedTuple):
    """Part of a block, with the merged row of each of its rows and the merged column of each of its columns."""

    entries: CSR
    rows: np.ndarray
    columns: np.ndarray
    transposed: bool = False
    remote: bool = False  # whether some columns may be other ranks'


class Places(NamedTuple):
    """The merged row and column of each of a field's degrees of freedom, or -1."""

    rows: np.ndarray
    columns: np.ndarray

    def of_component(self, k: int, width: int) -> Places:
        return Places(*(np.ascontiguousarray(places[k::width]) for places in self))


Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # global rows, global columns and values


class MergedMatrix:
    """The pattern is found once; after that an update adds each block that varies to the sum of the constant ones.

    If the matrix may be wanted only ``once``, that sum is not kept before the first update.
    """

    def __init__(
        self,
        numbering: Numbering,
        blocks: Sequence[Block | NullVector],
        varying: Collection[Any],
        shifts: bool = False,
        once: bool = False,
    ) -> None:
        self.numbering, self._shifts = numbering, shifts  # whether the Hessian's diagonal needs room at the states too
        self.varying = [block for block in blocks if block in varying]
        self.constant = [block for block in blocks if block not in varying]
        self._parallel = numbering.comm.size > 1
        self._library = Library("linalg/merge", numbering.comm)
        self._own: dict[Field, Places] = {}  # with local rows, and -1 in the halo
        self._global: dict[Field, Places] = {}
        for field in dict.fromkeys(variable.field for block in blocks for variable in (block.row, block.column)):
            self._place(field)
        # The first block of each pattern shows it to the others, and its values serve at once.
        first: dict[Any, Any] = {}
        self._scalar = {block: loops for block in blocks if (loops := _scalar_loops(block)) is not None}
        self._storage: dict[Any, PETSc.Mat] = {}
        scalars = {block: (loops.spaces, loops.regions, True) for block, loops in self._scalar.items()}
        patterns = {block: scalars.get(block) or block.pattern for block in (*self.constant, *self.varying)}
        for block, pattern in patterns.items():
            first.setdefault(pattern, block)
        ready = {block: self._assemble(block) for block in first.values()}
        self._allocate([(block, ready[first[patterns[block]]]) for block in blocks])
        self._fill(self.constant, ready)
        self._constant_part = self.values.copy() if self.varying and not once else None
        self._fill(self.varying, ready)
        self.entries = SplitMatrix(numbering.size, self.pointers, self.indices, self.values, numbering.comm)

    def _assemble(self, block: Block | NullVector) -> PETSc.Mat:
        return self._scalar[block].matrix(self._storage, True) if block in self._scalar else block.assemble()

    def _place(self, field: Field) -> None:
        rows, columns = self.numbering.local_rows(field), self.numbering.global_columns(field)
        self._own[field] = Places(rows, columns)
        if self._parallel:
            places = np.where(rows < 0, -1, rows + self.numbering.start), columns
            self._global[field] = Places(*(places if field.real else map(field.with_halo, places)))
            halo = np.full(len(self._global[field].rows) - field.size, -1, dtype=Int)
            self._own[field] = Places(np.append(rows, halo), np.append(columns, halo))

    def _pieces(self, matrices: Iterable[tuple[Block | NullVector, PETSc.Mat]]) -> Iterator[Piece]:
        """Each block's entries among this rank's own unknowns, and at last all the others, in one exchange."""
        border: list[Entries] = []
        for block, matrix in matrices:
            inner, outer, names = views(matrix)
            width = block.row.field.width if block in self._scalar else 1
            for k in range(width):
                row, column = (self._own[v.field].of_component(k, width) for v in (block.row, block.column))
                yield Piece(inner, row.rows, column.columns)
                if block.mirrored:
                    yield Piece(inner, column.rows, row.columns, transposed=True)
                if self._parallel:
                    border += self._border(block, inner if outer is None else outer, names, k, width)
        if border:
            i, j, values = map(np.concatenate, zip(*border, strict=True))
            kept = (i >= 0) & (j >= 0)
            routes = Routes(self.numbering.size, i[kept], self.numbering.comm)
            each = np.arange(len(routes.asked) + 1, dtype=Int)
            entries = CSR(each, each[:-1], routes.send(values[kept]))
            yield Piece(entries, routes.asked.astype(Int), routes.send(j[kept]), remote=True)

    def _border(
        self, block: Block | NullVector, entries: CSR, names: np.ndarray, component: int, width: int
    ) -> list[Entries]:
        """Those in the halo of a local matrix, or in the other ranks' columns ``names`` of a distributed one."""
        row, column = block.row.field, block.column.field
        lefts, rights = (self._global[field].of_component(component, width) for field in (row, column))
        if block.local:
            end = entries.pointers[row.size // width]
            k = np.append(
                np.flatnonzero(entries.indices[:end] >= column.size // width), np.arange(end, len(entries.indices))
            )
            right = Places(*(places[entries.indices[k]] for places in rights))
        else:
            k, routes = np.arange(len(entries.indices)), Routes(column.size, names, self.numbering.comm)
            right = Places(*(routes.fetch(places)[entries.indices] for places in rights))
        i = entries.rows(k.astype(Int))
        left, values = Places(*(places[i] for places in lefts)), entries.values[k]
        found, mirror = (left.rows, right.columns, values), (right.rows, left.columns, values)
        return [found, mirror] if block.mirrored else [found]

    def _call(self, function: str, piece: Piece, *arguments: Any) -> int:
        (pointers, indices, _), *placing, _ = piece
        start, n = self.numbering.start, self.numbering.size
        return self._library(function, len(pointers) - 1, pointers, indices, *placing, start, n, *arguments)

    def _allocate(self, patterns: list[tuple[Block | NullVector, PETSc.Mat]]) -> None:
        n = self.numbering.size
        height, own = 2 * n if self._parallel else n, np.arange(n + 1, dtype=Int)
        pieces = [Piece(CSR(own, own[:n], own), own, own + self.numbering.start)]  # factorisations need a diagonal
        pieces += [pieces[0]._replace(rows=np.append(self.numbering.row, own[-1:]))] * self._shifts
        pieces += self._pieces(patterns)
        counts = np.zeros(height + 1, dtype=Int)
        for piece in pieces:
            self._call("count", piece, piece.remote, counts)
        entries = largest(counts.sum(dtype=np.int64), self.numbering.comm)
        refuse_beyond_indices(entries, "One rank's part of the matrix")
        self.pointers = np.cumsum(counts, dtype=Int) - counts
        slots, ends = np.empty(self.pointers[-1], dtype=Int), self.pointers.copy()
        for piece in pieces:
            self._call("deal", piece, ends, slots)
        size = self._library("compress", height, self.pointers, ends, slots)
        self.indices, self.values = slots[:size], np.zeros(size)

    def _fill(self, blocks: Sequence[Block | NullVector], ready: dict[Any, PETSc.Mat]) -> None:
        last = self.pointers.copy()
        matrices = ((block, ready.pop(block) if block in ready else self._assemble(block)) for block in blocks)
        for piece in self._pieces(matrices):
            lost = self._call("accumulate", piece, piece.entries.values, self.pointers, self.indices, last, self.values)
            assert not lost, "a block's pattern has changed"

    def update(self, stale: Collection[Any]) -> None:
        """Assemble the varying blocks again, and the constant ones too if one of them is ``stale``."""
        if any(block in stale for block in self.constant) or (self.varying and self._constant_part is None):
            self.values[:] = 0
            self._fill(self.constant, {})
            self._constant_part = self.values.copy() if self.varying else None
        elif self._constant_part is None:
            return
        else:
            self.values[:] = self._constant_part
        self._fill(self.varying, {})
        self.entries.changed()


def _scalar_loops(block: Any) -> Any:
    """The kernels of one component, if the block repeats it. The state operator keeps its dense blocks, for ILU."""
    if not isinstance(block, Block) or block.row.field.width == 1 or block.row.interpolant or block.column.interpolant:
        return None
    fields = block.row.field, block.column.field
    if any(field.real for field in fields) or {field.role for field in fields} == {Role.STATE, Role.ADJOINT}:
        return None
    scalar = block.assembly.one_component
    return None if scalar is None or scalar.loops is None or scalar.loops.restricted else scalar.loops
