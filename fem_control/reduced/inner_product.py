"""The control's own inner product: the Hessian of its regularisation, or L² where it has none."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg.options import defaults
from fem_control.linalg.parallel import anywhere, to_rows, total
from fem_control.reduced.definite import DefiniteSolver

SEMINORM = 1e-9  # of the diagonal: so much more makes a seminorm definite, in each control's own units
MASS_LIKE = 0.3  # Σ Rᵢⱼ / Σ |Rᵢⱼ| is over this for mass matrices, and falls like h² with derivatives


class InnerProduct:
    """uᵀ R v, for a ``matrix`` R that this changes. ``-riesz_...``: the options of its ``DefiniteSolver``.

    :arg mass: the lumped mass matrix. L² stands in where R has no diagonal, and everywhere if R is not definite.
    """

    def __init__(self, matrix: PETSc.Mat, mass: np.ndarray, prefix: str, dimension: int) -> None:
        comm = matrix.comm.tompi4py()
        diagonal = matrix.getDiagonal()
        own = diagonal.array_r.copy()
        positive = own > 0
        scale = total(own[positive], comm) / (total(mass[positive], comm) or 1.0) or 1.0
        diagonal.array[:] = np.where(positive, (1 + SEMINORM) * own, scale * mass)
        matrix.setDiagonal(diagonal)
        self.solver = DefiniteSolver(prefix + "riesz_", dimension)
        with defaults(self.solver.prefix, {"ksp_type": "preonly"}):
            definite = self.solver.update(matrix)
        finite = not anywhere(not np.isfinite(diagonal.array_r).all(), comm)
        self.mass = None if definite and finite else scale * mass

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        return self.solver(gradient) if self.mass is None else gradient / self.mass

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        return self.solver.solve_many(columns) if self.mass is None else columns / self.mass[:, None]


class StepwiseInnerProduct:
    """Σ wₙ uₙᵀ R uₙ over the steps of a horizon, with their quadrature weights. One solver for R serves them all."""

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        layout = jacobian.layout
        entries = controls_of_a_step(jacobian)
        R = jacobian.step_block(0, entries, entries, jacobian.regularising_parts())
        self.is_like_a_mass = not anywhere(not _is_like_a_mass(R), layout.comm)
        self._step = InnerProduct(R, layout.step.weights[entries], prefix, jacobian.traits.dimension)
        self._weights = layout.quadrature
        self._shape = (layout.steps, len(entries))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        columns = gradient.reshape(self._shape).T / self._weights
        return self._step.solve_many(columns).ravel(order="F")


def controls_of_a_step(jacobian: SpaceTimeJacobian) -> np.ndarray:
    layout = jacobian.layout
    return layout.now[layout.step.role[layout.now] == Role.CONTROL]


def _is_like_a_mass(R: PETSc.Mat) -> bool:
    """Whether it is far from singular: its diagonal is positive, and its entries do not cancel."""
    rows = to_rows(R)
    comm = R.comm.tompi4py()
    positive = not anywhere((R.getDiagonal().array_r <= 0).any(), comm)
    return positive and total(rows.data, comm) > MASS_LIKE * total(abs(rows.data), comm)


def is_same_at_each_step(jacobian: SpaceTimeJacobian) -> bool:
    """Whether each step has its own controls, and one regularisation serves them all."""
    layout = jacobian.layout
    parts = jacobian.regularising_parts()
    differs = any(part.kind.cost != RUNNING or part.kind.lagged or part.kind.varying for part in parts)
    differs = differs or len({jacobian.step_key(n, parts) for n in range(layout.steps)}) > 1
    return not anywhere(differs or not parts or len(layout.static), layout.comm)


def stepwise_mass(jacobian: Linearisation, prefix: str) -> StepwiseInnerProduct | None:
    """That of a linearisation's controls, if one matrix like a mass matrix regularises those of each step."""
    origin = jacobian.origin
    if not (isinstance(origin, SpaceTimeJacobian) and is_same_at_each_step(origin)):
        return None
    known: dict[Hashable, StepwiseInnerProduct] = origin.share(StepwiseInnerProduct, dict)
    key = origin.step_key(0, origin.regularising_parts())
    if anywhere(key not in known, origin.layout.comm):
        known.clear()
        known[key] = StepwiseInnerProduct(origin, prefix)
    return known[key] if known[key].is_like_a_mass else None


def regularising_diagonal(jacobian: Linearisation, controls: np.ndarray) -> np.ndarray:
    """That of the regularisation, for the entries of all the ``controls``."""
    origin = jacobian.origin
    if isinstance(origin, SpaceTimeJacobian) and is_same_at_each_step(origin):
        entries = controls_of_a_step(origin)
        R = origin.step_block(0, entries, entries, origin.regularising_parts())
        return np.outer(origin.layout.quadrature, R.getDiagonal().array_r).ravel()
    return jacobian.regularisation(controls).getDiagonal().array_r.copy()


def inner_product(jacobian: Linearisation, prefix: str) -> InnerProduct | StepwiseInnerProduct:
    """That of a linearisation's controls, from its regularisation as it is now."""
    origin = jacobian.origin
    if isinstance(origin, SpaceTimeJacobian) and is_same_at_each_step(origin):
        return StepwiseInnerProduct(origin, prefix)
    controls = origin.layout.where(Role.CONTROL)
    R = origin.regularisation(controls)
    return InnerProduct(R, origin.layout.weights[controls], prefix, origin.traits.dimension)
