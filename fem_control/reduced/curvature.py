"""Second-order sufficiency: whether the Hessian is convex, and the lowest eigenvalue of the reduced Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Role, Traits
from fem_control.linalg import factorisation
from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.lanczos import Lanczos, Pairs
from fem_control.linalg.parallel import anywhere, first_index, from_rows, product, to_rows
from fem_control.linalg.scaling import name_fields
from fem_control.reduced.space import Operator, ReducedSpace

ROUNDED = 1e-9  # of the highest curvature: a smaller one may be rounding errors
ACCURATE = 1e-3  # the relative error of the lowest curvature
ROUGH = 0.1  # the same where only a way down from a saddle is wanted
GLANCED = 1e-4  # the relative error of a product, where only the sign is wanted
FEWEST = 10  # iterations: an earlier negative Ritz value may belong to an eigenvalue that is not the lowest
UNLIKELY = 1e-3  # of its usual share: a random vector has so little of a given eigenvector once in a thousand times
CLEAR = 0.25  # of the regularisation's curvature: a finer mesh will not take so much away
CLEAR_WITHOUT = 1e-2  # of the highest curvature: the same where there is no regularisation
DEFINITE = 1e-12  # of its diagonal: so much more makes a semidefinite matrix definite, rounding errors and all
# Jacobi's CG solves with any common mass matrix within these limits.
MASS_SOLVER = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-6,
    "ksp_atol": 0.0,
    "ksp_max_it": 60,
}

# From a gradient to the direction of steepest ascent along the constraints, and to the gradient less its normal part.
Tangent = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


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
    ksp = create_ksp(W, parameters=MASS_SOLVER)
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
    shift = np.where(abs(rows).sum(axis=1) > 0, DEFINITE * diagonal, 1.0)
    columns = first_index(n, comm) + np.arange(n)
    added = sp.csr_array((shift, columns, np.arange(n + 1)), shape=rows.shape)
    shifted = from_rows(rows + added, n, comm)
    return factorisation.is_definite(shifted, traits.lu(), prefix + "convexity_")


def has_the_inertia_of_a_minimum(level: Linearisation, prefix: str) -> bool:
    """Whether an algebraic level's KKT matrix has one negative eigenvalue for each multiplier, and no more.

    Its multipliers' own block, -B R⁻¹ Bᵀ, stands for the controls. To double that halves the regularisation R, so the
    minimum is a clear one.
    """
    layout = level.layout
    everything = np.arange(layout.size)
    K = level.block(everything, everything)
    own = level.block(everything, everything)
    mask = K.createVecLeft()
    mask.array[:] = layout.role == Role.ADJOINT
    own.diagonalScale(mask, mask)
    K.axpy(1.0, own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver = factorisation.Solver(prefix + "inertia_", factorisation.LU | factorisation.CHOLESKY)
    multipliers = layout.comm.allreduce(len(layout.where(Role.ADJOINT, Role.CONSTRAINT)))
    regular = solver.update(name_fields(K, layout.group, layout.group))
    return regular and factorisation.negative_pivots(solver.ksp) == multipliers


def lowest_curvature(
    space: ReducedSpace, max_iterations: int = 50, glance: bool = False, tangent: Tangent | None = None
) -> Curvature:
    """By the Lanczos method, on the directions that the constraints and the active bounds allow.

    :arg space: the reduced space, up to date, with the active bounds held.
    :arg max_iterations: the most products with the reduced Hessian.
    :arg glance: whether only the sign is wanted, with a rough direction if that is negative.
    :arg tangent: gives the inner product, if that is not the control's own.
    """
    greedy = space.greedy if glance and tangent is None else None
    lanczos = _started(space, tangent or _by_the_normals(space, space.riesz if greedy is None else greedy.solve))
    size = space.comm.allreduce(len(space.u))
    R = space.jacobian.regularisation(space.u)
    found = Curvature(np.inf, np.inf, 0.0, 0, np.zeros(len(space.u)))
    while lanczos.pending and lanczos.size < max_iterations:
        with space.tolerating(GLANCED) if glance else nullcontext():
            ritz = lanczos.advance()
        if ritz is None:
            return Curvature(math.nan, math.nan, math.inf, lanczos.size, found.vector)
        found = Curvature(
            lowest=float(ritz.values[0]),
            highest=float(ritz.values[-1]),
            accuracy=float(ritz.residuals[0]),
            iterations=lanczos.size,
            vector=lanczos.combine(ritz.coordinates[:, 0]),
        )
        # The greedy Hessian is no smaller than the regularisation, and the vector has length one in it.
        own = 1.0 if greedy else space.dot(found.vector, product(R, found.vector))
        margin = CLEAR * own if own > 0 else CLEAR_WITHOUT * abs(found.highest)
        found.clear = _hides_nothing_below(margin, lanczos, ritz.values, size)
        if found.is_minimum:
            signed = _hides_nothing_below(-ROUNDED * found.highest, lanczos, ritz.values, size)
            accurate = found.accuracy <= ACCURATE * abs(found.lowest)
            decided = glance and (found.clear or found.lowest <= margin)
            settled = signed and (accurate or decided)
        else:
            allowed = ROUGH if glance else ACCURATE
            accurate = found.accuracy <= allowed * abs(found.lowest)
            settled = accurate and found.iterations >= FEWEST
        if settled:
            break
    return found


def _by_the_normals(space: ReducedSpace, inverse: Operator) -> Tangent:
    """In the inner product that has this ``inverse``."""
    images = [inverse(normal) for normal in space.normals]

    def tangent(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        direction, multipliers = space.constrained(inverse, -gradient, images=images)
        if space.constraints:
            gradient = gradient - multipliers @ space.normals
        return direction, gradient * space.free

    return tangent


def _started(space: ReducedSpace, tangent: Tangent) -> Lanczos:
    """With one vector in each block, and a random one in the first."""

    def hessian(block: np.ndarray) -> np.ndarray:
        return space.hessian(block[:, 0])[:, None]

    def solve(block: np.ndarray) -> Pairs:
        direction, gradient = tangent(block[:, 0])
        return Pairs(direction[:, None], gradient[:, None])

    weights = space.jacobian.layout.weights[space.u]
    noise = np.random.default_rng(space.comm.rank).standard_normal(len(weights))
    # The constant part favours smooth directions, in which the state equation has the most effect.
    first = weights * (noise + 1)
    lanczos = Lanczos(hessian, solve, len(weights), space.comm)
    lanczos.add(first[:, None])
    return lanczos


def _hides_nothing_below(floor: float, lanczos: Lanczos, values: np.ndarray, size: int) -> bool:
    """The first vector's part along all eigenvalues below the floor is at most Π βₖ / (θₖ - floor).

    The θₖ are the Ritz ``values``. A random vector of this ``size`` has about 1/√size along each.
    """
    if values[0] <= floor:
        return False
    if not lanczos.pending:
        return True
    factors = lanczos.lengths[1:] / (values - floor)
    return bool(np.log(factors).sum() < math.log(UNLIKELY / math.sqrt(size)))
