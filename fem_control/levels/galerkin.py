"""Coarse KKT matrices as Galerkin products, in the coarser spaces of some families of unknowns.

A control u with the equation R u + G x = g has no coarse unknowns if R is like a mass matrix. It follows the others:
the interpolation gives it the value -D⁻¹ G x, with a diagonal D ≥ R. So the coarse levels see the Schur complement
through 2D⁻¹ - D⁻¹ R D⁻¹ ≈ R⁻¹, whatever the control's element, its support, its active bounds or its barrier.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.linearisation import Assembled
from fem_control.kkt.protocols import Layout, Linearisation, Role, Traits
from fem_control.levels.coarse_spaces import CoarseSpaces
from fem_control.linalg import parallel
from fem_control.linalg.native import Int
from fem_control.linalg.options import defaults
from fem_control.linalg.parallel import Lookup, anywhere, fetch, from_rows, product, to_rows, transposed
from fem_control.linalg.split_matrix import SplitMatrix
from fem_control.linalg.views import CSR, views


class Following:
    """The interpolation ``P`` and the restriction ``R`` of the finest level, in which some controls follow.

    P = E times the ``plain`` interpolation. E has -D⁻¹ G in the followers' rows, and else ones but at held controls.
    """

    def __init__(self, jacobian: Linearisation, followers: np.ndarray, plain: PETSc.Mat) -> None:
        layout = jacobian.layout
        comm = layout.comm
        assert jacobian.entries is not None
        self.followers = followers
        self.plain = plain
        # For each entry in the followers' rows: its place among the matrix's values, its follower and its column.
        self._at, self._i, reached = jacobian.entries.in_rows(followers)
        self._at_columns = Lookup(layout.size, reached, comm)
        follows = np.zeros(layout.size, dtype=bool)
        follows[followers] = True
        self._others = np.flatnonzero(~follows)
        coupling = np.flatnonzero(~self._at_columns(follows))

        # E is made with the places of its values in their stead, plus one, which tells where PETSc has put each.
        places = np.append(coupling, len(self._at) + np.arange(len(self._others))) + 1.0
        i = np.append(followers[self._i[coupling]], self._others).astype(Int)
        orders = [np.arange(layout.size)]
        if layout.paired:  # the restriction then needs an E of its own
            orders.append(layout.row)
        self._factors = []
        for order in orders:
            columns = fetch(layout.start + order, reached[coupling], comm)
            j = np.append(columns, layout.start + self._others).astype(Int)
            rows = sp.csr_array((places, (i, j)), shape=(layout.size, layout.global_size))
            E = from_rows(rows, layout.size, comm)
            self._factors.append((E, [part.values.astype(Int) - 1 for part in _parts(E)]))
        self._products: list[PETSc.Mat] = [None] * len(orders)
        self._seen = np.zeros(0)
        self.P: PETSc.Mat = None
        self.R: PETSc.Mat = None

    def update(self, jacobian: Linearisation) -> None:
        assert jacobian.entries is not None
        free = np.ones(len(self._others)) if jacobian.held is None else ~jacobian.held[self._others]
        values = np.append(jacobian.entries.values[self._at], free)
        if self.P is not None and not anywhere(not np.array_equal(values, self._seen), jacobian.layout.comm):
            return
        self._seen = values.copy()
        in_rows = values[: len(self._at)]
        D = self._lumped(jacobian, in_rows)
        in_rows /= -np.where(D > 0, D, np.inf)[self._i]
        for side, (E, places) in enumerate(self._factors):
            for part, chosen in zip(_parts(E), places, strict=True):
                part.values[:] = values[chosen]
            E.stateIncrease()
            self._products[side] = times(E, self.plain, self._products[side])
        self.P = self._products[0]
        left = self._products[-1]
        self.R = transposed(left) if self.R is None else left.transpose(self.R)

    def _lumped(self, jacobian: Linearisation, in_rows: np.ndarray) -> np.ndarray:
        """Dᵢ = Σⱼ |Rᵢⱼ| √(Rᵢᵢ/Rⱼⱼ), which is the lumped mass for linear elements."""
        layout = jacobian.layout
        root = np.sqrt(abs(jacobian.matrix.getDiagonal().array_r[self.followers]))
        inverse = np.zeros(layout.size)
        inverse[self.followers[root > 0]] = 1 / root[root > 0]
        scaled = abs(in_rows) * self._at_columns(inverse)
        return root * np.bincount(self._i, scaled, len(root))


def times(left: PETSc.Mat, right: PETSc.Mat, reuse: PETSc.Mat | None) -> PETSc.Mat:
    """The product. PETSc's quickest algorithm keeps a whole dense row of it on each rank, so it is for a few ranks."""
    if reuse is not None or left.comm.size < parallel.MANY_RANKS:
        return left.matMult(right, reuse)
    with defaults("", {"matmatmult_via": "scalable"}):
        return left.matMult(right)


