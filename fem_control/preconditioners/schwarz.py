"""Fully coupled overlapping Schwarz (Prudencio, Byrd and Cai, section 3.2)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg import factorisation
from fem_control.linalg.options import at_least, choice, defaults
from fem_control.linalg.parallel import anywhere, fetch, from_rows, index_set, to_rows
from fem_control.linalg.scaling import name_fields
from fem_control.linalg.views import views
from fem_control.preconditioners.base import Preconditioner, nodal
from fem_control.preconditioners.subdomains import subdomains

KINDS = ("classical", "left", "right")


class Schwarz(Preconditioner):
    """Σ Rⱼᵀ Kⱼ⁻¹ Rⱼ, with Kⱼ = Rⱼ K Rⱼᵀ, where Rⱼ picks all the fields on an overlapping subdomain.

    The left-restricted form puts R⁰ⱼ, which omits the overlap, on the left; the right-restricted form on the right.

    ``-schwarz_subdomains <n>``: in all, whatever the number of ranks (one for 400 cells, and at least four a rank).
    ``-schwarz_overlap <cells>``: the layers of cells that each subdomain gains (2).
    ``-schwarz_type classical|left|right`` (left).
    ``-sub_...``: the solver of a subdomain, as in PETSc's ASM (LU by MUMPS).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        comm = self.jacobian.layout.comm
        cells = comm.allreduce(nodal(self.jacobian).mesh.cell_set.size)
        self.count = at_least(self.options, "schwarz_subdomains", 1, min(max(4 * comm.size, cells // 400), cells))
        self.overlap = at_least(self.options, "schwarz_overlap", 0, 2)
        self.kind = choice(self.options, "schwarz_type", KINDS, "left")
        sets, owned = subdomains(nodal(self.jacobian), self.count, self.overlap)
        # PETSc wants a subdomain on every rank. A spare one owns nothing and adds nothing.
        self.spare = not any(len(unknowns) for unknowns in sets)
        pairs = [(np.zeros(1, dtype=int), np.zeros(1, dtype=bool))] if self.spare else zip(sets, owned, strict=True)
        sets, owned = map(list, zip(*((unknowns, mask) for unknowns, mask in pairs if len(unknowns)), strict=True))

        self.asm = PETSc.PC().create(pc.comm)
        self.asm.setOptionsPrefix(self.parent_prefix)
        self.asm.setType("asm")
        self.asm.setASMType(PETSc.PC.ASMType.BASIC)
        self.asm.setASMOverlap(0)
        self.asm.setASMLocalSubdomains(len(sets), [index_set(unknowns) for unknowns in sets])
        self.asm.setOperators(*pc.getOperators())
        factor = self.options.getString("sub_pc_type", "lu") == "lu"
        self.defaults = {f"sub_{key}": value for key, value in self.jacobian.traits.lu().items() if factor}
        with defaults(self.parent_prefix, self.defaults):
            self.asm.setUp()
            self.subsolvers = self.solvers = self.asm.getASMSubKSP()
            for solver in self.solvers:
                solver.setFromOptions()

        # PETSc restricts rank by rank, so the restricted forms, which go subdomain by subdomain, are applied here.
        self.owned = np.concatenate(owned)
        self.stacked = PETSc.Vec().createSeq(len(self.owned))
        self.scatter = PETSc.Scatter().create(
            pc.getOperators()[1].createVecRight(), index_set(np.concatenate(sets)), self.stacked, None
        )
        self.diagonal: PETSc.Mat = None
        if factor:
            self._join(np.concatenate(sets))
        vectors = [solver.getOperators()[0].createVecs() for solver in self.solvers]
        ends = np.cumsum([b.size for b, _ in vectors])
        self.work: list[Any] = [(slice(end - b.size, end), b, x) for end, (b, x) in zip(ends, vectors, strict=True)]

    def _join(self, unknowns: np.ndarray) -> None:
        """Factor diag(Kⱼ) as one matrix. Each of MUMPS's factors takes five of MPICH's 2,048 communicators."""
        layout = self.jacobian.layout
        blocks = sp.block_diag([to_rows(solver.getOperators()[0]) for solver in self.subsolvers], format="csr")
        self.diagonal = from_rows(blocks, len(unknowns), MPI.COMM_SELF)
        groups = (fetch(group, unknowns, layout.comm) for group in (layout.group, layout.group[layout.row]))
        name_fields(self.diagonal, *groups)
        solver = PETSc.KSP().create(MPI.COMM_SELF)
        solver.setOptionsPrefix(self.parent_prefix + "sub_")
        solver.setOperators(self.diagonal)
        solver.setType("preonly")
        with defaults(self.parent_prefix, self.defaults):
            solver.setFromOptions()
        self.solvers = [solver]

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
