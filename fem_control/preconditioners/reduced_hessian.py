"""An approximate inverse of the reduced Hessian H."""

from __future__ import annotations

from functools import reduce

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Role
from fem_control.levels.hierarchy import chain, interpolation
from fem_control.linalg import factorisation
from fem_control.linalg.lanczos import Lanczos, Pairs
from fem_control.linalg.options import at_least
from fem_control.linalg.parallel import anywhere, product, to_rows, total
from fem_control.linalg.views import views
from fem_control.preconditioners.coarse_hessian import CoarseHessian
from fem_control.reduced.iterative import constraint_rows
from fem_control.reduced.space import ReducedSpace

MANY = 10_000  # controls: from here on, CG with their mass matrix is quicker than to factor it
MASS_SOLVER: dict[str, object] = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6, "ksp_max_it": 100}
# Σ Dᵢⱼ / Σ |Dᵢⱼ| is over this for the mass matrices of low degrees, and falls like h² with derivatives.
MASS_LIKE = 0.3
SEMINORM = 1e-9  # of the mean diagonal: so much of L² makes a seminorm definite
FLAT = 1e-100  # stands for a zero curvature, by which one cannot divide
LANCZOS = 8  # steps, for the bounds of the spectrum
ABOVE = 1.1  # times the largest Ritz value, which lies inside the spectrum
NEW = 1e-3  # of a direction's curvature: if the earlier ones leave less, it teaches BFGS nothing


def _is_like_a_mass(D: PETSc.Mat) -> bool:
    values = to_rows(D).data
    comm = D.comm.tompi4py()
    return total(values, comm) > MASS_LIKE * total(abs(values), comm)


