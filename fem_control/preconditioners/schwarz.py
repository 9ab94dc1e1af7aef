"""Fully coupled overlapping Schwarz (Prudencio, Byrd and Cai, section 3.2)."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg import factorisation
from fem_control.linalg.options import at_least, choice, defaults
from fem_control.linalg.parallel import anywhere, index_set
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
        self.asm.setUp()
        self.solvers = self.asm.getASMSubKSP()
        factor = self.options.getString("sub_pc_type", "lu") == "lu"
        self.defaults = {f"sub_{key}": value for key, value in self.jacobian.traits.lu().items() if factor}
        with defaults(self.parent_prefix, self.defaults):
            for solver in self.solvers:
                solver.setFromOptions()

        # PETSc restricts rank by rank, so the restricted forms, which go subdomain by subdomain, are applied here.
        self.owned = np.concatenate(owned)
        self.stacked = PETSc.Vec().createSeq(len(self.owned))
        self.scatter = PETSc.Scatter().create(
            pc.getOperators()[1].createVecRight(), index_set(np.concatenate(sets)), self.stacked, None
        )
        ends = np.cumsum([len(unknowns) for unknowns in sets])
        self.work: list[Any] = [
            (slice(end - len(unknowns), end), *solver.getOperators()[0].createVecs())
            for unknowns, end, solver in zip(sets, ends, self.solvers, strict=True)
        ]

    def update(self, pc: PETSc.PC) -> None:
        self.asm.setUp()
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
