"""A model of the reduced Hessian H of a convex problem: its regularisation R, and a term of low rank.

H̃ = R + UᵀU. Each product H s adds a row to U by the symmetric rank-one formula, so H̃ agrees with H on all the
directions so far, and R ≤ H̃ ≤ H. A solve with H̃ needs no state, whichever controls are held.

While H̃ still misses much, its minimum lies far out, and the active sets wander. So R is multiplied by one plus the
curvature that the last step showed to be missing.
"""

from __future__ import annotations

import numpy as np

from fem_control.linalg.parallel import anywhere, product
from fem_control.linalg.replicated import replicated
from fem_control.reduced.definite import DefiniteSolver
from fem_control.reduced.space import ReducedSpace

EXPLAINED = 1e-12  # of the curvature along a step: what the model misses of it may then be rounding errors
RIGID = 1e16  # times its own diagonal: that of a control which is held


class SecantModel:
    """For the controls of a reduced space, with room for ``most`` rows. ``stiffening`` is the factor on R."""

    def __init__(self, space: ReducedSpace, most: int) -> None:
        self.space = space
        self.most = most
        self.rank = 0
        self.stiffening = 1.0
        self._R = space.jacobian.regularisation(space.u)
        self._modified = self._R.copy()
        self._solver = DefiniteSolver(space.prefix + "riesz_", space.jacobian.traits.dimension)
        self._rows = np.empty((most, len(space.u)))
        self._added: np.ndarray | None = None  # to the diagonal of R, when that was factored as P
        self._images = np.empty_like(self._rows)  # of the first rows under P⁻¹
        self._gram = np.empty((most, most))  # U P⁻¹Uᵀ
        self._known = 0  # how many images there are

    def times(self, s: np.ndarray) -> np.ndarray:
        U = self._rows[: self.rank]
        return self.stiffening * product(self._R, s) + self.space.comm.allreduce(U @ s) @ U

    def learn(self, s: np.ndarray, image: np.ndarray) -> None:
        """That H s is this ``image``."""
        self.stiffening = 1.0
        missed = image - self.times(s)
        curvature = self.space.dot(s, missed)
        self.stiffening += max(curvature, 0) / self.space.dot(s, product(self._R, s))
        if curvature > EXPLAINED * self.space.dot(s, image) and self.rank < self.most:
            self._rows[self.rank] = missed / np.sqrt(curvature)
            self.rank += 1

    def solve(self, rhs: np.ndarray, held: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
        """For the controls that are not ``held``, with a ``shift`` on the diagonal. By Woodbury's formula."""
        self._factor(held, None if shift is None else shift / self.stiffening)
        comm = self.space.comm
        k = self.rank
        U = self._rows[:k]
        if self._known < k:
            new = slice(self._known, k)
            self._images[new] = self._solver.solve_many((U[new] * ~held).T).T * ~held
            self._gram[:k, new] = comm.allreduce(U @ self._images[new].T)
            self._gram[new, :k] = self._gram[:k, new].T
            self._known = k
        x = self._solver(rhs * ~held) * ~held
        capacitance = self.stiffening * np.eye(k) + self._gram[:k, :k]
        weights = replicated(comm, np.linalg.solve, capacitance, comm.allreduce(U @ x))
        return (x - weights @ self._images[:k]) / self.stiffening

    def _factor(self, held: np.ndarray, shift: np.ndarray | None) -> None:
        diagonal = self._R.getDiagonal()
        added = RIGID * diagonal.array_r * held + (0.0 if shift is None else shift)
        if self._added is None or anywhere((added != self._added).any(), self.space.comm):
            diagonal.array[:] += added
            self._modified.setDiagonal(diagonal)
            self._solver.update(self._modified)
            self._added = added
            self._known = 0
