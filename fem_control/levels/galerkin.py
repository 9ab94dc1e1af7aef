"""Coarse KKT matrices as Galerkin products, in the coarser spaces of some families of unknowns.

A control u with the equation R u + G x = g has no coarse unknowns if R is like a mass matrix. It follows the others:
the interpolation gives it the value -D⁻¹ G x, with a diagonal D ≥ R. So the coarse levels see the Schur complement
through 2D⁻¹ - D⁻¹ R D⁻¹ ≈ R⁻¹, whatever the control's element, its support, its active bounds or its barrier.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.kkt.linearisation import Assembled
from fem_control.kkt.protocols import Layout, Linearisation, Role
from fem_control.levels.families import Family
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import (
    Routes,
    anywhere,
    fetch,
    first_index,
    from_rows,
    index_set,
    product,
    to_rows,
    transposed,
)
from fem_control.linalg.split_matrix import SplitMatrix
from fem_control.linalg.views import CSR, views

NEGLIGIBLE = 1e-12  # in a column of norm one. An aggregate with fewer free unknowns than modes leaves such columns.


class Aggregates:
    """The protocol ``Layout`` for a level with no mesh: family by family and node by node, and then the ``carried``.

    :arg finer: the layout of the level above, whose ``carried`` entries go down as they are.
    :arg nodes: for each family, its role and the ascending node of each of its unknowns.

    ``entries`` has each family's. A state's multiplier is in the same node.
    """

    def __init__(
        self, finer: Layout, carried: np.ndarray, nodes: list[tuple[Role, np.ndarray]], optimising: bool
    ) -> None:
        self.comm, self.paired, self.entries = finer.comm, finer.paired, []
        copies = [2 if optimising and role == Role.STATE else 1 for role, _ in nodes]
        self.size = sum(n * len(node) for n, (_, node) in zip(copies, nodes, strict=True)) + len(carried)
        self.start, self.global_size = first_index(self.size, self.comm), self.comm.allreduce(self.size)
        self.role, self.partner = np.zeros(self.size, dtype=np.int8), np.arange(self.size, dtype=Int)
        self.slot, first = np.zeros(self.size, dtype=Int), 0
        for n, (role, node) in zip(copies, nodes, strict=True):
            counts = np.bincount(node)
            before = (np.cumsum(counts) - counts)[node]
            slot = np.arange(len(node)) - before
            own = first + n * before + slot
            self.role[own], self.slot[own], first = role, slot, first + n * len(node)
            self.entries.append(own)
            if n == 2:
                other = own + counts[node]
                self.role[other], self.slot[other] = Role.ADJOINT, slot + counts[node]
                self.partner[own], self.partner[other] = other, own
        self.carried, self.is_global = np.arange(first, self.size), np.arange(self.size) >= first
        self.role[first:] = finer.role[carried]
        self.partner[first:] = first + np.searchsorted(carried, finer.partner[carried])
        self.group = self.role.astype(np.int16)
        self.row = self.partner if self.paired else np.arange(self.size, dtype=Int)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.size)

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)

    def where(self, *roles: Role) -> np.ndarray:
        return np.flatnonzero(np.isin(self.role, roles))

    def rows(self, entries: np.ndarray) -> PETSc.IS:
        return index_set(self.start + self.row[entries], self.comm)

    def columns(self, entries: np.ndarray) -> PETSc.IS:
        return index_set(self.start + entries, self.comm)


def interpolations(
    jacobian: Linearisation, families: list[Family], followers: np.ndarray
) -> list[tuple[Aggregates, PETSc.Mat]]:
    """Each coarser level's layout and the interpolation from it, the finest first. The ``followers`` get zero."""
    finer: Layout = jacobian.layout
    comm, optimising = finer.comm, jacobian.traits.optimising
    # Of each row of a family's next interpolation, the entry; or -1 if nothing on the finest level depends on it.
    places = [family.entries for family in families]
    taken = np.concatenate([followers, *places])
    left_over = np.ones(finer.size, dtype=bool)
    left_over[taken] = left_over[finer.partner[taken]] = False
    carried, found = np.flatnonzero(left_over), []
    spare = [np.zeros(0, dtype=int) for _ in families]  # the nodes, for a family that can go no further
    for depth in range(max(len(families[0].spaces), 1) if families else 1):
        blocks, used = [], []
        for number, (family, place) in enumerate(zip(families, places, strict=True)):
            if depth < len(family.spaces):
                matrix, width = family.spaces[depth]
                rows = to_rows(matrix)
                rows.data *= np.repeat(place >= 0, np.diff(rows.indptr)) & (abs(rows.data) > NEGLIGIBLE)
                rows.eliminate_zeros()
                used.append(np.zeros(matrix.local_size[1], dtype=bool))
                columns = np.flatnonzero(np.bincount(rows.indices))
                used[-1][Routes(len(used[-1]), columns, comm).asked] = True
                spare[number] = np.arange(len(used[-1])) // width
            else:
                rows = sp.eye_array(len(place), comm.allreduce(len(place)), k=first_index(len(place), comm))
                used.append(place >= 0)
                spare[number] = spare[number] if depth and family.spaces else np.arange(len(place))
            blocks.append(rows.tocoo())
        nodes = [(family.role, node[kept]) for family, node, kept in zip(families, spare, used, strict=True)]
        coarse = Aggregates(finer, carried, nodes, optimising)
        triplets = [(np.ones(len(carried)), carried, coarse.start + coarse.carried)]
        for number, (block, kept, entries) in enumerate(zip(blocks, used, coarse.entries, strict=True)):
            place, places[number] = places[number], np.full(len(kept), -1)
            places[number][kept] = entries
            pairs = [(place, places[number])]
            if optimising and families[number].role == Role.STATE:
                pairs.append((np.append(finer.partner, -1)[place], np.append(coarse.partner, -1)[places[number]]))
            for left, right in pairs:
                i, j = left[block.row], fetch(coarse.start + right, block.col, comm)
                triplets.append((block.data[i >= 0], i[i >= 0], j[i >= 0]))
        values, i, j = map(np.concatenate, zip(*triplets, strict=True))
        rows = sp.csr_array((values, (i.astype(Int), j.astype(Int))), shape=(finer.size, coarse.global_size))
        found.append((coarse, from_rows(rows, coarse.size, comm)))
        finer, carried = coarse, coarse.carried
    return found


