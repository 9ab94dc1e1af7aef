"""Incomplete factorisation by nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, NodalLayout, Role
from fem_control.levels.coarse_spaces import CoarseLayout
from fem_control.linalg.block_ilu import BlockILU
from fem_control.linalg.native import Int, Library
from fem_control.linalg.options import at_least
from fem_control.linalg.ordering import SWEEP
from fem_control.linalg.parallel import Routes, anywhere, fetch, first_index, index_set, largest, total
from fem_control.linalg.views import CSR
from fem_control.preconditioners import base
from fem_control.problem import nodes

FEW = 0.15  # of the unknowns. A distributed control has a third of them.
SMALL_STENCIL = 10  # nodes, as with linear elements in the plane. With more, fill costs more than it gains.
SAMPLE = 17  # one row in so many tells the stencil's size


class PointBlockILU(base.Preconditioner):
    """ILU(k) with all the unknowns of a node as one dense block entry; between ranks, restricted Schwarz.

    Unknowns that belong to no node, such as scalar controls, get no correction: as a smoother, this leaves them to the
    coarsest level.

    ``-pc_factor_levels <k>``: the levels of fill (1).
    ``-ilu_overlap <n>``: the layers of other ranks' nodes that each rank takes in (2).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        # The solvers of all the finer levels smooth with this matrix. They share its factors.
        self.levels = at_least(self.options, "pc_factor_levels", 0, 1)
        choices = self.levels, at_least(self.options, "ilu_overlap", 0, 2)
        self.factors = self.jacobian.share((Factors, *choices), lambda: Factors(self.jacobian, *choices))

    def update(self, pc: PETSc.PC) -> None:
        self.factors.update(self.jacobian)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.factors.solve(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"ILU({self.levels}) on each rank, in blocks of {self.factors.width}\n")


