"""A smoother that is ILU where that is stable, and Gauss-Seidel where it is not."""

from __future__ import annotations

import math

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Role
from fem_control.linalg.options import at_least, choice
from fem_control.linalg.parallel import largest
from fem_control.preconditioners.point_block_ilu import Factors, PointBlockILU

UNSTABLE = 1.5  # growth of the error in one step. A stable smoother leaves the smooth part as it is, at worst.


class GuardedILU(PointBlockILU):
    """``PointBlockILU``, or symmetric Gauss-Seidel on the same blocks if a step of ILU makes some error grow.

    ``-pc_factor_levels <k>``: the levels of fill (1 for a small stencil, else 0).
    ``-ilu_gauss_seidel auto|always|never``: when to do without the elimination (auto).
    """

    def initialize(self, pc: PETSc.PC) -> None:
        fill = at_least(self.options, "pc_factor_levels", 0, 0) if self.options.hasName("pc_factor_levels") else None
        self.factors = Factors(self.jacobian, fill, at_least(self.options, "ilu_overlap", 0, 2))
        self.when = choice(self.options, "ilu_gauss_seidel", ("auto", "always", "never"), "auto")

    def update(self, pc: PETSc.PC) -> None:
        self._factor(gauss_seidel=self.when == "always")
        # Gauss-Seidel needs a diagonal, which a pressure lacks.
        if self.when != "auto" or not self.jacobian.traits.one_element:
            return
        growth = self._growth()
        if growth >= UNSTABLE:
            self._factor(gauss_seidel=True)
            if self._growth() > growth:
                self._factor(gauss_seidel=False)

    def _factor(self, gauss_seidel: bool) -> None:
        self.factors.gauss_seidel = gauss_seidel
        self.factors.factor(self.jacobian)

    def _growth(self) -> float:
        """In the second step from a random error: the first one balances the fields, whose units may differ."""
        if self.factors.failed:
            return math.inf
        layout = self.jacobian.layout
        roles = (Role.STATE, Role.ADJOINT) if self.jacobian.traits.optimising else (Role.STATE,)
        error, residual, step = (self.jacobian.matrix.createVecRight() for _ in range(3))
        noise = np.random.default_rng(layout.comm.rank).uniform(-1, 1, layout.size)
        error.array[:] = noise * (layout.role == Role.STATE)
        sizes = []
        for _ in range(2):
            self.jacobian.matrix.mult(error, residual)
            self.factors.solve(residual, step)
            error.axpy(-1.0, step)
            sizes.append(math.prod(largest(abs(error.array_r[layout.role == role]), layout.comm) for role in roles))
        growth = (sizes[1] / sizes[0]) ** (1 / len(roles)) if sizes[0] else 0.0
        return growth if math.isfinite(growth) else math.inf

    def describe(self, viewer: PETSc.Viewer) -> None:
        if self.factors.gauss_seidel:
            viewer.printfASCII(f"symmetric Gauss-Seidel on each rank, in blocks of {self.factors.width}\n")
        else:
            super().describe(viewer)
