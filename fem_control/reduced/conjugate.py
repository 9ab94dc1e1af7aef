"""Conjugate gradients on the reduced Hessian, which find Newton's step or show that the Hessian is not definite.

The operator is Zᵀ(W + Σ)Z + N D Nᵀ + δM. Σ and D are the stiffness of a barrier, at the unknowns and at the
constraints, and the metric M is diagonal. D may be huge, so Nᵀu is carried beside each u, and a residual is kept as
r + N q. Neither is then a difference of large numbers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_control.linalg.parallel import total
from fem_control.reduced.definite import DefiniteSolver
from fem_control.reduced.space import ReducedSpace, pseudo_inverse

SEMINORM = 1e-8  # of the metric: so much makes the regularisation definite
NO_CURVATURE = 1e-13  # of the preconditioner's: less is rounding errors
EXHAUSTED = np.finfo(float).eps ** 1.5  # of the first residual's square: less is rounding errors


@dataclass(frozen=True)
class Outcome:
    """``control`` and ``constraints`` are the step, or else a direction whose ``curvature`` in the metric is ≤ 0."""

    control: np.ndarray
    constraints: np.ndarray
    iterations: int
    converged: bool
    curvature: float | None = None


class Preconditioner(Protocol):
    """P + N D Nᵀ, for some positive definite P. It has the constraints exactly."""

    def prepare(self, shift: float) -> None:
        """For the operator with this δ."""

    def __call__(self, r: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The solution v for r + N q, and that right-hand side anew, as r = P v and q = D Nᵀv."""


class Woodbury:
    """The protocol ``Preconditioner``, by the formula of Sherman, Morrison and Woodbury. It needs every normal.

    P has the regularisation in the place of ZᵀWZ, or the metric where there is none. ``solver`` inverts it.
    """

    def __init__(self, space: ReducedSpace, stiffness: np.ndarray, metric: np.ndarray, solver: DefiniteSolver) -> None:
        self.space = space
        self.normals = np.reshape(space.normals, (space.constraints, len(space.u))) * space.free
        self._stiffness = stiffness[space.u]
        self._D = space.everywhere(stiffness[space.c])
        self._metric = metric
        self._solver = solver
        self._R = space.jacobian.regularisation(space.u)
        self._diagonal = self._R.getDiagonal().array_r.copy()
        self._is_diagonal = self._R.getInfo()["nz_used"] <= self._R.size[0]
        self._prepared = False

    def prepare(self, shift: float) -> None:
        space = self.space
        own = self._diagonal
        added = self._stiffness + (shift + np.where(own > 0, SEMINORM, 1)) * self._metric
        self._jacobi = np.abs(own) + added
        self._factored = False
        if not self._is_diagonal:
            self._factored = self._factor(np.where(space.free, own + added, self._jacobi / NO_CURVATURE))
        images = [self._invert(normal) for normal in self.normals]
        self._images = np.reshape(images, self.normals.shape)
        coupling = space.comm.allreduce(self.normals @ self._images.T) + np.diag(1 / self._D)
        self._inverse = pseudo_inverse(coupling, space.comm) if space.constraints else coupling
        self._prepared = True

    def _factor(self, values: np.ndarray) -> bool:
        """The regularisation with this diagonal. Return whether that is positive definite."""
        diagonal = self._R.createVecLeft()
        diagonal.array[:] = values
        self._R.setDiagonal(diagonal)
        return self._solver.update(self._R)

    def _invert(self, r: np.ndarray) -> np.ndarray:
        v = self._solver(r) if self._factored else r / self._jacobi
        return v * self.space.free

    def __call__(self, r: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not self._prepared:
            self.prepare(0.0)
        v = self._invert(r)
        if not self.space.constraints:
            return v, r, q
        slopes = self.space.comm.allreduce(self.normals @ v)
        moved = self._inverse @ (slopes - q / self._D)
        return v - moved @ self._images, r - moved @ self.normals, q + moved


class ConjugateGradients:
    """
    :arg space: the reduced space, up to date.
    :arg stiffness: Σ and D, among all the unknowns.
    :arg metric: the diagonal of M.
    :arg preconditioner: for the same stiffness.
    """

    def __init__(
        self, space: ReducedSpace, stiffness: np.ndarray, metric: np.ndarray, preconditioner: Preconditioner
    ) -> None:
        self.space = space
        self.metric = metric
        self.preconditioner = preconditioner
        self.n = len(space.u)
        self.D = space.everywhere(stiffness[space.c])
        self.stiffness = stiffness.copy()
        self.stiffness[space.c] = 0
        # Every rank holds the constraints' entries, and they must count once.
        self._counted = np.ones(self.n + space.constraints)
        self._counted[self.n :] = space.comm.rank == 0

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(a * b * self._counted, self.space.comm)

    def _precondition(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(v, Nᵀv), and the same residual with all that it has along the normals moved into q."""
        v, r, q = self.preconditioner(residual[: self.n], residual[self.n :])
        return np.append(v, q / self.D), np.append(r, q)

    def _apply(self, d: np.ndarray, shift: float) -> np.ndarray:
        space = self.space
        control = d[: self.n]
        z = space.lift(control)
        image = space.reduce(space.jacobian.apply(z) + self.stiffness * z)
        image += shift * self.metric * control
        return np.append(image * space.free, self.D * d[self.n :])

    def solve(self, r: np.ndarray, q: np.ndarray, shift: float, rtol: float, limit: int) -> Outcome:
        """For the right-hand side r + N q, in at most ``limit`` iterations. Each direction is made conjugate to all
        before it.
        """
        comm = self.space.comm
        n = self.n
        self.preconditioner.prepare(shift)
        v, residual = self._precondition(np.append(r * self.space.free, q))
        first = product = self._dot(v, residual)
        x = np.zeros_like(v)
        directions = np.empty((limit, len(v)))
        images = np.empty((limit, len(v)))
        gains: list[float] = []
        for k in range(limit):
            # The residual may understate the error, and so may the last gains. Both must be small.
            small = product <= rtol**2 * first and sum(gains[-2:]) <= rtol**2 * sum(gains)
            if small or not product > EXHAUSTED * first:
                return Outcome(x[:n], x[n:], k, True)
            overlaps = comm.allreduce(images[:k] @ (v * self._counted))
            d = v - overlaps @ directions[:k]
            image = self._apply(d, shift)
            curvature = self._dot(d, image)
            length = total(self.metric * d[:n] ** 2, comm)
            if not curvature > NO_CURVATURE * min(product, length):
                return Outcome(d[:n], d[n:], k + 1, False, curvature / length if length else 0.0)
            directions[k] = d
            images[k] = image / curvature
            alpha = self._dot(d, residual) / curvature
            x += alpha * d
            gains.append(alpha**2 * curvature)
            v, residual = self._precondition(residual - alpha * image)
            product = self._dot(v, residual)
        return Outcome(x[:n], x[n:], limit, False)
