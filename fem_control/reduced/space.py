"""The reduced space: the controls, with the state eliminated through the linearised state equation A y + B u = 0.

With Z = (-A⁻¹B, I) and W the Hessian of the Lagrangian, the reduced Hessian is ZᵀWZ. Constraints E x = 0 on top of the
state equation stay, as the few vectors ZᵀEᵀ.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg.options import at_least
from fem_control.linalg.parallel import first_index, product, products, to_rows, total
from fem_control.linalg.replicated import replicated
from fem_control.reduced.forward import ForwardSolver
from fem_control.reduced.inner_product import InnerProduct, StepwiseInnerProduct, inner_product

Operator = Callable[[np.ndarray], np.ndarray]
DEPENDENT = 1e-14  # of the largest singular value: with less, constraints repeat each other
PANEL = 96  # columns of Z at a time


def pseudo_inverse(gram: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Of a small matrix of the constraints' products, whatever their units. All ranks get the same."""
    size = np.sqrt(np.abs(gram.diagonal()))
    scale = np.outer(*2 * [1 / np.where(size > 0, size, 1.0)])
    if not np.isfinite(gram).all():
        return np.full_like(gram, np.nan)
    return scale * replicated(comm, np.linalg.pinv, scale * gram, DEPENDENT)


class ReducedSpace:
    """``s``, ``u``, ``a`` and ``c`` are the entries of the state, the control, the adjoint and the constraints.

    ``-bfgs_pairs <n>``: the length of the BFGS memory (30).
    """

    @classmethod
    def of(cls, jacobian: Linearisation, prefix: str) -> ReducedSpace:
        """The one for a linearisation. Its modified copies share the forward solves and the BFGS pairs."""
        return jacobian.share(cls, lambda: cls(jacobian, prefix))

    def __init__(self, jacobian: Linearisation, prefix: str) -> None:
        self.jacobian, self.comm, self.matrix, self.prefix = jacobian, jacobian.layout.comm, jacobian.matrix, prefix
        layout = jacobian.layout
        self.s, self.u, self.c = (layout.where(role) for role in (Role.STATE, Role.CONTROL, Role.CONSTRAINT))
        self.a = layout.partner[self.s]
        self.constraints = self.comm.allreduce(len(self.c))
        self.free = np.ones(len(self.u), dtype=bool)
        self.bfgs = BFGS(self, at_least(PETSc.Options(prefix), "bfgs_pairs", 0, 30))
        self.forward = ForwardSolver.of(jacobian, prefix)
        self.B: PETSc.Mat = None
        self._state: tuple[Any, ...] = (None,)
        self._inner: InnerProduct | StepwiseInnerProduct | None = None
        self.regular = True

    def update(self, exact: bool = True) -> None:
        """Take A and B from the Jacobian as it is now. Unless ``exact``, the forward solves may be rough."""
        self.regular = self.forward.set_up(exact)
        if self._state == (self.matrix.stateGet(), exact):
            return
        jacobian = self.jacobian
        if self._state[0] != self.matrix.stateGet():
            self.B = jacobian.block(self.a, self.u, self.B)
            self.free = np.ones(len(self.u), dtype=bool) if jacobian.held is None else ~jacobian.held[self.u]
        self._state = self.matrix.stateGet(), exact
        # For each constraint: its gradient, the adjoint that it causes, and its reduced gradient.
        self.rows, self._adjoints, self.normals = [], [], []
        for unit in np.eye(self.constraints):
            z = np.zeros(jacobian.layout.size)
            z[self.c] = self.here(unit)
            self.rows.append(row := jacobian.apply(z))
            self._adjoints.append(-self.adjoint_solve(row[self.s]))
            self.normals.append(row[self.u] + self.couple_back(self._adjoints[-1]))

    def hold(self, active: np.ndarray) -> None:
        self.free = ~active

    def here(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of one value for each constraint."""
        start = first_index(len(self.c), self.comm)
        return values[start : start + len(self.c)]

    def everywhere(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(values))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(a @ b, self.comm)

    def state_solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.forward.solve(rhs)

    def adjoint_solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.forward.solve(rhs, transpose=True)

    def couple(self, control: np.ndarray) -> np.ndarray:
        return product(self.B, control)

    def couple_back(self, adjoint: np.ndarray) -> np.ndarray:
        return product(self.B, adjoint, transpose=True)

    def lift(self, control: np.ndarray) -> np.ndarray:
        """Z u, among all the unknowns."""
        z = np.zeros(self.jacobian.layout.size)
        z[self.u], z[self.s] = control, -self.state_solve(self.couple(control))
        return z

    def hessian(self, control: np.ndarray) -> np.ndarray:
        """ZᵀWZ u."""
        return self.reduce(self.jacobian.apply(self.lift(control)))

    def reduce(self, g: np.ndarray) -> np.ndarray:
        """Zᵀ g."""
        return g[self.u] - self.couple_back(self.adjoint_solve(g[self.s]))

    def dense_hessian(self) -> np.ndarray:
        """ZᵀWZ, whole on every rank, for a symmetric W and a factored state operator."""
        primal, n, m = np.append(self.s, self.u), len(self.s), self.B.size[1]
        W, B = self.jacobian.block(primal, primal), to_rows(self.B).tocsc()
        Z, H = np.empty((len(primal), m), order="F"), np.zeros((m, m))
        Z[n:] = np.eye(len(self.u), m, first_index(len(self.u), self.comm))
        for start in range(0, m, PANEL):
            panel, known = slice(start, start + PANEL), slice(start + PANEL)
            Z[:n, panel] = self.forward.solve_many((-B[:, panel]).toarray(order="F"))
            H[known, panel] = Z[:, known].T @ products(W, Z[:, panel])
        H = self.comm.allreduce(H)
        return np.triu(H) + np.triu(H, 1).T

    def riesz(self, gradient: np.ndarray) -> np.ndarray:
        """From a gradient to a direction, in the control's own inner product."""
        inner = self._inner or self.jacobian.origin.share(InnerProduct, self._inner_product)
        return inner.solve(gradient * self.free) * self.free

    def _inner_product(self) -> InnerProduct | StepwiseInnerProduct:
        return inner_product(self.jacobian, self.prefix)

    def renew_inner_product(self) -> None:
        """The shared one only preconditions, so it may be that of an earlier regularisation."""
        self._inner = self._inner_product()

    def calibrate(self, gradient: np.ndarray) -> None:
        """Scale BFGS's first matrix by the true curvature along the gradient."""
        direction = self.riesz(gradient)
        curvature = abs(self.dot(direction, self.hessian(direction)))
        if curvature > 0:
            self.bfgs.scale = self.dot(direction, gradient) / curvature

    def constrained(
        self, inverse: Operator, g: np.ndarray, residual: np.ndarray | None = None, images: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser of g·u + ½ u·Hu that meets the linearised constraints, and their multipliers.

        ``inverse`` applies H⁻¹. ``residual`` holds the residuals of all the equations, if they are not zero.
        ``images`` are those of the normals under H⁻¹, if the caller has them.
        """
        control = -inverse(g)
        if not self.constraints:
            return control, np.zeros(0)
        images = images or [inverse(normal) for normal in self.normals]
        defect = np.array([self.dot(normal, control) for normal in self.normals])
        if residual is not None:
            defect += self.everywhere(residual[self.c]) + [self.dot(a, residual[self.a]) for a in self._adjoints]
        gram = np.array([[self.dot(a, b) for b in images] for a in self.normals])
        multipliers = pseudo_inverse(gram, self.comm) @ defect
        return control - multipliers @ images, multipliers

    def multiplier_step(self, multipliers: np.ndarray) -> np.ndarray:
        """A change in the constraints' multipliers, with the change in the adjoint that it causes."""
        z = np.zeros(self.jacobian.layout.size)
        if self.constraints:
            z[self.c], z[self.a] = self.here(multipliers), multipliers @ self._adjoints
        return z

    def shift(self, change: np.ndarray) -> Any:
        """The change in the reduced gradient for a change in the entries ``c``."""
        return self.everywhere(change) @ self.normals if self.constraints else 0.0


class BFGS:
    """The inverse of the reduced Hessian by limited-memory BFGS (Biros and Ghattas, algorithm 4)."""

    def __init__(self, space: ReducedSpace, length: int) -> None:
        self.space, self.scale = space, 1.0
        self.pairs: deque[tuple[np.ndarray, np.ndarray, float]] = space.jacobian.origin.share(
            BFGS, lambda: deque(maxlen=length)
        )

    def update(self, s: np.ndarray, y: np.ndarray, rescale: bool = True) -> bool:
        """Learn that H s = y, unless the curvature is not positive."""
        dot = self.space.dot
        curvature = dot(s, y)
        if not curvature > 1e-12 * np.sqrt(dot(s, s) * dot(y, y)):
            return False
        self.pairs.append((s.copy(), y.copy(), curvature))
        if rescale:
            self.scale = curvature / (dot(y, self.space.riesz(y)) or curvature)
        return True

    def __call__(self, gradient: np.ndarray, first: Operator | None = None) -> np.ndarray:
        dot, free = self.space.dot, self.space.free
        q, alphas = gradient * free, []
        for s, y, curvature in reversed(self.pairs):
            alphas.append(dot(s, q) / curvature)
            q = q - alphas[-1] * y
        z = self.scale * self.space.riesz(q) if first is None else first(q)
        for (s, y, curvature), alpha in zip(self.pairs, reversed(alphas), strict=True):
            z = z + (alpha - dot(y, z) / curvature) * s
        return z * free
