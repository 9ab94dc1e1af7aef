"""The keywords ``inequalities`` and ``sparsity``, checked."""

from __future__ import annotations

from numbers import Real
from typing import Any

import ufl
from firedrake import Constant, Function
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.integrals import as_form


def at_most_zero(inequality: Any) -> list[Any]:
    """0-forms, and expressions at the nodes, that are at most zero where an inequality holds."""
    if isinstance(inequality, classes.AndCondition):
        return [piece for side in inequality.ufl_operands for piece in at_most_zero(side)]
    if isinstance(inequality, classes.LE | classes.LT | classes.GE | classes.GT):
        left, right = inequality.ufl_operands
        return [as_form(left - right if isinstance(inequality, classes.LE | classes.LT) else right - left)]
    if isinstance(form := as_form(inequality), ufl.Form):
        return [form]
    raise ProblemError(
        f"An inequality must be a 0-form that is at most zero, or a condition such as le(u, y/2), not a "
        f"{type(inequality).__name__}. Conditions may be joined by And, but not by Or or Not."
    )


def weights(sparsity: Any, count: int) -> tuple[Any, ...]:
    """One weight, or ``None``, for each control."""
    given = tuple(sparsity) if isinstance(sparsity, list | tuple) else (sparsity,) * count
    if len(given) != count:
        raise ProblemError(f"sparsity must be one weight, or a list of {count}, one a control.")
    for weight in given:
        if not isinstance(weight, Real | ufl.core.expr.Expr | None) or (
            isinstance(weight, ufl.core.expr.Expr) and weight.ufl_shape
        ):
            raise ProblemError(f"A weight in sparsity must be a scalar or None, not a {type(weight).__name__}.")
        if isinstance(weight, Real | Constant) and not 0 <= float(weight) < float("inf"):
            raise ProblemError(f"A weight in sparsity is {float(weight)}. It must be finite, and not negative.")
    return tuple(None if isinstance(weight, Real) and weight == 0 else weight for weight in given)


def refuse_kinks(J: ufl.Form, controls: set[Function]) -> None:
    """A term γ|u| has no derivative at u = 0, just where it puts the optimum. |u|³ and u|u| have one."""

    def holds_control(expression: Any) -> bool:
        return bool(forms.terminals(expression) & controls)

    def has_kink(term: Any) -> bool:
        if isinstance(term, classes.Abs):
            inside = term.ufl_operands[0]
            return (inside.ufl_operands[0] if isinstance(inside, classes.Indexed) else inside) in controls
        if isinstance(term, classes.Sum | classes.IndexSum | classes.Restricted):
            return any(map(has_kink, term.ufl_operands))
        if isinstance(term, classes.Product | classes.Division):
            factors = list(filter(holds_control, term.ufl_operands))
            return len(factors) == 1 and has_kink(factors[0])
        return False

    for integrand in (i.integrand() for i in J.integrals()):
        if any(isinstance(node, classes.Abs) for node in unique_pre_traversal(integrand)) and has_kink(integrand):
            raise ProblemError(
                "J holds abs(u) of a control, which has no derivative at zero. Take the term gamma*abs(u)*dx out "
                "of J, and pass sparsity=gamma to ControlProblem: the zeros are then exact."
            )