def compensation(space: ReducedSpace) -> PETSc.Mat | None:
    """Bᵀ Σ B with Σᵢᵢ = 1 / Σⱼ Aᵢⱼ²/|Wⱼⱼ|, over the rows of the state equation that are constraints, as div v = 0 is.

    A control that upsets such a row, as blowing through a wall does, forces the state beside it to move. Σᵢᵢ (Bu)ᵢ² is
    the least curvature at which row i can be met again.
    """
    jacobian = space.jacobian
    layout = jacobian.layout
    rows = space.a[constraint_rows(jacobian, space.forward.A)]
    if not anywhere(len(rows), space.comm):
        return None
    B = jacobian.block(rows, space.u)
    if not B.getInfo()["nz_used"]:  # a force
        return None
    inner, _, _ = views(jacobian.matrix)
    own = sp.csr_array((inner.values, inner.indices, inner.pointers), shape=(layout.size, layout.size))
    A = jacobian.block(rows, space.s)
    compliance, weights = A.createVecs()
    if len(space.s):
        compliance.array[:] = np.maximum(np.abs(own[layout.row[space.s], space.s]), FLAT) ** -0.5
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
        self.space = space
        self.jacobian = space.jacobian
        options = PETSc.Options(prefix)
        self.steps = at_least(options, "schur_stationary_its", 1, 1)
        self.chain = chain(self.jacobian)[::-1] if options.getBool("schur_coarse", True) else [self.jacobian]
        self.rough = factorisation.Solver(prefix + "schur_control_", self.jacobian.traits.lu())  # for D
        self.smooth = factorisation.Solver(prefix + "schur_control_", self.jacobian.traits.lu())  # for PᵀDP
        self._may_iterate = not PETSc.Options(prefix + "schur_control_").getAll()
        if len(self.chain) > 1:
            self.coarse = CoarseHessian.of(self.chain[-1], prefix + "schur_coarse_")
        self.D: PETSc.Mat = None
        self.P: PETSc.Mat = None
        self.galerkin: PETSc.Mat = None
        self.seen: list[tuple[np.ndarray, np.ndarray]] = []
        self.two_level = False

    def update(self) -> None:
        D = self._control_block()
        more = compensation(self.space)
        if more is not None:
            D.axpy(1.0, more)
        if self.D is None:
            if self._may_iterate and D.size[0] > MANY and more is None and _is_like_a_mass(D):
                self.rough = factorisation.Solver(self.rough.prefix, MASS_SOLVER)
            self.D = D
        else:
            D.copy(self.D, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.rough.update(self.D)
        coarsest = self.chain[-1].layout
        if len(self.chain) > 1 and anywhere(len(coarsest.where(Role.CONTROL)), coarsest.comm):
            if self.P is None:
                self.P = self._interpolation()
            self.galerkin = self.D.ptap(self.P, self.galerkin)
            self.two_level = self.coarse.update() and self.smooth.update(self.galerkin)
        self.bounds = self._spectrum() if self.steps > 1 else (1.0, 1.0)

    def _control_block(self) -> PETSc.Mat:
        """With a positive diagonal. Where the control has no curvature of its own, L² stands in."""
        space = self.space
        D = self.jacobian.block(space.u, space.u)
        diagonal = D.getDiagonal()
        own = np.abs(diagonal.array_r)
        mass = self.jacobian.layout.weights[space.u]
        size = total(own * space.free, space.comm) / (total(mass, space.comm) or 1.0) or 1.0
        diagonal.array[:] = own + size * mass * np.where(own == 0, 1, SEMINORM)
        D.setDiagonal(diagonal)
        return D

    def _interpolation(self) -> PETSc.Mat:
        return reduce(PETSc.Mat.matMult, (interpolation(level, Role.CONTROL) for level in self.chain[:-1]))

    def _precondition(self, g: np.ndarray) -> np.ndarray:
        free = self.space.free
        u = self.rough(g * free)
        if self.two_level:
            coarsest = self.chain[-1]
            rhs = product(self.P, g * free, transpose=True)
            correction = self.coarse(rhs) - self.smooth(rhs)
            if coarsest.held is not None:
                correction[coarsest.held[coarsest.layout.where(Role.CONTROL)]] = 0
            u += product(self.P, correction)
        return u * free

    def _spectrum(self) -> tuple[float, float]:
        """Bounds of the preconditioned H, from a few Lanczos steps."""
        space = self.space

        def hessian(columns: np.ndarray) -> np.ndarray:
            return np.column_stack([space.hessian(column) for column in columns.T])

        def solve(duals: np.ndarray) -> Pairs:
            vectors = np.column_stack([self._precondition(dual) for dual in duals.T])
            return Pairs(vectors, duals * space.free[:, None])

        lanczos = Lanczos(hessian, solve, len(space.u), space.comm)
        lanczos.add(np.random.default_rng(space.comm.rank).standard_normal((len(space.u), 1)))
        sizes = np.ones(1)
        while lanczos.pending and lanczos.size < LANCZOS:
            ritz = lanczos.advance()
            if ritz is None:
                break
            sizes = np.abs(ritz.values)
        return float(sizes.min()), ABOVE * float(sizes.max())

    def _stationary(self, g: np.ndarray) -> np.ndarray:
        """Frankel's iteration: u⁺ = u + ω γ M⁻¹(g - Hu) + (ω - 1)(u - u⁻)."""
        low, high = self.bounds
        gamma = 2 / (low + high)
        omega = 2 / (1 + np.sqrt(1 - ((high - low) / (high + low)) ** 2))
        previous = np.zeros_like(g)
        u = gamma * self._precondition(g)
        for _ in range(self.steps - 1):
            correction = self._precondition(g - self.space.hessian(u))
            following = u + omega * gamma * correction + (omega - 1) * (u - previous)
            previous = u
            u = following
        return u

    def __call__(self, g: np.ndarray) -> np.ndarray:
        return self.space.bfgs(g, self._stationary)

    def observe(self, u: np.ndarray, image: np.ndarray) -> None:
        """Note that H u = image, for the next linear solve. Conjugate pairs do not undo each other."""
        if len(self.seen) >= (self.space.bfgs.pairs.maxlen or 0):
            return
        dot = self.space.dot
        whole = dot(u, image)
        for s, y in self.seen:
            weight = dot(y, u)
            u = u - weight * s
            image = image - weight * y
        curvature = dot(u, image)
        if curvature > NEW * abs(whole):
            self.seen.append((u / np.sqrt(curvature), image / np.sqrt(curvature)))

    def learn(self) -> None:
        """Hand BFGS what has been observed."""
        for s, y in self.seen:
            self.space.bfgs.update(s, y, rescale=False)
        self.seen = []

    def describe(self) -> str:
        return (
            f"BFGS with {len(self.space.bfgs.pairs)} pairs, {self.steps} stationary steps, "
            f"{'with' if self.two_level else 'no'} coarse reduced Hessian"
        )
