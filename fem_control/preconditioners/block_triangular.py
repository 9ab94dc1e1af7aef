"""The block-triangular preconditioner of Pearson and Wathen."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import product
from fem_control.preconditioners.block_diagonal import BlockDiagonal

SAFETY = 0.95  # of the largest γ for which the inner product is positive


class BlockTriangular(BlockDiagonal):
    """[γÂ 0; C -Ŝ] for the matrix [A Cᵀ; C 0], with the blocks and the options of ``BlockDiagonal``.

    The preconditioned matrix is positive definite in the inner product diag(A - γÂ, Ŝ). That is one if γ is below the
    least eigenvalue of Â⁻¹A, which is at least 1 - e for the Chebyshev polynomial's error e.

    ``-mass_gamma <γ>``: the scaling (0.95 (1 - e)).
    ``-mass_ksp_max_it <k>``: the Chebyshev steps (enough for e = 0.02).
    """

    mass_error = 2e-2

    def update(self, pc: PETSc.PC) -> None:
        super().update(pc)
        if self.failed:
            return
        self.C = self.jacobian.block(self.dual, self.primal)
        limit = 1 - self.mass.error
        self.gamma = self.options.getReal("mass_gamma", SAFETY * limit)
        if not 0 < self.gamma < limit:
            raise ProblemError(
                f"The option mass_gamma is {self.gamma:g}. The inner product is positive for one "
                f"between 0 and {limit:.6g}. Lower it, or raise mass_ksp_max_it."
            )

    def multipliers(self, r: np.ndarray) -> np.ndarray:
        self.z.scale(1 / self.gamma)
        return self.schur.solve(product(self.C, self.z.array_r) - r)

    def describe(self, viewer: PETSc.Viewer) -> None:
        if not self.failed:
            viewer.printfASCII(f"Scaling of the mass blocks: {self.gamma:.4g}\n")
        super().describe(viewer)