class Following:
    """The interpolation ``P`` and the restriction ``R`` of the finest level, in which some controls follow.

    P = E times the ``plain`` interpolation. E has -D⁻¹ G in the followers' rows, and else ones but at held controls.
    """

    def __init__(self, jacobian: Linearisation, followers: np.ndarray, plain: PETSc.Mat) -> None:
        layout, comm, entries = jacobian.layout, jacobian.layout.comm, jacobian.entries
        assert entries is not None
        self.followers, self.plain = followers, plain
        self._at, self._i, self._j = entries.in_rows(followers)
        follows = np.zeros(layout.size, dtype=bool)
        follows[followers] = True
        self._own, coupling = np.flatnonzero(~follows), np.flatnonzero(~fetch(follows, self._j, comm))
        # E's entries first hold their own places among the values. With paired rows the restriction needs another E.
        places = np.append(coupling, len(self._at) + np.arange(len(self._own))) + 1.0
        i, self._factors = np.append(followers[self._i[coupling]], self._own).astype(Int), []
        for names in (np.arange(layout.size), layout.row)[: 1 + layout.paired]:
            j = np.append(fetch(layout.start + names, self._j[coupling], comm), layout.start + self._own).astype(Int)
            E = from_rows(sp.csr_array((places, (i, j)), shape=(layout.size, layout.global_size)), layout.size, comm)
            self._factors.append((E, [part.values.astype(Int) - 1 for part in _parts(E)]))
        self._products: list[PETSc.Mat] = [None] * len(self._factors)
        self._seen = np.zeros(0)
        self.P = self.R = None

    def update(self, jacobian: Linearisation) -> None:
        layout, u, i = jacobian.layout, self.followers, self._i
        assert jacobian.entries is not None
        free = np.ones(len(self._own)) if jacobian.held is None else ~jacobian.held[self._own]
        values = np.append(jacobian.entries.values[self._at], free)
        if self.P is not None and not anywhere(not np.array_equal(values, self._seen), layout.comm):
            return
        self._seen, rows = values.copy(), values[: len(i)]
        # Dᵢ = Σⱼ |Rᵢⱼ| √(Rᵢᵢ/Rⱼⱼ), which is the lumped mass for linear elements.
        root, inverse = np.sqrt(abs(jacobian.matrix.getDiagonal().array_r[u])), np.zeros(layout.size)
        inverse[u[root > 0]] = 1 / root[root > 0]
        D = root * np.bincount(i, abs(rows) * fetch(inverse, self._j, layout.comm), len(u))
        rows /= -np.where(D > 0, D, np.inf)[i]
        for side, (E, places) in enumerate(self._factors):
            for part, chosen in zip(_parts(E), places, strict=True):
                part.values[:] = values[chosen]
            E.stateIncrease()
            self._products[side] = E.matMult(self.plain, self._products[side])
        self.P, left = self._products[0], self._products[-1]
        self.R = transposed(left) if self.R is None else left.transpose(self.R)


