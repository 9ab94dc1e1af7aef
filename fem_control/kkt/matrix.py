"""The blocks of the Jacobian, merged into one AIJ matrix in the numbering of the unknowns."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.terms import Block, NullVector
from fem_control.linalg.native import Int, Library
from fem_control.linalg.parallel import Routes, anywhere, largest
from fem_control.linalg.room import refuse_beyond_indices
from fem_control.linalg.split_matrix import SplitMatrix
from fem_control.linalg.views import CSR, views

if TYPE_CHECKING:
    from fem_control._accelerate import Loops

CACHED = 400_000  # merged entries: so many stay in the processor's cache while every block adds to them
WORTH_A_CALL = 2_000  # entries of one block


class Piece(NamedTuple):
    """Part of a block, with the merged row of each of its rows and the merged column of each of its columns."""

    entries: CSR
    rows: np.ndarray
    columns: np.ndarray
    transposed: bool = False
    remote: bool = False  # whether some columns may be other ranks'

    def stretch(self, k: int, count: int) -> Piece:
        """Number k of so many stretches of the block's rows."""
        pointers = self.entries.pointers
        first, end = ((len(pointers) - 1) * each // count for each in (k, k + 1))
        entries = self.entries._replace(pointers=pointers[first : end + 1])
        if self.transposed:
            return self._replace(entries=entries, columns=self.columns[first:])
        return self._replace(entries=entries, rows=self.rows[first:])


def _by_stretches(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """The same entries, in an order in which the pieces meet in the same merged rows while those are in the cache."""
    count = sum(len(piece.entries.indices) for piece in pieces) // CACHED + 1
    large = [piece for piece in pieces if len(piece.entries.indices) >= WORTH_A_CALL * count]
    yield from (piece for piece in pieces if len(piece.entries.indices) < WORTH_A_CALL * count)
    for k in range(count if large else 0):
        yield from (piece.stretch(k, count) for piece in large)


class Places(NamedTuple):
    """The merged row and column of each of a field's degrees of freedom, or -1."""

    rows: np.ndarray
    columns: np.ndarray

    def of_component(self, k: int, width: int) -> Places:
        rows = np.ascontiguousarray(self.rows[k::width])
        columns = np.ascontiguousarray(self.columns[k::width])
        return Places(rows, columns)

    def at(self, dofs: np.ndarray) -> Places:
        return Places(self.rows[dofs], self.columns[dofs])


Term = Block | NullVector
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # global rows, global columns and values


class MergedMatrix:
    """The pattern is found once; after that an update adds each block that varies to the sum of the constant ones.

    :arg varying: the blocks that depend on the unknowns.
    :arg shifts: whether the Hessian's diagonal needs room at the states too.
    :arg once: whether the matrix may be wanted only once. That sum is then not kept before the first update.
    """

    def __init__(
        self,
        numbering: Numbering,
        blocks: Sequence[Term],
        varying: Collection[Term],
        shifts: bool = False,
        once: bool = False,
    ) -> None:
        self.numbering = numbering
        self._shifts = shifts
        self.varying = [block for block in blocks if block in varying]
        self.constant = [block for block in blocks if block not in varying]
        self._parallel = numbering.comm.size > 1
        self._library = Library("linalg/merge", numbering.comm)
        self._own: dict[Field, Places] = {}  # with local rows, and -1 in the halo
        self._global: dict[Field, Places] = {}
        fields = [variable.field for block in blocks for variable in (block.row, block.column)]
        for field in dict.fromkeys(fields):
            self._place(field)
        self._routes: dict[Hashable, tuple[Routes, np.ndarray]] = {}  # for some blocks' borders, with the columns sent
        self._named: dict[Term, Places] = {}  # the other ranks' columns of each distributed block
        self._seen: dict[Hashable, tuple[np.ndarray, ...]] = {}  # the indices of the patterns that may change
        self._storage: dict[Hashable, PETSc.Mat] = {}
        self._scalar: dict[Term, Loops] = {}  # the blocks of which one component is assembled
        for block in blocks:
            loops = _scalar_loops(block)
            if loops is not None:
                self._scalar[block] = loops

        # The first block of each pattern shows it to the others, and its values serve at once.
        first: dict[Hashable, Term] = {}
        for block in (*self.constant, *self.varying):
            first.setdefault(self._pattern(block), block)
        ready = {block: self._assemble(block) for block in first.values()}
        self._allocate([(block, ready[first[self._pattern(block)]]) for block in blocks])
        self._fill(self.constant, ready)
        self._constant_part = self.values.copy() if self.varying and not once else None
        self._fill(self.varying, ready)
        self.entries = SplitMatrix(numbering.size, self.pointers, self.indices, self.values, numbering.comm)

    def _pattern(self, block: Term) -> Hashable:
        if block in self._scalar:
            loops = self._scalar[block]
            return loops.spaces, loops.regions, "one component"
        return block.pattern

    def _assemble(self, block: Term) -> PETSc.Mat:
        if block in self._scalar:
            return self._scalar[block].matrix(self._storage, local=True)
        return block.assemble()

    def _place(self, field: Field) -> None:
        rows = self.numbering.local_rows(field)
        columns = self.numbering.global_columns(field)
        if not self._parallel:
            self._own[field] = Places(rows, columns)
            return
        global_rows = np.where(rows < 0, -1, rows + self.numbering.start)
        if field.real:
            self._global[field] = Places(global_rows, columns)
        else:
            self._global[field] = Places(field.with_halo(global_rows), field.with_halo(columns))
        halo = np.full(len(self._global[field].rows) - field.size, -1, dtype=Int)
        self._own[field] = Places(np.append(rows, halo), np.append(columns, halo))

    def _pieces(self, matrices: Iterable[tuple[Term, PETSc.Mat]], copied: Collection[Term] = ()) -> Iterator[Piece]:
        """Each block's entries among this rank's own unknowns, and at last all the others, in one exchange.

        Their values are views, but for the blocks that are ``copied``.
        """
        border: list[Entries] = []
        blocks = []
        for block, matrix in matrices:
            blocks.append(block)
            inner, outer, names = views(matrix)
            if block in copied:
                inner = inner._replace(values=inner.values.copy())
            width = block.row.field.width if block in self._scalar else 1
            for k in range(width):
                row = self._own[block.row.field].of_component(k, width)
                column = self._own[block.column.field].of_component(k, width)
                yield Piece(inner, row.rows, column.columns)
                if block.mirrored:
                    yield Piece(inner, column.rows, row.columns, transposed=True)
                if self._parallel:
                    border += self._border(block, inner if outer is None else outer, names, k, width)
        if border:
            yield self._exchange(tuple(blocks), border)

    def _exchange(self, blocks: tuple[Term, ...], border: list[Entries]) -> Piece:
        """Send entries to the owners of their rows. Each that arrives is a row of the piece.

        While the patterns stay, only the values travel.
        """
        rows, columns, values = map(np.concatenate, zip(*border, strict=True))
        kept = (rows >= 0) & (columns >= 0)
        moved = any(map(_interpolates, blocks)) and self._have_changed(blocks, rows, columns)
        if moved or blocks not in self._routes:
            routes = Routes(self.numbering.size, rows[kept], self.numbering.comm)
            self._routes[blocks] = routes, routes.send(columns[kept])
        routes, received = self._routes[blocks]
        pointers = np.arange(len(routes.asked) + 1, dtype=Int)
        entries = CSR(pointers, pointers[:-1], routes.send(values[kept]))
        return Piece(entries, routes.asked.astype(Int), received, remote=True)

    def _have_changed(self, key: Hashable, *indices: np.ndarray) -> bool:
        """Whether they differ, on any rank, from those that last came with this key."""
        same = key in self._seen and all(map(np.array_equal, indices, self._seen[key]))
        if not same:
            self._seen[key] = tuple(each.copy() for each in indices)
        return anywhere(not same, self.numbering.comm)

    def _border(self, block: Term, entries: CSR, names: np.ndarray, component: int, width: int) -> list[Entries]:
        """Those in the halo of a local matrix, or in the other ranks' columns ``names`` of a distributed one."""
        row = block.row.field
        column = block.column.field
        of_row = self._global[row].of_component(component, width)
        of_column = self._global[column].of_component(component, width)
        if block.local:
            end = entries.pointers[row.size // width]
            in_halo_columns = np.flatnonzero(entries.indices[:end] >= column.size // width)
            in_halo_rows = np.arange(end, len(entries.indices))
            chosen = np.append(in_halo_columns, in_halo_rows)
            right = of_column.at(entries.indices[chosen])
        else:
            chosen = np.arange(len(entries.indices))
            moved = _interpolates(block) and self._have_changed(block, names)
            if moved or block not in self._named:
                routes = Routes(column.size, names, self.numbering.comm)
                self._named[block] = Places(routes.fetch(of_column.rows), routes.fetch(of_column.columns))
            right = self._named[block].at(entries.indices)
        left = of_row.at(entries.rows(chosen.astype(Int)))
        values = entries.values[chosen]
        found = [(left.rows, right.columns, values)]
        if block.mirrored:
            found.append((right.rows, left.columns, values))
        return found

    def _call(self, function: str, piece: Piece, *arguments: np.ndarray | int) -> int:
        """A function of ``merge.c`` that runs over the entries of a piece."""
        pointers, indices, _ = piece.entries
        pattern = (len(pointers) - 1, pointers, indices)
        places = (piece.rows, piece.columns, piece.transposed)
        owned = (self.numbering.start, self.numbering.size)
        return self._library(function, *pattern, *places, *owned, *arguments)

    def _allocate(self, patterns: list[tuple[Term, PETSc.Mat]]) -> None:
        n = self.numbering.size
        height = 2 * n if self._parallel else n  # see ``SplitMatrix``
        own = np.arange(n + 1, dtype=Int)
        diagonal = Piece(CSR(own, own[:n], own), own, own + self.numbering.start)
        pieces = [diagonal]  # factorisations need one
        if self._shifts:
            pieces.append(diagonal._replace(rows=np.append(self.numbering.row, own[-1:])))
        pieces += self._pieces(patterns)

        counts = np.zeros(height + 1, dtype=Int)
        for piece in pieces:
            self._call("count", piece, piece.remote, counts)
        entries = largest(counts.sum(dtype=np.int64), self.numbering.comm)
        refuse_beyond_indices(entries, "One rank's part of the matrix")

        self.pointers = np.cumsum(counts, dtype=Int) - counts
        slots = np.empty(self.pointers[-1], dtype=Int)
        ends = self.pointers.copy()
        for piece in _by_stretches(pieces):
            self._call("deal", piece, ends, slots)
        size = self._library("compress", height, self.pointers, ends, slots)
        self.indices = slots[:size]
        self.values = np.zeros(size)

    def _fill(self, blocks: Sequence[Term], ready: dict[Term, PETSc.Mat]) -> None:
        """Add some blocks to the values. Those that are ``ready`` are assembled already."""
        last = self.pointers.copy()
        alive = []  # the pieces have views of their arrays

        def matrices() -> Iterator[tuple[Term, PETSc.Mat]]:
            for block in blocks:
                alive.append(ready.pop(block) if block in ready else self._assemble(block))
                yield block, alive[-1]

        newest = {self._pattern(block): block for block in blocks}
        overwritten = set(blocks) - set(newest.values())
        for piece in _by_stretches(list(self._pieces(matrices(), overwritten))):
            lost = self._call("accumulate", piece, piece.entries.values, self.pointers, self.indices, last, self.values)
            assert not lost, "a block's pattern has changed"

    def update(self, stale: Collection[Term]) -> None:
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


def _interpolates(block: Term) -> bool:
    """Whether it has an interpolant's matrix as a factor, whose pattern may change with the data."""
    return bool(block.row.interpolant or block.column.interpolant)


def _scalar_loops(block: Term) -> Loops | None:
    """The kernels of one component, if the block repeats it. The state operator keeps its dense blocks, for ILU."""
    if not isinstance(block, Block) or block.row.field.width == 1 or _interpolates(block):
        return None
    fields = block.row.field, block.column.field
    if any(field.real for field in fields) or {field.role for field in fields} == {Role.STATE, Role.ADJOINT}:
        return None
    scalar = block.assembly.one_component
    if scalar is None or scalar.loops is None or scalar.loops.restricted:
        return None
    return scalar.loops
