"""``Dt``, which marks a time derivative in a form, and the backward differences that take its place."""

from __future__ import annotations

from typing import Any

import ufl
from firedrake import Constant, DirichletBC, EquationBC, Function
from ufl.classes import Label, Variable
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values
from fem_control.problem.integrals import replace


class _Rate(Constant):
    """The operator d/dt as a factor. It has no value, so a form that still holds it cannot be assembled."""

    @property
    def dat(self) -> Any:
        raise ProblemError(
            "A form holds a time derivative, Dt. Give the problem to a TimeStepper, "
            "or leave that term out for a steady solve."
        )

    @dat.setter
    def dat(self, value: Any) -> None:
        pass

    def __repr__(self) -> str:
        return "d/dt"

    __str__ = __repr__


# A new type of UFL node, such as Irksome's, can only be defined before the first form is compiled.
_RATE, _LABEL = _Rate(0.0), Label()


def Dt(expression: Any) -> Any:
    """The time derivative of an expression, in a problem for a ``TimeStepper``."""
    return Variable(_RATE * ufl.as_ufl(expression), _LABEL)


def _is_derivative(node: Any) -> bool:
    return node.label() == _LABEL if isinstance(node, Variable) else type(node).__name__ == "TimeDerivative"


class BackwardDifferences:
    """``problem`` is the given one with Dt(g) = a₀ g + a₁ g_old + a₂ g_older, where the weights a are ``Constant``s.

    ``old`` and ``older`` hold the past values of each ``Function`` and ``Constant`` under a ``Dt``.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.weights = [Constant(0.0) for _ in range(3)]
        equations = [bc for bc in problem.conditions() if not isinstance(bc, DirichletBC)]
        forms = [problem.J, problem.F, *problem.constraints, *(bc.f for bc in equations)]
        forms += [*problem.inequalities, *(q.form for q in problem.integrals())]
        operands = {
            node: ufl.replace(node.ufl_operands[0], {_RATE: 1})
            for form in forms
            for integrand in ([i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form])
            for node in unique_pre_traversal(integrand)
            if _is_derivative(node)
        }
        inside = {node for operand in operands.values() for node in unique_pre_traversal(operand)}
        if not operands:
            raise ProblemError("The problem has no time derivative. Write one in F, as in Dt(y)*v*dx.")
        if any(_is_derivative(node) for node in inside):
            raise ProblemError(
                "The problem has a second time derivative. Write it as a system of first order, "
                "with the first derivative as a further field of the state."
            )
        data = sorted(
            (node for node in inside if isinstance(node, Function | Constant)),
            key=lambda datum: (isinstance(datum, Constant), datum.count()),
        )
        self.old, self.older = ({datum: _copy(datum) for datum in data} for _ in range(2))
        a0, a1, a2 = self.weights
        differences = {
            node: a0 * g + a1 * ufl.replace(g, self.old) + a2 * ufl.replace(g, self.older)
            for node, g in operands.items()
        }

        J, F, *constraints = (replace(form, differences) for form in (problem.J, problem.F, *problem.constraints))
        inequalities = [replace(g, differences) for g in problem.inequalities]
        bcs = [
            bc
            if isinstance(bc, DirichletBC)
            else EquationBC(ufl.replace(bc.f, differences) == 0, problem.state, bc.sub_domain, V=bc.function_space())
            for bc in problem.conditions()
        ]
        self.problem = ControlProblem(
            J,
            F,
            state=problem.state,
            control=problem.control,
            bcs=bcs,
            bounds=problem.bounds,
            constraints=constraints,
            nullspace=problem.nullspace,
            inequalities=[g if isinstance(g, ufl.Form) else ufl.le(g, 0) for g in inequalities],
            state_bounds=problem.state_bounds,
            sparsity=problem.sparsity,
        )

    def weigh(self, dt: float, previous_dt: float | None) -> None:
        """BDF2 for a step of ``dt`` after one of ``previous_dt``; without that, backward Euler."""
        r = dt / previous_dt if previous_dt else 0.0
        for weight, value in zip(self.weights, ((1 + 2 * r) / (1 + r), -(1 + r), r * r / (1 + r)), strict=True):
            weight.assign(value / dt)

    def shift(self) -> None:
        """The present becomes the past."""
        for datum, old in self.old.items():
            copy_values(old, self.older[datum])
            copy_values(datum, old)


def _copy(datum: Any) -> Any:
    if isinstance(datum, Constant):
        return Constant(datum.values().reshape(datum.ufl_shape).copy())
    copy = Function(datum.function_space())
    copy_values(datum, copy)
    return copy
