"""LU on several ranks, where each rank factors its own interior and only the interface is shared."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.linalg import condensation, factorisation
from fem_control.linalg.native import Int, Library
from fem_control.linalg.parallel import Routes, anywhere, first_index, index_set, largest, product
from fem_control.linalg.views import views

ACCURACY = 1e-7  # of a trial solve, row by row
DENSE = 16  # an unknown with so many times the neighbours of another is dense beside it


class Substructuring:
    """The inverse of any AIJ matrix on several ranks. With I a rank's interior and Γ the interface,

        S = A_ΓΓ - Σ A_ΓI A_II⁻¹ A_IΓ.

    MUMPS's own parallel LU gathers the whole graph on rank 0, and gains less from the ranks. It takes over if an
    interior is singular, as it is where a discontinuous pressure is enclosed.

    ``-interface_...``: the solver for S (LU). ``-whole_...``: the one that takes over (LU).
    """

    parts: Substructures | None = None
    whole: factorisation.Solver | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        if self.parts is None and self.whole is None:
            interface, library = Interface(matrix), condensation.library(matrix.comm.tompi4py())
            if library is not None and interface.is_proper:
                self.parts = Substructures(interface, library, prefix)
        if self.parts is not None and not self.parts.factor(matrix):
            self.parts = None
        worked = self.parts is not None
        if not worked:
            self.whole = self.whole or factorisation.Solver(prefix + "whole_", factorisation.LU)
            worked = self.whole.update(matrix)
        factorisation.report(pc, worked)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        solver = self.parts or self.whole
        assert solver is not None
        y.array[:] = solver(x.array_r, transpose)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y, False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII and (solver := self.parts.solver if self.parts else self.whole):
            viewer.printfASCII("each rank's interior, and the interface by\n" if self.parts else "the whole by\n")
            solver.ksp.view(viewer)


class Interface:
    """One end of each entry that joins two ranks: the denser one, or else that of the higher rank.

    The higher rank owns the nodes between two parts of a mesh, so those alone are taken. Each such entry goes to the
    rank of its other end, or stays if that is on the interface too. Locally the unknowns are numbered: a rank's own,
    and then the ``ghosts``, which are all on the interface.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.comm, (start, end) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        self.size = n = end - start
        inner, outer, names = views(matrix)
        assert outer is not None
        rows, far_columns = outer.rows(), names[outer.indices]
        self._routes = routes = Routes(n, far_columns, self.comm)
        columns, far_rows = routes.asked, routes.send(start + rows)
        near, far = np.append(rows, columns), np.append(far_columns, far_rows)
        degree = np.bincount(near, minlength=n)
        mine, theirs = degree[near], Routes(n, far, self.comm).fetch(degree)
        shared = np.zeros(n, dtype=bool)
        shared[near[(mine > DENSE * theirs) | ((far < start) & (theirs <= DENSE * mine))]] = True
        self._stay, self._come = routes.fetch(shared), ~shared[columns]
        self.own, self.ghosts = np.flatnonzero(shared), np.unique(far[np.append(self._stay, self._come)])
        self.is_proper = not anywhere(not 0 < len(self.own) + len(self.ghosts) < n + len(self.ghosts), self.comm)
        i, j = (n + self.ghosts.searchsorted(far) for far in (far_rows[self._come], far_columns[self._stay]))
        self.pattern = (
            np.concatenate(
                [np.repeat(np.arange(n, dtype=Int), np.diff(inner.pointers)), rows[self._stay], i], dtype=Int
            ),
            np.concatenate([inner.indices, j, columns[self._come]], dtype=Int),
        )

    def values(self, matrix: PETSc.Mat) -> np.ndarray:
        """Of the entries in this rank's ``pattern``."""
        inner, outer, _ = views(matrix)
        assert outer is not None
        return np.concatenate([inner.values, outer.values[self._stay], self._routes.send(outer.values)[self._come]])

    def number(self) -> tuple[np.ndarray, int, int]:
        """The numbers in S of the ``own`` unknowns and the ghosts, the width of S's blocks, and this rank's rows.

        A block holds unknowns that the same ranks share, as far as can be, and a rank's last one is padded. MUMPS then
        gathers only the graph of the blocks, of which each rank has a few.
        """
        routes, width = Routes(self.size, self.ghosts, self.comm), int(largest(len(self.own), self.comm)) // 16 + 1
        sharers = np.zeros(self.size)
        np.add.at(sharers, routes.asked, routes.send(np.full(len(self.ghosts), np.log(2 + self.comm.rank))))
        rows, numbers = -(-len(self.own) // width) * width, np.zeros(self.size, dtype=Int)
        order = self.own[np.argsort(sharers[self.own], kind="stable")]
        numbers[order] = first_index(rows, self.comm) + np.arange(len(order))
        return np.append(numbers[self.own], routes.fetch(numbers)), width, rows


class Substructures:
    """The factors of the interiors and of S."""

    def __init__(self, interface: Interface, library: Library, prefix: str) -> None:
        self.interface, self.comm = interface, interface.comm
        self.size = interface.size + len(interface.ghosts)
        kept = np.append(interface.own, np.arange(interface.size, self.size))
        self.interior = condensation.Condensation(library, self.size, vars(interface).pop("pattern"), kept)
        numbers, width, rows = interface.number()
        padding = first_index(rows, self.comm) + np.arange(len(interface.own), rows, dtype=Int)
        self.S, self.ones = PETSc.Mat().create(self.comm), np.ones(len(padding))
        self.S.setSizes(((rows, None), (rows, None)), width)
        self.S.setType("aij")
        self.S.setPreallocationCOO(*(np.append(each(numbers, len(numbers)), padding) for each in (np.repeat, np.tile)))
        self.shared, self.reduced = self.S.createVecRight(), PETSc.Vec().createSeq(len(numbers))
        self.scatter = PETSc.Scatter().create(self.shared, index_set(numbers), self.reduced, None)
        self.solver = factorisation.Solver(prefix + "interface_", factorisation.LU)

    def factor(self, matrix: PETSc.Mat) -> bool:
        """Return whether that worked. Rounding can hide a singular interior from MUMPS, but not from a trial solve."""
        if anywhere(not self.interior.factor(self.interface.values(matrix)), self.comm):
            return False
        self.S.setValuesCOO(np.append(self.interior.schur, self.ones))
        if not self.solver.update(self.S):
            return False
        n, parts = self.interface.size, filter(None, views(matrix)[:2])
        scale = sum(
            sp.csr_array((abs(p.values), p.indices, p.pointers), (n, matrix.size[1])).sum(axis=1) for p in parts
        )
        b = product(matrix, np.random.default_rng(self.comm.rank).standard_normal(n))
        return not anywhere(not (abs(b - product(matrix, self(b))) <= ACCURACY * scale).all(), self.comm)

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        x = np.append(rhs, np.zeros(self.size - len(rhs)))
        self.interior.condense(x, self.reduced.array, transpose)
        self.shared.zeroEntries()
        self.scatter(self.reduced, self.shared, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.shared.array[:] = self.solver(self.shared.array_r, transpose)
        self.scatter(self.shared, self.reduced)
        self.interior.expand(x, self.reduced.array, transpose)
        return x[: len(rhs)]
