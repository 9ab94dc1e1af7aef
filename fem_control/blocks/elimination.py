"""A state operator in which some fields follow from the others node by node, as a wave's velocity does.

If the equations of the fields P have A_PQ = A_PP C, for a C that joins only values at one node, then the Schur
complement S = A_QQ - A_QP C is sparse. For a wave, A_PP and S together have half the factors of A.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import scipy.sparse as sp

from fem_control.blocks.diagonal import Block, DiagonalBlocks
from fem_control.blocks.factors import Factor
from fem_control.kkt.fields import Field
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import from_rows, to_rows, with_diagonal
from fem_control.linalg.scaling import name_fields

CANCELLED = 1e-13  # of a row's terms: what is left of them is a zero, rounded


class Ties:
    """Finds P and C in some ``blocks``, on one rank. A field that fails once is not tried again."""

    def __init__(self, blocks: DiagonalBlocks) -> None:
        numbering = blocks.numbering
        self.group = numbering.group[blocks.entries]
        self.row_group = numbering.group[blocks.rows]
        self.nodes = blocks.nodes
        place = np.full(numbering.size + 1, -1)
        place[blocks.entries] = np.arange(len(blocks.entries))
        self._places = {field: place[numbering.index[field]] for field in numbering.having(Role.STATE)}
        self.candidates = [field for field in self._places if self._alike(field)]

    def _alike(self, field: Field) -> list[Field]:
        """The others with the same nodes."""
        element = field.space.ufl_element()
        others = (other for other in self._places if other is not field and not other.real)
        return [other for other in others if other.space.ufl_element() == element and other.size == field.size]

    def find(self, A: sp.csr_array) -> tuple[np.ndarray, sp.csr_array] | None:
        """A mask of P, and C in the shape of A."""
        tied = np.zeros(A.shape[0], dtype=bool)
        C = sp.csr_array(A.shape)
        for field in list(self.candidates):
            own = self._places[field][self._places[field] >= 0]
            more = self._coefficients(A, field, own)
            wider = tied.copy()
            wider[own] = True
            if more is None or wider.all() or ((C + more) @ wider.astype(float)).any():
                self.candidates.remove(field)
            else:
                tied = wider
                C += more
        return (tied, C) if tied.any() else None

    def _coefficients(self, A: sp.csr_array, field: Field, own: np.ndarray) -> sp.csr_array | None:
        """The rows of C for one field, whose entries are ``own``; ``None`` if there are none such."""
        diagonal = A.diagonal()
        if not (len(own) and diagonal[own].all()):
            return None
        pairs = np.hstack([[self._places[field], self._places[other]] for other in self._alike(field)])
        rows, columns = pairs[:, (pairs >= 0).all(axis=0)]
        at_one_node = sp.csr_array((1 / diagonal[rows], (rows, columns)), A.shape)
        C = sp.csr_array(A * at_one_node)
        equations = A[own]
        left = equations - equations[:, own] @ (C + sp.eye_array(A.shape[0], format="csr"))[own]
        return C if (abs(left).sum(axis=1) <= CANCELLED * abs(equations).sum(axis=1)).all() else None


class Elimination:
    """The protocol ``BlockSolver``, on one rank. A block without ``ties`` is factored as a whole.

    :arg create: makes each of its two factorisations.
    """

    def __init__(self, ties: Ties, create: Callable[[], Factor]) -> None:
        self.regular = False
        self.key: Hashable = None
        self.probe: np.ndarray | None = None
        self._ties = ties
        self._of_the_tied = create()
        self._of_the_rest = create()
        self._P = np.zeros(0, dtype=int)

    @property
    def _factors(self) -> list[Factor]:
        return [self._of_the_rest, self._of_the_tied] if len(self._P) else [self._of_the_rest]

    @property
    def by_mumps(self) -> int:
        return sum(factor.by_mumps for factor in self._factors)

    @property
    def bytes(self) -> float:
        return sum(factor.bytes for factor in self._factors)

    def update(self, block: Block) -> None:
        A = sp.csr_array(to_rows(block.matrix))
        found = self._ties.find(A) if np.isfinite(A.data).all() else None
        if found is not None:
            tied, C = found
            P = self._P = np.flatnonzero(tied)
            Q = self._Q = np.flatnonzero(~tied)
            self._C = C[P][:, Q]
            self._coupling = A[Q][:, P]
            self._transposes = self._C.T, self._coupling.T
            self._factor(self._of_the_tied, A[P][:, P], P, block)
            self._factor(self._of_the_rest, A[Q][:, Q] - self._coupling @ self._C, Q, block)
        if found is None or not all(factor.regular for factor in self._factors):
            self._P = self._P[:0]
            self._of_the_rest.update(block)
        else:
            block.matrix.destroy()
        self.regular = self._of_the_rest.regular

    def _factor(self, factor: Factor, rows: sp.csr_array, entries: np.ndarray, block: Block) -> None:
        """SciPy drops zeros, so the pattern may be new."""
        rows = with_diagonal(rows)
        matrix = from_rows(rows, len(entries), block.matrix.comm.tompi4py())
        name_fields(matrix, self._ties.group[entries], self._ties.row_group[entries])
        pattern = hash((rows.indptr.tobytes(), rows.indices.tobytes()))
        factor.update(Block(matrix, pattern, None, self._ties.nodes[entries]))

    def solve(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        if not len(self._P):
            return self._of_the_rest.solve(rhs, transpose)
        P = self._P
        Q = self._Q
        x = np.empty_like(rhs)
        if transpose:
            C, coupling = self._transposes
            x[Q] = rest = self._of_the_rest.solve(rhs[Q] - C @ rhs[P], transpose)
            x[P] = self._of_the_tied.solve(rhs[P] - coupling @ rest, transpose)
        else:
            tied = self._of_the_tied.solve(rhs[P])
            x[Q] = rest = self._of_the_rest.solve(rhs[Q] - self._coupling @ tied)
            x[P] = tied - self._C @ rest
        return x

    def solve_many(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        return np.array([self.solve(row, transpose) for row in rhs])
