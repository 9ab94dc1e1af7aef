"""The covariance Γ of the controls' unknowns: the inverse of the reduced Hessian A, along the constraints."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.analysis.conjugate import conjugate_gradients
from fem_control.analysis.low_rank import LowRank, Map, sum_of_squares
from fem_control.analysis.precision import Basis, Precision
from fem_control.analysis.scalars import Elimination
from fem_control.errors import ProblemError
from fem_control.linalg.parallel import anywhere, first_index, index_set, products
from fem_control.reduced.forward import ForwardSolver
from fem_control.reduced.space import ReducedSpace, pseudo_inverse

RTOL = 1e-9  # of a product with Γ. The error of a variance is about the square of it.


class Covariance:
    """All arrays hold this rank's rows. ``solves`` counts those with the state operator or its transpose.

    :arg space: the reduced space at the optimum, up to date.
    :arg prior: the Hessian R of the prior.
    :arg rank: the number of eigenvalues to find.
    """

    def __init__(self, space: ReducedSpace, prior: PETSc.Mat, rank: int) -> None:
        self.space = space
        self.solves = 0
        comm = self._comm = space.comm
        diagonal = prior.getDiagonal().array_r.copy()
        flat = space.jacobian.layout.is_global[space.u] & (diagonal == 0)
        precision = _precision(prior, ~flat, space)
        self._normals = np.reshape(space.normals, (space.constraints, len(space.u))).T
        scalars = self._scalars = Elimination(self._hessian, flat, self._normals, diagonal, comm)

        self._low_rank: LowRank | None = None
        if precision is not None:
            constraints = Basis(precision)
            if scalars.normals.shape[1]:
                constraints.extend(precision.solve(scalars.normals))
            if constraints.room:
                self._low_rank = LowRank(self._marginal_hessian, constraints, rank)
        if self._low_rank is None and not scalars.spread.shape[1]:
            raise ProblemError("The constraints leave the controls no freedom, so nothing is uncertain.")

    @property
    def eigenvalues(self) -> np.ndarray:
        return self._low_rank.eigenvalues if self._low_rank else np.zeros(0)

    @property
    def omitted(self) -> float:
        return self._low_rank.omitted if self._low_rank else 0.0

    def eigenvectors(self) -> np.ndarray:
        if self._low_rank is None:
            return np.zeros((len(self.space.u), 0))
        return self._scalars.extend(self._low_rank.eigenvectors)

    def times(self, gradient: np.ndarray) -> np.ndarray:
        """Γ g, whatever the rank: the approximation only preconditions."""
        rhs = self._without_normals(gradient)
        x = conjugate_gradients(self._hessian_times, self._approximation, rhs, RTOL, self._comm)
        if x is None:
            raise ProblemError(
                "A solve with the reduced Hessian failed. Raise the rank, or ask check_minimum() whether this point "
                "is a minimum."
            )
        return x

    def sample(self, seed: int) -> np.ndarray:
        """One column, about zero. All ranks must have the same seed."""
        spread = self._scalars.spread
        x = spread @ np.random.default_rng([seed, self._comm.size]).standard_normal((spread.shape[1], 1))
        if self._low_rank:
            random = np.random.default_rng([seed, self._comm.rank])
            white = random.standard_normal((self._low_rank.precision.rows, 1))
            x += self._scalars.extend(self._low_rank.root(white))
        return x

    def variances(self, forth: Map, back: Map, rows: int, rtol: float) -> np.ndarray:
        """The diagonal of M Γ Mᵀ, to ``rtol``, where ``forth`` is M, with so many ``rows``, and ``back`` is Mᵀ."""
        scalars = self._scalars
        known = np.zeros(rows) + sum_of_squares(forth, scalars.spread)
        if self._low_rank is None:
            return known
        return self._low_rank.variances(
            lambda F: forth(scalars.extend(F)), lambda Y: scalars.restrict(back(Y)), known, rtol
        )

    def states(self, X: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """-A⁻¹B X, for the state operator: how the state changes with the controls, in the rows that are ``wanted``."""
        space = self.space
        self.solves += X.shape[1]
        if isinstance(space.forward, ForwardSolver) and space.forward.is_exact:
            return self._checked(space.forward.solve_many(products(space.B, -X), wanted))
        return self._checked(np.column_stack([space.state_solve(space.couple(-x)) for x in np.ascontiguousarray(X.T)]))

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        """From a gradient by all the unknowns to the reduced one."""
        self.solves += anywhere(gradient[self.space.s].any(), self._comm)
        return self._checked(self.space.reduce(gradient))

    def _hessian_times(self, x: np.ndarray) -> np.ndarray:
        self.solves += 2
        return self.space.hessian(x)

    def _hessian(self, X: np.ndarray) -> np.ndarray:
        return self._checked(np.column_stack([self._hessian_times(x) for x in X.T]))

    def _marginal_hessian(self, F: np.ndarray) -> np.ndarray:
        """That of the controls which have a prior, once the others are eliminated."""
        return self._scalars.restrict(self._hessian(self._scalars.extend(F)))

    def _without_normals(self, gradient: np.ndarray) -> np.ndarray:
        """Γ takes no notice of a part along the constraints' normals, but its rounding errors may drown the rest."""
        if not self.space.constraints:
            return gradient
        weighted = self._scalars.sizes[:, None] ** 2 * self._normals
        inverse = pseudo_inverse(self._comm.allreduce(weighted.T @ self._normals), self._comm)
        return gradient - self._normals @ inverse @ self._comm.allreduce(weighted.T @ gradient)

    def _approximation(self, gradient: np.ndarray) -> np.ndarray:
        """Γ g, but for the eigenvalues that are left out."""
        scalars = self._scalars
        G = gradient[:, None]
        X = scalars.spread @ self._comm.allreduce(scalars.spread.T @ G)
        if self._low_rank:
            X += scalars.extend(self._low_rank.times(scalars.restrict(G)))
        return X[:, 0]

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        if anywhere(not np.isfinite(columns).all(), self._comm):
            raise ProblemError('A solve with the state operator failed. Use the option "forward_solves": "exact".')
        return columns


def _precision(prior: PETSc.Mat, chosen: np.ndarray, space: ReducedSpace) -> Precision | None:
    """That of some controls, if there are any."""
    comm = prior.comm.tompi4py()
    if not anywhere(chosen.any(), comm):
        return None
    rows = index_set(first_index(len(chosen), comm) + np.flatnonzero(chosen), comm)
    return Precision(prior.createSubMatrix(rows, rows), space.prefix, space.jacobian.traits.dimension)
