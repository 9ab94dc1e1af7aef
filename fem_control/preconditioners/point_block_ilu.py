"""Incomplete factorisation by nodes."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.system import System
from fem_control.native import Int
from fem_control.native.block_ilu import BlockILU
from fem_control.native.views import CSR, views
from fem_control.options import at_least
from fem_control.parallel import fetch, first_index, index_set, largest
from fem_control.preconditioners.base import Preconditioner


class PointBlockILU(Preconditioner):
    """ILU(k) with all the unknowns of a node as one dense block entry; between ranks, restricted Schwarz.

    Unknowns that belong to no node, such as scalar controls, get no correction: as a smoother, this leaves them to the
    coarsest level.

    ``-pc_factor_levels <k>``: the levels of fill (1).
    ``-ilu_overlap <n>``: the layers of other ranks' nodes that each rank takes in (2).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        # The solvers of all the finer levels smooth with this matrix. They share its factors.
        assert self.system.merged is not None
        self.levels, shared = at_least(self.options, "pc_factor_levels", 0, 1), self.system.merged.shared
        key = Factors, self.levels, at_least(self.options, "ilu_overlap", 0, 2)
        if key not in shared:
            shared[key] = Factors(self.system, *key[1:])
        self.factors = shared[key]

    def update(self, pc: PETSc.PC) -> None:
        self.factors.update(self.system)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.factors.solve(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"ILU({self.levels}) on each rank, in blocks of {self.factors.width}\n")


class Factors:
    """The ILU of a system. Locally the unknowns are numbered: this rank's own, and then the ``ghosts``."""

    def __init__(self, system: System, fill: int, overlap: int) -> None:
        numbering = system.numbering
        self.width = width = int(largest(numbering.slot, system.comm)) + 1
        self.owned, self.start, nodal = numbering.size, numbering.start, ~numbering.is_global
        self.skipped, block = np.flatnonzero(~nodal), np.cumsum((numbering.slot == 0) & nodal) - 1
        members = np.full((int(block[-1]) + 1 if len(block) else 0, width), -1, dtype=Int)
        members[block[nodal], numbering.slot[nodal]] = np.flatnonzero(nodal)
        nodes = self._neighbours(system, members, np.where(nodal, block, -1), overlap if system.comm.size > 1 else 0)
        self.ghosts = nodes[nodes >= 0]
        members = np.vstack([np.where(nodes < 0, -1, self.owned + np.searchsorted(self.ghosts, nodes)), members])
        self.nodal = np.append(nodal, np.ones(len(self.ghosts), dtype=bool))
        self.borrowed = PETSc.Vec().createSeq(len(self.ghosts))
        self.scatter = PETSc.Scatter().create(numbering.vector(), index_set(self.ghosts), self.borrowed, None)
        entries = self._entries(system)
        if not system.model.has_one_state_element():
            members = _pressures_after_velocities(members, self.owned, *entries)
        self.ilu = BlockILU(members, self.owned, *entries, fill, system.comm)
        self.state, self.failed = None, False

    def _neighbours(self, system: System, members: np.ndarray, block: np.ndarray, layers: int) -> np.ndarray:
        """The global unknowns of the other ranks' nodes within so many layers, a row for each node."""
        comm, found = system.comm, np.zeros((0, self.width), dtype=Int)
        block = np.where(block < 0, -1, block + first_index(len(members), comm))
        members = np.where(members < 0, -1, members + self.start).ravel()
        _, outer, names = views(system.matrix)
        for layer in range(layers):
            assert outer is not None
            if layer:
                reach = index_set(found[found >= 0])
                system.matrix.increaseOverlap(reach)
                others = reach.indices[(reach.indices < self.start) | (reach.indices >= self.start + self.owned)]
            else:
                others = names[np.unique(outer.indices[np.repeat(block >= 0, np.diff(outer.pointers))])]
            blocks = np.setdiff1d(fetch(block, others, comm), -1)
            wanted = (blocks[:, None] * self.width + np.arange(self.width)).ravel()
            found = fetch(members, wanted, comm).reshape(-1, self.width)
        return found

    def _entries(self, system: System) -> tuple[CSR, CSR]:
        """The rank's own block, and a fringe: the rows of the ghosts and of the unknowns that touch another rank."""
        size, matrix = len(self.nodal), system.merged
        assert matrix is not None
        inner = CSR(matrix.pointers, matrix.indices, matrix.values)
        if system.comm.size == 1:
            return inner, CSR(np.zeros(size + 1, dtype=Int), np.zeros(0, dtype=Int), np.zeros(0))
        names = np.concatenate([self.start + np.arange(self.owned), self.ghosts])
        columns = np.argsort(names, kind="stable")
        wanted = np.append(np.diff(matrix.pointers[self.owned :]) > 0, np.ones(len(self.ghosts), dtype=bool))
        rows = columns[(wanted & self.nodal)[columns]]
        (part,) = matrix.mat.createSubMatrices(index_set(names[rows]), index_set(names[columns]))
        pointers, indices, values = part.getValuesCSR()
        part.destroy()
        fringe = sp.csr_array((values, (np.repeat(rows, np.diff(pointers)), columns[indices])), shape=(size, size))
        return inner, CSR(fringe.indptr.astype(Int), fringe.indices.astype(Int), fringe.data)

    def update(self, system: System) -> None:
        if self.state != system.matrix.stateGet():
            self.state, self.failed = system.matrix.stateGet(), not self.ilu.factor(*self._entries(system))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.scatter(b, self.borrowed)
        self.ilu.solve(b.array_r, x.array, self.borrowed.array_r)
        x.array[self.skipped] = 0
        if self.failed:
            x.set(np.inf)


def _pressures_after_velocities(members: np.ndarray, owned: int, inner: CSR, fringe: CSR) -> np.ndarray:
    """Move each node with a zero diagonal behind its last other neighbour, whose elimination gives it a pivot."""
    size = len(fringe.pointers) - 1
    parts = [
        sp.csr_array((part.values, part.indices, part.pointers[: height + 1]), shape=(height, size))
        for part, height in ((inner, owned), (fringe, size))
    ]
    diagonal = np.zeros(size + 1)
    for part in parts:
        diagonal[: part.shape[0]] += np.abs(part.diagonal())
    late, position = ~diagonal[members].any(axis=1), np.full(size + 1, -1, dtype=Int)
    position[members[~late]] = np.flatnonzero(~late)[:, None]
    last = np.full(size + 1, -1, dtype=Int)
    for part in parts:
        rows = members[late].ravel()
        rows = rows[(rows >= 0) & (rows < part.shape[0])]
        chosen = part[rows]
        np.maximum.at(last, np.repeat(rows, np.diff(chosen.indptr)), position[chosen.indices])
    return members[np.argsort(np.where(late, last[members].max(axis=1) + 0.5, np.arange(len(members))), kind="stable")]