def _parts(matrix: PETSc.Mat) -> list[CSR]:
    return [part for part in views(matrix)[:2] if part is not None]


class Product:
    """R K P, as the ``linearisation`` of a coarser level."""

    def __init__(self, layout: Aggregates) -> None:
        self.layout = layout
        self._half = self._whole = None
        self.linearisation: Assembled

    def update(self, R: PETSc.Mat, finer: Linearisation, P: PETSc.Mat, diagonal: np.ndarray | None = None) -> None:
        """``diagonal`` is added to it."""
        first = self._whole is None
        self._half = finer.matrix.matMult(P, self._half)
        self._whole = R.matMult(self._half, self._whole)
        if first:
            self.linearisation = Assembled(self.layout, finer.traits, _split(self._whole, self.layout.comm))
        entries = self.linearisation.entries
        assert entries is not None
        entries.values[:] = np.concatenate([part.values for part in _parts(self._whole)])
        if diagonal is not None:
            entries.values[self.linearisation.share("diagonal", lambda: entries.places(np.arange(len(diagonal))))] += (
                diagonal
            )
        entries.changed()


def _split(matrix: PETSc.Mat, comm: MPI.Comm) -> SplitMatrix:
    """With its pattern."""
    inner, outer, names = views(matrix)
    pointers, indices = inner.pointers.copy(), inner.indices.copy()
    if outer is not None:
        pointers = np.append(pointers, pointers[-1] + outer.pointers[1:])
        indices = np.append(indices, names[outer.indices])
    return SplitMatrix(len(inner.pointers) - 1, pointers, indices, np.zeros(len(indices)), comm)


class GalerkinLevels:
    """``levels`` are the linearisations below the ``finest``, and ``transfers`` their P and R, the finest first."""

    def __init__(self, finest: Linearisation, families: list[Family], followers: np.ndarray) -> None:
        layouts, plain = zip(*interpolations(finest, families, followers), strict=True)
        self._products = [Product(layout) for layout in layouts]
        controlled = anywhere(len(followers) or any(f.role == Role.CONTROL for f in families), finest.layout.comm)
        self._following = Following(finest, followers, plain[0]) if controlled else None
        self._aggregated = any(family.role == Role.CONTROL for family in families)
        self.transfers = [(P, None if controlled and P is plain[0] else transposed(P)) for P in plain]

    @property
    def levels(self) -> list[Assembled]:
        return [product.linearisation for product in self._products]

    def update(self, finest: Linearisation) -> None:
        finer, diagonal = finest, None
        if self._following is not None:
            self._following.update(finest)
            self.transfers[0] = self._following.P, self._following.R
            diagonal = self._held_weight(finest, self._following.plain)
        for (P, R), level in zip(self.transfers, self._products, strict=True):
            level.update(R, finer, P, diagonal)
            finer, diagonal = level.linearisation, None

    def _held_weight(self, finest: Linearisation, P: PETSc.Mat) -> np.ndarray | None:
        """A coarse control whose fine ones are all held would have an empty row. So they lend it their diagonal."""
        if finest.held is None or not self._aggregated:
            return None
        weights = finest.held * abs(finest.origin.matrix.getDiagonal().array_r)
        squares = from_rows(to_rows(P).power(2), P.local_size[1], finest.layout.comm)
        return product(squares, weights, True) * (self._products[0].layout.role == Role.CONTROL)
