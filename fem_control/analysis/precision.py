"""The precision matrix R of a Gaussian prior, which is sparse, and bases that are orthonormal in its inner product."""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np
from firedrake.petsc import PETSc
from scipy.special import ellipj, ellipkm1

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import anywhere, products, summed, total
from fem_control.linalg.replicated import replicated
from fem_control.reduced.definite import DefiniteSolver

SINGULAR = 1e-13  # a smaller ratio of the extreme eigenvalues is a zero, rounded
ROOT_ERROR = 1e-4  # relative: it would take 1e8 samples to notice
CHECKS = 200  # points at which that error is checked: several between any two poles
INVERSE_ITERATIONS = 12  # these bring the least eigenvalue within a factor of two


class Precision:
    """Each operation takes this rank's rows of some columns. R = S scaled, where S has a unit diagonal.

    ``-prior_...``: the options of its ``DefiniteSolver``, to which the mesh's ``dimension`` matters.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, dimension: int) -> None:
        self._prefix = prefix + "prior_"
        self._dimension = dimension
        self.comm = matrix.comm.tompi4py()
        self.rows, self.size = matrix.getSizes()[0]
        self.random = np.random.default_rng(self.comm.rank)
        diagonal = matrix.getDiagonal()
        if anywhere(not (diagonal.array_r > 0).all(), self.comm):
            _refuse()
        diagonal.array[:] = diagonal.array_r**-0.5
        self._scale = diagonal.array_r[:, None].copy()
        self._S = matrix.copy()
        self._S.diagonalScale(diagonal, diagonal)
        diagonal.reciprocal()
        diagonal.normalize()
        self._constants = PETSc.NullSpace().create(vectors=[diagonal], comm=matrix.comm)  # as S sees them
        self._solver = self._shifted(0.0)
        x = self.noise(1)
        for _ in range(INVERSE_ITERATIONS):
            x = self._solver.solve_many(x / np.sqrt(total(x**2, self.comm)))
        # Bounds on the eigenvalues of S.
        self._lowest = 0.5 / np.sqrt(total(x**2, self.comm))
        self._highest = self._S.norm(PETSc.NormType.INFINITY)
        if not self._lowest > SINGULAR * self._highest:
            _refuse()

    def noise(self, count: int) -> np.ndarray:
        """Random signs, whose squares have no variance."""
        return self.random.choice([-1.0, 1.0], (self.rows, count))

    def anything(self, count: int) -> np.ndarray:
        """Columns with no special properties, in the controls' units."""
        return self._scale * self.random.standard_normal((self.rows, count))

    def times(self, X: np.ndarray) -> np.ndarray:
        return products(self._S, X / self._scale) / self._scale

    def solve(self, X: np.ndarray) -> np.ndarray:
        return self._scale * self._solver.solve_many(self._scale * X)

    def root(self, X: np.ndarray) -> np.ndarray:
        """L X, where L Lᵀ = R⁻¹: from white noise to samples."""
        return self._scale * sum(weight * solver.solve_many(X) for weight, solver in self._poles)

    @cached_property
    def _poles(self) -> list[tuple[float, DefiniteSolver]]:
        weights, shifts = inverse_root(self._lowest, self._highest)
        return [(weight, self._shifted(shift)) for weight, shift in zip(weights, shifts, strict=True)]

    def _shifted(self, shift: float) -> DefiniteSolver:
        solver = DefiniteSolver(self._prefix, self._dimension)
        matrix = self._S.copy()
        matrix.shift(shift)
        matrix.setNearNullSpace(self._constants)
        if not solver.update(matrix):
            _refuse()
        return solver


def _refuse() -> NoReturn:
    raise ProblemError(
        "The prior's Hessian is not positive definite, so it is no Gaussian. Give each field a term of its own in "
        "the prior, and to a term in gradients alone add one in the values."
    )


def inverse_root(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights w and shifts σ for which Σ w/(x + σ) is 1/√x from ``low`` to ``high``.

    This is the midpoint rule for (2/π) ∫ dt/(t² + x), with t = √low sc(s), for a Jacobi elliptic function sc.
    """
    period = ellipkm1(low / high)
    x = np.geomspace(low, high, CHECKS)
    count = 0
    while True:
        count += 1
        sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * period / count, 1 - low / high)
        weights = 2 / np.pi * period / count * np.sqrt(low) * dn / cn**2
        shifts = low * (sn / cn) ** 2
        approximation = (weights / (x[:, None] + shifts)).sum(axis=1)
        if np.abs(np.sqrt(x) * approximation - 1).max() <= ROOT_ERROR:
            return weights, shifts


class Basis:
    """Columns V with Vᵀ R V = I."""

    def __init__(self, precision: Precision, columns: np.ndarray | None = None) -> None:
        self.precision = precision
        self.comm = precision.comm
        self.columns = np.zeros((precision.rows, 0)) if columns is None else columns

    @property
    def room(self) -> int:
        """The dimension of what it does not span."""
        return int(self.precision.size - self.columns.shape[1])

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        return summed(self.columns.T @ self.precision.times(X), self.comm)

    def remainder(self, X: np.ndarray) -> np.ndarray:
        return X - self.columns @ self.coordinates(X)

    def gram(self, X: np.ndarray) -> np.ndarray:
        return summed(X.T @ self.precision.times(X), self.comm)

    def extend(self, X: np.ndarray) -> np.ndarray:
        """Add as many columns as X has, or as there is room for, to span X too. Return them."""
        count = min(X.shape[1], self.room)
        if count < X.shape[1]:  # whatever they are, they span all that is left
            X = self.precision.anything(count)
        while count:
            before = np.sqrt(np.diag(self.gram(X)))
            X = self.remainder(X / np.where(before > 0, before, 1))
            squares, axes = replicated(self.comm, np.linalg.eigh, self.gram(X))
            lost = squares <= max(SINGULAR * squares[-1], SINGULAR**2)
            X = X @ (axes / np.sqrt(np.where(lost, 1, squares)))
            if lost.any():  # what is left of these is below the Gram matrix's resolution, or nothing at all
                X[:, lost] += SINGULAR**2 * self.precision.anything(int(lost.sum()))
            elif squares[0] > 0.5:  # little cancelled, so rounding errors have not grown
                break
        self.columns = np.hstack([self.columns, X])
        return X