class Factors:
    """The ILU of a Jacobian. With no ``fill``, that is 1 for a small stencil and else 0.

    Locally the unknowns are numbered: this rank's own, and then the ``ghosts``. Controls on nodes of their own come
    first. If ``gauss_seidel`` is set, only they are eliminated, and the rest is symmetric Gauss-Seidel.
    """

    def __init__(self, jacobian: Linearisation, fill: int | None, overlap: int) -> None:
        layout, comm = jacobian.layout, jacobian.layout.comm
        members, block = _blocks(layout if isinstance(layout, CoarseLayout) else base.nodal(jacobian))
        self.owned, self.start, self.width = layout.size, layout.start, members.shape[1]
        self.skipped = np.flatnonzero(block < 0)
        others = self._neighbours(jacobian, members, block, overlap if comm.size > 1 else 0)
        self.ghosts = np.sort(others[others >= 0])
        members = np.vstack([np.where(others < 0, -1, self.owned + np.searchsorted(self.ghosts, others)), members])
        self.borrowed = PETSc.Vec().createSeq(len(self.ghosts))
        self.scatter = PETSc.Scatter().create(layout.vector(), index_set(self.ghosts), self.borrowed, None)
        if jacobian.layout.comm.size > 1:
            self._find_fringe(jacobian)
            if (distance := _sweep(jacobian)) is not None:
                distance = np.append(distance, fetch(distance, self.ghosts, jacobian.layout.comm))
                members = members[np.argsort(distance[members[:, 0]], kind="stable")]
        entries = self._entries(jacobian)
        controls = layout.role == Role.CONTROL
        controls = np.concatenate([controls, fetch(controls, self.ghosts, comm), [True]])
        if not jacobian.traits.one_element:
            members = _pressures_after_velocities(members, controls, self.owned, *entries)
        alone = controls[members].all(axis=1)
        members = np.vstack([members[alone], members[~alone]])
        self._controls, self.gauss_seidel = int(alone.sum()), False
        self.fill = int(_stencil(jacobian) <= SMALL_STENCIL) if fill is None else fill
        self.ilu = BlockILU(members, self.owned, *entries, self.fill, comm)
        self.state, self.failed = None, False

    def _neighbours(self, jacobian: Linearisation, members: np.ndarray, block: np.ndarray, layers: int) -> np.ndarray:
        """The global unknowns of the other ranks' nodes within so many layers, a row for each node."""
        comm, found = jacobian.layout.comm, np.zeros((0, self.width), dtype=Int)
        assert jacobian.entries is not None
        for layer in range(layers):
            if layer:
                others = jacobian.entries.borrow(found[found >= 0])[1]
                others = others[(others < self.start) | (others >= self.start + self.owned)]
            else:
                outer = jacobian.entries.outer()
                others = outer.indices[block[outer.rows()] >= 0]
            routes, first = Routes(self.owned, np.unique(others), comm), first_index(len(members), comm)
            asked = block[routes.asked]
            blocks = np.setdiff1d(routes.answer(np.where(asked < 0, -1, asked + first)), -1)
            routes = Routes(members.size, (blocks[:, None] * self.width + np.arange(self.width)).ravel(), comm)
            asked = members.ravel()[routes.asked]
            found = routes.answer(np.where(asked < 0, -1, asked + self.start)).reshape(-1, self.width)
        return found

    def _find_fringe(self, jacobian: Linearisation) -> None:
        """The entries in the ghosts' rows and columns."""
        matrix = jacobian.entries
        assert matrix is not None
        outer, (pointers, columns, self._routes) = matrix.outer(), matrix.borrow(self.ghosts)
        pointers, columns = (
            np.append(outer.pointers, outer.pointers[-1] + pointers[1:]),
            np.append(outer.indices, columns),
        )
        self._own, pointers, kept = outer.values, pointers.astype(Int), np.empty(len(columns), dtype=Int)
        ghosts = len(self.ghosts), self.ghosts.astype(Int)
        size = Library("linalg/merge", jacobian.layout.comm)(
            "localise", len(pointers) - 1, pointers, columns, self.start, self.owned, *ghosts, kept
        )
        self._fringe, self._kept = (pointers, columns[:size]), kept[:size]

    def _entries(self, jacobian: Linearisation) -> tuple[CSR, CSR]:
        """The rank's own block, and the fringe."""
        matrix = jacobian.entries
        assert matrix is not None
        inner = CSR(matrix.pointers, matrix.indices, matrix.values)
        if jacobian.layout.comm.size == 1:
            return inner, CSR(np.zeros(self.owned + 1, dtype=Int), np.zeros(0, dtype=Int), np.zeros(0))
        return inner, CSR(*self._fringe, np.append(self._own, self._routes.fetch(matrix.values)).take(self._kept))

    def update(self, jacobian: Linearisation) -> None:
        if self.state != jacobian.matrix.stateGet():
            self.factor(jacobian)

    def factor(self, jacobian: Linearisation) -> None:
        worked = self.ilu.factor(*self._entries(jacobian), self._controls if self.gauss_seidel else None)
        self.state, self.failed = jacobian.matrix.stateGet(), not worked

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.scatter(b, self.borrowed)
        self.ilu.solve(b.array_r, x.array, self.borrowed.array_r)
        x.array[self.skipped] = 0
        if self.failed:
            x.set(np.inf)


def _blocks(layout: NodalLayout | CoarseLayout) -> tuple[np.ndarray, np.ndarray]:
    """The entries of each block, padded with -1, and the block of each entry, or -1.

    Where controls widen only a few nodes, as on a boundary, they get blocks of their own.
    """
    comm, nodal, starts = layout.comm, ~layout.is_global, layout.slot == 0
    block, slot = np.cumsum(starts & nodal) - 1, layout.slot
    count, width = int(block[-1]) + 1 if len(block) else 0, int(largest(slot[nodal], comm)) + 1
    controls = nodal & (layout.role == Role.CONTROL)
    if total(controls, comm) < FEW * total(nodal, comm):
        key = np.where(nodal, 2 * block + controls, -1)
        order = np.flatnonzero(nodal)[np.argsort(key[nodal], kind="stable")]
        first = np.diff(key[order], prepend=-1) > 0
        places = np.arange(len(order)) - np.flatnonzero(first)[np.cumsum(first) - 1]
        if (narrow := int(largest(places, comm)) + 1) < width:
            slot, count, width = slot.copy(), int(first.sum()), narrow
            block[order], slot[order] = np.cumsum(first) - 1, places
    members = np.full((count, width), -1, dtype=Int)
    members[block[nodal], slot[nodal]] = np.flatnonzero(nodal)
    return members, np.where(nodal, block, -1)


