"""Factors on one rank that search for no pivots. In the plane their solves are three to ten times as quick as MUMPS's.

Nothing here says whether they are accurate.
"""

from __future__ import annotations

import hashlib
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from fem_control.linalg.block_ilu import BlockILU
from fem_control.linalg.dissection import turns, without_inodes
from fem_control.linalg.factorisation import Solver
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import product, to_rows, with_diagonal
from fem_control.linalg.scaling import balance
from fem_control.linalg.views import CSR, views

LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "natural"}
CHOLESKY = LU | {"pc_type": "cholesky"}  # it is LDLᵀ, and so takes negative pivots too
SKEW = 1e-14  # of a row's terms: an asymmetry that is rounding errors
FILL_BYTES = 16  # for each entry of PETSc's factors
LONG_RUN = 16  # solves with the transpose: PETSc's are slow, so factors that serve so many steps get a transposed twin

# Dense blocks.
FEWEST = 1000  # unknowns: the solves of fewer are not worth the compiler's time
WIDEST = 6  # unknowns in a block
FULL = 0.85  # of the blocks' places: with fewer unknowns in them, the padding costs more than the blocks save
WHOLE = 2**29  # levels of fill


class Unpivoted:
    """Sets of fields that no entry joins are factored apart, each in the way that suits it.

    :arg nodes: the node of each unknown.
    :arg single: whether the factors may be rounded to single precision.
    """

    def __init__(self, prefix: str, nodes: np.ndarray, single: bool) -> None:
        self._prefix = prefix
        self._nodes = nodes
        self._single = single
        self._parts: list[EntryByEntry | NodeByNode] = []

    @property
    def bytes(self) -> float:
        return sum(part.bytes for part in self._parts)

    def update(self, matrix: PETSc.Mat) -> bool:
        """Factor a matrix, or the same one with new values. Return whether that worked."""
        if not self._parts:
            self._analysis = Analysis.of(matrix, self._nodes)
            self._parts = [self._factors(order) for order in self._analysis.orders]
        return all(part.update(matrix) for part in self._parts)

    def _factors(self, order: Order) -> EntryByEntry | NodeByNode:
        return EntryByEntry(order, self._prefix) if order.width == 1 else NodeByNode(order, self._single)

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        rhs = np.ascontiguousarray(rhs)
        x = np.zeros(len(rhs))
        for part in self._parts:
            part.solve(rhs, x, transpose)
        return x


class Analysis:
    """The ``orders`` of a matrix's independent parts. The steps of a horizon have one pattern, and so share it."""

    _known: WeakValueDictionary[bytes, Analysis] = WeakValueDictionary()

    @classmethod
    def of(cls, matrix: PETSc.Mat, nodes: np.ndarray) -> Analysis:
        pointers, indices, _ = views(matrix)[0]
        arrays = pointers, indices, nodes, matrix.getAttr("fields")[0]
        key = hashlib.blake2b(b"".join(array.tobytes() for array in arrays)).digest()
        found = cls._known[key] = cls._known.get(key) or cls(matrix, nodes)
        return found

    def __init__(self, matrix: PETSc.Mat, nodes: np.ndarray) -> None:
        rows = to_rows(matrix)
        fields = matrix.getAttr("fields")[0].astype(int)
        if fields.min() < fields.max():
            left, right = balance(matrix)
            rows.data *= np.repeat(left, np.diff(rows.indptr)) * right[rows.indices]
        self.orders = [Order(rows, entries, nodes[entries]) for entries in _independent(rows, fields)]


def _independent(rows: sp.csr_array, fields: np.ndarray) -> list[np.ndarray]:
    """The unknowns of each set of fields that has no entry in common with the others."""
    count = fields.max() + 1
    pairs = count * np.repeat(fields, np.diff(rows.indptr)) + fields[rows.indices]
    joined = np.bincount(pairs, minlength=count * count).reshape(count, count)
    component = connected_components(joined, directed=False)[1][fields]
    return [np.flatnonzero(component == each) for each in np.unique(component)]


