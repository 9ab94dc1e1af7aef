"""The block factorisation of the KKT matrix through the reduced Hessian (Biros and Ghattas, part I)."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.options import choice
from fem_control.linalg.parallel import anywhere, total
from fem_control.preconditioners.base import Preconditioner
from fem_control.preconditioners.reduced_hessian import ReducedHessian
from fem_control.reduced.space import ReducedSpace


class Schur(Preconditioner):
    """The block factorisation through the reduced Hessian H, as a PETSc preconditioner.

    For the right-hand side (f, g, c) of the state, control and multiplier rows:

        y₀ = A⁻¹c,   λ₀ = A⁻ᵀ(f - W y₀),   u = H̃⁻¹(g - W y₀ - Bᵀλ₀),   y = A⁻¹(c - Bu),   λ = A⁻ᵀ(f - W(y, u)).

    With H̃ = ZᵀWZ this is the inverse. With W dropped outside H̃, only two solves remain. So they do without y₀ and λ₀,
    which leaves a block triangular matrix. That is as good once the residual is in the control rows.

    ``-schur_solves 2|4`` (4; under FGMRES the iterations after the first are triangular).
    ``-forward_...`` are the options for A, and the other ``-schur_...`` those for H̃. In a simulation this is A⁻¹.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        self.space = ReducedSpace.of(self.jacobian, self.parent_prefix)
        self.four = choice(self.options, "schur_solves", ("2", "4"), "4") == "4"
        self.flexible = self.iterating = False
        self.hessian = ReducedHessian(self.space, self.parent_prefix)
        self.images: list[np.ndarray] = []  # of the constraints' normals under H̃⁻¹

    def update(self, pc: PETSc.PC) -> None:
        self.images = []
        self.space.update(exact=False)
        if self.jacobian.traits.optimising and self.space.regular:
            self.hessian.update()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.space.update(exact=False)
        self.hessian.learn()
        self.images = []
        self.flexible = ksp.getType() == "fgmres"  # it lets the preconditioner change

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.flexible = self.iterating = False

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space, jacobian = self.space, self.jacobian
        s, u, a = space.s, space.u, space.a
        if not space.regular:
            y.set(np.inf)
            return
        r, z = x.array_r[jacobian.layout.row], np.zeros(jacobian.layout.size)
        if not jacobian.traits.optimising:
            y.array[:] = space.state_solve(r)
            return
        share = total(r[s] ** 2, jacobian.layout.comm) + total(r[a] ** 2, jacobian.layout.comm)
        if share <= 1e-6 * self.flexible * total(
            r**2, jacobian.layout.comm
        ):  # rounding errors, which would mislead BFGS
            r[s] = r[a] = 0
        triangular = self.four and self.iterating and not space.forward.is_exact
        self.iterating = self.flexible
        if not triangular:
            if self.four and anywhere(r[a].any(), jacobian.layout.comm):
                z[s] = space.state_solve(r[a])
                r = r - jacobian.apply(z)
                r[a] = 0
            z[a], r[s] = space.adjoint_solve(r[s]), 0
        self.images = self.images or [self.hessian(normal) for normal in space.normals]
        control, multipliers = space.constrained(self.hessian, space.couple_back(z[a]) - r[u], -r, self.images)
        step = np.zeros_like(z)
        step[u], step[s] = control, space.state_solve(r[a] - space.couple(control))
        if self.four:
            curve = jacobian.apply(step)
            step[a] = space.adjoint_solve(r[s] - curve[s])
            if not triangular and space.forward.iterative is None:
                self.hessian.observe(control, curve[u] + space.couple_back(step[a]))
        z += step + space.multiplier_step(multipliers)
        z[u] = np.where(space.free, z[u], x.array_r[u])
        y.array[:] = z

    def describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{4 if self.four else 2} solves, {self.space.forward.kind}; {self.hessian.describe()}\n")
        self.space.forward.view(viewer)
