"""Second-order sufficiency: whether the Hessian is convex, and the lowest eigenvalue of the reduced Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Role, Traits
from fem_control.linalg import factorisation
from fem_control.linalg.parallel import anywhere, first_index, from_rows, product, to_rows
from fem_control.linalg.replicated import replicated
from fem_control.linalg.scaling import name_fields
from fem_control.reduced.space import ReducedSpace

ROUNDED = 1e-9  # of the highest curvature: a smaller one may be rounding errors
EXHAUSTED = 1e-10  # of a vector: what is left of it is rounding errors, so the Krylov space is invariant
UNLIKELY = 1e-3  # of its usual share: a random vector has so little of a given eigenvector once in a thousand times
CLEAR = 0.25  # of the regularisation's curvature: a finer mesh will not take so much away
CLEAR_WITHOUT = 1e-2  # of the highest curvature: the same where there is no regularisation
MASS_ITERATIONS, MASS_RTOL = 60, 1e-6  # Jacobi's CG solves with any common mass matrix within these


@dataclass
class Curvature:
    """The extreme Ritz values of the reduced Hessian, in the inner product of the control's regularisation.

    ``lowest`` is an upper bound of the lowest eigenvalue, so a negative one proves a saddle. Some eigenvalue lies
    within ``accuracy`` of it. It is ``clear`` if it is so far above zero that a finer mesh will agree.
    """

    lowest: float
    highest: float
    accuracy: float
    iterations: int
    vector: np.ndarray = field(repr=False)
    clear: bool = field(default=False, repr=False)

    @property
    def is_minimum(self) -> bool:
        """Whether no negative curvature was found. It is the truth value too."""
        return self.lowest > -ROUNDED * abs(self.highest)

    def __bool__(self) -> bool:
        return self.is_minimum


def is_like_a_mass_matrix(W: PETSc.Mat) -> bool:
    """Whether CG soon solves W x = W r for a random r, without meeting negative curvature.

    CG never shrinks the residual along a negative eigenvalue, so W is then positive semidefinite.
    """
    comm = W.comm.tompi4py()
    x, b = W.createVecs()
    W.getDiagonal(x)
    positive = x.array_r > 0
    noise = np.random.default_rng(comm.rank).standard_normal(len(positive))
    x.array[:] = noise / np.sqrt(np.where(positive, x.array_r, 1.0))
    W.mult(x, b)
    if anywhere(b.array_r[~positive].any() or not np.isfinite(b.array_r).all(), comm):
        return False
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(W)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=MASS_RTOL, atol=0.0, max_it=MASS_ITERATIONS)
    ksp.solve(b, x)
    solved = ksp.getConvergedReason() > 0 or not b.norm()
    for made in (ksp, x, b):
        made.destroy()
    return bool(solved)


def is_semidefinite(W: PETSc.Mat, traits: Traits, prefix: str) -> bool:
    """By a Cholesky factorisation."""
    comm = W.comm.tompi4py()
    rows = to_rows(W)
    n = rows.shape[0]
    diagonal = W.getDiagonal().array_r
    shift = np.where(abs(rows).sum(axis=1) > 0, 1e-12 * diagonal, 1.0)
    columns = first_index(n, comm) + np.arange(n)
    shifted = from_rows(rows + sp.csr_array((shift, columns, np.arange(n + 1)), shape=rows.shape), n, comm)
    return factorisation.is_definite(shifted, traits.lu(), prefix + "convexity_")


def has_the_inertia_of_a_minimum(level: Linearisation, prefix: str) -> bool:
    """Whether an algebraic level's KKT matrix has one negative eigenvalue for each multiplier, and no more.

    Its multipliers' own block, -B R⁻¹ Bᵀ, stands for the controls. To double that halves the regularisation R, so the
    minimum is a clear one.
    """
    layout = level.layout
    everything, adjoint = np.arange(layout.size), layout.role == Role.ADJOINT
    K, own = level.block(everything, everything), level.block(everything, everything)
    mask = K.createVecLeft()
    mask.array[:] = adjoint
    own.diagonalScale(mask, mask)
    K.axpy(1.0, own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver = factorisation.Solver(prefix + "inertia_", factorisation.LU | factorisation.CHOLESKY)
    multipliers = layout.comm.allreduce(len(layout.where(Role.ADJOINT, Role.CONSTRAINT)))
    return (
        solver.update(name_fields(K, layout.group, layout.group))
        and factorisation.negative_pivots(solver.ksp) == multipliers
    )


class Lanczos:
    """With full reorthogonalisation, on the directions that the constraints and the active bounds allow.

    Each vector v of the ``basis`` has a dual r = R v, up to the constraints' normals. R is the inner product.
    """

    def __init__(self, space: ReducedSpace) -> None:
        self.space = space
        self.basis: list[np.ndarray] = []
        self.duals: list[np.ndarray] = []
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self._images = [space.riesz(normal) for normal in space.normals]
        weights = space.jacobian.layout.weights[space.u]
        noise = np.random.default_rng(space.comm.rank).standard_normal(len(weights))
        # The constant part favours smooth directions, in which the state equation has the most effect.
        self._next(weights * (noise + 1))

    def _next(self, r: np.ndarray) -> None:
        """Make the next vector from a dual one. Its length ``beta`` is zero if nothing new is in it."""
        space = self.space
        v = space.riesz(r)
        whole = math.sqrt(max(space.dot(v, r), 0))
        # One pass leaves rounding errors of what it removes, which may be far more than what remains.
        for _ in range(2):
            if space.constraints:
                r = r + space.constrained(space.riesz, r, images=self._images)[1] @ space.normals
            if self.basis:
                r = r - space.comm.allreduce(np.array(self.basis) @ r) @ self.duals
        self._r = r * space.free
        self._v = space.constrained(space.riesz, -self._r, images=self._images)[0]
        length = math.sqrt(max(space.dot(self._v, self._r), 0))
        self.beta = length if length > EXHAUSTED * whole else 0.0

    def advance(self) -> None:
        self.basis.append(self._v / self.beta)
        self.duals.append(self._r / self.beta)
        r = self.space.hessian(self.basis[-1])
        self.alphas.append(self.space.dot(self.basis[-1], r))
        self._next(r)
        self.betas.append(self.beta)

    def hides_nothing_below(self, floor: float, values: np.ndarray, size: int) -> bool:
        """The first vector's part along all eigenvalues below the floor is at most Π βₖ / (θₖ - floor).

        The θₖ are the Ritz ``values``. A random vector of this ``size`` has about 1/√size along each.
        """
        if values[0] <= floor:
            return False
        return not self.beta or np.log(self.betas / (values - floor)).sum() < math.log(UNLIKELY / math.sqrt(size))


def lowest_curvature(space: ReducedSpace, max_iterations: int = 50, glance: bool = False) -> Curvature:
    """A ``glance`` wants only the sign, and is content with a rough direction if that is negative."""
    lanczos = Lanczos(space)
    size = space.comm.allreduce(len(space.u))
    R = space.jacobian.regularisation(space.u)
    found = Curvature(np.inf, np.inf, 0.0, 0, np.zeros(len(space.u)))
    while lanczos.beta and len(lanczos.basis) < max_iterations:
        lanczos.advance()
        if not math.isfinite(lanczos.alphas[-1]):
            return Curvature(math.nan, math.nan, math.inf, len(lanczos.basis), found.vector)
        tridiagonal = np.diag(lanczos.alphas) + np.diag(lanczos.betas[:-1], -1)
        values, vectors = replicated(space.comm, np.linalg.eigh, tridiagonal)
        found = Curvature(
            lowest=float(values[0]),
            highest=float(values[-1]),
            accuracy=float(abs(lanczos.beta * vectors[-1, 0])),
            iterations=len(values),
            vector=vectors[:, 0] @ lanczos.basis,
        )
        own = space.dot(found.vector, product(R, found.vector))
        margin = CLEAR * own if own > 0 else CLEAR_WITHOUT * abs(found.highest)
        found.clear = lanczos.hides_nothing_below(margin, values, size)
        if found.is_minimum:
            signed = lanczos.hides_nothing_below(-ROUNDED * found.highest, values, size)
            accurate = found.accuracy <= 1e-3 * abs(found.lowest)
            settled = signed and (accurate or glance and (found.clear or found.lowest <= margin))
        else:
            settled = found.accuracy <= (0.1 if glance else 1e-3) * abs(found.lowest) and found.iterations >= 10
        if settled:
            break
    return found
