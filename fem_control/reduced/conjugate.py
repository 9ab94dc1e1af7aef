"""Conjugate gradients on the reduced Hessian, which find Newton's step or show that the Hessian is not definite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_control.linalg import factorisation
from fem_control.linalg.parallel import total
from fem_control.reduced.space import ReducedSpace, pseudo_inverse

SEMINORM = 1e-8  # of the metric: so much makes the regularisation definite
NO_CURVATURE = 1e-13  # of the preconditioner's: less is rounding errors


@dataclass(frozen=True)
class Outcome:
    """``control`` and ``constraints`` are the step, or else a direction whose ``curvature`` in the metric is ≤ 0."""

    control: np.ndarray
    constraints: np.ndarray
    iterations: int
    converged: bool
    curvature: float | None = None


class ConjugateGradients:
    """For Zᵀ(W + D)Z + N D_c Nᵀ + δM: N holds the constraints' normals, and the ``metric`` M is diagonal.

    The preconditioner has the regularisation in the place of ZᵀWZ, or M where there is none. D_c may be huge, so Nᵀu
    is carried beside each u, and a residual is kept as r + N q. Neither is then a difference of large numbers.
    """

    def __init__(self, space: ReducedSpace, stiffness: np.ndarray, metric: np.ndarray, solver: factorisation.Solver):
        self.space, self.metric, self.solver, self.n = space, metric, solver, len(space.u)
        self.stiffness, self.D = stiffness.copy(), space.everywhere(stiffness[space.c])
        self.stiffness[space.c] = 0
        self.normals = np.reshape(space.normals, (space.constraints, self.n)) * space.free
        self.R = space.jacobian.regularisation(space.u)
        self.regularisation = self.R.getDiagonal().array_r.copy()  # its diagonal
        self._plain = self.R.getInfo()["nz_used"] <= self.R.size[0]  # it is diagonal
        self._counted = np.append(np.ones(self.n), np.full(space.constraints, float(space.comm.rank == 0)))

    def _prepare(self, shift: float) -> None:
        space, own = self.space, self.regularisation
        added = self.stiffness[space.u] + (shift + np.where(own > 0, SEMINORM, 1)) * self.metric
        self._jacobi, self._factored = np.abs(own) + added, False
        if not self._plain:
            diagonal = self.R.createVecLeft()
            diagonal.array[:] = np.where(space.free, own + added, self._jacobi / NO_CURVATURE)
            self.R.setDiagonal(diagonal)
            self.R.setOption(self.R.Option.SYMMETRIC, True)
            self._factored = self.solver.update(self.R) and not factorisation.negative_pivots(self.solver.ksp)
        self._images = np.reshape([self._invert(normal) for normal in self.normals], self.normals.shape)
        coupling = space.comm.allreduce(self.normals @ self._images.T) + np.diag(1 / self.D)
        self._inverse = pseudo_inverse(coupling, space.comm) if space.constraints else coupling

    def _invert(self, r: np.ndarray) -> np.ndarray:
        return (self.solver(r) if self._factored else r / self._jacobi) * self.space.free

    def precondition(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(v, Nᵀv), and the same residual with all that it has along the normals moved into q."""
        r, q = residual[: self.n], residual[self.n :]
        v = self._invert(r)
        if self.space.constraints:
            moved = self._inverse @ (self.space.comm.allreduce(self.normals @ v) - q / self.D)
            v, r, q = v - moved @ self._images, r - moved @ self.normals, q + moved
        return np.append(v, q / self.D), np.append(r, q)

    def _apply(self, d: np.ndarray, shift: float) -> np.ndarray:
        space, control = self.space, d[: self.n]
        z = space.lift(control)
        image = space.reduce(space.jacobian.apply(z) + self.stiffness * z) + shift * self.metric * control
        return np.append(image * space.free, self.D * d[self.n :])

    def solve(self, r: np.ndarray, q: np.ndarray, shift: float, rtol: float, limit: int) -> Outcome:
        """For the right-hand side r + N q. Each direction is made conjugate to all before it."""
        comm, n, counted = self.space.comm, self.n, self._counted
        self._prepare(shift)
        v, residual = self.precondition(np.append(r * self.space.free, q))
        x, first = np.zeros_like(v), total(v * residual * counted, comm)
        directions, images = np.empty((2, limit, len(v)))
        gains: list[float] = []
        product = first
        for k in range(limit):
            # The residual may understate the error, and so may the last gains. Both must be small.
            exhausted = not product > np.finfo(float).eps ** 1.5 * first
            if exhausted or (product <= rtol**2 * first and sum(gains[-2:]) <= rtol**2 * sum(gains)):
                return Outcome(x[:n], x[n:], k, True)
            d = v - comm.allreduce(images[:k] @ (v * counted)) @ directions[:k]
            image = self._apply(d, shift)
            curvature, length = total(d * image * counted, comm), total(self.metric * d[:n] ** 2, comm)
            if not curvature > NO_CURVATURE * min(product, length):
                return Outcome(d[:n], d[n:], k + 1, False, curvature / length if length else 0.0)
            directions[k], images[k] = d, image / curvature
            alpha = total(d * residual * counted, comm) / curvature
            x += alpha * d
            gains.append(alpha**2 * curvature)
            v, residual = self.precondition(residual - alpha * image)
            product = total(v * residual * counted, comm)
        return Outcome(x[:n], x[n:], limit, False)
