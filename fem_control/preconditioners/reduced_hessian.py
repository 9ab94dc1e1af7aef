"""An approximate inverse of the reduced Hessian H."""

from __future__ import annotations

from functools import reduce

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Role
from fem_control.levels.hierarchy import chain, interpolation
from fem_control.linalg import factorisation
from fem_control.linalg.options import at_least
from fem_control.linalg.parallel import anywhere, product, to_rows, total
from fem_control.linalg.replicated import replicated
from fem_control.linalg.views import views
from fem_control.preconditioners.coarse_hessian import CoarseHessian
from fem_control.reduced.iterative import constraint_rows
from fem_control.reduced.space import ReducedSpace

MANY = 10_000  # controls: from here on, CG with their mass matrix is quicker than to factor it
MASS_SOLVER: dict[str, object] = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6, "ksp_max_it": 100}


def _is_like_a_mass(D: PETSc.Mat) -> bool:
    """Σ Dᵢⱼ / Σ |Dᵢⱼ| is over 0.3 for the mass matrices of low degrees, and falls like h² with derivatives."""
    values, comm = to_rows(D).data, D.comm.tompi4py()
    return total(values, comm) > 0.3 * total(abs(values), comm)


def compensation(space: ReducedSpace) -> PETSc.Mat | None:
    """Bᵀ Σ B with Σᵢᵢ = 1 / Σⱼ Aᵢⱼ²/|Wⱼⱼ|, over the rows of the state equation that are constraints, as div v = 0 is.

    A control that upsets such a row, as blowing through a wall does, forces the state beside it to move. Σᵢᵢ (Bu)ᵢ² is
    the least curvature at which row i can be met again.
    """
    jacobian, layout = space.jacobian, space.jacobian.layout
    rows = space.a[constraint_rows(jacobian, space.forward.A)]
    if not anywhere(len(rows), space.comm):
        return None
    B = jacobian.block(rows, space.u)
    if not B.getInfo()["nz_used"]:  # a force
        return None
    own = sp.csr_array(tuple(views(jacobian.matrix)[0][::-1]), shape=(layout.size, layout.size))
    A = jacobian.block(rows, space.s)
    compliance, weights = A.createVecs()
    if len(space.s):
        compliance.array[:] = np.maximum(np.abs(own[layout.row[space.s], space.s]), 1e-100) ** -0.5
    A.diagonalScale(R=compliance)
    norms = np.sqrt(to_rows(A).power(2).sum(axis=1))
    weights.array[:] = 1 / np.where(norms > 0, norms, np.inf)
    B.diagonalScale(L=weights)
    return B.transposeMatMult(B)