class Order:
    """Some ``entries`` of a balanced matrix, in the order of their elimination. ``counts`` of them go in each turn.

    :ivar width: that of the widest blocks which the turns fill well.
    """

    def __init__(self, balanced: sp.csr_array, entries: np.ndarray, nodes: np.ndarray) -> None:
        turn = turns(balanced[entries][:, entries], nodes)
        self.entries = entries[np.argsort(turn, kind="stable")]
        self.counts = np.bincount(turn)
        widths = range(1, WIDEST + 1) if len(entries) >= FEWEST else [1]
        self.width = max(width for width in widths if len(entries) >= FULL * self._places(width).sum())
        self._pattern = CSR(balanced.indptr, balanced.indices, np.zeros(0))
        self.no_fringe = CSR(np.zeros_like(balanced.indptr), np.zeros(0, dtype=Int), np.zeros(0))

    def _places(self, width: int) -> np.ndarray:
        return width * -(-self.counts // width)

    @cached_property
    def blocks(self) -> BlockILU:
        """The pattern of the factors in dense blocks."""
        padding = self._places(self.width) - self.counts
        members = np.full(len(self.entries) + padding.sum(), -1)
        members[np.arange(len(self.entries)) + np.repeat(np.cumsum(padding) - padding, self.counts)] = self.entries
        size = len(self._pattern.pointers) - 1
        return BlockILU(members.reshape(-1, self.width), size, self._pattern, self.no_fringe, WHOLE, MPI.COMM_SELF)

    @cached_property
    def permuted(self) -> sp.csr_array:
        """The part in this order. Each value is the place of that entry among the matrix's, plus one.

        PETSc's factorisations need a whole diagonal, so a zero stands where the matrix has none.
        """
        pointers, indices, _ = self._pattern
        places = sp.csr_array((np.arange(1, len(indices) + 1), indices, pointers), 2 * (len(pointers) - 1,))
        return with_diagonal(places[self.entries][:, self.entries])


class EntryByEntry:
    """PETSc's own LU, or its Cholesky factorisation for as long as the matrix is symmetric."""

    def __init__(self, order: Order, prefix: str) -> None:
        self._order = order
        self._matrix = without_inodes(order.permuted.astype(float))
        self._prefix = prefix
        self._symmetric = True
        self._solver = Solver(prefix, CHOLESKY)
        self._backwards: Solver | None = None  # of the transpose
        self._run = 0  # solves with the transpose, one after another

    @property
    def bytes(self) -> float:
        return FILL_BYTES * float(self._solver.ksp.pc.getFactorMatrix().getInfo()["nz_used"])

    def update(self, matrix: PETSc.Mat) -> bool:
        views(self._matrix)[0].values[:] = np.append(0.0, views(matrix)[0].values)[self._order.permuted.data]
        self._matrix.stateIncrease()
        self._backwards = None
        self._run = 0
        if self._symmetric and not _is_symmetric(self._matrix):
            self._symmetric = False
            self._solver = Solver(self._prefix, LU)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        return self._solver.update(self._matrix)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> None:
        """Write its entries of ``x``, which must be zero before."""
        own = rhs.take(self._order.entries)
        if not own.any():
            return
        transpose = transpose and not self._symmetric
        self._run = self._run + 1 if transpose else 0
        if self._run == LONG_RUN and self._backwards is None:
            solver = Solver(self._prefix, LU)
            self._backwards = solver if solver.update(without_inodes(to_rows(self._matrix).T.tocsr())) else None
        if transpose and self._backwards:
            x[self._order.entries] = self._backwards(own)
        else:
            x[self._order.entries] = self._solver(own, transpose)


class NodeByNode:
    """LU in dense blocks, with pivots within each. One index serves a block, so it is thrice as quick as PETSc's."""

    def __init__(self, order: Order, single: bool) -> None:
        self._order = order
        self._lu = order.blocks.twin(single)
        self._symmetric = True

    @property
    def bytes(self) -> float:
        return self._lu.blocks.nbytes

    def update(self, matrix: PETSc.Mat) -> bool:
        self._symmetric = self._symmetric and _is_symmetric(matrix)
        return self._lu.factor(views(matrix)[0], self._order.no_fringe, symmetric=self._symmetric)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> None:
        """Write its entries of ``x``."""
        if transpose and not self._symmetric:
            self._lu.solve_transposed(rhs, x)
        else:
            self._lu.solve(rhs, x)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """But for rounding errors, by the products with a random vector."""
    x = np.random.default_rng(0).uniform(1, 2, matrix.size[0])
    skew = product(matrix, x) - product(matrix, x, transpose=True)
    return bool((np.abs(skew) <= SKEW * terms(matrix, x)).all())


def terms(matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
    """|A| x, on one rank."""
    pointers, indices, values = views(matrix)[0]
    return sp.csr_array((np.abs(values), indices, pointers), matrix.size) @ x
