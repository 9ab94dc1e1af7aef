"""The block factorisation of the KKT matrix through the reduced Hessian (Biros and Ghattas, part I)."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.reduced import ReducedSpace
from fem_control.options import choice
from fem_control.parallel import total
from fem_control.preconditioners.base import Preconditioner
from fem_control.preconditioners.reduced_hessian import ReducedHessian


class Schur(Preconditioner):
    """For the right-hand side (f, g, c) of the state, control and multiplier rows:

        y₀ = A⁻¹c,   λ₀ = A⁻ᵀ(f - W y₀),   u = H̃⁻¹(g - W y₀ - Bᵀλ₀),   y = A⁻¹(c - Bu),   λ = A⁻ᵀ(f - W(y, u)).

    With H̃ = ZᵀWZ this is the inverse. With W dropped outside H̃, only two solves remain.

    ``-schur_solves 2|4`` (4; those with a zero right-hand side are free, which under exact solves is two of the four).
    ``ForwardSolver`` has the options for A, and ``ReducedHessian`` those for H̃. In a simulation this is A⁻¹ alone.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        self.space = ReducedSpace.of(self.system, self.prefix)
        self.four = choice(self.options, "schur_solves", ("2", "4"), "4") == "4"
        self.negligible = 0.0
        self.hessian = ReducedHessian(self.space, self.prefix)

    def update(self, pc: PETSc.PC) -> None:
        self.space.update(exact=False)
        if self.system.optimising and self.space.regular:
            self.hessian.update()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.space.update(exact=False)
        self.hessian.learn()
        # A flexible method will bear a slightly inexact answer, and sees to what it leaves.
        self.negligible = 1e-6 if ksp.getType() == "fgmres" else 0.0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space, system = self.space, self.system
        s, u, a = space.s, space.u, space.a
        if not space.regular:
            y.set(np.inf)
            return
        r, z = x.array_r[system.numbering.row], np.zeros(system.numbering.size)
        if not system.optimising:
            y.array[:] = space.state_solve(r)
            return
        in_control_rows = total(r[s] ** 2, system.comm) + total(r[a] ** 2, system.comm) <= self.negligible * total(
            r**2, system.comm
        )
        if in_control_rows:
            r[s] = r[a] = 0
        elif self.four:
            z[s] = space.state_solve(r[a])
            r = r - system.apply(z)
            r[a] = 0
        z[a] = space.adjoint_solve(r[s])
        g = r[u] - space.couple_back(z[a])
        control, multipliers = space.constrained(self.hessian, -g, -r)
        step = np.zeros_like(z)
        step[u], step[s] = control, space.state_solve(r[a] - space.couple(control))
        if self.four:
            curve = system.apply(step)
            step[a] = -space.adjoint_solve(curve[s])
            if space.forward.direct:
                self.hessian.observe(control, curve[u] + space.couple_back(step[a]))
        z += step + space.multiplier_step(multipliers)
        z[u] = np.where(space.free, z[u], x.array_r[u])
        y.array[:] = z

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{4 if self.four else 2} solves, {self.space.forward.kind}; {self.hessian.describe()}\n")
        self.space.forward.solvers[0].view(viewer)
