"""Incomplete factorisation by nodes."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.system import System
from fem_control.native import Int, Library
from fem_control.native.views import views
from fem_control.options import at_least
from fem_control.parallel import anywhere, fetch, first_index, index_set, largest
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
    """The arrays of ``block_ilu.c``. Locally the unknowns are numbered: this rank's own, and then the ``ghosts``."""

    def __init__(self, system: System, fill: int, overlap: int) -> None:
        numbering, matrix = system.numbering, system.merged
        assert matrix is not None
        self.width = width = int(largest(numbering.slot, system.comm)) + 1
        self.library = Library("block_ilu", system.comm, W=width, Stored="float")
        self.owned, self.start, nodal = numbering.size, numbering.start, ~numbering.is_global
        self.skipped, block = np.flatnonzero(~nodal), np.cumsum((numbering.slot == 0) & nodal) - 1
        members = np.full((int(block[-1]) + 1 if len(block) else 0, width), -1, dtype=Int)
        members[block[nodal], numbering.slot[nodal]] = np.flatnonzero(nodal)
        nodes = self._neighbours(system, members, np.where(nodal, block, -1), overlap if system.comm.size > 1 else 0)
        self.ghosts = nodes[nodes >= 0]
        members = np.vstack([np.where(nodes < 0, -1, self.owned + np.searchsorted(self.ghosts, nodes)), members])
        self.n, self.members = len(members), members.astype(Int).ravel()
        self.place = np.full(self.owned + len(self.ghosts), -1, dtype=Int)
        self.place[self.members[self.members >= 0]] = np.flatnonzero(self.members >= 0)
        self.borrowed = PETSc.Vec().createSeq(len(self.ghosts))
        self.scatter = PETSc.Scatter().create(numbering.vector(), index_set(self.ghosts), self.borrowed, None)

        fringe = self._fringe(system)
        starts, diagonal = np.zeros(self.n + 1, dtype=Int), np.zeros(self.n, dtype=Int)
        room, size = 2 * len(matrix.indices) // width + self.n, -1
        while size < 0:
            columns, room = np.empty(room, dtype=Int), 2 * room
            size = self.library(
                "pattern",
                self.n,
                self.members,
                self.place,
                self.owned,
                matrix.pointers,
                matrix.indices,
                *fringe[:2],
                fill,
                len(columns),
                starts,
                diagonal,
                columns,
                np.empty_like(columns),
            )
        self.structure = starts, diagonal, columns[:size], np.append(0, np.cumsum(diagonal - starts[:-1])).astype(Int)
        self.blocks: np.ndarray = np.zeros((size + 2) * width**2, dtype=np.float32)
        self.work = np.empty((self.n, width))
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

    def _fringe(self, system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As CSR: the rows of the ghosts, and of the own unknowns that touch another rank."""
        size, matrix = len(self.place), system.merged
        assert matrix is not None
        if system.comm.size == 1:
            return np.zeros(size + 1, dtype=Int), np.zeros(0, dtype=Int), np.zeros(0)
        names = np.concatenate([self.start + np.arange(self.owned), self.ghosts])
        columns = np.argsort(names, kind="stable")
        wanted = np.append(np.diff(matrix.pointers[self.owned :]) > 0, np.ones(len(self.ghosts), dtype=bool))
        rows = columns[(wanted & (self.place >= 0))[columns]]
        (part,) = matrix.mat.createSubMatrices(index_set(names[rows]), index_set(names[columns]))
        pointers, indices, values = part.getValuesCSR()
        part.destroy()
        fringe = sp.csr_array((values, (np.repeat(rows, np.diff(pointers)), columns[indices])), shape=(size, size))
        return fringe.indptr.astype(Int), fringe.indices.astype(Int), fringe.data

    def update(self, system: System) -> None:
        matrix = system.merged
        assert matrix is not None
        if self.state != matrix.mat.stateGet():
            self.state, (*pattern, values) = matrix.mat.stateGet(), self._fringe(system)
            layout = self.n, self.members, self.place, self.owned, matrix.pointers, matrix.indices, *pattern
            arguments = *layout, matrix.values, values, *self.structure
            outcome = self.library("factor", *arguments, self.blocks)
            if anywhere(outcome, system.comm) and self.blocks.dtype == np.float32:  # beyond single precision's range?
                self.library = Library("block_ilu", system.comm, W=self.width, Stored="double")
                self.blocks = np.zeros(len(self.blocks))
                outcome = self.library("factor", *arguments, self.blocks)
            self.failed = anywhere(outcome, system.comm)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.scatter(b, self.borrowed)
        self.library(
            "solve",
            self.n,
            self.members,
            *self.structure,
            self.blocks,
            self.owned,
            b.array_r,
            self.borrowed.array_r,
            x.array,
            self.work,
        )
        x.array[self.skipped] = 0
        if self.failed:
            x.set(np.inf)
