"""Incomplete factorisation by nodes."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, NodalLayout, Role
from fem_control.levels.coarse_spaces import CoarseLayout
from fem_control.linalg.block_ilu import BlockILU
from fem_control.linalg.native import Int, Library
from fem_control.linalg.options import at_least
from fem_control.linalg.parallel import Routes, fetch, first_index, index_set, total
from fem_control.linalg.views import CSR
from fem_control.preconditioners import base
from fem_control.preconditioners.node_order import node_blocks, plane_positions, pressures_after_velocities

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
        fill = at_least(self.options, "pc_factor_levels", 0, 1)
        overlap = at_least(self.options, "ilu_overlap", 0, 2)
        # The solvers of all the finer levels smooth with this matrix. They share its factors.
        self.factors = self.jacobian.share((Factors, fill, overlap), lambda: Factors(self.jacobian, fill, overlap))

    def update(self, pc: PETSc.PC) -> None:
        self.factors.update(self.jacobian)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.factors.solve(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"ILU({self.factors.fill}) on each rank, in blocks of {self.factors.width}\n")


class Factors:
    """The ILU of a Jacobian.

    :arg fill: the levels of fill. With ``None``, that is 1 for a small stencil and else 0.
    :arg overlap: the layers of other ranks' nodes that each rank takes in.

    Locally the unknowns are numbered: this rank's own, and then the ``ghosts``. Controls on nodes of their own come
    first. If ``gauss_seidel`` is set, only they are eliminated, and the rest is symmetric Gauss-Seidel.
    """

    def __init__(self, jacobian: Linearisation, fill: int | None, overlap: int) -> None:
        layout = jacobian.layout
        comm = layout.comm
        members, block = node_blocks(layout if isinstance(layout, CoarseLayout) else base.nodal(jacobian))
        self.owned = layout.size
        self.start = layout.start
        self.width = members.shape[1]
        self.skipped = np.flatnonzero(block < 0)
        self.fill = int(_stencil(jacobian) <= SMALL_STENCIL) if fill is None else fill
        self.gauss_seidel = False
        self.failed = False
        self._factored_at: int | None = None

        others = self._neighbours(jacobian, members, block, overlap if comm.size > 1 else 0)
        self.ghosts = np.sort(others[others >= 0])
        ghost_members = np.where(others < 0, -1, self.owned + np.searchsorted(self.ghosts, others))
        members = np.vstack([ghost_members, members])
        self.borrowed = PETSc.Vec().createSeq(len(self.ghosts))
        self.scatter = PETSc.Scatter().create(layout.vector(), index_set(self.ghosts), self.borrowed, None)

        def with_ghosts(values: np.ndarray) -> np.ndarray:
            return np.append(values, fetch(values, self.ghosts, comm))

        if comm.size > 1:
            self._find_fringe(jacobian)
            positions = plane_positions(layout)
            if positions is not None:
                members = members[np.argsort(with_ghosts(positions)[members[:, 0]], kind="stable")]
        entries = self._entries(jacobian)
        is_control = np.append(with_ghosts(layout.role == Role.CONTROL), True)  # the last is for the padding, -1
        if not jacobian.traits.one_element:
            members = pressures_after_velocities(members, is_control, self.owned, *entries)
        only_controls = is_control[members].all(axis=1)
        members = np.vstack([members[only_controls], members[~only_controls]])
        self._control_blocks = int(only_controls.sum())
        self.ilu = BlockILU(members, self.owned, *entries, self.fill, comm)

    def _neighbours(self, jacobian: Linearisation, members: np.ndarray, block: np.ndarray, layers: int) -> np.ndarray:
        """The global unknowns of the other ranks' nodes within so many layers, a row for each node."""
        comm = jacobian.layout.comm
        found = np.zeros((0, self.width), dtype=Int)
        assert jacobian.entries is not None
        for layer in range(layers):
            if layer:
                _, others, _ = jacobian.entries.borrow(found[found >= 0])
                others = others[(others < self.start) | (others >= self.start + self.owned)]
            else:
                outer = jacobian.entries.outer()
                others = outer.indices[block[outer.rows()] >= 0]
            # Ask their owners for these unknowns' blocks, and then for all the members of those.
            routes = Routes(self.owned, np.unique(others), comm)
            asked = _shifted(block[routes.asked], first_index(len(members), comm))
            blocks = np.setdiff1d(routes.answer(asked), -1)
            routes = Routes(members.size, (blocks[:, None] * self.width + np.arange(self.width)).ravel(), comm)
            asked = _shifted(members.ravel()[routes.asked], self.start)
            found = routes.answer(asked).reshape(-1, self.width)
        return found

    def _find_fringe(self, jacobian: Linearisation) -> None:
        """The pattern of the entries in the ghosts' rows and columns, and where their values come from."""
        matrix = jacobian.entries
        assert matrix is not None
        outer = matrix.outer()
        pointers, columns, self._routes = matrix.borrow(self.ghosts)
        pointers = np.append(outer.pointers, outer.pointers[-1] + pointers[1:]).astype(Int)
        columns = np.append(outer.indices, columns)
        kept = np.empty(len(columns), dtype=Int)
        ghosts = self.ghosts.astype(Int)
        library = Library("linalg/merge", jacobian.layout.comm)
        rows = len(pointers) - 1
        size = library("localise", rows, pointers, columns, self.start, self.owned, len(ghosts), ghosts, kept)
        self._outer_values = outer.values
        self._fringe = (pointers, columns[:size])
        self._kept = kept[:size]

    def _entries(self, jacobian: Linearisation) -> tuple[CSR, CSR]:
        """The rank's own block, and the fringe."""
        matrix = jacobian.entries
        assert matrix is not None
        inner = CSR(matrix.pointers, matrix.indices, matrix.values)
        if jacobian.layout.comm.size == 1:
            return inner, CSR(np.zeros(self.owned + 1, dtype=Int), np.zeros(0, dtype=Int), np.zeros(0))
        values = np.append(self._outer_values, self._routes.fetch(matrix.values))
        return inner, CSR(*self._fringe, values.take(self._kept))

    def update(self, jacobian: Linearisation) -> None:
        """Factor the matrix, if it has changed."""
        if self._factored_at != jacobian.matrix.stateGet():
            self.factor(jacobian)

    def factor(self, jacobian: Linearisation) -> None:
        eliminated = self._control_blocks if self.gauss_seidel else None
        self.failed = not self.ilu.factor(*self._entries(jacobian), eliminated)
        self._factored_at = jacobian.matrix.stateGet()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.scatter(b, self.borrowed)
        self.ilu.solve(b.array_r, x.array, self.borrowed.array_r)
        x.array[self.skipped] = 0
        if self.failed:
            x.set(np.inf)


def _shifted(indices: np.ndarray, offset: int) -> np.ndarray:
    """-1 stays -1."""
    return np.where(indices < 0, -1, indices + offset)


def _stencil(jacobian: Linearisation) -> float:
    """The mean number of nodes in a state's row."""
    layout = jacobian.layout
    assert jacobian.entries is not None and isinstance(layout, NodalLayout | CoarseLayout)
    states = np.flatnonzero((layout.role == Role.STATE) & (layout.slot == 0))[::SAMPLE]
    _, _, columns = jacobian.entries.in_rows(layout.row[layout.partner[states]])
    nodes = total(fetch(layout.slot, columns, layout.comm) == 0, layout.comm)
    return nodes / max(layout.comm.allreduce(len(states)), 1)