class ReducedHessian:
    """Limited-memory BFGS, started from steps of the two-step stationary iteration on H u = g, preconditioned by

        D⁻¹ + P (H_c⁻¹ - (PᵀDP)⁻¹) Pᵀ.

    D is what H does to rough controls: the control's block of the KKT matrix, and ``compensation``. H_c is the reduced
    Hessian on the coarsest mesh of a hierarchy, if there is one. BFGS learns from earlier Newton steps' Krylov vectors.

    ``-schur_stationary_its <n>``: the stationary steps, each but the first a product with H (1).
    ``-schur_coarse <bool>``: use H_c (true). ``-schur_coarse_...``: the solver for the coarse KKT matrix.
    ``-schur_control_...``: the solver for D (LU, or CG for a large mass matrix). ``-bfgs_pairs <n>`` (30).
    """

    def __init__(self, space: ReducedSpace, prefix: str) -> None:
        self.space, self.jacobian, options = space, space.jacobian, PETSc.Options(prefix)
        self.steps = at_least(options, "schur_stationary_its", 1, 1)
        self.chain = chain(self.jacobian)[::-1] if options.getBool("schur_coarse", True) else [self.jacobian]
        self.rough, self.smooth = (
            factorisation.Solver(prefix + "schur_control_", self.jacobian.traits.lu()) for _ in "rs"
        )
        self._may_iterate = not PETSc.Options(prefix + "schur_control_").getAll()
        if len(self.chain) > 1:
            self.coarse = CoarseHessian.of(self.chain[-1], prefix + "schur_coarse_")
        self.D: PETSc.Mat = None
        self.P = self.galerkin = self.D
        self.seen: list[tuple[np.ndarray, np.ndarray]] = []
        self.two_level = False

    def update(self) -> None:
        space, jacobian, comm = self.space, self.jacobian, self.jacobian.layout.comm
        D = jacobian.block(space.u, space.u)
        # Where the control has no curvature of its own, a little of L² stands in.
        diagonal, mass = D.getDiagonal(), jacobian.layout.weights[space.u]
        size = total(np.abs(diagonal.array_r) * space.free, comm) / (total(mass, comm) or 1.0) or 1.0
        diagonal.array[:] = np.abs(diagonal.array_r) + size * mass * np.where(diagonal.array_r == 0, 1, 1e-9)
        D.setDiagonal(diagonal)
        if (more := compensation(space)) is not None:
            D.axpy(1.0, more)
        if self.D is None and self._may_iterate and D.size[0] > MANY and more is None and _is_like_a_mass(D):
            self.rough = factorisation.Solver(self.rough.prefix, MASS_SOLVER)
        self.D = D if self.D is None else D.copy(self.D, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.rough.update(self.D)
        if len(self.chain) > 1 and comm.allreduce(len(self.chain[-1].layout.where(Role.CONTROL))):
            self.P = self._interpolation() if self.P is None else self.P
            self.galerkin = self.D.ptap(self.P, self.galerkin)
            self.two_level = self.coarse.update() and self.smooth.update(self.galerkin)
        self.bounds = self._spectrum() if self.steps > 1 else (1.0, 1.0)

    def _interpolation(self) -> PETSc.Mat:
        return reduce(PETSc.Mat.matMult, (interpolation(level, Role.CONTROL) for level in self.chain[:-1]))

    def _precondition(self, g: np.ndarray) -> np.ndarray:
        free = self.space.free
        u = self.rough(g * free)
        if self.two_level:
            coarsest, rhs = self.chain[-1], product(self.P, g * free, transpose=True)
            correction = self.coarse(rhs) - self.smooth(rhs)
            if coarsest.held is not None:
                correction[coarsest.held[coarsest.layout.where(Role.CONTROL)]] = 0
            u += product(self.P, correction)
        return u * free

    def _spectrum(self) -> tuple[float, float]:
        """Bounds of the preconditioned H, from a few Arnoldi steps."""
        space = self.space
        basis = [np.random.default_rng(space.comm.rank).standard_normal(len(space.u)) * space.free]
        images: list[np.ndarray] = []
        while len(images) < 8 and (size := np.sqrt(space.dot(basis[-1], basis[-1]))) > 1e-10:
            basis[-1] = basis[-1] / size
            images.append(self._precondition(space.hessian(basis[-1])))
            basis.append(images[-1] - space.comm.allreduce(np.array(basis) @ images[-1]) @ basis)
        if not images:
            return 1.0, 1.1
        projected = space.comm.allreduce(np.array(basis[:-1]) @ np.array(images).T)
        ritz = np.abs(replicated(space.comm, np.linalg.eigvals, projected))
        return float(min(ritz)), 1.1 * float(max(ritz))

    def _stationary(self, g: np.ndarray) -> np.ndarray:
        """Frankel's iteration: u⁺ = u + ω γ M⁻¹(g - Hu) + (ω - 1)(u - u⁻)."""
        low, high = self.bounds
        gamma = 2 / (low + high)
        omega = 2 / (1 + np.sqrt(1 - ((high - low) / (high + low)) ** 2))
        previous, u = 0 * g, gamma * self._precondition(g)
        for _ in range(self.steps - 1):
            previous, u = (
                u,
                u + omega * gamma * self._precondition(g - self.space.hessian(u)) + (omega - 1) * (u - previous),
            )
        return u

    def __call__(self, g: np.ndarray) -> np.ndarray:
        return self.space.bfgs(g, self._stationary)

    def observe(self, u: np.ndarray, image: np.ndarray) -> None:
        """Note that H u = image, for the next linear solve. Conjugate pairs do not undo each other."""
        dot, size = self.space.dot, self.space.dot(u, image)
        if len(self.seen) < (self.space.bfgs.pairs.maxlen or 0):
            for s, y in self.seen:
                weight = dot(y, u)
                u, image = u - weight * s, image - weight * y
            if (curvature := dot(u, image)) > 1e-3 * abs(size):
                self.seen.append((u / np.sqrt(curvature), image / np.sqrt(curvature)))

    def learn(self) -> None:
        for s, y in self.seen:
            self.space.bfgs.update(s, y, rescale=False)
        self.seen = []

    def describe(self) -> str:
        return (
            f"BFGS with {len(self.space.bfgs.pairs)} pairs, {self.steps} stationary steps, "
            f"{'with' if self.two_level else 'no'} coarse reduced Hessian"
        )