def _parts(matrix: PETSc.Mat) -> list[CSR]:
    """The entries in this rank's own columns, and then those in the others'."""
    return [part for part in views(matrix)[:2] if part is not None]


def like(matrix: PETSc.Mat, layout: Layout, traits: Traits) -> Assembled:
    """A linearisation with the pattern of a matrix, for ``take_values`` to fill."""
    inner, outer, names = views(matrix)
    pointers = inner.pointers.copy()
    indices = inner.indices.copy()
    if outer is not None:
        pointers = np.append(pointers, pointers[-1] + outer.pointers[1:])
        indices = np.append(indices, names[outer.indices])
    entries = SplitMatrix(layout.size, pointers, indices, np.zeros(len(indices)), layout.comm)
    return Assembled(layout, traits, entries)


def take_values(linearisation: Assembled, matrix: PETSc.Mat, diagonal: np.ndarray | None = None) -> None:
    """Those of a matrix with the same pattern, plus a ``diagonal``."""
    entries = linearisation.entries
    assert entries is not None
    np.concatenate([part.values for part in _parts(matrix)], out=entries.values)
    if diagonal is not None:
        places = linearisation.share("diagonal", lambda: entries.places(np.arange(len(diagonal))))
        entries.values[places] += diagonal
    entries.changed()


class Product:
    """R K P, as the ``linearisation`` of a coarser level. It keeps PETSc's symbolic products."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._KP: PETSc.Mat = None
        self._RKP: PETSc.Mat = None
        self.linearisation: Assembled

    def update(self, R: PETSc.Mat, finer: Linearisation, P: PETSc.Mat, diagonal: np.ndarray | None = None) -> None:
        """``diagonal`` is added to it."""
        first = self._RKP is None
        self._KP = times(finer.matrix, P, self._KP)
        self._RKP = times(R, self._KP, self._RKP)
        if first:
            self.linearisation = like(self._RKP, self.layout, finer.traits)
        take_values(self.linearisation, self._RKP, diagonal)


class GalerkinLevels:
    """``levels`` are the linearisations below the ``finest``, and ``transfers`` their P and R, the finest first."""

    def __init__(self, finest: Linearisation, spaces: CoarseSpaces) -> None:
        self._spaces = spaces
        self._products = [Product(layout) for layout in spaces.layouts]
        self.transfers = list(spaces.transfers)
        self._squares: PETSc.Mat = None  # of the entries of the plain interpolation
        plain, _ = spaces.transfers[0]
        self._following = Following(finest, spaces.followers, plain) if spaces.controlled else None

    @property
    def levels(self) -> list[Assembled]:
        return [each.linearisation for each in self._products]

    def update(self, finest: Linearisation) -> None:
        diagonal = None
        if self._following is not None:
            self._following.update(finest)
            self.transfers[0] = (self._following.P, self._following.R)
            diagonal = self._held_weight(finest, self._following.plain)
        finer = finest
        for (P, R), level in zip(self.transfers, self._products, strict=True):
            level.update(R, finer, P, diagonal)
            finer = level.linearisation
            diagonal = None

    def _held_weight(self, finest: Linearisation, P: PETSc.Mat) -> np.ndarray | None:
        """A coarse control whose fine ones are all held would have an empty row. So they lend it their diagonal."""
        if finest.held is None or not self._spaces.has_coarse_controls:
            return None
        weights = finest.held * abs(finest.origin.matrix.getDiagonal().array_r)
        if self._squares is None:
            self._squares = from_rows(to_rows(P).power(2), P.local_size[1], finest.layout.comm)
        is_control = self._spaces.layouts[0].role == Role.CONTROL
        return product(self._squares, weights, transpose=True) * is_control
