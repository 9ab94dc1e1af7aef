"""A solution of the optimality system, and linear solves with the KKT matrix there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.kkt.conditions import evaluate
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Model
from fem_control.kkt.protocols import Linearisation, Role
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.factorisation import Solver
from fem_control.linalg.parallel import anywhere, total
from fem_control.linalg.scaling import balance
from fem_control.problem.functions import parts, write

Values = dict[Field, np.ndarray]

KRYLOV_RTOL = 1e-6  # of each solve. The later ones are for the residual of the earlier.
SOLVES = 5  # the most. Two do, unless units hide some equations from the Krylov method's norm.
SOLVED = 1e-6  # a relative residual of the balanced equations above this is a failure


class Stage(Protocol):
    """The solver's own Jacobian, and its linear solver."""

    def linearise(self, z: np.ndarray) -> Linearisation: ...

    def solve_linear(self, jacobian: Linearisation, rhs: np.ndarray, rtol: float) -> np.ndarray | None: ...


class Optimum:
    """``values`` holds every degree of freedom, and ``z`` the unknown ones."""

    def __init__(self, model: UserModel, system: SteadySystem, stage: Stage, values: Values) -> None:
        self.model, self.system, self.stage, self.values = model, system, stage, values
        self.layout, self.z = system.layout, system.layout.gather(values)
        load(model, values)

    def is_outdated(self) -> bool:
        """Whether a datum of the forms, the conditions or the bounds has changed since the solve."""
        model = self.model
        with holding(model, self.values):
            model.conditions.apply()
            self.layout.tie()
            same = [np.array_equal(field.values, values) for field, values in self.values.items()]
        same.append(not model.has_new_data())
        for side in (0, 1):
            same += [f.bounds is not None and np.array_equal(f.bounds[side], x) for f, x in self.bounds(side).items()]
        same += [f.sparsity is not None and np.array_equal(f.sparsity, x) for f, x in self.sparsity().items()]
        return anywhere(not all(same), model.comm)

    def bounds(self, side: int, change: Callable[[Any], Any] = lambda bound: bound) -> Values:
        """The lower (0) or the upper (1) bounds that the user wrote, or a function of them, at the nodes."""
        model, problem = self.model, self.model.problem
        groups = [(u, model.groups[u]) for u in problem.controls] + [(y.function, [y]) for y in model.states]
        return _at_nodes(groups, [pair[side] for pair in problem.bounds + problem.state_bounds], change)

    def sparsity(self, change: Callable[[Any], Any] = lambda weight: weight) -> Values:
        problem = self.model.problem
        return _at_nodes([(u, self.model.groups[u]) for u in problem.controls], problem.sparsity, change)

    def objective(self) -> float:
        """J at these fields, with the Constants' present values."""
        masses, comm = self.model.masses, self.model.comm
        costs = [gamma @ (masses.lumped(u) * abs(self.values[u])) for u, gamma in self.sparsity().items()]
        return self.system.objective(self.z) + total(costs, comm)

    def held(self) -> np.ndarray:
        """The controls that sit at a bound, or at a zero that sparsity causes."""
        if not self.system.traits.bounded:
            return np.zeros(self.layout.size, dtype=bool)
        z, (lower, upper) = self.z, self.system.limits()
        return (self.layout.role == Role.CONTROL) & (
            (z <= lower) | (z >= upper) | (self.system.sparsity() > 0) & (z == 0)
        )

    def linearise(self) -> Linearisation:
        self.system.remember(None, self.z)  # what eased Newton's steps is no part of the Hessian
        return self.stage.linearise(self.z)

    def guess(self, jacobian: Linearisation, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        """One solve by the plan's own linear solver."""
        if not anywhere(rhs.any(), self.model.comm):
            return np.zeros_like(rhs)
        return self.stage.solve_linear(jacobian, rhs, rtol)

    def solve(self, jacobian: Linearisation, rhs: np.ndarray) -> np.ndarray:
        """By the plan's own linear solver; or if it has none, or that fails, by a factorisation."""
        scales = balance(jacobian.matrix).rows[self.layout.row]
        x = self._refined(jacobian, rhs, scales, lambda r: self.guess(jacobian, r, KRYLOV_RTOL))
        if x is None:
            lu = Solver("sensitivity_", jacobian.traits.lu(whole=True))
            if lu.update(jacobian.matrix):
                x = self._refined(jacobian, rhs, scales, lambda r: lu(r[self.layout.row]))
        if x is None:
            raise ProblemError(
                "The KKT matrix is singular at this optimum, so the optimum has no derivative. Regularise the "
                "controls, or remove constraints that repeat each other."
            )
        return x

    def _refined(
        self,
        jacobian: Linearisation,
        rhs: np.ndarray,
        scales: np.ndarray,
        solve: Callable[[np.ndarray], np.ndarray | None],
    ) -> np.ndarray | None:
        """Iterative refinement. The ``scales`` of the equations take their units out of the residual."""

        def norm(residual: np.ndarray) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(np.sqrt(total((scales * residual) ** 2, self.model.comm)))

        allowed = SOLVED * norm(rhs)
        x, residual = np.zeros_like(rhs), rhs
        for count in range(1, SOLVES + 1):
            if (correction := solve(residual)) is None:
                break
            x = x + correction
            residual = rhs - jacobian.apply(x)
            if count > 1 and norm(residual) <= allowed:
                break
        return x if norm(residual) <= allowed else None


def _at_nodes(groups: list[tuple[Function, list[Field]]], given: Any, change: Callable[[Any], Any]) -> Values:
    found: Values = {}
    for (function, fields), value in zip(groups, given, strict=True):
        if value is not None:
            found |= zip(fields, evaluate(change(value), function), strict=True)
    return found


def load(model: Model, values: Values) -> None:
    """Give the fields these values, and those without any zero."""
    for field in model.fields:
        field.set(values.get(field, 0.0))
    model.update_interpolants()


@contextmanager
def holding(model: Model, values: Values) -> Iterator[None]:
    """The same, for a while."""
    saved = present(model)
    try:
        load(model, values)
        yield
    finally:
        load(model, saved)


def present(model: Model) -> Values:
    return {field: field.values.copy() for field in model.fields}


def function(space: Any, values: list[np.ndarray], name: str | None = None) -> Function:
    """A new one, with these values in its fields."""
    new = Function(space, name=name)
    for part, each in zip(parts(new), values, strict=True):
        write(part, each)
    return new
