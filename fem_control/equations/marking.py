"""A user's own stabilisation, with its form for the adjoint equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from fem_control.errors import ProblemError
from fem_control.problem import marks, rate
from fem_control.problem.aliases import Expr

Fields: TypeAlias = Expr | tuple[Expr, ...]


def stabilisation_term(term: ufl.Form, adjoint: Callable[[Fields, Fields, Fields], ufl.Form] | None = None) -> ufl.Form:
    """``term``, marked so that ``approach="otd"`` derives the adjoint and the control equation without it.

    :arg term: a form in the state's test function, to add to F.
    :arg adjoint: from ``(multiplier, test, residual)`` to the form that stabilises the adjoint equation, if any does.
        ``residual`` is that equation's strong one, with J's derivative. For a mixed state each has one entry a field.
    """
    if not isinstance(term, ufl.Form) or len(term.arguments()) != 1:
        raise ProblemError("A stabilisation term must be a form whose one argument is the state's test function.")
    if adjoint is not None:
        rates = rate.derivatives([term])
        if rates:  # a Horizon must see that the residual holds time
            term = ufl.replace(term, {each: marks.mark_residual(each) for each in rates})
    own = ufl.Form(list(map(marks.as_own, term.integrals())))
    if adjoint is None:
        return own
    if not callable(adjoint) or isinstance(adjoint, ufl.Form):
        raise ProblemError("adjoint must be a function of (multiplier, test, residual) that returns a form.")

    (v,) = term.arguments()
    stand_ins = marks.stand_ins(v.function_space())
    form = adjoint(*(fields if len(fields) > 1 else fields[0] for fields in stand_ins.values()))
    _check(form, stand_ins["test"])
    return own + ufl.Form([marks.carrier(integral, v) for integral in marks.with_slots(form, stand_ins)])


def _check(form: object, tests: tuple[Expr, ...]) -> None:
    advice = "adjoint must return a form that is linear in the test that it is given, with no other test function."
    if not isinstance(form, ufl.Form) or form.arguments() or not set(tests) & set(form.coefficients()):
        raise ProblemError(advice)
    for test in set(tests) & set(form.coefficients()):
        argument = ufl.Argument(test.ufl_function_space(), 0)
        others = {other: ufl.zero(*other.ufl_shape) for other in tests}
        try:
            check_form_arity(ufl.replace(expand_derivatives(form), others | {test: argument}), (argument,))
        except ArityMismatch:
            raise ProblemError(advice) from None
