"""The block-diagonal preconditioner of Pearson and Wathen."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere
from fem_control.preconditioners.base import Preconditioner, nodal
from fem_control.preconditioners.chebyshev import Chebyshev, without_zeros
from fem_control.preconditioners.matching import Matching


class BlockDiagonal(Preconditioner):
    """diag(Â, Ŝ) for the matrix [A Cᵀ; C 0], with A = diag(M, βM) and C = [K, -M]. It is positive definite.

    Â is Chebyshev semi-iteration, and Ŝ = (K + M/√β) M⁻¹ (K + M/√β)ᵀ.

    ``-mass_ksp_max_it <k>``: the Chebyshev steps (enough for an error of 1e-4).
    ``-matching_pc_type mg|gamg|lu``: the solver of K + M/√β (``mg`` on a hierarchy, else ``gamg``).
    ``-matching_ksp_max_it <n>``: its cycles (enough to leave a tenth of the error).
    """

    mass_error = 1e-4  # a rougher inverse costs MINRES two or three more iterations

    def initialize(self, pc: PETSc.PC) -> None:
        layout = self.jacobian.layout
        self.primal = layout.where(Role.STATE, Role.CONTROL)
        self.dual = layout.where(Role.ADJOINT)
        self.primal_rows = layout.row[self.primal]
        self.dual_rows = layout.row[self.dual]

    def update(self, pc: PETSc.PC) -> None:
        jacobian = self.jacobian
        A = without_zeros(jacobian.block(self.primal, self.primal))
        self.r, self.z = A.createVecs()
        self.failed = anywhere(not (A.getDiagonal().array_r > 0).all(), jacobian.layout.comm)
        if not self.failed:
            spaces = [field.space for field in nodal(jacobian).having(Role.STATE, Role.CONTROL)]
            self.mass = Chebyshev(A, spaces, self.parent_prefix + "mass_", self.mass_error)
            self.schur = Matching(jacobian, self.parent_prefix + "matching_")
            self.failed = not (self.mass.definite and self.schur.works)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.failed:
            y.set(np.inf)
            return
        self.r.array[:] = x.array_r[self.primal_rows]
        self.mass.ksp.solve(self.r, self.z)
        y.array[self.dual] = self.multipliers(x.array_r[self.dual_rows])
        y.array[self.primal] = self.z.array_r

    def multipliers(self, r: np.ndarray) -> np.ndarray:
        """The second block row's solution, given the first's in ``z``."""
        return self.schur.solve(r)

    def describe(self, viewer: PETSc.Viewer) -> None:
        if self.failed:
            viewer.printfASCII("The set-up failed.\n")
            return
        low, high = self.mass.bounds
        viewer.printfASCII(f"Mass blocks: {self.mass.steps} Chebyshev steps on [{low:.3g}, {high:.3g}]\n")
        viewer.printfASCII("Factors of the Schur complement:\n")
        self.schur.ksp.view(viewer)
