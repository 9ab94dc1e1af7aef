"""Fully coupled overlapping Schwarz (Prudencio, Byrd and Cai, section 3.2)."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg import factorisation
from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import at_least, choice, defaults, prefixed
from fem_control.linalg.parallel import anywhere, fetch, from_rows, index_set, to_rows
from fem_control.linalg.scaling import name_fields
from fem_control.linalg.views import views
from fem_control.preconditioners.base import Preconditioner, nodal
from fem_control.preconditioners.subdomains import subdomains

KINDS = ("classical", "left", "right")
CELLS = 400  # in a subdomain, by default
FEWEST = 4  # subdomains on a rank, by default


class Schwarz(Preconditioner):
    """Σ Rⱼᵀ Kⱼ⁻¹ Rⱼ, with Kⱼ = Rⱼ K Rⱼᵀ, where Rⱼ picks all the fields on an overlapping subdomain.

    The left-restricted form puts R⁰ⱼ, which omits the overlap, on the left; the right-restricted form on the right.

    ``-schwarz_subdomains <n>``: in all, whatever the number of ranks (one for 400 cells, and at least four a rank).
    ``-schwarz_overlap <cells>``: the layers of cells that each subdomain gains (2).
    ``-schwarz_type classical|left|right`` (left).
    ``-sub_...``: the solver of a subdomain, as in PETSc's ASM (LU by MUMPS).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        layout = nodal(self.jacobian)
        cells = layout.comm.allreduce(layout.mesh.cell_set.size)
        usual = min(max(FEWEST * layout.comm.size, cells // CELLS), cells)
        self.count = at_least(self.options, "schwarz_subdomains", 1, usual)
        self.overlap = at_least(self.options, "schwarz_overlap", 0, 2)
        self.kind = choice(self.options, "schwarz_type", KINDS, "left")
        sets, owned = subdomains(layout, self.count, self.overlap)
        sets = [unknowns for unknowns in sets if len(unknowns)]
        # PETSc wants a subdomain on every rank. A spare one owns nothing and adds nothing.
        self.spare = not sets
        if self.spare:
            sets = [np.zeros(1, dtype=int)]
            owned = [np.zeros(1, dtype=bool)]
        factored = self.options.getString("sub_pc_type", "lu") == "lu"
        self.defaults = prefixed("sub_", self.jacobian.traits.lu()) if factored else {}
        self._create_asm(pc, sets)

        # PETSc restricts rank by rank, so the restricted forms, which go subdomain by subdomain, are applied here.
        unknowns = np.concatenate(sets)
        self.owned = np.concatenate(owned)
        self.stacked = PETSc.Vec().createSeq(len(unknowns))
        self.scatter = PETSc.Scatter().create(layout.vector(), index_set(unknowns), self.stacked, None)
        self.diagonal: PETSc.Mat = None
        self.solvers = [self._joined(unknowns)] if factored else self.subsolvers
        self.work: list[tuple[slice, PETSc.Vec, PETSc.Vec]] = []  # each solver's part of the stack, and its vectors
        start = 0
        for solver in self.solvers:
            b, x = solver.getOperators()[0].createVecs()
            self.work.append((slice(start, start + b.size), b, x))
            start += b.size

    def _create_asm(self, pc: PETSc.PC, sets: list[np.ndarray]) -> None:
        """PETSc's ASM extracts the subdomains' matrices, and gives each a solver."""
        self.asm = PETSc.PC().create(pc.comm)
        self.asm.setOptionsPrefix(self.parent_prefix)
        self.asm.setType("asm")
        self.asm.setASMType(PETSc.PC.ASMType.BASIC)
        self.asm.setASMOverlap(0)
        self.asm.setASMLocalSubdomains(len(sets), [index_set(unknowns) for unknowns in sets])
        self.asm.setOperators(*pc.getOperators())
        with defaults(self.parent_prefix, self.defaults):
            self.asm.setUp()
            self.subsolvers = self.asm.getASMSubKSP()
            for solver in self.subsolvers:
                solver.setFromOptions()

    def _joined(self, unknowns: np.ndarray) -> PETSc.KSP:
        """One solver for diag(Kⱼ), since each of MUMPS's factors takes five of MPICH's 2,048 communicators."""
        layout = self.jacobian.layout
        blocks = sp.block_diag([to_rows(solver.getOperators()[0]) for solver in self.subsolvers], format="csr")
        self.diagonal = from_rows(blocks, len(unknowns), MPI.COMM_SELF)
        groups = (fetch(group, unknowns, layout.comm) for group in (layout.group, layout.group[layout.row]))
        name_fields(self.diagonal, *groups)
        parameters = {"ksp_type": "preonly"} | self.jacobian.traits.lu()
        return create_ksp(self.diagonal, self.parent_prefix + "sub_", parameters)

    def update(self, pc: PETSc.PC) -> None:
        self.asm.setUp()
        if self.diagonal is not None:
            values = [views(solver.getOperators()[0])[0].values for solver in self.subsolvers]
            np.concatenate(values, out=views(self.diagonal)[0].values)
            self.diagonal.assemble()
            self.diagonal.stateIncrease()
        with defaults(self.parent_prefix, self.defaults):
            worked = [self.spare or factorisation.set_up(solver) for solver in self.solvers]
        self.failed = anywhere(not all(worked), self.jacobian.layout.comm)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.failed:
            y.set(np.inf)
            return
        self.scatter(x, self.stacked)
        values = self.stacked.array
        if self.kind == "right" or self.spare:
            values *= self.owned
        for solver, (span, b, solution) in zip(self.solvers, self.work, strict=True):
            if not self.spare:
                b.array[:] = values[span]
                solver.solve(b, solution)
                values[span] = solution.array_r
        if self.kind == "left":
            values[~self.owned] = 0
        y.zeroEntries()
        self.scatter(self.stacked, y, addv=True, mode=PETSc.Scatter.Mode.REVERSE)

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.kind} Schwarz: {self.count} subdomains, overlap {self.overlap} cells\n")
        self.asm.view(viewer)
