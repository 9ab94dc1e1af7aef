"""The backward differences that take the place of ``Dt``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from firedrake import Constant, DirichletBC, EquationBC, Function
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, is_real
from fem_control.problem.integrals import replace
from fem_control.problem.rate import Dt, derivatives, is_derivative

__all__ = ["Dt"]

SCHEMES = ("bdf2", "euler")
SLACK = 1e-6  # of a step: a remainder this small is rounding
SHORTEST = 1e-12  # of the time: the rounding of the time is then a thousandth of a step


class BackwardDifferences:
    """``problem`` is the given one with Dt(g) = a₀ g + a₁ g_old + a₂ g_older, where the weights a are ``Constant``s.

    ``old`` and ``older`` hold the past values of each ``Function`` and ``Constant`` under a ``Dt``.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.weights = [Constant(0.0) for _ in range(3)]
        operands, data = under_derivatives(problem)
        self.old, self.older = ({datum: copy_of(datum) for datum in data} for _ in range(2))
        a0, a1, a2 = self.weights
        differences = {
            node: a0 * g + a1 * ufl.replace(g, self.old) + a2 * ufl.replace(g, self.older)
            for node, g in operands.items()
        }
        self.problem = ControlProblem(**rewritten(problem, differences))

    def weigh(self, dt: float, previous_dt: float | None) -> None:
        for weight, value in zip(self.weights, bdf(dt, previous_dt), strict=True):
            weight.assign(value)

    def shift(self) -> None:
        """The present becomes the past."""
        for datum, old in self.old.items():
            copy_values(old, self.older[datum])
            copy_values(datum, old)


def bdf(dt: float, previous_dt: float | None) -> tuple[float, float, float]:
    """The weights of BDF2 for a step of ``dt`` after one of ``previous_dt``; without that, of backward Euler."""
    r = dt / previous_dt if previous_dt else 0.0
    return (1 + 2 * r) / (1 + r) / dt, -(1 + r) / dt, r * r / (1 + r) / dt


def under_derivatives(problem: ControlProblem, more: Iterable[ufl.Form] = ()) -> tuple[dict[Any, Any], list[Any]]:
    """Each Dt(g) with its g, and the ``Function``s and ``Constant``s in those."""
    equations = [bc.f for bc in problem.conditions() if not isinstance(bc, DirichletBC)]
    forms = [problem.J, problem.F, *problem.constraints, *equations, *problem.inequalities, *more]
    operands = derivatives([*forms, *(q.form for q in problem.integrals())])
    inside = {node for operand in operands.values() for node in unique_pre_traversal(operand)}
    if not operands:
        raise ProblemError("The problem has no time derivative. Write one in F, as in Dt(y)*v*dx.")
    if any(map(is_derivative, inside)):
        raise ProblemError(
            "The problem has a second time derivative. Write it as a system of first order, "
            "with the first derivative as a further field of the state."
        )
    return operands, in_order(node for node in inside if isinstance(node, Function | Constant))


def in_order(data: Iterable[Any]) -> list[Any]:
    """The same on every rank."""
    return sorted(data, key=lambda datum: (isinstance(datum, Constant), datum.count()))


def rewritten(problem: ControlProblem, differences: dict[Any, Any], more: Sequence[Function] = ()) -> dict[str, Any]:
    """The arguments of a problem with ``differences`` in place of its derivatives, and with ``more`` controls."""
    J, F, *constraints = (replace(form, differences) for form in (problem.J, problem.F, *problem.constraints))
    inequalities = [replace(g, differences) for g in problem.inequalities]
    bcs = [
        bc
        if isinstance(bc, DirichletBC)
        else EquationBC(ufl.replace(bc.f, differences) == 0, problem.state, bc.sub_domain, V=bc.function_space())
        for bc in problem.conditions()
    ]
    return {
        "J": J,
        "F": F,
        "state": problem.state,
        "control": (*problem.controls, *more) if more else problem.control,
        "bcs": bcs,
        "bounds": (*problem.bounds, *[(None, None)] * len(more)),
        "constraints": constraints,
        "nullspace": problem.nullspace,
        "inequalities": [g if isinstance(g, ufl.Form) else ufl.le(g, 0) for g in inequalities],
        "state_bounds": problem.state_bounds,
        "sparsity": (*problem.sparsity, *[None] * len(more)),
    }


def copy_of(datum: Any) -> Any:
    if isinstance(datum, Constant):
        return Constant(datum.values().reshape(datum.ufl_shape).copy())
    copy = Function(datum.function_space())
    copy_values(datum, copy)
    return copy


def number(name: str, value: Any) -> float:
    try:
        found = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        found = math.nan
    if not math.isfinite(found):
        raise ProblemError(f"{name} is {value!r}. Give a finite number.")
    return found


def step_length(dt: Any, time: float) -> float:
    length = number("dt", dt)
    if length <= 0:
        raise ProblemError(f"dt is {length:g}. Give a positive step.")
    if length <= SHORTEST * abs(time):
        raise ProblemError(
            f"dt is {length:g}, which is lost in the rounding of t = {time:g}. "
            "Give a longer step, or count the time from the start of the run."
        )
    return length


def check_stepping(problem: Any, t: Any, scheme: Any, update: Any) -> None:
    if not isinstance(problem, ControlProblem):
        raise ProblemError(f"The first argument must be a ControlProblem, not a {type(problem).__name__}.")
    if not (isinstance(t, Constant) or isinstance(t, Function) and is_real(t)) or t.ufl_shape:
        raise ProblemError("t must be the scalar Constant that is the time in the forms, such as Constant(0.0).")
    number("t", t)
    if scheme not in SCHEMES:
        raise ProblemError(f"Unknown scheme {scheme!r}. Choose one of: {', '.join(SCHEMES)}.")
    if not (update is None or callable(update)):
        raise ProblemError("update must be a function of the time.")