def _stencil(jacobian: Linearisation) -> float:
    """The mean number of nodes in a state's row."""
    layout, entries = jacobian.layout, jacobian.entries
    assert entries is not None and isinstance(layout, NodalLayout | CoarseLayout)
    rows = np.flatnonzero((layout.role == Role.STATE) & (layout.slot == 0))[::SAMPLE]
    columns = entries.in_rows(layout.row[layout.partner[rows]])[2]
    return total(fetch(layout.slot, columns, layout.comm) == 0, layout.comm) / max(layout.comm.allreduce(len(rows)), 1)


def _sweep(jacobian: Linearisation) -> np.ndarray | None:
    """If the cells are in the order of ``mesh_hierarchy``'s moving plane, where that plane meets each unknown.

    One rank numbers the nodes so. Several put those near another rank last, which spoils the smoothing there.
    """
    layout = jacobian.layout
    if not isinstance(layout, NodalLayout) or layout.mesh.extruded:
        return None
    mesh = layout.mesh
    V = mesh.coordinates.function_space()
    x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, V.block_size) @ np.resize(SWEEP, V.block_size)
    cells: Any = sum(x[column] for column in nodes.cell_nodes(V).T)
    if anywhere((np.diff(cells[: mesh.cell_set.core_size]) < -1e-10 * np.abs(cells).max(initial=0)).any(), mesh.comm):
        return None
    fields, first = [field for field in layout.fields if not field.real], {}
    for element, field in {nodes.scalar_element(field.space): field for field in fields}.items():
        found = np.full(field.space.node_set.total_size, np.inf)
        for column in nodes.cell_nodes(field.space).T:
            np.minimum.at(found, column, cells)
        found = np.repeat(found, field.width)
        np.minimum.at(found, field.halo.asked, field.halo.send(found[field.size :]))
        first[element] = found[: field.size : field.width]
    return layout.gather({f: np.repeat(first[nodes.scalar_element(f.space)], f.width) for f in fields})


def _pressures_after_velocities(
    members: np.ndarray, controls: np.ndarray, owned: int, inner: CSR, fringe: CSR
) -> np.ndarray:
    """Move each node with a zero diagonal behind its last other neighbour, whose elimination gives it a pivot."""
    size = len(fringe.pointers) - 1
    parts = [
        sp.csr_array((part.values, part.indices, part.pointers[: height + 1]), shape=(height, size))
        for part, height in ((inner, owned), (fringe, size))
    ]
    diagonal = np.zeros(size + 1)
    for part in parts:
        diagonal[: part.shape[0]] += np.abs(part.diagonal())
    late = ~(diagonal * ~controls)[members].any(axis=1) & ~controls[members].all(axis=1)
    position = np.full(size + 1, -1, dtype=Int)
    position[members[~late]] = np.flatnonzero(~late)[:, None]
    last = np.full(size + 1, -1, dtype=Int)
    for part in parts:
        rows = members[late].ravel()
        rows = rows[(rows >= 0) & (rows < part.shape[0])]
        chosen = part[rows]
        np.maximum.at(last, np.repeat(rows, np.diff(chosen.indptr)), position[chosen.indices])
    return members[np.argsort(np.where(late, last[members].max(axis=1) + 0.5, np.arange(len(members))), kind="stable")]
